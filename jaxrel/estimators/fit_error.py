"""The error of Pf that comes from the fitted models in a problem, wherever in `g` they are.

It is the spread of Pf over the models' posterior draws. All draws share their points, which cover
wherever any of them may fail, so the sampling error cancels in the ratio to the Pf of the fit.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._compile import bound, jit
from jaxrel.distributions import Inputs
from jaxrel.distributions.updates import Atoms
from jaxrel.estimators.aliases import LimitState
from jaxrel.estimators.derivatives.rules import held_constant
from jaxrel.estimators.drivers import Driver, drive
from jaxrel.estimators.method import own_fit_error
from jaxrel.estimators.methods.auto import Auto
from jaxrel.estimators.result import _MEANINGLESS, Estimate, faults_of
from jaxrel.estimators.sampling.guide import integrate
from jaxrel.estimators.sampling.proposal import AbstractProposal, Mixture, proposed
from jaxrel.estimators.sampling.sample import Sample, systematic
from jaxrel.estimators.status import Status
from jaxrel.estimators.updating.failure import Tempering, posterior_of
from jaxrel.problems.emulated import FitError, Spread
from jaxrel.problems.realisations import (
    CHECKS,
    DRAWS,
    EXTREMES,
    PUSHES,
    WHOLE,
    Draw,
    Extreme,
    Probe,
    Variation,
    over,
)
from jaxrel.problems.standard import Points, Space, StandardLimitState, located

_Rows = TypeVar("_Rows")
Kind = type[Variation] | None
# At some points, under each variation: the margin, and the log of a posterior's weight.
Values = tuple[Float[Array, "n variations"], Float[Array, "n variations"]]

# The points that are drawn, and those of them at which every draw of the models is evaluated. A
# black box runs twice at each of its own.
_DRAWN, _KEPT, _BLACK_BOX_POINTS, _CHUNK = 8192, 2048, 1024, 256
# The search needs only to find the regions, and may not cost more than the estimate did.
_SEARCH_CALLS = 500_000
# With fewer effective failures, the sample's own Pf is a worse divisor than the estimate.
_ENOUGH = 20
# A region is found among a posterior's samples if it should hold so many of them.
_RESOLVED = 30
# A standard error of log Pf beyond this says no more, and would overflow.
_MAX_STD = 16.0
# The last probe pushes nothing, and so is the fit itself.
_NUMBERS = {
    None: np.zeros(1, np.int32),
    Extreme: np.arange(EXTREMES, dtype=np.int32),
    Draw: np.arange(DRAWS, dtype=np.int32),
    Probe: np.arange(len(PUSHES) * len(CHECKS) + 1, dtype=np.int32),
}


class Realised(NamedTuple):
    """A fit's error, with the points on which it was found.

    Attributes:
        sample: Their weighted sums are means over the inputs. Its margins are those of the fit.
        ratios: The Pf of each draw over that of the fit.
        calls: Those of a black box.
        of_samples: The part of the squared CoV that comes from a posterior's samples.
    """

    error: FitError
    sample: Sample | None = None
    ratios: Float[Array, " draws"] | None = None
    calls: Float[Array, ""] | int = 0
    of_samples: Float[Array, ""] | float = 0.0


def with_fit_error(
    result: Estimate[eqx.Module],
    limit_state: StandardLimitState,
    key: PRNGKeyArray,
    failures: Sample | None,
) -> Estimate[eqx.Module]:
    """The estimate with that error and with the models' faults, unless it has them already."""
    if result.fit_cov is not None or not limit_state.uncertain:
        return result
    found = fit_error(result, limit_state, key, failures)
    return added(result, found.error, found.calls)


@jit
def added(
    result: Estimate[eqx.Module], error: FitError, calls: Array | int
) -> Estimate[eqx.Module]:
    return dataclasses.replace(result.with_fit(error), calls=result.calls.add(calls))


def fit_error(
    result: Estimate[eqx.Module],
    limit_state: StandardLimitState,
    key: PRNGKeyArray,
    failures: Sample | None = None,
) -> Realised:
    """That of an estimate. With its `failures`, a black box is spared the search."""
    own = own_fit_error(limit_state, result, key)
    return realised(limit_state, result.pf, key, failures) if own is None else Realised(own)


