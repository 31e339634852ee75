"""Importance sampling whose proposal walks to the failure region, level by level."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import filled
from jaxrel._compile import jit_with_static
from jaxrel.estimators.budget import Budget
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.guide import Guide
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, AbstractProposal
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.sampling.subset import ranked
from jaxrel.estimators.sampling.weighted import Plan, from_proposal

_MAX_LEVELS, _PATIENCE, _CAPPED = 50, 3, 5

# From what was remembered, a level's sample and a limit: a proposal for the event G <= limit, and
# what to remember for the next.
Refit = Callable[[Any, Sample, Array], tuple[AbstractProposal, Any]]


class Family(NamedTuple):
    """A kind of proposal. `start(n, dim)` gives the standard normal one, and the first memory."""

    start: Callable[[int, int], tuple[AbstractProposal, Any]]
    refit: Refit


class _State(NamedTuple):
    proposal: Any
    memory: Any
    limit: Float[Array, ""]
    levels: Int[Array, ""]
    arrivals: Int[Array, ""]
    stalls: Int[Array, ""]
    more: Bool[Array, ""]


def level_by_level(
    driver: Driver, family: Family, n: int, level_probability: float, budget: Budget
) -> Guide:
    """Fit a proposal to the lowest of each level's `n` points, until they fail."""
    plain, memory = family.start(n, driver.dim)
    if budget.max_calls < 2 * n:
        return Guide.of(plain, Plan.of(budget, n, 1.0))

    def level(state: _State) -> _State:
        found = from_proposal(driver, state.proposal)(np.ones(n, bool))
        sample, room = found._replace(seeds=None, components=None), budget.max_calls - driver.calls
        return _refit(state, sample, room, family.refit, round(n * level_probability))

    start: Any = (plain, memory, filled((), np.inf), *np.zeros(3, np.int32), np.True_)
    end = driver.loop(lambda state: state.more, level, _State(*start))
    return Guide.of(end.proposal, Plan.of(budget, n, PLAIN_SHARE))


@jit_with_static(3, 4)
def _refit(state: _State, sample: Sample, room: Array, refit: Refit, kept: int) -> _State:
    values: Any = sample.margins
    limit = level_of(values, kept)
    stalled = (limit > 0) & ~(limit < 0.999 * state.limit)
    counts = (state.levels + 1, state.arrivals + (limit == 0), (state.stalls + 1) * stalled)
    # The first proposal for the failure region rests on few samples, so a second follows.
    more = (counts[0] < _MAX_LEVELS) & (counts[1] < 2) & (counts[2] < _PATIENCE)
    more &= room >= 2 * len(values)
    return _State(
        *refit(state.memory, sample, limit), jnp.minimum(limit, state.limit), *counts, more
    )


def level_of(values: Float[Array, " n"], kept: int) -> Float[Array, ""]:
    """The limit at or below which so many of the margins lie, or zero if more have failed."""
    limit = ranked(values, kept - 1)
    # On a plateau, the next value below it.
    tied = (jnp.sum(values <= limit) > 2 * kept) & (values < limit).any()
    limit = jnp.where(tied, jnp.max(jnp.where(values < limit, values, -jnp.inf)), limit)
    return jnp.maximum(limit, 0.0)


def capped(sample: Sample, limit: Float[Array, ""]) -> Sample:
    """The points at or below a limit. One heavy weight would draw a whole proposal onto its own."""
    sample = sample.below(limit)
    heaviest = jax.lax.top_k(sample.log_weights, min(_CAPPED, len(sample.u)))[0]
    cap = jnp.min(jnp.where(heaviest > -jnp.inf, heaviest, jnp.inf))
    return sample._replace(log_weights=jnp.minimum(sample.log_weights, cap))
