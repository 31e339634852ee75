"""Weighted points in standard normal space, from which derivatives and proposals are made."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.aliases import Number
from jaxrel.problems.standard import Margins, StandardLimitState

_CAPACITY, _MAX_NUMBERS = 2**15, 2**20


class Sample(NamedTuple):
    """Points and their log weights, which are -inf in an unused row.

    Attributes:
        seeds: The key that `g` got at each point, if it takes one.
        margins: G there, if that is known.
        components: For a system, those that have failed there.
    """

    u: Float[Array, "n dim"]
    log_weights: Float[Array, " n"]
    seeds: UInt32[Array, "n 2"] | None = None
    margins: Float[Array, " n"] | None = None
    components: Bool[Array, "n components"] | None = None

    @staticmethod
    def empty(limit_state: StandardLimitState, n: int) -> "Sample":
        """Room for `n` failed points."""
        system: Any = limit_state.components
        seeds: Any = np.zeros((n, 2), np.uint32) if limit_state.keyed else None
        components: Any = system and np.zeros((n, *system.failed.shape), bool)
        return Sample(filled((n, limit_state.dim)), filled(n, -np.inf), seeds, None, components)

    @staticmethod
    def capacity(dim: int) -> int:
        """As many failed points as a derivative can use."""
        return min(_CAPACITY, max(_MAX_NUMBERS // dim, 1024))

    @property
    def used(self) -> Int[Array, ""]:
        """The number of rows in use."""
        return jnp.sum(self.log_weights > -jnp.inf, dtype=jnp.int32)

    @property
    def weights(self) -> Float[Array, " n"]:
        """The weights as shares of their sum; all zero if there are none."""
        weights = jnp.exp(self.log_weights - self.log_weights.max())
        return jnp.nan_to_num(weights / weights.sum())

    @property
    def effective(self) -> Float[Array, ""]:
        """The number of equally weighted points that would be worth as much."""
        return jnp.where(self.used > 0, 1 / jnp.sum(self.weights**2), 0.0)

    def having(self, found: Margins) -> "Sample":
        return self._replace(margins=found.values, components=found.components)

    def below(self, limit: ArrayLike = 0.0) -> "Sample":
        """With only the points whose margin is at most this in use; by default, the failed."""
        if self.margins is None:
            return self
        log_weights = jnp.where(self.margins <= limit, self.log_weights, -jnp.inf)
        return self._replace(log_weights=log_weights, margins=None)

    def take(self, rows: Array | int) -> "Sample":
        return jax.tree.map(lambda a: a[rows], self)

    def resampled(self, n: int) -> "Sample":
        """`n` equally weighted points, which are all unused if there were none."""
        found = self.take(systematic(self.weights, (jnp.arange(n) + 0.5) / n))
        return found._replace(log_weights=jnp.where(self.used > 0, jnp.zeros(n), -jnp.inf))


@jit
def extended(failures: Sample, more: Sample) -> Sample:
    """With the failed points of `more` after its own, as far as there is room.

    The first draws of a run are a fair sample of it, so the rest need not be kept.
    """
    more = more.below()
    used, size = more.log_weights > -jnp.inf, len(failures.u)
    # Samplers lay points out by variable. In that form they enter a loop without a copy.
    columns = more.u.T

    def append(_: Array, old: Sample) -> Sample:
        places = jnp.where(used, old.used + jnp.cumsum(used, dtype=jnp.int32) - 1, size)
        new = more._replace(u=columns.T)
        return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), old, new)

    # A loop of one step or none works in place, where a branch would copy every row.
    wanted = used.any() & (failures.log_weights[-1] == -jnp.inf)
    return jax.lax.fori_loop(jnp.int32(0), wanted.astype(jnp.int32), append, failures)


def systematic(weights: Float[Array, " n"], positions: Float[Array, " m"]) -> Int[Array, " m"]:
    """The rows at these positions, from 0 to 1, along the running sum of the weights."""
    running = jnp.cumsum(weights)
    rows = jnp.searchsorted(running, positions * running[-1], side="right")
    # Rounding in the sum must not pick a row that has no weight.
    rows = jnp.minimum(rows, len(weights) - 1)
    return jnp.where(weights[rows] > 0, rows, jnp.argmax(weights)).astype(jnp.int32)


def tempered(
    log_weights: Number, log_values: Array, effective: Number, ratio: float = 0.7
) -> Array:
    """Weights times the values to the highest power of `ratio` that leaves so many effective."""
    powers = jnp.asarray(ratio ** np.arange(14), float)[:, None]
    weights = jax.nn.softmax(log_weights + powers * jnp.maximum(log_values, -1e30), axis=1)
    enough = jnp.sum(weights**2, axis=1) * effective <= 1
    return weights[jnp.argmax(enough.at[-1].set(True))]
