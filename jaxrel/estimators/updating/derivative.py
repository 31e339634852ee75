"""The derivative of the log of an integral of the likelihood over an event, from its samples.

It is the mean derivative of the log-likelihood, less the flow through each constraint's boundary,
which a one-sided kernel measures. Alone, both are noisy: the first grows without bound as the
likelihood sharpens. But moving all the points along any smooth field changes no integral (Stein's
identity), so the samples are reweighted to agree with that for constant and linear fields. What is
left is the part of the derivative that no such move explains, and is zero in a linear problem.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel._checks import concrete
from jaxrel._compile import bound, is_traced, jit, jit_with_static
from jaxrel.distributions import Inputs
from jaxrel.errors import ReliabilityError
from jaxrel.estimators.aliases import Flag
from jaxrel.estimators.derivatives import noise, rules, score
from jaxrel.estimators.derivatives.gradients import Moving, slopes_of, with_gradient
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.normal import normal_points
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.updating.evidence import Evidence
from jaxrel.problems.standard import Space, StandardLimitState

_SAMPLES, _BLACK_BOX_SAMPLES, _SAMPLES_A_FIELD = 8192, 1024, 12
# The kernel reaches so many of the samples' standard deviations, or over this share of them.
_BANDWIDTH, _BAND_SHARE = 0.6, 0.4
# Random weights that measure the noise, and its limit, in standard deviations of the prior.
_PROBES, _NOISE = 4, 0.12
# In the test for jumps: a step's size, the share of its rise by which the gradient may be off, and
# the share of the crossings that may be off by more, as those at a corner are.
_STEP, _MISS, _KINKS = 0.07, 0.2, 0.15
# A posterior's mean score is then known to 1% of its scatter.
_POSTERIOR_POINTS = 16_384
# The variance of the kernel's mean over that of a count of the same samples, less one.
KERNEL_VARIANCE = 4.8 / _BAND_SHARE - 1
_MOVES_A_BOUND = (
    "A posterior's samples do not show how it changes with this parameter of its prior. Call "
    "update inside the function that is differentiated, and estimate with Auto()."
)
_UNSOUND = (
    "the derivative under this posterior cannot be found. Either g, log_likelihood or survived "
    "jumps or has no finite gradient: make them continuous, with survived a margin such as "
    "capacity - load. Or the likelihood is too sharp for samples to resolve it: take a finite "
    "difference."
)
_Places = tuple[int, ...]
# The terms, their signs, the one that moves, what `_coordinates` gives, and the samples.
_Terms = tuple[tuple[StandardLimitState, ...], _Places, int, tuple[_Places, _Places], Sample]
_KEYED = (
    "Under a posterior, Pf has no derivative in the parameters of a g(x, key). Declare its "
    "randomness as latent=."
)


def factors(
    evidence: Evidence, g: StandardLimitState | None, samples: Sample, key: PRNGKeyArray
) -> list[rules.Factor]:
    """Ones, whose product has the derivative of the integral over its value."""
    if g is not None and g.keyed:
        g = dataclasses.replace(g, g=rules.refusing(g.g, _KEYED))
    terms = (*evidence.terms, *([] if g is None else [g]))
    if not is_traced(eqx.filter(terms, eqx.is_inexact_array)):
        return []
    # The map to a posterior's samples has no useful gradient, so all is done in the prior's space.
    space, found = terms[-1].space, [_mean_score(terms[-1], samples, key)]
    samples, plain = _in_prior(space, samples), tuple(map(_of_the_prior, terms))
    signs = (0,) * len(evidence.likelihoods) + (-1,) * len(evidence.survivals) + (1,)
    for index, term in enumerate(terms):
        data = (plain, signs[: len(terms)], index, _coordinates(space), samples)
        found.append(rules.factor(_pathwise, evidence.carrier(_unscored(term)), key, data))
    sound = (concrete(factor.sound) for factor in found)
    if any(known is not None and not known for known in sound) and samples.used:
        raise ReliabilityError(_UNSOUND)
    return found


def under_samples(g: StandardLimitState, failures: Sample, key: PRNGKeyArray) -> list[rules.Factor]:
    """The same for Pf under a posterior that is known by its samples, and has no likelihood."""
    points = Sample(normal_points(key, _POSTERIOR_POINTS, g.dim), jnp.zeros(_POSTERIOR_POINTS))
    overall = _mean_score(g, points, key)
    return [*factors(Evidence(), g, failures, key), overall._replace(value=1 / overall.value)]


def _mean_score(term: StandardLimitState, samples: Sample, key: PRNGKeyArray) -> rules.Factor:
    """The score of the prior serves all that it can, since a sharp likelihood adds no noise."""
    scored = score.holding(dataclasses.replace(_of_the_prior(term), opaque=True), False)
    still = dataclasses.replace(scored, g=rules.held_constant(scored.g))
    return rules.factor(score.mean_score, still, key, _in_prior(term.space, samples))


def _unscored(term: StandardLimitState) -> StandardLimitState:
    """With the derivatives that the score leaves."""
    inputs, plain = term.space.inputs, _of_the_prior(term)
    space = score.holding(dataclasses.replace(plain, opaque=True), True).space
    pairs = zip(inputs, space.inputs.entries, strict=True)
    entries = (rules.refusing(e, _MOVES_A_BOUND) if inputs._informed(k) else e for k, e in pairs)
    space = eqx.tree_at(lambda s: s.inputs.entries, space, tuple(entries))
    return dataclasses.replace(plain, space=space)


def _of_the_prior(term: StandardLimitState) -> StandardLimitState:
    return dataclasses.replace(
        term, space=Space(term.space.inputs._before_updates, term.space.latent)
    )


def _in_prior(space: Space, sample: Sample) -> Sample:
    inputs = rules.held_constant(space.inputs)
    return sample._replace(u=bound(_updated, inputs)(sample.u)) if inputs._updates else sample


def _updated(inputs: Inputs, u: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
    return u.at[:, : inputs.dim].set(inputs._in_prior(u[:, : inputs.dim]))


def _pathwise(driver: Driver, moving: Moving, data: _Terms) -> tuple[list[Array], Flag]:
    """The part that comes through one term, whose sign is 0 for a likelihood."""
    terms, signs, index, (free, informed), samples = data
    n = _BLACK_BOX_SAMPLES if any(term.opaque for term in terms) else _SAMPLES
    points, effective = _even(samples, n)
    slopes = []
    for term in terms:
        own = type(driver)(with_gradient(term), driver.key, False)
        u, seeds = points.u[:, : term.dim], points.seeds if term.keyed else None
        at = slopes_of(own, noise.measured(own, u, seeds), moving=moving.parameters[0])
        slopes.append(at(u, seeds, np.ones(n, bool)))
        if term is terms[-1]:
            driver.charge(own.calls)
    found = [(slope.values, slope.gradients) for slope in slopes]
    probes = driver.draw(n * _PROBES).normal
    weights, probes, sound = _weights(points.u, effective, found, probes, signs, free, index)

    def gradient(weights: Array) -> list[Array]:
        return moving.gradient(driver, points.u[:, : driver.dim], slopes[index], weights)

    if not signs[index]:
        sums = driver.repeat(lambda k: (k + 1, gradient(probes[k])), 0, 2 * _PROBES)[1]
        sound = _is_quiet(sums, slopes[index].gradients, effective, sound)
    elif informed:
        # No density is known along these, so Stein's identity cannot show a jump there.
        steps, seeds = _steps(points.u, informed)[:, : driver.dim], points.seeds
        u, seeds = points.u[:, : driver.dim], seeds if driver.keyed else None
        sides = [driver.evaluate(u + k * steps, seeds, tolerant=True).values for k in (1, -1)]
        values, gradients, ahead, back = (signs[index] * a for a in (*found[index], *sides))
        sound &= _is_continuous(values, gradients, ahead, back, steps)
    return gradient(weights), sound


@jit_with_static(1)
def _steps(u: Float[Array, "n dim"], places: _Places) -> Float[Array, "n dim"]:
    """Short steps in these coordinates, on the scale of the samples' own spread."""
    others = u[np.random.default_rng(0).permutation(len(u))]
    return (
        (u - others)
        * jnp.isin(jnp.arange(u.shape[1]), jnp.array(places))
        * (_STEP / len(places) ** 0.5)
    )