def realised(
    limit_state: StandardLimitState, pf: Array, key: PRNGKeyArray, failures: Sample | None = None
) -> Realised:
    """The same from draws of the models, whatever they are."""
    limit_state, pf, failures = held_constant((limit_state, pf, failures))
    if not limit_state.follows_its_models:
        return Realised(FitError(*jnp.zeros(2), findings={"unknown_fit": jnp.asarray(True)}))
    g = dataclasses.replace(limit_state.g, function=_Widened(limit_state.g), on_nan="safe")
    widened, key = dataclasses.replace(limit_state, g=g), jax.random.fold_in(key, 2**31 - 2)
    found = drive(_realised, widened, key, limit_state, pf, failures)
    inputs = limit_state.space.inputs
    if all(len(atoms.coordinates) == 1 for atoms in inputs._atoms):
        return found
    # Samples of several inputs may lie nowhere near a failure region, which a search for it under
    # their normal approximation still finds.
    space = Space(bound(_smoothed, inputs)(), limit_state.space.latent)
    g = dataclasses.replace(limit_state.g, on_nan="safe")
    smooth = drive(_searched, dataclasses.replace(limit_state, space=space, g=g), key)
    error = _cross_checked(found.error, inputs._atoms, smooth[0], pf)
    return found._replace(error=error, calls=found.calls + smooth[1] * limit_state.opaque)


def _smoothed(inputs: Inputs) -> Inputs:
    return inputs._smoothed


