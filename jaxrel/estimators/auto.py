"""The default method: scout for the failure regions, then sample them.

1. Four short runs through levels find the regions: two by value and two by scale (`levels.py`).
2. A mixture is fitted to their samples, and improved by pilot runs while held-out samples say that
   it is poor. Importance sampling from it gives the result, which so owes nothing to the scouts
   but the proposal. A likely failure is simply counted.
3. Where no mixture serves, as with a hundred regions, the mean of many more scouts does.
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrel._checks import concrete
from jaxrel.estimators import wide
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.levels import Descent, descend
from jaxrel.estimators.method import AbstractSampler, Run
from jaxrel.estimators.proposal import PLAIN_SHARE
from jaxrel.estimators.replicates import Replicates
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.stacking import half_size, stacked
from jaxrel.estimators.weighted import (
    Weighted,
    WeightedDetails,
    accumulate,
    from_proposal,
    room_in,
)
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger, NanTally

_CHAINS, _LENGTH, _SCOUTS = 100, 10, 4
# A failure this likely is cheaper to count.
_LIKELY = 0.05
# A scout's correlated samples are worth about this many independent ones.
_SCOUT_WORTH = 50.0
_PILOT, _MAX_PILOTS, _LEAST_DRAWS = 4096, 4, 4096
# No pilot is run for a proposal whose single draw has a smaller squared CoV.
_GOOD_VARIANCE = 30.0
# With so few inputs, an emulator's fixed points reach this CoV down to a Pf of about 1e-12.
_FEW_INPUTS, _WIDE_COV = 4, 0.02


class _State(NamedTuple):
    index: Int[Array, ""]
    scouts: Failures
    found: Float[Array, " scouts"]
    result: Estimate[WeightedDetails]
    failures: Failures
    replicates: Replicates
    replicating: Bool[Array, ""]
    done: Bool[Array, ""]
    ledger: Ledger


@final
class Auto(AbstractSampler):
    """Reach a target CoV with no tuning and no knowledge of the problem.

    Handles several failure regions, thin ones, many inputs, kinks and plateaus, and needs no
    gradient. On an emulator it first tries the mean of s(x) over fixed points.

    Args:
        target_cov: The CoV to reach.
        max_calls: The most calls to spend on it.
    """

    budget: Budget
    modest: bool = eqx.field(static=True, repr=False)

    def __init__(self, target_cov: float = 0.05, *, max_calls: int = MAX_CALLS) -> None:
        self.budget = Budget(None, target_cov, max_calls)
        known = concrete(0.05 if target_cov is None else target_cov)
        self.modest = known is not None and bool(known >= _WIDE_COV)

    def run(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Run:
        g, sampled = limit_state.emulator, super().run
        if g is None or self.budget.max_calls < 2 * wide.MIN_POINTS:
            return sampled(limit_state, key)
        result, nans = wide.average(limit_state, g, self.budget.max_calls // 2, key)
        enough = nans.any | (result.ok & (result.cov <= self.budget.target_cov))
        if self.modest and limit_state.problem.inputs.dim <= _FEW_INPUTS:
            # The other way would double the time to compile, and is all but never needed.
            status = result.status.unless("budget_spent", ~enough)
            return Run(eqx.tree_at(lambda r: r.status, result, status), nans, jnp.asarray(True))
        first = Run(result, NanTally(nans.count, jnp.append(nans.first, 0.0)), jnp.asarray(True))
        return jax.lax.cond(enough, lambda: first, lambda: sampled(limit_state, key))

    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[WeightedDetails], NanTally, Failures]:
        budget, size = self.budget, half_size(limit_state.dim)
        chains = min(_CHAINS, budget.max_calls // (50 * _LENGTH))
        ledger = Ledger.empty(limit_state.dim)
        nothing = Failures.empty(limit_state, 1).resampled(size, 0.5)
        scouts = jax.tree.map(lambda a: jnp.stack([a] * _SCOUTS), nothing)
        empty = Weighted.empty(limit_state, ledger)
        state = _State(
            jnp.int32(0),
            scouts,
            jnp.zeros(_SCOUTS),
            empty.estimate(budget.target_cov, 1.0),
            empty.failures,
            Replicates.empty(),
            jnp.asarray(False),
            jnp.asarray(False),
            ledger,
        )
        if chains < 2:
            state = self._weigh(limit_state, state, key)
            return state.result, state.ledger.nans, state.failures

        # One loop serves the scouts and the replicates, so that their code is compiled once.
        def step(state: _State) -> _State:
            index, scouting = state.index, ~state.replicating
            run_key, weigh_key = jax.random.split(jax.random.fold_in(key, index))
            by_scale = jnp.where(scouting, index >= 2, index % 4 == 3)
            run = descend(
                limit_state,
                run_key,
                state.ledger,
                chains=chains,
                length=_LENGTH,
                max_calls=jnp.where(scouting, 0.2 * (index + 1), 1.0) * budget.max_calls,
                by_scale=by_scale,
                spread_out=scouting,
            )
            state = state._replace(index=index + 1, ledger=run.ledger)
            state = jax.lax.cond(
                scouting,
                lambda: state._replace(
                    scouts=jax.tree.map(
                        lambda a, b: a.at[index].set(b),
                        state.scouts,
                        run.failures.resampled(size, 0.5),
                    ),
                    found=state.found.at[index].set(run.pf),
                ),
                lambda: self._replicate(state, run, by_scale, chains * _LENGTH),
            )
            last = (index == _SCOUTS - 1) | ((index == 1) & (state.found[:2].mean() > _LIKELY))
            return jax.lax.cond(
                scouting & last, lambda: self._weigh(limit_state, state, weigh_key), lambda: state
            )

        state = jax.lax.while_loop(lambda s: ~(s.done | s.ledger.nans.any), step, state)
        result = eqx.tree_at(lambda r: r.calls, state.result, state.ledger.calls)
        return result, state.ledger.nans, state.failures

    def _weigh(self, limit_state: StandardLimitState, state: _State, key: PRNGKeyArray) -> _State:
        """Importance sampling from the scouts' samples; or the decision to replicate them."""
        budget, size = self.budget, state.scouts.u.shape[1]
        target: Any = budget.target_cov
        by_kind = state.found.reshape(2, 2)
        rough = by_kind.mean(axis=1).max()
        counting = (rough == 0) | (by_kind[0].mean() > _LIKELY)
        masses = jnp.where(counting, -jnp.inf, jnp.log(by_kind))
        kinds = jax.tree.map(lambda a: a.reshape(2, 2, *a.shape[1:]), state.scouts)
        halves = jax.vmap(_merged, (1, 1))(kinds, masses)
        # What replicates would spend for a squared CoV of one. A key cannot be moved in small
        # steps, so they would not serve with one.
        levels = 1 - jnp.log10(rough)
        rival = jnp.where(counting | limit_state.keyed, jnp.inf, 60 * levels**2)
        allowance = jnp.maximum(rival / target**2, 16 * _LEAST_DRAWS)

        def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            index, halves, worth, so_far, _, _ = carry
            proposal, log_mean = stacked(halves)
            variance = jnp.where(counting, 0.0, jnp.exp(log_mean - jnp.log(rough)))
            left = budget.max_calls - so_far.ledger.calls.as_float()
            last = (variance < _GOOD_VARIANCE) | (index == _MAX_PILOTS) | (left < 4 * _PILOT)
            # The held-out samples know of heavy weights that a short run may not have met.
            least = jnp.maximum(variance / jnp.maximum(target, 0.05) ** 2, _LEAST_DRAWS)
            hopeless = variance > rival

            def room(so_far: Weighted) -> Array:
                draws = so_far.draws.as_float()
                final = jnp.minimum(room_in(budget, least)(so_far), allowance - draws)
                return jnp.where(last, jnp.where(hopeless, 0.0, final), _PILOT - draws)

            start = Weighted.empty(limit_state, so_far.ledger)
            draw = from_proposal(limit_state, proposal)
            so_far = accumulate(draw, start, jax.random.fold_in(key, index), room)
            new = jax.tree.map(lambda a: jnp.stack([a[0::2], a[1::2]]), so_far.failures)
            new_worth = jax.vmap(lambda half: half.effective)(new)
            new = jax.vmap(lambda half: half.resampled(size, 0.5))(new)
            both = jax.tree.map(lambda a, b: jnp.stack([a, b]), halves, new)
            halves = jax.vmap(_merged, (1, 1))(both, jnp.log(jnp.stack([worth, new_worth])))
            return index + 1, halves, worth + new_worth, so_far, least, last

        start = Weighted.empty(limit_state, state.ledger)
        carry = (jnp.int32(0), halves, jnp.zeros(2) + _SCOUT_WORTH, start, jnp.zeros(()), False)
        *_, so_far, least, _ = jax.lax.while_loop(
            lambda c: ~(c[-1] | c[3].ledger.nans.any), one_round, carry
        )
        result = so_far.estimate(target, jnp.where(counting, 1.0, PLAIN_SHARE))
        # Far below what both scouts of a kind found, the mixture has lost a region.
        lost = (so_far.pf < 0.1 * by_kind.min(axis=1).max()) | (so_far.draws.as_float() < least)
        status = result.status.unless("unresolved", lost & ~counting)
        result = eqx.tree_at(lambda r: r.status, result, status)
        left = budget.max_calls - so_far.ledger.calls.as_float()
        replicating = ~result.ok & jnp.isfinite(rival) & (left > 5 * state.ledger.calls.as_float())
        return state._replace(
            result=result,
            failures=jax.tree.map(
                lambda a, b: jnp.where(replicating, a, b), start.failures, so_far.failures
            ),
            replicating=replicating,
            done=~replicating,
            ledger=so_far.ledger,
        )

    def _replicate(self, state: _State, run: Descent, by_scale: Array, n: int) -> _State:
        """Add one more run to the mean of many."""
        replicates, target = state.replicates.add(run.pf, by_scale), self.budget.target_cov
        kept = run.failures.resampled(64, 0.5)
        log_weights = kept.log_weights + jnp.where(by_scale, -jnp.inf, jnp.log(run.pf))
        calls = state.ledger.calls.as_float()
        # Stop while a whole run still fits, since one that is cut short would count as zero.
        spent = calls + 4 * n * jnp.maximum(run.levels, 8) > self.budget.max_calls
        return state._replace(
            result=replicates.estimate(target, state.ledger.calls, n),
            failures=state.failures.extend(Failures(kept.u, kept.seeds, log_weights)),
            replicates=replicates,
            done=spent | replicates.finished(target),
        )


def _merged(sets: Failures, log_masses: Float[Array, " sets"]) -> Failures:
    """One equally weighted sample from several of that size, each in proportion to its mass."""
    size = sets.u.shape[1]
    sets = Failures(sets.u, sets.seeds, sets.log_weights + log_masses[:, None])
    joined = jax.tree.map(lambda a: a.reshape(len(a) * size, *a.shape[2:]), sets)
    return joined.resampled(size, 0.5)
