"""Weighted samples of the failure region, from which derivatives and proposals are made."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from jaxrel.problems.standard import StandardLimitState

_CAPACITY, _MAX_NUMBERS = 2**15, 2**20


class Failures(eqx.Module):
    """Failed points in standard normal space. An unused row has a log weight of -inf."""

    u: Float[Array, "n dim"]
    seeds: UInt32[Array, "n words"]
    log_weights: Float[Array, " n"]

    @staticmethod
    def empty(limit_state: StandardLimitState, most: int = _CAPACITY) -> "Failures":
        """Room for `most` points, or for as many as a derivative can use, an even number."""
        n = min(most, _CAPACITY, max(_MAX_NUMBERS // limit_state.dim // 2 * 2, 1024))
        seeds = jnp.zeros((n, 2 * limit_state.keyed), jnp.uint32)
        return Failures(jnp.zeros((n, limit_state.dim)), seeds, jnp.full(n, -jnp.inf, float))

    @property
    def count(self) -> Int[Array, ""]:
        """The rows in use."""
        return jnp.sum(self.log_weights > -jnp.inf, dtype=jnp.int32)

    @property
    def weights(self) -> Float[Array, " n"]:
        """The weights as shares of their sum; all zero if there are none."""
        weights = jnp.exp(self.log_weights - self.log_weights.max())
        return jnp.nan_to_num(weights / weights.sum())

    @property
    def effective(self) -> Float[Array, ""]:
        """The number of equally weighted points that would be worth as much."""
        return jnp.where(self.count > 0, 1 / jnp.sum(self.weights**2), 0.0)

    def take(self, rows: Int[Array, " m"]) -> "Failures":
        """Some of the rows."""
        return jax.tree.map(lambda a: a[rows], self)

    def extend(self, more: "Failures") -> "Failures":
        """With the used rows of `more` after its own, as far as there is room.

        The first draws of a run are a fair sample of it, so the rest need not be kept.
        """
        used, size = more.log_weights > -jnp.inf, len(self.u)
        # Samplers lay points out by variable. In that form they enter a loop without a copy.
        columns = more.u.T

        def append(_: Array, old: "Failures") -> "Failures":
            places = jnp.where(used, old.count + jnp.cumsum(used, dtype=jnp.int32) - 1, size)
            new = Failures(columns.T, more.seeds, more.log_weights)
            return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), old, new)

        # A loop of one step or none works in place, where a branch would copy every row.
        wanted = used.any() & (self.log_weights[-1] == -jnp.inf)
        return jax.lax.fori_loop(jnp.int32(0), wanted.astype(jnp.int32), append, self)

    def resampled(self, n: int, offset: ArrayLike) -> "Failures":
        """`n` equally weighted points, which are all unused if there were none."""
        found = self.take(systematic(self.weights, (jnp.arange(n) + offset) / n))
        return Failures(found.u, found.seeds, jnp.where(self.count > 0, jnp.zeros(n), -jnp.inf))


def systematic(weights: Float[Array, " n"], positions: Float[Array, " m"]) -> Int[Array, " m"]:
    """The rows at these positions, from 0 to 1, along the running sum of the weights."""
    running = jnp.cumsum(weights)
    rows = jnp.searchsorted(running, positions * running[-1], side="right")
    # Rounding in the sum must not pick a row that has no weight.
    rows = jnp.minimum(rows, len(weights) - 1)
    return jnp.where(weights[rows] > 0, rows, jnp.argmax(weights)).astype(jnp.int32)
