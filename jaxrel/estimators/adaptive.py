"""Importance sampling whose proposal walks to the failure region, level by level."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrel.estimators.budget import Budget
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.levels import ranked
from jaxrel.estimators.method import AbstractSampler
from jaxrel.estimators.proposal import PLAIN_SHARE, AbstractProposal
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.weighted import Weighted, accumulate, from_proposal, room_in
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger, NanTally

_MAX_LEVELS, _PATIENCE, _CAPPED = 50, 3, 5


class Batch(NamedTuple):
    """Points of a level, with G there and their importance weights."""

    u: Float[Array, "n dim"]
    values: Float[Array, " n"]
    log_weights: Float[Array, " n"]

    def below(self, limit: Float[Array, ""]) -> Failures:
        """The weighted points at or below a limit, to fit a proposal to."""
        log_weights = jnp.where(self.values <= limit, self.log_weights, -jnp.inf)
        # One heavy weight would draw the whole proposal onto its point.
        heaviest = jax.lax.top_k(log_weights, min(_CAPPED, len(log_weights)))[0]
        cap = jnp.min(jnp.where(heaviest > -jnp.inf, heaviest, jnp.inf))
        log_weights = jnp.minimum(log_weights, cap)
        return Failures(self.u, jnp.zeros((len(self.u), 0), jnp.uint32), log_weights)


class _State(NamedTuple):
    proposal: Any
    memory: Any
    limit: Float[Array, ""]
    levels: Int[Array, ""]
    arrivals: Int[Array, ""]
    stalls: Int[Array, ""]
    ledger: Ledger


class AbstractAdaptive(AbstractSampler):
    """Fit a proposal to each level's lowest samples, then sample the last one afresh."""

    n: eqx.AbstractVar[int]
    level_probability: eqx.AbstractVar[float]
    budget: eqx.AbstractVar[Budget]

    @abc.abstractmethod
    def _start(self, nothing: Batch) -> tuple[AbstractProposal, Any]:
        """The standard normal law as a proposal, and what the first `_refit` is to remember."""

    @abc.abstractmethod
    def _refit(
        self, memory: Any, batch: Batch, limit: Float[Array, ""]
    ) -> tuple[AbstractProposal, Any]:
        """A proposal for the event G <= `limit`, and what to remember for the next."""

    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[Any], NanTally, Failures]:
        n, budget = self.n, self.budget
        level_key, final_key = jax.random.split(key)

        def step(state: _State) -> _State:
            point_key, seed_key = jax.random.split(jax.random.fold_in(level_key, state.levels))
            u = state.proposal.draw(point_key, n)
            values, ledger = state.ledger.evaluate(limit_state, u, limit_state.seeds(seed_key, n))
            limit = _limit(values, round(n * self.level_probability))
            batch = Batch(u, values, state.proposal.log_weight(u))
            proposal, memory = self._refit(state.memory, batch, limit)
            stalled = (limit > 0) & ~(limit < 0.999 * state.limit)
            counts = (state.levels + 1, state.arrivals + (limit == 0), (state.stalls + 1) * stalled)
            return _State(proposal, memory, jnp.minimum(limit, state.limit), *counts, ledger)

        def unfinished(state: _State) -> Bool[Array, ""]:
            # The first proposal for the failure region rests on few samples, so a second follows.
            more = (state.arrivals < 2) & (state.stalls < _PATIENCE) & (state.levels < _MAX_LEVELS)
            affordable = state.ledger.calls.as_float() + 2 * n <= budget.max_calls
            return more & affordable & ~state.ledger.nans.any

        nothing = Batch(jnp.zeros((n, limit_state.dim)), jnp.zeros(n), jnp.zeros(n) - jnp.inf)
        zero, ledger = jnp.int32(0), Ledger.empty(limit_state.dim)
        state = _State(*self._start(nothing), jnp.zeros(()) + jnp.inf, zero, zero, zero, ledger)
        state = jax.lax.while_loop(unfinished, step, state)
        start = Weighted.empty(limit_state, state.ledger)
        draw = from_proposal(limit_state, state.proposal)
        so_far = accumulate(draw, start, final_key, room_in(budget, n))
        result = so_far.estimate(budget.target_cov, jnp.where(state.levels > 0, PLAIN_SHARE, 1.0))
        return result, so_far.ledger.nans, so_far.failures


def _limit(values: Float[Array, " n"], kept: int) -> Float[Array, ""]:
    """The value ranked `kept`, or zero if that fails. On a plateau, the next value below it."""
    limit = ranked(values, kept - 1)
    lower = jnp.max(jnp.where(values < limit, values, -jnp.inf))
    tied = (jnp.sum(values <= limit) > 2 * kept) & (values < limit).any()
    return jnp.maximum(jnp.where(tied, lower, limit), 0.0)
