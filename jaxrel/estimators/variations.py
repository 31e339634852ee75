"""A limit state under the variations of its fitted models, and the error from their spread."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxrel._compile import jit
from jaxrel.distributions import Inputs
from jaxrel.estimators.sampling.sample import Sample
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
from jaxrel.problems.standard import StandardLimitState, located

Kind = type[Variation] | None
# At some points, under each variation: the margin, and the log of a posterior's weight.
Values = tuple[Float[Array, "n variations"], Float[Array, "n variations"]]

CHUNK = 256
# With fewer effective failures, the sample's own Pf is a worse divisor than the estimate.
_ENOUGH = 20
# A standard error of log Pf beyond this says no more, and would overflow.
MAX_STD = 16.0
# The last probe pushes nothing, and so is the fit itself.
NUMBERS = {
    None: np.zeros(1, np.int32),
    Extreme: np.arange(EXTREMES, dtype=np.int32),
    Draw: np.arange(DRAWS, dtype=np.int32),
    Probe: np.arange(len(PUSHES) * len(CHECKS) + 1, dtype=np.int32),
}


def under_variations(
    limit_state: StandardLimitState, kind: Kind, u: Array, seeds: Array | None
) -> Values:
    posterior, yes = limit_state.posterior, jnp.ones(1, bool)

    def values(u: Array, seed: Array | None) -> tuple[Array, Array]:
        points = located(
            limit_state.space, False, u[None], seed if seed is None else seed[None], yes, yes
        )
        point = jax.tree.map(lambda a: a[0], points)
        weight = jnp.zeros(()) if posterior is None else posterior._log_weight(point)
        return limit_state.g(point)[0] + point.fill, jnp.where(weight < jnp.inf, weight, -jnp.inf)

    def one(row: tuple[Array, Array | None]) -> tuple[Array, Array]:
        return over(kind, NUMBERS[kind], functools.partial(values, *row))

    if limit_state.opaque:
        return jax.vmap(one)((u, seeds))
    return jax.lax.map(one, (u, seeds), batch_size=CHUNK)


@jit
def per_point(sample: Sample) -> Sample:
    return sample._replace(log_weights=sample.log_weights - np.log(len(sample.u)).item())


def moved_by_probes(values: Float[Array, "n probes"]) -> Array:
    """For each point, each check and each push, whether that has changed the value."""
    own, rounding = values[:, -1:], 16 * jnp.finfo(values.dtype).eps
    same = jnp.isclose(values[:, :-1], own, rounding, 0.0)
    return (~same & ~jnp.isnan(own)).reshape(len(values), len(CHECKS), -1)


@jit
def spread_of(
    log_weights: Array, probes: Values, draws: Values | None, log_evidence: Array | float, pf: Array
) -> tuple[FitError, Float[Array, " draws"]]:
    values, weights = probes
    failed = Sample(values, log_weights + weights[:, -1], margins=values[:, -1]).below()
    # A failure rests on a fault if the model governs there, or if a push would make it safe.
    # Failure may lie on a plateau, though, so long as it does not begin there.
    moved, weighed = moved_by_probes(values), moved_by_probes(weights).any(axis=2)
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
    gaps = jnp.where(some, jnp.clip(gaps, -2 * MAX_STD, MAX_STD), 0.0)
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
