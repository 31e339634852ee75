"""What short runs through levels found, and the importance sampling that follows them up."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrel.estimators.budget import Budget
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.levels import SIGHTINGS, Descent
from jaxrel.estimators.proposal import PLAIN_SHARE, Mixture
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.stacking import half_size, stacked
from jaxrel.estimators.weighted import Weighted, accumulate, from_proposal, room_in
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger

SCOUTS, _MAX_PARTIES = 4, 4
# A failure this likely is cheaper to count.
_LIKELY = 0.05
# A party's correlated samples are worth about this many independent ones, in each half.
_WORTH = 50.0
_PILOT, _MAX_PILOTS, _LEAST_DRAWS = 4096, 4, 4096
# No pilot is run for a proposal whose single draw has a smaller squared CoV.
_GOOD_VARIANCE = 30.0
# A held-out sample that weighs this many times Pf lies in a region that the other half missed.
# With the first share of such samples more scouts go out, and with the second no mixture serves.
_SURPRISE, _SOME, _MANY = 2000.0, 0.02, 0.1
# With more variables, the direction of one wide point says little of its region.
_SIGHTING_SHARE, _MAX_SIGHTING_DIM = 0.2, 8


class Reports(NamedTuple):
    """The scouts' failed samples in two independent halves, and their Pf by kind and half.

    Attributes:
        sightings: Failed points of the widened inputs, before chains could lose a small region.
    """

    halves: Failures
    sums: Float[Array, "2 2"]
    sightings: Float[Array, "2 sightings dim"]
    parties: Int[Array, ""]

    @staticmethod
    def empty(limit_state: StandardLimitState) -> "Reports":
        dim, size = limit_state.dim, half_size(limit_state.dim)
        halves = Failures(
            jnp.zeros((2, size, dim)), _no_seeds(2, size), jnp.full((2, size), -jnp.inf, float)
        )
        return Reports(halves, jnp.zeros((2, 2)), jnp.zeros((2, SIGHTINGS, dim)), jnp.int32(0))

    def add(self, run: Descent, turn: Int[Array, ""]) -> "Reports":
        """With one more scout. The first two of a party go by value, and the others by scale."""
        kind, half = turn // 2, turn % 2
        old = self.halves.take(half)
        new = _merged(old, self.sums[:, half].sum(), run.failures, run.pf)
        halves = jax.tree.map(lambda a, b: a.at[half].set(b), self.halves, new)
        sums = self.sums.at[kind, half].add(run.pf)
        sightings = self.sightings.at[half].set(run.sightings * kind)
        return Reports(halves, sums, sightings, self.parties + (turn == 0))

    @property
    def found(self) -> Float[Array, "2 2"]:
        """The mean Pf by kind and half."""
        return self.sums / jnp.maximum(self.parties, 1)

    @property
    def likely(self) -> Bool[Array, ""]:
        return self.found[0].mean() > _LIKELY


class Verdict(NamedTuple):
    """The result so far, and whether more scouts or a mean of replicates should follow."""

    result: Estimate[Any]
    so_far: Weighted
    scout: Bool[Array, ""]
    replicate: Bool[Array, ""]


class _Round(NamedTuple):
    number: Int[Array, ""]
    halves: Failures
    worth: Float[Array, " 2"]
    so_far: Weighted
    least: Float[Array, ""]
    scout: Bool[Array, ""]
    last: Bool[Array, ""]


def follow_up(
    limit_state: StandardLimitState,
    reports: Reports,
    budget: Budget,
    ledger: Ledger,
    key: PRNGKeyArray,
) -> Verdict:
    """Fit a mixture to the reports, improve it by pilot runs if need be, and sample it."""
    target: Any = budget.target_cov
    rough, spent = reports.found.mean(axis=1).max(), ledger.calls.as_float()
    counting = (rough == 0) | reports.likely
    # What replicates would spend for a squared CoV of one. A key cannot be moved in small steps,
    # so they would not serve with one.
    rival = jnp.where(counting | limit_state.keyed, jnp.inf, 60 * (1 - jnp.log10(rough)) ** 2)
    allowance = jnp.maximum(rival / target**2, 16 * _LEAST_DRAWS)
    may_scout = (reports.parties < _MAX_PARTIES) & (4 * spent < budget.max_calls)

    def one_round(state: _Round) -> _Round:
        proposal, log_weights = stacked(state.halves)
        weights = jnp.where(counting, 0.0, jnp.exp(log_weights - jnp.log(rough)))
        heavy, ledger = weights > _SURPRISE, state.so_far.ledger
        unseen = jnp.stack([heavy.mean(dtype=float), jnp.mean(weights * heavy)])
        # A small region that was missed is cheaper to allow for in the CoV than to sample.
        variance = jnp.mean(weights * ~heavy) + unseen[1] * (unseen[0] > 0.7 * target)
        missed = unseen[0] * (state.number == 0)
        scout, crowded = may_scout & (missed > _SOME), (missed > _MANY) & jnp.isfinite(rival)
        short = ledger.calls.as_float() + 4 * _PILOT > budget.max_calls
        last = (variance < _GOOD_VARIANCE) | (state.number == _MAX_PILOTS) | short | scout | crowded
        # The held-out samples know of heavy weights that a short run may not have met.
        least = jnp.maximum(variance / jnp.maximum(target, 0.05) ** 2, _LEAST_DRAWS)
        futile = scout | ((crowded | (variance > rival)) & (6 * spent < budget.max_calls))

        def room(so_far: Weighted) -> Array:
            draws = so_far.draws.as_float()
            final = jnp.minimum(room_in(budget, least)(so_far), allowance - draws)
            return jnp.where(last, jnp.where(futile, 0.0, final), _PILOT - draws)

        proposal = _towards(proposal, reports.sightings * ~counting, state.halves)
        draw, start = from_proposal(limit_state, proposal), Weighted.empty(limit_state, ledger)
        start = start._replace(unseen=unseen * (not limit_state.keyed))
        so_far = accumulate(draw, start, jax.random.fold_in(key, state.number), room)
        new = jax.tree.map(lambda a: jnp.stack([a[0::2], a[1::2]]), so_far.failures)
        new = Failures(new.u, _no_seeds(*new.log_weights.shape), new.log_weights)
        worth = jax.vmap(lambda half: half.effective)(new)
        halves = jax.lax.cond(
            last,
            lambda: state.halves,
            lambda: jax.vmap(_merged)(state.halves, state.worth, new, worth),
        )
        return _Round(state.number + 1, halves, state.worth + worth, so_far, least, scout, last)

    halves, no = reports.halves, jnp.asarray(False)
    halves = Failures(halves.u, halves.seeds, jnp.where(counting, -jnp.inf, halves.log_weights))
    worth, start = jnp.zeros(2) + _WORTH * reports.parties, Weighted.empty(limit_state, ledger)
    state = _Round(jnp.int32(0), halves, worth, start, jnp.zeros(()), no, no)
    state = jax.lax.while_loop(lambda s: ~(s.last | s.so_far.ledger.nans.any), one_round, state)
    so_far = state.so_far
    result = so_far.estimate(target, jnp.where(counting, 1.0, PLAIN_SHARE))
    # Far below what both halves' scouts of one kind found, the mixture has lost a region.
    lost = (so_far.pf < 0.1 * reports.found.min(axis=1).max()) | (
        so_far.draws.as_float() < state.least
    )
    status = result.status.unless("unresolved", lost & ~counting)
    result = eqx.tree_at(lambda r: r.status, result, status)
    affordable = so_far.ledger.calls.as_float() + 4 * spent < budget.max_calls
    replicate = ~result.ok & ~state.scout & jnp.isfinite(rival) & affordable
    return Verdict(result, so_far, state.scout, replicate)


def _towards(proposal: Mixture, sightings: Float[Array, "2 n dim"], halves: Failures) -> Mixture:
    """With components in the directions of the sightings, as far out as failure usually is.

    All the scouts together miss a region that holds a few percent of Pf in one run out of ten.
    """
    dim = sightings.shape[-1]
    if dim > _MAX_SIGHTING_DIM:
        return proposal
    sightings = sightings.reshape(-1, dim)
    sizes, radius = jnp.linalg.norm(sightings, axis=1), jnp.linalg.norm(halves.u, axis=-1).mean()
    shares = (sizes > 0) * _SIGHTING_SHARE / len(sizes)
    means = sightings * (radius / jnp.maximum(sizes, 1e-10))[:, None]
    others = (1 - shares.sum() / (1 - PLAIN_SHARE)) * proposal.shares[1:]
    return Mixture(
        jnp.concatenate([proposal.shares[:1], shares, others]),
        jnp.concatenate([proposal.means[:1], means, proposal.means[1:]]),
        proposal.factors,
        proposal.whitening,
    )


def _no_seeds(*shape: int) -> Array:
    return jnp.zeros((*shape, 0), jnp.uint32)


def _merged(old: Failures, old_mass: Array, new: Failures, new_mass: Array) -> Failures:
    """An equally weighted sample of the size of `old`, from both in proportion to their masses."""
    weights = jnp.concatenate([old_mass * old.weights, new_mass * new.weights])
    joined = Failures(jnp.concatenate([old.u, new.u]), _no_seeds(len(weights)), jnp.log(weights))
    return joined.resampled(len(old.u), 0.5)