@jit
def _is_continuous(
    values: Array, gradients: Array, ahead: Array, back: Array, steps: Array
) -> Array:
    """Whether the gradients foretell the steps that cross zero, to first order or to second."""
    rise = jnp.sum(gradients * steps, axis=1)
    misses = jnp.fmin(jnp.abs(ahead - values - rise), jnp.abs(ahead - back - 2 * rise))
    unforeseen = (ahead > 0) & (misses > _MISS * jnp.abs(rise))
    return unforeseen.sum() <= _KINKS * jnp.sum(ahead > 0) + 2


@jit
def _is_quiet(sums: list[Array], gradients: Array, effective: Array, sound: Array) -> Array:
    """Whether the noise that is left is small beside a shift of the posterior by the parameter.

    On a narrow, curved ridge it is not. `sums` are derivatives under random weights, first as they
    are and then less what the fields explain.
    """
    steepness = jnp.mean(jnp.sum(gradients**2, axis=1)) * (1 / len(gradients) + 1 / effective)
    for leaf in sums:
        whole, left = jnp.sum(leaf.reshape(2, -1) ** 2, axis=1)
        sound &= left * steepness <= _NOISE**2 * whole
    return sound


@jit_with_static(1)
def _even(samples: Sample, n: int) -> tuple[Sample, Array]:
    return samples.resampled(n), samples.effective


