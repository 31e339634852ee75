"""Importance sampling along the directions that the gradient of the limit state shows."""

import dataclasses
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._compile import jit
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.derivatives import noise
from jaxrel.estimators.derivatives.gradients import slopes_of
from jaxrel.estimators.design_points import multistart
from jaxrel.estimators.design_points.multistart import Gradients, Searched
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.result import Estimate, Run
from jaxrel.estimators.sampling import subspace
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE
from jaxrel.estimators.sampling.subspace import Adapted
from jaxrel.estimators.sampling.tails import Tails
from jaxrel.estimators.sampling.weighted import Plan, average, from_proposal
from jaxrel.estimators.status import NAMES, Status

_LEAST_DRAWS = 1024
# If one draw has a larger squared CoV than this, the directions that were found explain little,
# and the largest weights may not have been met.
_MOST_VARIANCE = 250.0
# A subspace that lacks no more than this share of the gradients holds the failure region.
_OUTSIDE = 0.03


@final
class GradientDetails(eqx.Module):
    """What an estimate by `GradientSampling` rests on.

    Attributes:
        effective_failures: (sum w)^2 / sum w^2 over the failed samples.
        design_points: The number of distinct ones that matter.
        searches: The number of searches for them.
        direction: The unit vector in standard normal space towards the likeliest one.
    """

    effective_failures: Float[Array, "*batch"]
    design_points: Float[Array, "*batch"]
    searches: Float[Array, "*batch"]
    direction: Float[Array, "*batch dim"]


class Guide(NamedTuple):
    """A proposal, the plan for sampling it, and what the searches behind it left open."""

    proposal: Tails
    plan: Plan
    searches: Float[Array, ""]
    covered: Bool[Array, ""]
    cut_short: Bool[Array, ""]
    log_unexplained: Float[Array, ""]

    def verdict(self, status: Status, pf: Array, draws: Array) -> Status:
        """The status of a mean of so many of its draws."""
        guided = self.plan.plain_share < 1
        exhausted = guided & (status != "ok") & (pf > 0) & (draws + 1 > self.plan.most)
        doubt = Status.first_of(
            ("search_cut_short", guided & self.cut_short),
            ("many_directions", guided & (~self.covered | exhausted)),
            ("no_slope", guided & (self.log_unexplained > jnp.log(0.1 * pf))),
        )
        return Status(jnp.where(doubt == "ok", status.code, doubt.code))


@final
class GradientSampling(AbstractMethod):
    """Find the directions of failure from gradients, and sample along them.

    Suits hundreds or thousands of inputs, as from a random field or a random load, and up to a
    thousand separate regions, such as the peaks of a response. Its calls do not grow with the
    number of inputs. Searches from random starts find the regions, and each gives a half-space to
    sample (Au and Beck, 2001). Where the boundary bends, a mixture is fitted in the subspace of the
    gradients (Uribe et al., 2021). If no few directions hold the failures, the status says so.

    A call is one value, or one value with its gradient.

    Args:
        target_cov: The CoV to reach.
        max_calls: The most calls to spend on it.

    Example:
        >>> result = rel.estimate(problem, rel.GradientSampling(), key=key)
    """

    budget: Budget
    _differentiates = True

    def __init__(self, target_cov: float = 0.05, *, max_calls: int = MAX_CALLS) -> None:
        self.budget = Budget(None, target_cov, max_calls)

    def run(self, driver: Driver) -> Run:
        guide = self._guide(driver)
        run = average(driver, from_proposal(driver, guide.proposal), guide.plan)
        return run._replace(result=_judged(run.result, run.extra, guide))

    def _guide(self, driver: Driver) -> Guide:
        if driver.keyed:
            raise TypeError(
                "GradientSampling cannot serve a g(x, key), whose randomness has no gradient. Use "
                "Auto(), or declare that randomness as latent=."
            )
        plan, gradients = Plan.of(self.budget, _LEAST_DRAWS, PLAIN_SHARE), _gradients(driver)
        tolerance, half = _allowances(plan)
        searched = multistart.search(driver, gradients, tolerance, half)
        spent = driver.calls
        adapted = subspace.adapt(driver, gradients, searched, plan.target_cov, half)
        return _guide(searched, adapted, plan, spent)


def _gradients(driver: Driver) -> Gradients:
    # Off the origin, where a symmetric problem has no slope to measure the noise by.
    slopes = slopes_of(driver, noise.measured(driver, driver.draw(multistart.ROWS).u))
    return lambda u, mask: slopes(u, None, mask)[1:3]


@jit
def _allowances(plan: Plan) -> tuple[Array, Array]:
    """The share of Pf that only one search may have found, and the calls before the sampling.

    The share that none has found is then several times smaller, so well within the CoV.
    """
    return jnp.clip(plan.target_cov, 0.01, 0.05), plan.max_calls / 2


@jit
def _guide(searched: Searched, adapted: Adapted, plan: Plan, spent: Array) -> Guide:
    covered = searched.complete | (adapted.outside < _OUTSIDE)
    cut_short = ~searched.complete & (2 * spent >= plan.max_calls)
    most = _MOST_VARIANCE / jnp.minimum(plan.target_cov, 0.1) ** 2
    guided = searched.found.hits.any()
    plan = plan._replace(
        most=jnp.where(guided, jnp.where(covered, most, _LEAST_DRAWS), np.inf),
        plain_share=jnp.where(guided, plan.plain_share, 1.0),
    )
    unexplained = searched.log_unexplained
    return Guide(adapted.proposal, plan, searched.starts, covered, cut_short, unexplained)


def lacks_a_bound(status: Status) -> Bool[Array, "*batch"]:
    """Whether failures may have been missed, so that Pf has no upper bound."""
    names = ("unresolved", "many_directions", "no_slope", "search_cut_short")
    return jnp.isin(status.code, jnp.array([NAMES.index(name) for name in names]))


@jit
def _judged(result: Estimate[Any], draws: Array, guide: Guide) -> Estimate[GradientDetails]:
    status, proposal = guide.verdict(result.status, result.pf, draws), guide.proposal
    matter = (proposal.shares > 0.01 * proposal.shares.max()) & proposal.alphas.any(axis=1)
    details = GradientDetails(
        result.details.effective_failures,
        matter.sum().astype(float),
        guide.searches,
        proposal.alphas[proposal.shares.argmax()],
    )
    cov = jnp.where(lacks_a_bound(status), jnp.inf, result.cov)
    return dataclasses.replace(result, status=status, cov=cov, details=details)
