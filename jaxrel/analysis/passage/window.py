"""Sample failure by one horizon, and sort the samples by the step at which they first fail.

They serve a window of steps, back to where Pf is `_RATIO` times smaller. What fails before the
window is left to a stage of its own, whose estimate each step of the window then adds to.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import as_float
from jaxrel._compile import jit_with_static
from jaxrel.estimators.counters import Count, Nans
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.method import AbstractSamplingMethod
from jaxrel.estimators.sampling.guide import Guide
from jaxrel.estimators.sampling.moments import Moments
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.sampling.weighted import CHUNK, ENOUGH_DOF, PATIENCE, Plan, from_proposal
from jaxrel.estimators.status import Status

# A window's draws grow in step with this ratio, and the number of windows falls only as its log.
_RATIO = 16.0
# A stage may take this many times the calls of its last step alone to bring every step to the
# target. After that it is enough for the earlier ones to be within `EARLIER` times the target.
_EFFORT, EARLIER = 1.3, 2.0
# The next stage moves each estimate a little, which must not take its CoV over the target.
_MARGIN = 0.96
_ENOUGH_FAILURES = 30


class Sums(NamedTuple):
    """The logs of the sums of the weights, their squares and their fourth powers, step by step."""

    first: Float[Array, " steps"]
    second: Float[Array, " steps"]
    fourth: Float[Array, " steps"]

    def cumulative(self, used: Array | bool = True) -> "Sums":
        return Sums(*(jax.lax.cumlogsumexp(jnp.where(used, a, -jnp.inf)) for a in self))

    @property
    def effective(self) -> Float[Array, " steps"]:
        return jnp.where(self.first > -jnp.inf, jnp.exp(2 * self.first - self.second), 0.0)

    @property
    def dof(self) -> Float[Array, " steps"]:
        """Satterthwaite's, of the variance."""
        return 2 * jnp.where(self.first > -jnp.inf, jnp.exp(2 * self.second - self.fourth), 1.0)


class Stage(NamedTuple):
    """What one horizon's sample gives.

    Attributes:
        sums: Of the weights over their number.
        start: The first step of the window.
        status: That of each step, if the steps before the window get a stage.
        trials: For each step that has no error bar of its own, the trials that bound it.
        log_before: The log of a bound on Pf before the window.
    """

    sums: Sums
    draws: Float[Array, ""]
    start: Int[Array, ""]
    status: Status
    trials: Float[Array, " steps"]
    log_before: Float[Array, ""]
    calls: Count
    nans: Nans


class _Window(NamedTuple):
    """`shortfalls` are the squares of each step's CoV over the target."""

    start: Int[Array, ""]
    log_pf: Float[Array, " steps"]
    shortfalls: Float[Array, " steps"]
    few: Bool[Array, " steps"]


class _State(NamedTuple):
    """`moments` are those of the points that fail first at each step."""

    moments: Moments
    draws: Float[Array, ""]
    mask: Bool[Array, " chunk"]
    more: Bool[Array, ""]

    @property
    def sums(self) -> Sums:
        return Sums(*jax.vmap(Moments.log_sums, (0, None))(self.moments, self.draws))


def stage(
    driver: Driver,
    method: AbstractSamplingMethod,
    steps: int,
    last: Array,
    spent: Array,
    whole: bool,
) -> Stage:
    """For failure by the step `last`, after `spent` calls. `whole` makes all steps one window."""
    driver.charge(spent)
    guide = method.adapt(driver)
    draw, calls = from_proposal(driver, guide.proposal), (spent, driver.calls)

    def turn(state: _State) -> _State:
        return _added(state, draw(state.mask), guide.plan, last, calls, whole)

    start = _begin(guide.plan, driver.calls, steps)
    end = driver.loop(lambda state: state.more, turn, start)
    return Stage._make((*_concluded(end, guide, last, whole), driver.count, driver.nans))


@jit_with_static(2)
def _begin(plan: Plan, calls: Array, steps: int) -> _State:
    room = jnp.minimum(plan.most, plan.max_calls - calls)
    moments = jax.vmap(lambda: Moments.empty(1), axis_size=steps)()
    return _State(moments, jnp.zeros(()), jnp.arange(CHUNK) + 1 <= room, room >= 1)


