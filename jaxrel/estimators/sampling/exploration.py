"""Find the failure regions by exploratory subset runs, and fit a proposal that covers them.

The runs' failed points are kept in two independent halves. How well each half's mixture serves the
other half says whether to explore again, to improve the mixture by a pilot sample, or to stop.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.mixture_fit import blank_mixture, fit_mixture, half_size
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, Mixture
from jaxrel.estimators.sampling.sample import Sample, systematic
from jaxrel.estimators.sampling.subset import Levels, run_levels
from jaxrel.estimators.sampling.weighted import Plan, from_proposal

# A round is one run by value and one by scale for each half.
BY_SCALE, LENGTH = (False, True, False, True), 8
_MAX_ROUNDS, _MAX_PILOTS, _LEAST_DRAWS = 4, 6, 4096
# A failure this likely is cheaper to count.
_LIKELY = 0.05
# A round's correlated samples are worth about this many independent ones, in each half.
_WORTH = 50.0
# No pilot is run for a proposal whose single draw has a smaller squared CoV.
_GOOD_VARIANCE = 30.0
# A held-out sample that weighs this many times Pf lies in a region that the other half missed.
# With the first share of such samples another round follows, and with the second no mixture serves.
_SURPRISE, _SOME, _MANY = 2000.0, 0.02, 0.1


class _Evidence(NamedTuple):
    """For each half, the sums of its runs' Pf by kind, and what its samples are worth."""

    sums: Float[Array, "2 2"]
    worth: Float[Array, " 2"]
    rounds: Float[Array, ""]
    pilots: Float[Array, ""]


class Explored(NamedTuple):
    """A proposal with the plan for sampling it.

    Attributes:
        least_pf: What the runs of one kind found in both halves.
        replicable: Whether a mean of further runs could stand in for the proposal.
    """

    proposal: Mixture
    plan: Plan
    least_pf: Float[Array, ""]
    replicable: Bool[Array, ""]
    halves: Float[Array, "2 size dim"]
    evidence: _Evidence
    another_round: Bool[Array, ""]
    more: Bool[Array, ""]


def explore(driver: Driver, chains: int, plan: Plan) -> Explored:
    """With `chains` in each run, and on at most half of the plan's calls."""
    rows, half = len(BY_SCALE) * chains, plan.max_calls / 2

    def turn(state: Explored) -> Explored:
        def a_round() -> tuple[Any, ...]:
            levels = run_levels(driver, chains, LENGTH, BY_SCALE, max_calls=half, spread_out=True)
            return _from_levels(state.evidence, levels)

        def a_pilot() -> tuple[Any, ...]:
            draw, mask = from_proposal(driver, state.proposal), np.ones(rows, bool)
            drawn = driver.repeat(lambda _: (None, draw(mask)), None, LENGTH)[1]  # pyright: ignore
            return _from_pilot(state.evidence, drawn)

        found = driver.cond(state.another_round, a_round, a_pilot)
        return _refit(state.halves, *found, plan, driver.calls, not driver.keyed)

    halves = filled((2, half_size(driver.dim), driver.dim))
    evidence = _Evidence(filled((2, 2)), filled(2), filled(()), filled(()))
    flags: Any = (np.True_, np.True_)
    start = (blank_mixture(driver.dim), plan, filled(()), flags[0], halves, evidence, *flags)
    return driver.loop(lambda state: state.more, turn, Explored(*start))


@jit
def _from_levels(evidence: _Evidence, levels: Levels) -> tuple[_Evidence, Array, Array]:
    """The evidence, the new points of each half, and their shares of all its points."""
    pf, failures = jnp.exp(levels.log_pf), levels.failures
    sums = evidence.sums + pf.reshape(2, 2)
    failed = failures.log_weights > -jnp.inf
    shares = (failed * (pf / jnp.maximum(failed.sum(axis=1), 1))[:, None]).reshape(2, -1)
    shares = jnp.where(shares > 0, shares / sums.sum(axis=1, keepdims=True), 0.0)
    evidence = _Evidence(sums, evidence.worth + _WORTH, evidence.rounds + 1, evidence.pilots)
    return evidence, failures.u.reshape(*shares.shape, -1), shares


@jit
def _from_pilot(evidence: _Evidence, drawn: Sample) -> tuple[_Evidence, Array, Array]:
    halves = jax.tree.map(lambda a: a.reshape(2, -1, *a.shape[2:]), drawn.below())
    weights, effective = jax.vmap(lambda half: (half.weights, half.effective))(halves)
    evidence = evidence._replace(worth=evidence.worth + effective, pilots=evidence.pilots + 1)
    return evidence, halves.u, weights * (effective / evidence.worth)[:, None]


@jit
def _refit(
    halves: Array, evidence: _Evidence, u: Array, shares: Array, plan: Plan, calls: Array, free: Any
) -> Explored:
    """Pool the samples, fit, and choose the next turn. `free` is whether `g` takes no key."""
    size, found = halves.shape[1], evidence.sums / evidence.rounds

    def pooled(old: Array, new: Array, shares: Array) -> Array:
        weights = jnp.append(jnp.full(size, jnp.maximum(1 - shares.sum(), 0) / size), shares)
        return jnp.concatenate([old, new])[systematic(weights, (jnp.arange(size) + 0.5) / size)]

    halves, rough = jax.vmap(pooled)(halves, u, shares), found.mean(axis=0).max()
    counting = (rough == 0) | (found[:, 0].mean() > _LIKELY)
    proposal, log_weights = fit_mixture(halves, found.any(axis=1) & ~counting)
    weights = jnp.where(counting, 0.0, jnp.exp(log_weights - jnp.log(rough)))
    heavy = weights > _SURPRISE
    missed, tail, body = jnp.stack([heavy, weights * heavy, weights * ~heavy]).mean(axis=(1, 2))
    # A small region that was missed is cheaper to allow for in the CoV than to sample.
    target, first = plan.target_cov, evidence.pilots == 0
    variance = body + tail * (missed > 0.7 * target)

    # What a mean of runs would spend for a squared CoV of one. A key cannot be moved in small
    # steps, so that would not serve with one.
    replicable = ~counting & free
    rival = jnp.where(replicable, 60 * (1 - jnp.log10(rough)) ** 2, jnp.inf)
    crowded, ample = first & (missed > _MANY) & replicable, 4 * calls < plan.max_calls
    another_round = first & (missed > _SOME) & (evidence.rounds < _MAX_ROUNDS) & ample
    pilot = (variance > _GOOD_VARIANCE) & (evidence.pilots < _MAX_PILOTS) & ~crowded
    pilot &= calls + 4 * shares.size < plan.max_calls
    plan = plan._replace(
        # The held-out samples know of heavy weights that a short run may not have met.
        least=jnp.maximum(variance / jnp.maximum(target, 0.05) ** 2, _LEAST_DRAWS),
        most=jnp.maximum(rival / target**2, 16 * _LEAST_DRAWS)
        * ~((crowded | (variance > rival)) & ample),
        plain_share=jnp.where(counting, 1.0, PLAIN_SHARE).astype(float),
        unseen=jnp.stack([missed, tail]) * free,
    )
    least_pf, more = found.min(axis=0).max() * ~counting, another_round | pilot
    return Explored(proposal, plan, least_pf, replicable, halves, evidence, another_round, more)
