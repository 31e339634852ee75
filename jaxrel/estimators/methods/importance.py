"""Importance sampling around the design points."""

import dataclasses
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._compile import jit
from jaxrel.distributions.special import log_ndtr
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.design_points.starts import Found, Starts
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.method import AbstractSamplingMethod
from jaxrel.estimators.result import Run
from jaxrel.estimators.sampling.guide import Guide, integrate
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, defended
from jaxrel.estimators.sampling.weighted import Plan
from jaxrel.estimators.status import Status

_STRAY_SHARE = 0.5


@final
class ImportanceSampling(AbstractSamplingMethod):
    """Importance sampling around the design points (Schueller and Stix, 1987).

    It samples normal distributions of unit variance, centred on those points in standard normal
    space. That removes FORM's error for a few thousand calls at any Pf, if the search finds every
    failure region.

    Args:
        n: A fixed number of samples, after the search.
        target_cov: Instead, sample until the coefficient of variation is this small. With neither,
            it is 0.05.
        max_calls: The most calls to spend on `target_cov`.
        starts: The most searches for design points.
        max_steps: The most steps in each search.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.estimate(problem, rel.ImportanceSampling(target_cov=0.03), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    budget: Budget
    searches: Starts
    _differentiates = True

    def __init__(
        self,
        n: int | None = None,
        *,
        target_cov: float | None = None,
        max_calls: int = MAX_CALLS,
        starts: int = 8,
        max_steps: int = 100,
    ) -> None:
        self.budget, self.searches = Budget(n, target_cov, max_calls), Starts(starts, max_steps)

    def run(self, driver: Driver) -> Run:
        found = self.searches.find(driver, "ImportanceSampling")
        return concluded(driver, integrate(driver, self._around(found)), found)

    def adapt(self, driver: Driver) -> Guide:
        return self._around(self.searches.find(driver, "ImportanceSampling"))

    def _around(self, found: Found) -> Guide:
        return _guide(found, Plan.of(self.budget, 1024, PLAIN_SHARE))


@jit
def _guide(found: Found, plan: Plan) -> Guide:
    """The design points, and the directions of any failure that they leave unexplained.

    A surface that bends towards the origin has much of its probability far from them.
    """
    sizes = jnp.linalg.norm(found.strays, axis=1)
    strays = found.strays * (found.distances.min() / sizes)[:, None]
    extra = (sizes > 0) * _STRAY_SHARE / jnp.maximum(jnp.sum(sizes > 0), 4)
    means = jnp.concatenate([found.points.u, strays])
    # Where the origin fails, the inputs themselves are the best proposal.
    shifted = (found.sign > 0) & found.useful.any()
    plan = unless_refused(plan._replace(plain_share=jnp.where(shifted, plan.plain_share, 1)), found)
    guide = Guide.of(defended(jnp.concatenate([shares(found), extra]) * shifted, means), plan)
    return guide._replace(fault=Status.first_of(("unresolved", _refusal(found).invalid)))


def shares(found: Found) -> Float[Array, " starts"]:
    """How to divide samples among the points. Square roots allow for FORM being wrong."""
    return jnp.nan_to_num(jax.nn.softmax(0.5 * log_ndtr(-found.distances)))


def _refusal(found: Found) -> Status:
    """Whether the points are fit to guide a sampler."""
    safe = found.sign > 0
    return Status.first_of(
        ("not_converged", safe & ~found.useful.any()), ("many_regions", safe & found.crowded)
    )


@jit
def unless_refused(plan: Plan, found: Found) -> Plan:
    return plan._replace(most=jnp.where(_refusal(found).invalid, 0.0, plan.most))


def concluded(driver: Driver, run: Run, found: Found) -> Run:
    """What a sampler guided by design points returns."""
    (status, point), details = (
        _verdict(run.result.status, found),
        found.details(driver, found.useful),
    )
    result = dataclasses.replace(run.result, status=status, details=details)
    return run._replace(result=result, point=point)


@jit
def _verdict(status: Status, found: Found) -> tuple[Status, tuple[Array, Array]]:
    refusal = _refusal(found)
    return Status(jnp.where(refusal.invalid, refusal.code, status.code)), found.stuck
