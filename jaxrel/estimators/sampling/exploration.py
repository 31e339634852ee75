"""Fit a proposal that covers the failure regions, and find out how good it is.

Two independent halves each find failed points, fit a mixture to them and draw a pilot sample from
it. How well one half's mixture serves the other's points says whether to search again, to refit
with the pilot sample, or to stop.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.design_points.survey import Surveyed
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.chains import MOVES, search
from jaxrel.estimators.sampling.mixture_fit import (
    blank_mixture,
    fit_mixture,
    half_size,
    pooled,
    shares_of,
)
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, Mixture
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.sampling.weighted import Plan, from_proposal

_MAX_ROUNDS, _MAX_REFITS, _LEAST_DRAWS = 8, 10, 4096
# A failure this likely is cheaper to count.
_LIKELY = 0.05
# A proposal is good enough if a single draw has this squared CoV; and half as much more after
# each refit, so that refits never cost much more than they could save.
_GOOD_VARIANCE = 30.0
# A held-out sample that weighs this many times Pf lies in a region that the other half missed.
# With this share of such samples, both halves may have missed one, and another round follows.
_SURPRISE, _MISSED = 2000.0, 0.05
# A lead keeps up to this share of each fit, or pilot samples would crowd out a region only it met.
_LEAD_SHARE = 0.2


class Explored(NamedTuple):
    """A proposal with the plan for sampling it.

    Attributes:
        replicable: Whether a mean of subset runs could stand in for it.
        least_pf: The lesser of the two halves' estimates from the pilot sample.
        halves: The points that it was fitted to, and `worth` the independent ones that they equal.
        pilot: The points of the pilot sample in each half, and their shares in the next fit.
    """

    proposal: Mixture
    plan: Plan
    replicable: Bool[Array, ""]
    least_pf: Float[Array, ""]
    halves: Float[Array, "2 size dim"]
    worth: Float[Array, " 2"]
    pilot: tuple[Float[Array, "2 n dim"], Float[Array, "2 n"]]
    turns: Float[Array, " 2"]
    another_round: Bool[Array, ""]
    more: Bool[Array, ""]


class Lead(NamedTuple):
    """Failed points from another search, whose two halves are independent.

    Attributes:
        whole: Whether they stand for all of the failure region, so that no chains are needed.
        regions: The half-spaces that the search knew of.
    """

    failures: Sample
    whole: Bool[Array, ""]
    regions: Surveyed


def explore(driver: Driver, rows: int, plan: Plan, lead: Lead | None = None) -> Explored:
    """In batches of `rows`, a multiple of 4. The chains get at most half of the plan's calls."""
    dim, mask = driver.dim, np.ones(rows, bool)

    def turn(state: Explored) -> Explored:
        new = driver.cond(
            state.another_round,
            lambda: search(driver, rows, plan.max_calls / 2),
            lambda: state.pilot,
        )
        halves, worth, proposal, shares, held_out = _refit(state.halves, state.worth, *new, led)

        def pilot(shares: Any) -> tuple[Any, Sample]:
            own = dataclasses.replace(proposal, shares=shares[0])
            found: Any = from_proposal(driver, own)(mask)
            return shares[::-1], Sample(found.u, found.log_weights, None, found.margins)

        drawn = driver.repeat(pilot, shares, MOVES)[1]
        state = state._replace(proposal=proposal, plan=plan, halves=halves, worth=worth)
        return _judged(state, drawn, held_out, driver.calls, not driver.keyed)

    pilot = (filled((2, MOVES * rows // 2, dim)), filled((2, MOVES * rows // 2)))
    known: Any = (filled((2, half_size(dim), dim)), filled(2), pilot, filled(2), np.True_, np.True_)
    start = Explored(blank_mixture(dim), plan, np.True_, filled(()), *known)  # pyright: ignore
    start, led = _led(start, lead) if lead else (start, None)
    return driver.loop(lambda state: state.more, turn, start)


@jit
def _led(start: Explored, lead: Lead) -> tuple[Explored, tuple[Array, Array]]:
    """And the lead's points in each half, with their shares of it."""
    u, log_weights = (a.reshape(2, -1, *a.shape[1:]) for a in lead.failures[:2])
    halves, worth = pooled(start.halves, start.worth, u, shares := shares_of(log_weights, 0.25))
    start = start._replace(halves=halves, worth=worth, another_round=~lead.whole)
    # A region that reaches outside its half-space is broad, and the chains find it.
    shares *= jax.vmap(lead.regions.holds)(u)
    return start, (u, shares / jnp.maximum(worth, 1.0)[:, None])


@jit
def _refit(
    halves: Array, worth: Array, u: Array, weights: Array, led: tuple[Array, Array] | None
) -> tuple[Array, Array, Mixture, tuple[Array, ...], Array]:
    """With new points, each of which is worth its weight."""
    halves, worth = pooled(halves, worth, u, weights)
    points = pooled(halves, jnp.full(2, 1 / _LEAD_SHARE - 1), *led)[0] if led else halves
    return halves, worth, *fit_mixture(points, worth > 0)


@jit
def _judged(state: Explored, drawn: Sample, held_out: Array, calls: Array, free: bool) -> Explored:
    """Choose the next turn from the pilot sample. `free` is whether `g` takes no key."""
    plan, turns = state.plan, state.turns + jnp.stack([state.another_round, ~state.another_round])
    u, log_weights = (
        a.reshape(-1, 2, *a.shape[1:]).swapaxes(0, 1).reshape(2, -1, *a.shape[2:])
        for a in drawn.below()[:2]
    )
    pilot = (u, shares_of(log_weights, 0.25))
    pf = jnp.exp(log_weights).mean()
    counting = (pf > _LIKELY) | ~state.worth.any()
    weights = jnp.where(counting, 0.0, jnp.exp(jnp.fmin(held_out - jnp.log(pf), 30)))
    heavy = weights > _SURPRISE
    missed, tail, body = jnp.stack([heavy, weights * heavy, weights * ~heavy]).mean(axis=(1, 2))
    # A small region that was missed is cheaper to allow for in the CoV than to sample.
    variance = body + tail * (missed > 0.7 * plan.target_cov)
    seen = jnp.mean(jnp.exp(2 * (log_weights - jnp.log(pf)))) * ~counting
    poor = jnp.fmax(variance, seen) > _GOOD_VARIANCE * (1 + turns[1] / 2)

    # What a mean of subset runs would spend for a squared CoV of one. A key cannot be moved in
    # small steps, so that would not serve with one.
    replicable, ample = ~counting & free, 4 * calls < plan.max_calls
    rival = jnp.where(replicable, 60 * (1 - jnp.log10(jnp.fmax(pf, 1e-30))) ** 2, jnp.inf)
    # Some of those only have a noisy mean, which a refit mends at far less cost than a round.
    another_round = missed > _MISSED * jnp.where(turns[1] > 0, 1, turns[0] + 1)
    another_round &= (turns[0] < _MAX_ROUNDS) & ample
    refit = poor & (turns[1] < _MAX_REFITS) & (calls + 4 * log_weights.size < plan.max_calls)
    most = jnp.maximum(rival / plan.target_cov**2, 16 * _LEAST_DRAWS)
    plan = plan._replace(
        # The held-out samples know of heavy weights that a short run may not have met.
        least=jnp.maximum(variance / jnp.maximum(plan.target_cov, 0.05) ** 2, _LEAST_DRAWS),
        most=jnp.where((variance > rival) & ample, 0.0, most),
        plain_share=jnp.where(counting, 1.0, PLAIN_SHARE).astype(float),
        unseen=jnp.stack([missed, tail]) * free,
    )
    shares = jnp.where(counting, jnp.eye(1, len(state.proposal.shares))[0], state.proposal.shares)
    proposal = dataclasses.replace(state.proposal, shares=shares)
    rest = (state.halves, state.worth, pilot, turns, another_round, another_round | refit)
    return Explored(proposal, plan, replicable, jnp.exp(log_weights).mean(axis=1).min(), *rest)