def _search(limit_state: StandardLimitState) -> Auto:
    return Auto(max_calls=_SEARCH_CALLS // (20 if limit_state.opaque else 1))


def _searched(driver: Driver) -> tuple[Float[Array, ""], Float[Array, ""]]:
    return integrate(driver, _search(driver.limit_state).adapt(driver)).result.pf, driver.calls


@jit
def _cross_checked(error: FitError, atoms: list[Atoms], smooth: Array, pf: Array) -> FitError:
    """A larger Pf that many samples would have shown lies beyond an edge of the posterior."""
    unit = jnp.stack([jnp.sum(each.weights**2) for each in atoms]).max()
    missed = (smooth > 2 * pf) & (smooth < _RESOLVED * unit)
    error = dataclasses.replace(error, slack=error.slack + jnp.where(missed, 2 * smooth, 0.0))
    return error.having({"rough_posterior": error.findings["rough_posterior"] | missed})


@final
class _Widened(eqx.Module):
    """A margin that fails wherever the fit or one of the extremes does."""

    g: LimitState

    def __call__(self, point: Points) -> tuple[Float[Array, ""], None]:
        values = over(Extreme, _NUMBERS[Extreme], lambda: self.g(point)[0])
        return jnp.fmin(self.g(point)[0], jnp.nanmin(values)), None


def _realised(
    driver: Driver, limit_state: StandardLimitState, pf: Array, failures: Sample | None
) -> Realised:
    opaque, posterior = limit_state.opaque, limit_state.posterior
    search = _search(limit_state)
    if posterior is not None:
        proposal = Tempering.like(search).adapt(driver).proposal
    else:
        proposal = _around(failures) if opaque and failures else search.adapt(driver).proposal
    n = _BLACK_BOX_POINTS if opaque else _DRAWN

    def varied(kind: Kind, sample: Sample) -> Values:
        driver.charge(len(sample.u))
        return limit_state.bound(_varied, limit_state, kind)(sample.u, sample.seeds)

    sample = whole = _per_point(proposed(proposal, driver.draw(n)))
    if not opaque:
        whole = _at_the_fit(whole, varied(None, whole))
        sample = _thinned(sample, whole, varied(Extreme, sample))
    probes, evidence = varied(Probe, sample), 0.0
    draws = varied(Draw, sample) if limit_state.has_models else None
    if posterior is not None and any(term.has_models for term in posterior._terms):
        likely = posterior_of(limit_state)._proposed(driver.draw(min(n, _KEPT)))
        evidence = _log_evidence(likely, varied(Draw, likely), varied(None, likely))
    error, ratios = _spread(sample.log_weights, probes, draws, evidence, pf)
    sample = _at_the_fit(sample, probes)
    found = Realised(error, sample, ratios, driver.calls * opaque)
    if not limit_state.space.inputs._atoms:
        return found
    both = bound(with_atoms, limit_state.space.inputs)(error, sample if opaque else whole, pf)
    return found._replace(error=both, of_samples=jnp.fmax(both.cov**2 - error.cov**2, 0.0))


def at_points(
    margin: Callable[[_Rows], Float[Array, ""]], rows: _Rows, log_weights: Array, pf: Array
) -> FitError:
    """The same on given points, in traced code. Their weighted sums are means over the inputs."""

    def varied(kind: Kind, sample: Sample) -> Values:
        def one(row: _Rows) -> Array:
            return over(kind, _NUMBERS[kind], lambda: margin(row))

        values = jax.lax.map(one, jax.tree.map(lambda a: a[sample.u], rows), batch_size=_CHUNK)
        return values, jnp.zeros_like(values)

    sample = Sample(jnp.arange(len(log_weights)), log_weights)
    sample = _thinned(
        sample, sample._replace(margins=jax.vmap(margin)(rows)), varied(Extreme, sample)
    )
    return _spread(sample.log_weights, varied(Probe, sample), varied(Draw, sample), 0.0, pf)[0]


def of_the_margin(limit_state: StandardLimitState, key: PRNGKeyArray) -> tuple[Array, Status]:
    """The share of the margin's variance that is error of the models, and their faults."""
    if not limit_state.follows_its_models:
        return jnp.zeros(()), Status.first_of(("unknown_fit", True))

    return drive(_of_the_margin, held_constant(limit_state), key)


def _of_the_margin(driver: Driver) -> tuple[Array, Status]:
    limit_state, drawn = driver.limit_state, driver.draw(_BLACK_BOX_POINTS // 2)
    probes, draws = (
        limit_state.bound(_varied, limit_state, kind)(drawn.u, drawn.seeds)[0]
        for kind in (Probe, Draw)
    )
    return _unexplained(probes, draws)


@jit
def _unexplained(probes: Array, draws: Array) -> tuple[Array, Status]:
    own = probes[:, -1:]
    share = jnp.nanmean((draws - own) ** 2) / jnp.nanvar(own)
    moved = _moved(probes).any(axis=2).mean(axis=0)
    found = FitError(*jnp.zeros(2), findings=dict(zip(CHECKS, moved, strict=True)))
    # A plateau or a tail that the runs contradict says little of a variance.
    found = found.having(dict.fromkeys(("clipped", "contradicted", "contradicted_here"), 0 * share))
    # An error of half the standard deviation leaves little of the model.
    return share, faults_of(found, ~(share <= 0.25))


def of_the_evidence(limit_state: StandardLimitState, key: PRNGKeyArray) -> tuple[Array, Status]:
    """The standard error of its posterior's log evidence, and the faults behind that.

    It comes from fitted models, and from the samples of a loaded posterior that was updated again.
    """
    inputs, unknown = limit_state.space.inputs, limit_state.opaque and limit_state.has_models
    unknown = unknown or not limit_state.follows_its_models
    zero = jnp.zeros(())
    error = FitError(zero, zero, Spread(zero, zero), {"unknown_fit": jnp.asarray(unknown)})
    if limit_state.has_models and not unknown:
        error = drive(_of_the_evidence, limit_state, key)
    if inputs._atoms:
        error = bound(with_atoms, inputs)(error, posterior_of(limit_state)._samples, jnp.ones(()))
    stds = jnp.stack(jax.tree.leaves(error.spread))
    stds = jnp.where(jnp.isnan(stds), jnp.inf, stds)
    return stds.max(), faults_of(error, stds.sum() > _MEANINGLESS)


def _of_the_evidence(driver: Driver) -> FitError:
    limit_state = driver.limit_state
    sample = _per_point(posterior_of(limit_state)._proposed(driver.draw(_KEPT)))
    probes, draws = (
        limit_state.bound(_varied, limit_state, kind)(sample.u, None)[1] for kind in (Probe, Draw)
    )
    return _evidence_spread(sample.log_weights, probes, draws)


@jit
def _evidence_spread(log_weights: Array, probes: Array, draws: Array) -> FitError:
    """It is that of a Pf where all fails, scaled down so that no draw passes one."""
    failing, scale = ((-jnp.ones_like(a), a) for a in (probes, draws)), jnp.exp(-_MAX_STD)
    return _spread(log_weights - _MAX_STD, next(failing), next(failing), 0.0, scale)[0]


def _varied(limit_state: StandardLimitState, kind: Kind, u: Array, seeds: Array | None) -> Values:
    posterior, yes = limit_state.posterior, jnp.ones(1, bool)

    def values(u: Array, seed: Array | None) -> tuple[Array, Array]:
        points = located(
            limit_state.space, False, u[None], seed if seed is None else seed[None], yes, yes
        )
        point = jax.tree.map(lambda a: a[0], points)
        weight = jnp.zeros(()) if posterior is None else posterior._log_weight(point)
        return limit_state.g(point)[0] + point.fill, jnp.where(weight < jnp.inf, weight, -jnp.inf)

    def one(row: tuple[Array, Array | None]) -> tuple[Array, Array]:
        return over(kind, _NUMBERS[kind], functools.partial(values, *row))

    if limit_state.opaque:
        return jax.vmap(one)((u, seeds))
    return jax.lax.map(one, (u, seeds), batch_size=_CHUNK)


@jit
def _around(failures: Sample) -> AbstractProposal:
    """Half of the points lie around these, and the others as far out in every direction."""
    centres, dim = failures.resampled(16).u, failures.u.shape[1]
    width = jnp.sqrt(1 + jnp.mean(centres**2) * dim / (dim + 1))
    scales = jnp.append(jnp.ones(17), width)
    return Mixture(
        jnp.array([1.0] * 16 + [2.0, 14.0], float), jnp.pad(centres, ((0, 2), (0, 0))), scales
    )


@jit
def _per_point(sample: Sample) -> Sample:
    return sample._replace(log_weights=sample.log_weights - np.log(len(sample.u)).item())


@jit
def _at_the_fit(sample: Sample, probes: Values) -> Sample:
    values, weights = probes
    return sample._replace(margins=values[:, -1], log_weights=sample.log_weights + weights[:, -1])


@jit
def _thinned(sample: Sample, fit: Sample, extremes: Values) -> Sample:
    """A third of the points from the failures, a third from where those are possible, and any."""
    values, weights = extremes
    possible = sample.log_weights + jnp.where(values <= 0, weights, -jnp.inf).max(axis=1)
    shares = fit.below().weights + sample._replace(log_weights=possible).weights + 1 / len(values)
    rows = systematic(shares, (jnp.arange(_KEPT) + 0.5) / _KEPT)
    log_weights = sample.log_weights - jnp.log(_KEPT * shares / shares.sum())
    return sample._replace(log_weights=log_weights).take(rows)


@jit
def _log_evidence(sample: Sample, draws: Values, probes: Values) -> Float[Array, " draws"]:
    """That under each draw of the models in a likelihood, over that under their fits."""
    totals = (logsumexp(sample.log_weights[:, None] + a[1], axis=0) for a in (draws, probes))
    return next(totals) - next(totals)[-1]


def _moved(values: Float[Array, "n probes"]) -> Array:
    """For each point, each check and each push, whether that has changed the value."""
    own, rounding = values[:, -1:], 16 * jnp.finfo(values.dtype).eps
    same = jnp.isclose(values[:, :-1], own, rounding, 0.0)
    return (~same & ~jnp.isnan(own)).reshape(len(values), len(CHECKS), -1)


@jit
def _spread(
    log_weights: Array, probes: Values, draws: Values | None, log_evidence: Array | float, pf: Array
) -> tuple[FitError, Float[Array, " draws"]]:
    values, weights = probes
    failed = Sample(values, log_weights + weights[:, -1], margins=values[:, -1]).below()
    # A failure rests on a fault if the model governs there, or if a push would make it safe.
    # Failure may lie on a plateau, though, so long as it does not begin there.
    moved, weighed = _moved(values), _moved(weights).any(axis=2)
    cured = (~(values[:, :-1] <= 0)).reshape(moved.shape).any(axis=2)
    rests = cured | ((moved[..., -1] | weighed) & (np.array(CHECKS) != "clipped"))
    shares = jnp.sum(failed.weights[:, None] * rests, axis=0)
    anywhere = (moved.any(axis=2) | weighed).any(axis=0)
    findings = {k: anywhere[i] if k in WHOLE else shares[i] for i, k in enumerate(CHECKS)}
    if draws is None:
        return FitError(*jnp.zeros(2), findings=findings), jnp.ones(DRAWS)

    # A draw for which g is undefined counts as a failure.
    counted = ~(draws[0] > 0) & ~jnp.isnan(values[:, -1:])
    logs = logsumexp(jnp.where(counted, log_weights[:, None] + draws[1], -jnp.inf), axis=0)
    logs, own = logs - log_evidence, logsumexp(failed.log_weights)
    some, lost = pf > 0, (logs == -jnp.inf).all() & (own == -jnp.inf)
    logs = jnp.fmin(logs, 0.0)
    gaps = logs - jnp.where(failed.effective > _ENOUGH, own, jnp.log(pf))
    gaps = jnp.where(some, jnp.clip(gaps, -2 * _MAX_STD, _MAX_STD), 0.0)
    low, high, top = jnp.quantile(gaps, jnp.asarray([0.025, 0.975, 0.99], float))
    # The highest draws may rest on a single point.
    cov = jnp.sqrt(jnp.mean(jnp.expm1(jnp.minimum(gaps, top)) ** 2))
    stds = jnp.maximum(jnp.stack([-low, high]) / 1.96, jnp.sqrt(jnp.log1p(cov**2)))
    slack = jnp.where(some, 0.0, jnp.quantile(jnp.exp(logs), 0.975))
    cov = jnp.where(some & lost, jnp.nan, cov)
    return FitError(cov, slack, Spread(*stds), findings), jnp.exp(gaps)


def with_atoms(inputs: Inputs, error: FitError, sample: Sample, pf: Array) -> FitError:
    """With the error that comes from knowing a posterior by its samples alone.

    Its variance is the sum of the squares of each atom's share of Pf less its own weight. A share
    is known only from the points that picked that atom, so its square comes from pairs of them.
    """
    failed, variance, slack = sample.below(), jnp.zeros(()), jnp.zeros(())
    weights, u = failed.weights, failed.u[:, : inputs.dim]
    for atoms, rows in inputs._picked(u):
        shares = jnp.zeros_like(atoms.weights).at[rows].add(weights)
        pairs = jnp.sum(shares**2) - jnp.sum(weights**2)
        variance += jnp.maximum(pairs + jnp.sum(atoms.weights * (atoms.weights - 2 * shares)), 0.0)
        # With no failure among n samples, the 95% interval reaches 3.7 over n.
        slack += jnp.where(pf > 0, 0.0, 3.7 * atoms.weights.max())
    stds = [jnp.sqrt(jnp.log1p(error.cov**2))] * 2
    stds = stds if error.spread is None else [error.spread.down, error.spread.up]
    spread = Spread(*(jnp.sqrt(std**2 + jnp.log1p(variance)) for std in stds))
    # A Pf that rests on some ten atoms may lie mostly beyond the last of them.
    rough = (variance > 0.1) | ~jnp.stack([atoms.sound for atoms in inputs._atoms]).all()
    unknown = jnp.asarray(any(atoms.fitted for atoms in inputs._atoms))
    unknown |= error.findings.get("unknown_fit", False)
    error = FitError(jnp.sqrt(error.cov**2 + variance), error.slack + slack, spread, error.findings)
    return error.having({"rough_posterior": rough, "unknown_fit": unknown})
