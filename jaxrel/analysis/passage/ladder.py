"""Join the stages of ever earlier horizons into one estimate for each step.

A stage estimates the probability of failing first at each step of its window. Pf is the running sum
of those, so it never falls, and the stages are independent, so their variances add up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrel._compile import is_eager, jit, jit_with_static
from jaxrel.analysis.passage.horizons import Horizons
from jaxrel.analysis.passage.result import PassageDetails
from jaxrel.analysis.passage.window import EARLIER, Stage, Sums, stage
from jaxrel.estimators.capabilities import target_of
from jaxrel.estimators.counters import Count, Nans
from jaxrel.estimators.drivers import drive, python_loop
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.method import AbstractSamplingMethod, Outcome, voided
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import NAMES, Status

# With no failure in n trials, the 95% interval reaches this over n.
_NONE_SEEN = 3.69
# A stage is not begun with fewer calls left than this.
_LEAST_CALLS = 2048


class _Ladder(NamedTuple):
    """For each step, what the earliest stage that reached it has found.

    Attributes:
        begins: The first step of those that the same stage holds.
        last: The horizon of the next stage.
    """

    sums: Sums
    draws: Float[Array, " steps"]
    begins: Int[Array, " steps"]
    status: Status
    trials: Float[Array, " steps"]
    calls: Count
    nans: Nans
    last: Int[Array, ""]
    more: Bool[Array, ""]


def climb(
    horizons: Horizons,
    method: AbstractSamplingMethod,
    least_pf: Array,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Outcome:
    """Nothing here may carry a derivative."""
    # Plain samples serve every horizon alike, so a second stage would add nothing.
    whole, budget = method._plain, method.budget

    def turn(ladder: _Ladder) -> _Ladder:
        last = ladder.last if not eager else np.asarray(ladder.last)
        limit_state = target_of(horizons.problem(last), method, mesh)[0]
        limit_state = method._prepared(limit_state)
        own, spent = _handed_over(key, ladder.last, ladder.calls)
        found = drive(stage, limit_state, own, method, horizons.steps, ladder.last, spent, whole)
        return _extended(ladder, found, least_pf, budget.target_cov, float(budget.max_calls))

    eager = is_eager((horizons, method, least_pf, key))
    loop = python_loop if eager else jax.lax.while_loop
    end = loop(lambda ladder: ladder.more, turn, _empty(horizons.steps, horizons.inputs.dim))
    return Outcome(_estimate(end, least_pf, budget.target_cov), end.nans)


@jit
def _handed_over(key: PRNGKeyArray, last: Array, calls: Count) -> tuple[PRNGKeyArray, Array]:
    return jax.random.fold_in(key, last), calls.as_float()


@jit_with_static(0, 1)
def _empty(steps: int, dim: int) -> _Ladder:
    zeros, places = jnp.zeros(steps), jnp.zeros(steps, jnp.int32)
    counters = Count.of(0), Nans.none(dim), jnp.int32(steps - 1), jnp.asarray(True)
    return _Ladder(Sums(*[zeros - jnp.inf] * 3), zeros, places, Status(places), zeros, *counters)


@jit
def _extended(
    ladder: _Ladder, found: Stage, least_pf: Array, target_cov: Array | None, max_calls: float
) -> _Ladder:
    steps, last = jnp.arange(len(ladder.draws), dtype=jnp.int32), ladder.last
    verdict, reached = Status(found.status.code[last]), steps <= last
    sound = ~verdict._unbounded & (verdict != "no_failure") & (verdict != "few_effective_samples")
    # If a stage comes to nothing, the one before it still has some samples of its steps.
    taken = sound | (last == len(steps) - 1)
    before, small = sound & (steps < found.start), found.log_before < jnp.log(least_pf)
    pending = jnp.where(small, NAMES.index("negligible"), NAMES.index("budget_spent"))
    bound = jnp.maximum(jnp.exp(found.log_before), jnp.finfo(least_pf.dtype).tiny ** 0.5)
    code = jnp.where(before, pending, jnp.where(taken, found.status.code, verdict.code))
    new = (
        found.sums,
        found.draws,
        jnp.int32(0),
        jnp.where(before, _NONE_SEEN / bound, found.trials),
    )
    begins = jnp.where(taken, jnp.maximum(ladder.begins, last + 1), ladder.begins)
    old = (ladder.sums, ladder.draws, begins, ladder.trials)
    sums, draws, begins, trials = jax.tree.map(
        lambda a, b: jnp.where(taken & reached, a, b), new, old
    )
    status = Status(jnp.where(reached, code, ladder.status.code).astype(jnp.int32))
    ladder = ladder._replace(sums=sums, draws=draws, begins=begins)
    pf, _, rough = _joined(ladder, target_cov)
    wanted = ~small | (rough & (pf >= least_pf) & reached).any()
    more = before.any() & wanted & (found.calls.as_float() + _LEAST_CALLS <= max_calls)
    counters = found.calls, found.nans, found.start - 1, more & ~found.nans.any
    return _Ladder(sums, draws, begins, status, trials, *counters)


def _joined(ladder: _Ladder, target_cov: Array | None) -> tuple[Array, Array, Array]:
    """Pf by each step, its CoV, and whether that is too large.

    It can be at a window's first steps, which lean on a stage that fell short or was never run.
    """
    sums = ladder.sums.cumulative()
    pf = jax.lax.cummax(jnp.minimum(jnp.exp(sums.first), 1.0))
    earlier = jnp.where(ladder.begins > 0, jnp.exp(sums.first[ladder.begins - 1] - sums.first), 0)
    variance = 1 / sums.effective - (1 - earlier) ** 2 / jnp.maximum(ladder.draws, 1.0)
    cov = jnp.where(pf > 0, jnp.sqrt(jnp.maximum(variance, 0.0)), jnp.inf)
    return pf, cov, cov > (jnp.inf if target_cov is None else 1.1 * EARLIER * target_cov)


@jit
def _estimate(
    ladder: _Ladder, least_pf: Array, target_cov: Array | None
) -> Estimate[PassageDetails]:
    sums, (pf, cov, rough) = ladder.sums.cumulative(), _joined(ladder, target_cov)
    waived = (ladder.status == "ok") & rough & (pf > 0) & (pf < least_pf)
    status = ladder.status.unless("negligible", waived).unless("budget_spent", rough)
    status, unseen = status.unless("negligible", pf == 0), (status == "no_failure") & (pf > 0)
    status = Status(jnp.where(unseen, NAMES.index("few_effective_samples"), status.code))
    cov = jnp.where(status._unbounded | (status == "negligible"), jnp.inf, cov)
    trials = jnp.where(waived, _NONE_SEEN / least_pf, ladder.trials)
    # A probability too small for a float to hold.
    trials = jnp.where((pf == 0) & (sums.first > -jnp.inf), jnp.fmax(trials, 1e18), trials)
    dof = jnp.where(status == "few_effective_samples", 1.0, sums.dof)
    errors = jnp.where(status == "ok", jnp.exp(ladder.sums.second / 2), jnp.inf)
    details, error = (
        PassageDetails(sums.effective, errors),
        ErrorModel(trials=trials, dof=dof, slack=0 * trials),
    )
    return voided(Estimate(pf, cov, status, ladder.calls, error, details), ladder.nans.any)
