"""The mean of independent weighted draws, taken until it is good enough."""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.aliases import Mask
from jaxrel.estimators.budget import Budget
from jaxrel.estimators.counters import Count
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.result import Estimate, Run
from jaxrel.estimators.sampling.moments import Moments
from jaxrel.estimators.sampling.proposal import AbstractProposal, proposed
from jaxrel.estimators.sampling.sample import Sample, extended
from jaxrel.estimators.status import Status
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.problems.standard import Points

# From a mask of the draws that count: points whose weights, where they fail, have the mean Pf.
Draw = Callable[[Mask], Sample]

CHUNK, PATIENCE = 512, 2**17
# The least degrees of freedom of a CoV on which a run may stop.
ENOUGH_DOF = 20.0


@final
class WeightedDetails(eqx.Module):
    """What a sampled Pf rests on.

    Attributes:
        effective_failures: The number of failed samples; if they are weighted, or are an
            emulator's s(x), (sum w)^2 / sum w^2.
    """

    effective_failures: Float[Array, "*batch"]


class Plan(NamedTuple):
    """When to stop drawing, and what is known of the draws beforehand.

    Attributes:
        least: The draws before a target can count as met, and `most` those that may be made.
        cost: The most calls that one takes.
        plain_share: The share of them that come from the inputs themselves.
        unseen: The share of Pf that lies where the weights are too heavy to be met in time, and
            the squared CoV that they add to one draw.
    """

    target_cov: Any  # A scalar, or None with a fixed number of draws.
    max_calls: Float[Array, ""]
    least: Float[Array, ""]
    most: Float[Array, ""]
    cost: Float[Array, ""]
    plain_share: Float[Array, ""]
    unseen: Float[Array, " 2"]

    @staticmethod
    def of(budget: Budget, least: float, plain_share: float, cost: int = 1) -> "Plan":
        limits = (np.inf, budget.n) if budget.n else (budget.max_calls, np.inf)
        numbers = (filled((), k) for k in (limits[0], least, limits[1], cost, plain_share))
        return Plan._make((budget.target_cov, *numbers, filled(2)))


class Mean(NamedTuple):
    """The draws so far, and those of the next chunk that count."""

    moments: Moments
    draws: Float[Array, ""]
    mask: Bool[Array, " chunk"]

    def cov(self, plan: Plan) -> Float[Array, ""]:
        n, (share, variance) = jnp.maximum(self.draws, 1.0), plan.unseen
        return jnp.sqrt(self.moments.cov(n) ** 2 + jnp.minimum(share**2, variance / n))

    def shortfall(self, plan: Plan) -> Float[Array, ""]:
        """The factor by which the draws must grow for a CoV that is small, and can be believed."""
        if plan.target_cov is None:
            return jnp.ones(())
        cov = self.cov(plan) * jnp.sqrt(jnp.maximum(ENOUGH_DOF / self.moments.dof, 1.0))
        return jnp.maximum((cov / plan.target_cov) ** 2, 2.0 * self.moments.degenerate)


def average(driver: Driver, draw: Draw, plan: Plan, chunk: int | None = None) -> Run:
    """Draw chunk after chunk, for as long as the plan says. By default they suit the device."""
    chunk = chunk or driver.limit_state.chunk_size(CHUNK)

    def turn(state: tuple[Mean, Any, Any]) -> tuple[Mean, Any, Any]:
        mean, _, failures = state
        found = draw(mean.mask)
        if found.components is None and driver.limit_state.components is not None:
            used = _weighing(found, mean.mask)
            found = found._replace(components=driver.evaluate(found.u, found.seeds, used)[1])
        mean, more, log_weights = _add(mean, found.log_weights, found.margins, plan, driver.calls)
        found = found._replace(log_weights=log_weights, margins=None)
        return mean, more, failures and extended(failures, found)

    nothing: Any = (Moments.empty(1), filled(()), np.zeros(chunk, bool))
    mean, more, _ = _add(Mean(*nothing), filled(chunk), filled(chunk), plan, driver.calls)
    room = Sample.empty(driver.limit_state, Sample.capacity(driver.dim)) if driver.keeps else None
    mean, _, failures = driver.loop(lambda state: state[1], turn, (mean, more, room))
    return Run(estimate_of(mean, plan), failures, mean.draws)


def from_proposal(driver: Driver, proposal: AbstractProposal) -> Draw:
    """Importance sampling: a point weighs its normal density over the proposal's.

    On a weighted target it weighs the posterior's density over the proposal's.
    """
    limit_state = driver.limit_state

    def draw(mask: Mask) -> Sample:
        sample = proposed(proposal, driver.draw(len(mask)))
        if limit_state.posterior is not None:
            points = driver.located(sample.u, sample.seeds, mask, ~mask)
            weights = limit_state.bound(_log_weights, limit_state.posterior)(points)
            driver.refuse(sample.u, mask & jnp.isnan(weights))
            sample = sample._replace(log_weights=sample.log_weights + weights)
        return sample.having(driver.evaluate(sample.u, sample.seeds, mask))

    return draw


def _log_weights(posterior: AbstractPosterior, points: Points) -> Float[Array, " n"]:
    return jnp.where(points.fill == 0, jax.vmap(posterior._log_weight)(points), -jnp.inf)


@jit
def _weighing(found: Sample, mask: Array) -> Array:
    return mask & (found.below().log_weights > -jnp.inf)


@jit
def _add(
    mean: Mean, log_weights: Array, margins: Array | None, plan: Plan, calls: Array
) -> tuple[Mean, Array, Array]:
    """The mean with one more chunk, whether another follows, and the failed points' weights."""
    failed = mean.mask if margins is None else mean.mask & (margins <= 0)
    log_weights = jnp.where(failed, log_weights, -jnp.inf)
    mean = Mean(mean.moments.add(log_weights[None], False), mean.draws + mean.mask.sum(), mean.mask)
    room = jnp.minimum(plan.most - mean.draws, (plan.max_calls - calls) / plan.cost)
    if plan.target_cov is not None:
        shortfall = mean.shortfall(plan)
        # The rest of a budget is not spent on a target that is clearly beyond it.
        hopeless = mean.draws * shortfall > 2 * plan.max_calls
        hopeless &= mean.draws * plan.cost >= PATIENCE
        room = jnp.where(hopeless | ((shortfall <= 1) & (mean.draws >= plan.least)), 0.0, room)
    return mean._replace(mask=jnp.arange(len(failed)) + 1 <= room), room >= 1, log_weights


@jit
def estimate_of(mean: Mean, plan: Plan) -> Estimate[WeightedDetails]:
    moments, pf = mean.moments, mean.moments.pf(jnp.maximum(mean.draws, 1.0))
    counted = (pf == 0) | (plan.plain_share == 1)
    # Weights have no bound, so a few of them support no narrow interval.
    degenerate = moments.degenerate & ~counted
    status = Status.first_of(
        ("no_failure", pf == 0),
        ("few_effective_samples", degenerate),
        ("budget_spent", ~(mean.shortfall(plan) <= 1)),
    )
    trials = jnp.where(counted, jnp.maximum(plan.plain_share * mean.draws, 1e-3), 0.0)
    error = ErrorModel(trials=trials, dof=jnp.where(degenerate, 1.0, moments.dof))
    details = WeightedDetails(moments.effective_failures)
    return Estimate(pf, mean.cov(plan), status, Count.of(0), error, details)
