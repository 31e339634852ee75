"""Importance sampling around the design points."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.distributions.special import log_ndtr
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.design_points import Found, Starts
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.method import AbstractSampler
from jaxrel.estimators.proposal import PLAIN_SHARE, Mixture, defended
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import Status
from jaxrel.estimators.weighted import Weighted, accumulate, from_proposal, room_in
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import NanTally

_STRAY_SHARE = 0.5


@final
class ImportanceSampling(AbstractSampler):
    """Sample unit normal laws centred on the design points (Schueller and Stix, 1987).

    Removes FORM's error for a few thousand calls at any Pf, if the search finds every region.

    Args:
        n: A fixed number of samples, after the search.
        target_cov: Instead, sample until the CoV is this small. With neither, it is 0.05.
        max_calls: The most calls to spend on `target_cov`.
        starts: The most searches for design points.
        max_steps: The most steps in each.
    """

    budget: Budget
    searches: Starts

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

    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[Any], NanTally, Failures]:
        search_key, key = jax.random.split(key)
        found = self.searches.find(limit_state, search_key, "ImportanceSampling")
        # Where the origin fails, the inputs themselves are the best proposal.
        shifted = (found.sign > 0) & found.useful.any()
        draw = from_proposal(limit_state, _proposal(found, shifted))
        room, refusal = room_in(self.budget, 1024), refusal_of(found)
        start = Weighted.empty(limit_state, found.ledger)
        so_far = accumulate(draw, start, key, lambda w: jnp.where(refusal.invalid, 0.0, room(w)))
        details = found.details(limit_state, found.useful)
        result = so_far.estimate(
            self.budget.target_cov, jnp.where(shifted, PLAIN_SHARE, 1), details
        )
        return concluded(result, so_far, found)


def _proposal(found: Found, shifted: Bool[Array, ""]) -> Mixture:
    """The design points, and the directions of any failure that they leave unexplained.

    A surface that bends towards the origin has much of its probability far from them.
    """
    sizes = jnp.linalg.norm(found.strays, axis=1)
    strays = found.strays * (found.distances.min() / sizes)[:, None]
    extra = (sizes > 0) * _STRAY_SHARE / jnp.maximum(jnp.sum(sizes > 0), 4)
    means = jnp.concatenate([found.points.u, strays])
    return defended(jnp.concatenate([shares(found), extra]) * shifted, means)


def shares(found: Found) -> Float[Array, " starts"]:
    """How to divide samples among the points. Square roots allow for FORM being wrong."""
    return jnp.nan_to_num(jax.nn.softmax(0.5 * log_ndtr(-found.distances)))


def refusal_of(found: Found) -> Status:
    """Whether the points are fit to guide a sampler."""
    safe = found.sign > 0
    return Status.first_of(
        ("not_converged", safe & ~found.useful.any()), ("many_regions", safe & found.crowded)
    )


def concluded(
    result: Estimate[Any], so_far: Weighted, found: Found
) -> tuple[Estimate[Any], NanTally, Failures]:
    """What a sampler guided by design points returns."""
    refusal, nans = refusal_of(found), so_far.ledger.nans
    status = Status(jnp.where(refusal.invalid, refusal.code, result.status.code))
    nans = NanTally(nans.count, jnp.where(nans.any, nans.first, found.nans.first))
    return eqx.tree_at(lambda r: r.status, result, status), nans, so_far.failures
