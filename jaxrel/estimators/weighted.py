"""The mean of independent weighted draws, taken until it is good enough."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxrel.estimators.budget import Budget
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.proposal import AbstractProposal
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import Status
from jaxrel.estimators.totals import Averages
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Count, Ledger

# From a key, a mask of the draws that count and the ledger: terms whose mean is Pf, as weights.
Draw = Callable[[PRNGKeyArray, Bool[Array, " n"], Ledger], tuple[Failures, Ledger]]

CHUNK, _PATIENCE = 512, 2**17
# The least degrees of freedom of a CoV on which a run may stop.
_ENOUGH_DOF = 20.0


@final
class WeightedDetails(eqx.Module):
    """What a sampled Pf rests on.

    Attributes:
        effective_failures: The number of failed samples; if they are weighted, or are an
            emulator's s(x), (sum w)^2 / sum w^2.
    """

    effective_failures: Float[Array, "*batch"]


class Weighted(NamedTuple):
    """The draws so far.

    Attributes:
        unseen: The share of Pf known to lie where the weights are too heavy to be met in time,
            and the squared CoV that they add to one draw.
    """

    totals: Averages
    draws: Count
    failures: Failures
    ledger: Ledger
    unseen: Float[Array, " 2"]

    @staticmethod
    def empty(limit_state: StandardLimitState, ledger: Ledger) -> "Weighted":
        failures = Failures.empty(limit_state)
        return Weighted(Averages.empty(1), Count.of(0), failures, ledger, jnp.zeros(2))

    @property
    def pf(self) -> Float[Array, ""]:
        return self.totals.pf(jnp.maximum(self.draws.as_float(), 1.0))

    @property
    def cov(self) -> Float[Array, ""]:
        n, (share, variance) = jnp.maximum(self.draws.as_float(), 1.0), self.unseen
        return jnp.hypot(self.totals.cov(n), jnp.minimum(share, jnp.sqrt(variance / n)))

    @property
    def dof(self) -> Float[Array, ""]:
        return self.totals.error(self.draws.as_float()).dof

    @property
    def cautious_cov(self) -> Float[Array, ""]:
        """The CoV, enlarged if it has few degrees of freedom."""
        return self.cov * jnp.maximum(_ENOUGH_DOF / self.dof, 1.0)

    def meets(self, target_cov: Array | None) -> Bool[Array, ""]:
        """Whether the CoV is small enough, and rests on enough draws to be believed."""
        if target_cov is None:
            return jnp.asarray(True)
        return (self.cautious_cov <= target_cov) & ~self.totals.degenerate

    def estimate(
        self, target_cov: Array | None, plain_share: ArrayLike, details: eqx.Module | None = None
    ) -> Estimate:
        """The result. `plain_share` of the draws came from the inputs themselves."""
        none, degenerate = self.pf == 0, self.totals.degenerate
        counted = none | (jnp.asarray(plain_share) == 1)
        # Weights have no bound, so a few of them support no narrow interval.
        doubtful = degenerate & ~counted
        trials = jnp.where(counted, jnp.maximum(plain_share * self.draws.as_float(), 1e-3), 0.0)
        status = Status.first_of(
            ("no_failure", none),
            ("few_effective_samples", doubtful),
            ("budget_spent", ~self.meets(target_cov)),
        )
        error = ErrorModel(trials=trials, dof=jnp.where(doubtful, 1.0, self.dof))
        details = details or WeightedDetails(self.totals.effective_failures)
        return Estimate(self.pf, self.cov, status, self.ledger.calls, error, details)


def accumulate(
    draw: Draw,
    start: Weighted,
    key: PRNGKeyArray,
    room: Callable[[Weighted], Float[Array, ""]],
    chunk: int = CHUNK,
) -> Weighted:
    """Draw chunk after chunk, while `room` allows one more draw and no NaN has been seen."""

    def step(state: tuple[Array, Weighted]) -> tuple[Array, Weighted]:
        index, so_far = state
        mask = jnp.arange(chunk) + 1 <= room(so_far)
        found, ledger = draw(jax.random.fold_in(key, index), mask, so_far.ledger)
        log_weights = jnp.where(mask, found.log_weights, -jnp.inf)
        return index + 1, Weighted(
            so_far.totals.add(log_weights[None], jnp.zeros((1, chunk), bool)),
            so_far.draws.add(mask.sum()),
            so_far.failures.extend(Failures(found.u, found.seeds, log_weights)),
            ledger,
            so_far.unseen,
        )

    def unfinished(state: tuple[Array, Weighted]) -> Bool[Array, ""]:
        return (room(state[1]) >= 1) & ~state[1].ledger.nans.any

    return jax.lax.while_loop(unfinished, step, (jnp.int32(0), start))[1]


def room_in(budget: Budget, least: ArrayLike, cost: int = 1) -> Callable[[Weighted], Array]:
    """The draws, of at most `cost` calls, that a budget leaves. A target takes `least` or more."""

    def room(so_far: Weighted) -> Array:
        draws = so_far.draws.as_float()
        if budget.target_cov is None:
            return (budget.n or 0) - draws
        # The rest of a budget is not spent on a target that is clearly beyond it.
        calls, needed = (
            so_far.ledger.calls.as_float(),
            draws * (so_far.cautious_cov / budget.target_cov) ** 2,
        )
        hopeless = (draws * cost >= _PATIENCE) & (needed > 2 * budget.max_calls)
        finished = hopeless | (so_far.meets(budget.target_cov) & (draws >= least))
        return jnp.where(finished, 0.0, (budget.max_calls - calls) / cost)

    return room


def from_proposal(limit_state: StandardLimitState, proposal: AbstractProposal) -> Draw:
    """Importance sampling: a failed point weighs its normal density over the proposal's."""

    def draw(key: PRNGKeyArray, mask: Array, ledger: Ledger) -> tuple[Failures, Ledger]:
        point_key, seed_key = jax.random.split(key)
        u, seeds = proposal.draw(point_key, len(mask)), limit_state.seeds(seed_key, len(mask))
        values, ledger = ledger.evaluate(limit_state, u, seeds, mask)
        return Failures(u, seeds, jnp.where(values <= 0, proposal.log_weight(u), -jnp.inf)), ledger

    return draw