def _window(state: _State, plan: Plan, last: Array, whole: bool) -> _Window:
    sums, steps = state.sums, jnp.arange(len(state.moments.log_unit))
    n, log_pf = jnp.maximum(state.draws, 1.0), sums.cumulative().first
    start = jnp.sum(log_pf < log_pf[-1] - np.log(_RATIO).item(), dtype=jnp.int32) * (not whole)
    own = sums.cumulative(steps >= start)
    share = jnp.exp(own.first - log_pf)
    few = own.effective < _ENOUGH_FAILURES * share**2
    if plan.target_cov is None:
        return _Window(start, log_pf, jnp.zeros(len(steps)), few)
    variance = jnp.maximum(jnp.exp(own.second - 2 * log_pf) - share**2 / n, 0.0)
    variance += jnp.minimum(plan.unseen[0] ** 2, plan.unseen[1] / n)
    # A variance that rests on a few heavy weights is likely too small.
    variance *= jnp.maximum(ENOUGH_DOF / own.dof[-1], 1.0)
    # The next stage is going to bring the part before the window well within the target.
    excess = variance / (_MARGIN * plan.target_cov) ** 2 + 0.7 * (1 - share) ** 2
    shortfalls = jnp.where(log_pf > -jnp.inf, jnp.maximum(excess, 5.0 * few), jnp.inf)
    return _Window(start, log_pf, jnp.where((steps >= start) & (steps <= last), shortfalls, 0), few)


@jit_with_static(5)
def _added(
    state: _State, sample: Sample, plan: Plan, last: Array, calls: tuple[Array, Array], whole: bool
) -> _State:
    """With one more chunk. `calls` are those before the stage, and those before its draws."""
    steps, failed = len(state.moments.log_unit), jnp.asarray(sample.components)
    here = (failed[:, :steps].argmax(axis=1) == jnp.arange(steps)[:, None, None]) & state.mask
    log_weights = jnp.where(here, sample.below().log_weights, -jnp.inf)
    moments = jax.vmap(Moments.add, (0, 0, None))(state.moments, log_weights, False)
    state = state._replace(moments=moments, draws=(draws := state.draws + state.mask.sum()))
    room = jnp.minimum(plan.most - draws, plan.max_calls - calls[1] - draws)
    if plan.target_cov is not None:
        shortfalls, search = _window(state, plan, last, whole).shortfalls, calls[1] - calls[0]
        alone = search + jnp.maximum(draws * shortfalls[last], plan.least)
        limit = jnp.where(search + draws + CHUNK > _EFFORT * alone, EARLIER**2, 1.0)
        met = (
            (shortfalls[last] <= 1) & ((shortfalls.max() <= limit) | whole) & (draws >= plan.least)
        )
        # An early horizon that nothing reaches is bounded by the later one.
        patience = jnp.where(last < steps - 1, 8 * CHUNK, PATIENCE)
        hopeless = (draws * shortfalls[last] > 2 * plan.max_calls) & (draws >= patience)
        room = jnp.where(met | (hopeless & (not whole)), 0.0, room)
    return state._replace(mask=jnp.arange(CHUNK) + 1 <= room, more=room >= 1)


@jit_with_static(3)
def _concluded(state: _State, guide: Guide, last: Array, whole: bool) -> tuple[Any, ...]:
    plan, steps = guide.plan, jnp.arange(len(state.moments.log_unit))
    start, log_pf, shortfalls, few = _window(state, plan, last, whole)
    counted = (plan.plain_share == 1) & (start == 0)
    status = Status.first_of(
        ("no_failure", log_pf == -jnp.inf),
        ("few_effective_samples", few & ~counted),
        ("budget_spent", ~(shortfalls <= jnp.where(steps == last, 1.0, EARLIER**2))),
    )
    overall = guide.verdict(Status(status.code[last]), log_pf[last], state.draws)
    status = Status(jnp.where(overall._unbounded, overall.code, status.code))
    bounded = (counted | (log_pf == -jnp.inf)) & ~overall._unbounded
    trials = as_float(bounded) * jnp.maximum(plan.plain_share * state.draws, 1e-3)
    # Twice the estimate's own bound, to allow for its error.
    log_before = log_pf[last] + np.log(2 / _RATIO).item()
    return state.sums, state.draws, start, status, trials, log_before
