"""The default method: scout for the failure regions, then sample them.

1. Four short runs through levels find the regions: two by value and two by scale (`levels.py`).
   While one half of them finds regions that the other half does not, four more are run.
2. A mixture is fitted to their samples, and improved by pilot runs while held-out samples say that
   it is poor. Importance sampling from it gives the result, which so owes nothing to the scouts
   but the proposal. A likely failure is simply counted (`scouts.py`).
3. Where no mixture serves, as with a hundred regions, the mean of many more scouts does.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxrel._checks import concrete
from jaxrel.estimators import wide
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.levels import Descent, descend
from jaxrel.estimators.method import AbstractMethod, AbstractSampler, Run, with_fit_error
from jaxrel.estimators.replicates import Replicates
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.scouts import SCOUTS, Reports, follow_up
from jaxrel.estimators.weighted import Weighted, WeightedDetails
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger, NanTally

_CHAINS, _LENGTH = 100, 10
# With so few inputs, an emulator's fixed points reach this CoV down to a Pf of about 1e-12.
_FEW_INPUTS, _WIDE_COV = 4, 0.02


class _State(NamedTuple):
    runs: Int[Array, ""]
    reports: Reports
    replicates: Replicates
    result: Estimate[WeightedDetails]
    failures: Failures
    replicating: Bool[Array, ""]
    done: Bool[Array, ""]
    ledger: Ledger


@final
class _Averaged(AbstractMethod):
    """The mean of an emulator's s(x) over fixed points."""

    budget: Budget

    def run(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Run:
        g, target = limit_state.emulator, self.budget.target_cov
        assert g is not None and target is not None
        result, nans = wide.average(limit_state, g, self.budget.max_calls // 2, key)
        status = result.status.unless("budget_spent", ~(nans.any | (result.sampling_cov <= target)))
        return Run(eqx.tree_at(lambda r: r.status, result, status), nans, jnp.asarray(True))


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

    @staticmethod
    def _on_emulator(dim: int, cov: float) -> "Auto":
        """The quickest to compile that can be expected to reach this CoV on an emulator."""
        return Auto(_WIDE_COV if dim <= _FEW_INPUTS and cov > _WIDE_COV / 4 else cov)

    def first_try(self, limit_state: StandardLimitState) -> "_Averaged | None":
        staged = self._may_average(limit_state) and not self._is_short_only(limit_state)
        return _Averaged(self.budget) if staged else None

    def run(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Run:
        sampled = super().run
        if not self._may_average(limit_state):
            return sampled(limit_state, key)
        first = _Averaged(self.budget).run(limit_state, key)
        if self._is_short_only(limit_state):
            return first
        nans = first.nans
        first = first._replace(nans=NanTally(nans.count, jnp.append(nans.first, 0.0)))

        def second() -> Run:
            run = sampled(limit_state, key)
            result = with_fit_error(run.result, limit_state.problem, key)
            calls = result.calls.add(first.result.n_calls)
            return run._replace(result=eqx.tree_at(lambda r: r.calls, result, calls))

        return jax.lax.cond(nans.any | first.result.ok, lambda: first, second)

    def _is_short_only(self, limit_state: StandardLimitState) -> bool:
        """The long way would double the time to compile, and here is all but never needed."""
        return self.modest and limit_state.problem.inputs.dim <= _FEW_INPUTS

    def _may_average(self, limit_state: StandardLimitState) -> bool:
        return limit_state.emulator is not None and self.budget.max_calls >= 2 * wide.MIN_POINTS

    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[WeightedDetails], NanTally, Failures]:
        budget, ledger = self.budget, Ledger.empty(limit_state.dim)
        chains = min(_CHAINS, budget.max_calls // (50 * _LENGTH))
        empty, no = Weighted.empty(limit_state, ledger), jnp.asarray(False)
        result = empty.estimate(budget.target_cov, 1.0)
        reports, replicates = Reports.empty(limit_state), Replicates.empty()
        state = _State(jnp.int32(0), reports, replicates, result, empty.failures, no, no, ledger)

        # One loop serves the scouts and the replicates, so that their code is compiled once.
        def step(state: _State) -> _State:
            turn, scouting = state.runs % SCOUTS, ~state.replicating
            run_key, weigh_key = jax.random.split(jax.random.fold_in(key, state.runs))
            by_scale = turn >= jnp.where(scouting, 2, 3)
            share = jnp.where(scouting, jnp.minimum(0.2 * (state.runs + 1), 0.8), 1.0)
            run = descend(
                limit_state,
                run_key,
                state.ledger,
                chains=chains,
                length=_LENGTH,
                max_calls=share * budget.max_calls,
                by_scale=by_scale,
                spread_out=scouting,
            )
            state = state._replace(runs=state.runs + 1, ledger=run.ledger)
            state = jax.lax.cond(
                scouting,
                lambda: state._replace(reports=state.reports.add(run, turn)),
                lambda: self._replicate(state, run, by_scale, chains * _LENGTH),
            )
            last = (turn == SCOUTS - 1) | ((turn == 1) & state.reports.likely)
            return jax.lax.cond(
                scouting & last, lambda: self._weigh(limit_state, state, weigh_key), lambda: state
            )

        if chains < 2:
            state = self._weigh(limit_state, state, key)
        else:
            state = jax.lax.while_loop(lambda s: ~(s.done | s.ledger.nans.any), step, state)
        result = eqx.tree_at(lambda r: r.calls, state.result, state.ledger.calls)
        return result, state.ledger.nans, state.failures

    def _weigh(self, limit_state: StandardLimitState, state: _State, key: PRNGKeyArray) -> _State:
        """Importance sampling from the scouts' samples, and what is to follow it."""
        verdict = follow_up(limit_state, state.reports, self.budget, state.ledger, key)
        done, so_far = ~(verdict.scout | verdict.replicate), verdict.so_far
        return state._replace(
            result=verdict.result,
            failures=jax.tree.map(
                lambda a, b: jnp.where(done, a, b), so_far.failures, state.failures
            ),
            replicating=verdict.replicate,
            done=done,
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
