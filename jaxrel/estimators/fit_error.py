"""The error of Pf that comes from the fitted models in a problem, wherever in `g` they are.

It is the spread of Pf over the models' posterior draws. All draws share their points, which cover
wherever any of them may fail, so the sampling error cancels in the ratio to the Pf of the fit.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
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
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.sampling.guide import integrate
from jaxrel.estimators.sampling.proposal import AbstractProposal, Mixture, proposed
from jaxrel.estimators.sampling.sample import Sample, systematic
from jaxrel.estimators.updating.failure import Tempering, posterior_of
from jaxrel.estimators.variations import (
    CHUNK,
    NUMBERS,
    Kind,
    Values,
    per_point,
    spread_of,
    under_variations,
    with_atoms,
)
from jaxrel.problems.emulated import FitError
from jaxrel.problems.realisations import (
    Draw,
    Extreme,
    Probe,
    over,
)
from jaxrel.problems.standard import Points, Space, StandardLimitState

_Rows = TypeVar("_Rows")
# The points that are drawn, and those of them at which every draw of the models is evaluated. A
# black box runs twice at each of its own.
_DRAWN, _KEPT, _BLACK_BOX_POINTS = 8192, 2048, 1024
# The search needs only to find the regions, and may not cost more than the estimate did.
_SEARCH_CALLS = 500_000
# A region is found among a posterior's samples if it should hold so many of them.
_RESOLVED = 30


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
        values = over(Extreme, NUMBERS[Extreme], lambda: self.g(point)[0])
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
        return limit_state.bound(under_variations, limit_state, kind)(sample.u, sample.seeds)

    sample = whole = per_point(proposed(proposal, driver.draw(n)))
    if not opaque:
        whole = _at_the_fit(whole, varied(None, whole))
        sample = _thinned(sample, whole, varied(Extreme, sample))
    probes, evidence = varied(Probe, sample), 0.0
    draws = varied(Draw, sample) if limit_state.has_models else None
    if posterior is not None and any(term.has_models for term in posterior._terms):
        likely = posterior_of(limit_state)._proposed(driver.draw(min(n, _KEPT)))
        evidence = _log_evidence(likely, varied(Draw, likely), varied(None, likely))
    error, ratios = spread_of(sample.log_weights, probes, draws, evidence, pf)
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
            return over(kind, NUMBERS[kind], lambda: margin(row))

        values = jax.lax.map(one, jax.tree.map(lambda a: a[sample.u], rows), batch_size=CHUNK)
        return values, jnp.zeros_like(values)

    sample = Sample(jnp.arange(len(log_weights)), log_weights)
    sample = _thinned(
        sample, sample._replace(margins=jax.vmap(margin)(rows)), varied(Extreme, sample)
    )
    return spread_of(sample.log_weights, varied(Probe, sample), varied(Draw, sample), 0.0, pf)[0]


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
