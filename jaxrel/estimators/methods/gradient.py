"""Importance sampling along the directions that the gradient of the limit state shows."""

import dataclasses
from typing import cast, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrel._compile import jit
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.derivatives import noise
from jaxrel.estimators.derivatives.gradients import slopes_of
from jaxrel.estimators.design_points import multistart
from jaxrel.estimators.design_points.multistart import Gradients, Searched
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.method import AbstractSamplingMethod
from jaxrel.estimators.result import Run
from jaxrel.estimators.sampling import subspace
from jaxrel.estimators.sampling.guide import Guide, integrate
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE
from jaxrel.estimators.sampling.subspace import Adapted
from jaxrel.estimators.sampling.tails import Tails
from jaxrel.estimators.sampling.weighted import Plan
from jaxrel.estimators.status import Status

_LEAST_DRAWS = 1024
# If one draw has a larger squared CoV than this, the directions that were found explain little,
# and the largest weights may not have been met.
_MOST_VARIANCE = 250.0
# A failure in a gap between the half-spaces weighs about this many times Pf, since only components
# with the least shares reach it. Until such failures have been met, the CoV must allow for them.
_GAP_WEIGHT = 250.0
# A subspace that lacks no more than this share of the gradients holds the failure region.
_OUTSIDE = 0.03
# With more inputs than this, gradients by differences cost more than all of Auto's calls.
_MOST_DIFFERENCES = 50


@final
class GradientDetails(eqx.Module):
    """What an estimate by `GradientSampling` rests on.

    Attributes:
        effective_failures: (sum w)^2 / sum w^2 over the failed samples.
        design_points: The number of distinct ones that matter.
        direction: The unit vector in standard normal space towards the likeliest one.
    """

    effective_failures: Float[Array, "*batch"]
    design_points: Int[Array, "*batch"]
    direction: Float[Array, "*batch dim"]


@final
class GradientSampling(AbstractSamplingMethod):
    """Find the directions of failure from gradients, and sample along them.

    Suits hundreds or thousands of inputs, as from a random field or a random load, and up to a
    thousand separate regions, such as the peaks of a response. Its calls do not grow with the
    number of inputs. Searches from random starts find the regions, and each gives a half-space to
    sample (Au and Beck, 2001). Where the boundary bends, a mixture is fitted in the subspace of the
    gradients (Uribe et al., 2021). If no few directions hold the failures, or if `g` jumps across
    zero, the status says so.

    A call is one value, or one value with its gradient.

    Args:
        target_cov: The coefficient of variation of Pf to reach.
        max_calls: The most calls to spend on it.

    Example:
        >>> problem = rel.catalog.plane(dim=100, beta=5.0).problem  # 100 inputs
        >>> result = rel.estimate(problem, rel.GradientSampling(), key=key)
        >>> print(f"{result.beta:.1f}")
        5.0
    """

    budget: Budget
    _differentiates = True

    def __init__(self, target_cov: float = 0.05, *, max_calls: int = MAX_CALLS) -> None:
        self.budget = Budget(None, target_cov, max_calls)

    def run(self, driver: Driver) -> Run:
        run = integrate(driver, guide := self.adapt(driver))
        details = _details(run.result.details.effective_failures, cast(Tails, guide.proposal))
        return run._replace(result=dataclasses.replace(run.result, details=details))

    def adapt(self, driver: Driver) -> Guide:
        gradients, cost = _gradients(driver)
        plan = Plan.of(self.budget, _LEAST_DRAWS, PLAIN_SHARE)
        tolerance, limit = _allowances(plan, driver.calls, cost)
        searched = multistart.search(driver, gradients, tolerance, limit)
        adapted = subspace.adapt(driver, gradients, searched, plan.target_cov, limit)
        return _guide(searched, adapted, plan)


def _gradients(driver: Driver) -> tuple[Gradients, int]:
    """With the calls that one takes."""
    if driver.keyed:
        raise TypeError(
            "GradientSampling cannot serve a g(x, key), whose randomness has no gradient. Use "
            "Auto(), or declare that randomness as latent=."
        )
    space, exact = driver.limit_state.space, driver.limit_state.gradient is not None
    size = sum(group._size for group in (space.inputs, space.latent) if group is not None)
    if not exact and size > _MOST_DIFFERENCES:
        raise TypeError(
            f"GradientSampling needs the gradient of g, and by differences each would take "
            f"{2 * size + 1:,} calls. Use Auto(), or write g in JAX."
        )
    # Off the origin, where a symmetric problem has no slope to measure the noise by.
    slopes = slopes_of(driver, noise.measured(driver, driver.draw(multistart.ROWS).u))
    return lambda u, mask: slopes(u, None, mask)[1:3], 1 if exact else 1 + 4 * size


@jit
def _allowances(plan: Plan, calls: Array, cost: int) -> tuple[Array, Array]:
    """The share of Pf that may stay unconfirmed, and the calls at which to stop adapting."""
    limit = jnp.minimum((calls + plan.max_calls) / 2, plan.max_calls - cost * multistart.ROWS)
    return jnp.clip(plan.target_cov / 2, 0.01, 0.025), limit


@jit
def _guide(searched: Searched, adapted: Adapted, plan: Plan) -> Guide:
    guided = searched.found.hits.any()
    covered = (searched.complete | (adapted.outside < _OUTSIDE)) & ~searched.jumps
    fault = Status.first_of(
        ("no_slope", searched.jumps),
        ("search_cut_short", guided & searched.cut_short),
        ("many_directions", guided & ~covered),
    )
    most = jnp.where(covered, _MOST_VARIANCE / jnp.minimum(plan.target_cov, 0.1) ** 2, _LEAST_DRAWS)
    # With no design point the inputs themselves are sampled, which misses nothing.
    plan = plan._replace(
        most=jnp.where(guided, most, jnp.inf),
        plain_share=jnp.where(guided, plan.plain_share, 1.0),
        unseen=searched.complete * searched.found.gaps * jnp.array([1.0, _GAP_WEIGHT]),
    )
    unexplained = jnp.where(guided, searched.log_unexplained, -jnp.inf)
    exhausted = Status.first_of(("many_directions", True))
    return Guide(adapted.proposal, plan, fault, exhausted, unexplained)


@jit
def _details(effective_failures: Float[Array, ""], tails: Tails) -> GradientDetails:
    matter = (tails.shares > 0.01 * tails.shares.max()) & tails.alphas.any(axis=1)
    return GradientDetails(effective_failures, matter.sum(), tails.alphas[tails.shares.argmax()])
