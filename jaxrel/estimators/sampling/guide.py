"""What a method has learnt of the failure region before it draws, and the mean of its draws."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.result import Run
from jaxrel.estimators.sampling.proposal import AbstractProposal, Mixture
from jaxrel.estimators.sampling.weighted import Plan, average, from_proposal
from jaxrel.estimators.status import Status

# Failures that the proposal does not reach are a fault if they may hold this share of Pf.
_UNEXPLAINED = 0.1


class Guide(NamedTuple):
    """A proposal, the plan for sampling it, and what the search behind it left open.

    Attributes:
        fault: Unless it is "ok", why the proposal may miss much of Pf.
        exhausted: What to say if the plan's draws do not suffice.
        log_unexplained: The log of a rough probability of failures that it does not reach.
    """

    proposal: AbstractProposal
    plan: Plan
    fault: Status
    exhausted: Status
    log_unexplained: Float[Array, ""]

    @staticmethod
    def of(proposal: AbstractProposal, plan: Plan) -> "Guide":
        """From a search that knows of no fault."""
        ok = Status.first_of()
        return Guide(proposal, plan, ok, ok, filled((), -jnp.inf))

    @staticmethod
    def plain(dim: int, plan: Plan) -> "Guide":
        """The inputs themselves."""
        return Guide.of(Mixture(filled(1, 1), filled((1, dim)), filled(1, 1)), plan)

    def verdict(self, status: Status, log_pf: Array, draws: Array) -> Status:
        """The status of a mean of so many of its draws."""
        spent = (status != "ok") & (log_pf > -jnp.inf) & (draws + 1 > self.plan.most)
        fault = Status(
            jnp.where(spent & (self.fault == "ok"), self.exhausted.code, self.fault.code)
        )
        fault = fault.unless("no_slope", self.log_unexplained > log_pf + jnp.log(_UNEXPLAINED))
        return Status(jnp.where(fault == "ok", status.code, fault.code))


def integrate(driver: Driver, guide: Guide) -> Run:
    """Estimate Pf by drawing from the proposal for as long as the plan says."""
    run = average(driver, from_proposal(driver, guide.proposal), guide.plan)
    result = run.result
    status, cov = _judged(guide, result.status, result.pf, result.cov, run.extra)
    return run._replace(result=dataclasses.replace(result, status=status, cov=cov))


@jit
def _judged(
    guide: Guide, status: Status, pf: Array, cov: Array, draws: Array
) -> tuple[Status, Float[Array, ""]]:
    status = guide.verdict(status, jnp.log(pf), draws)
    return status, jnp.where(status._unbounded, jnp.inf, cov)