def _coordinates(space: Space) -> tuple[_Places, _Places]:
    """Those along which no input jumps: the ones that no samples give, and the others."""
    free, start = [], 0
    for group in filter(None, (space.inputs, space.latent)):
        discrete = group._discrete
        if not discrete or not (group.copula or any(callable(group[k]) for k in discrete)):
            free += [start + i for k in group if k not in discrete for i in group._coordinates[k]]
        start += group.dim
    informed = {i for update in space.inputs._updates or () for i in update.coordinates}
    free = set(map(int, free))
    return tuple(sorted(free - informed)), tuple(sorted(free & informed))


@jit_with_static(4, 5, 6)
def _weights(
    u: Float[Array, "n dim"],
    effective: Array,
    found: list[tuple[Array, Array]],
    probes: Array,
    signs: tuple[int, ...],
    free: tuple[int, ...],
    index: int,
) -> tuple[Float[Array, " n"], Float[Array, "probes n"], Bool[Array, ""]]:
    """The derivative in term `index` at each sample, the probes, and whether it can be believed."""
    (n, dim), centred = u.shape, u - u.mean(axis=0)
    covariance = jnp.matmul(centred.T, centred, precision="highest") / n
    drift, effects, sound = -u, [], effective > 0
    for sign, (values, gradients) in zip(signs, found, strict=True):
        gradients = jnp.pad(gradients, ((0, 0), (0, dim - gradients.shape[1])))
        effect = -sign * _kernel(sign * values, gradients, covariance) if sign else jnp.ones(n)
        effects.append(effect)
        drift += jnp.where(effect[:, None] != 0, effect[:, None] * gradients, 0.0)
        if sign and len(effects) == index + 1:
            sound &= (gradients != 0).any()
    probes = probes.reshape(_PROBES, n) - probes.reshape(_PROBES, n).mean(axis=1, keepdims=True)
    change, explained = jnp.zeros(n), jnp.zeros_like(probes)
    if 0 < (size := len(free)) * _SAMPLES_A_FIELD <= n:
        places = np.array(free)
        variances, axes = jnp.linalg.eigh(covariance[np.ix_(places, places)])
        stds = jnp.sqrt(jnp.maximum(variances, jnp.finfo(u.dtype).eps * variances.max()))
        controls = jnp.matmul(drift[:, places], axes * stds, precision="highest")
        if size * (size + 1) * _SAMPLES_A_FIELD <= min(n, 2048):
            white = jnp.matmul(centred[:, places], axes / stds, precision="highest")
            linear = white[:, :, None] * controls[:, None] + jnp.eye(size)
            controls = jnp.hstack([controls, linear.reshape(n, -1)])
        mean = controls.mean(axis=0)
        wanted = jnp.vstack([mean, jnp.matmul(probes, controls - mean, precision="highest")])
        solved = jnp.linalg.lstsq((controls - mean).T, wanted.T)[0].T
        change, explained = solved[0], solved[1:]
        # The identity holds but for sampling error, unless a function jumps.
        chance = (len(mean) + 8 * len(mean) ** 0.5) * (1 / n + 1 / effective)
        sound &= n * jnp.sum(change**2) < 0.03 + 2 * chance
    return (1 / n - change) * effects[index], jnp.vstack([probes, probes - explained]), sound


def _kernel(values: Array, gradients: Array, covariance: Array) -> Float[Array, " n"]:
    """A Dirac function of the values, which are at most zero. It is exact for a linear density."""
    unit = jnp.abs(gradients).max(axis=1)
    turned = jnp.matmul(gradients / unit[:, None], covariance, precision="highest")
    size = unit * jnp.sqrt(jnp.sum(turned * gradients / unit[:, None], axis=1))
    depths = jnp.nan_to_num(-values / size, nan=jnp.inf)
    width = jnp.minimum(jnp.sort(depths)[int(_BAND_SHARE * len(depths))], _BANDWIDTH)
    t = depths / width
    return jnp.where(t < 1, 6 * (1 - t) * (1 - 2 * t) / (width * size), 0.0)
