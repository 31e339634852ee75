"""A long run of standard normal points, cut into chunks of one size."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrel._devices import chunk_size
from jaxrel.estimators.sampling.normal import normal_points
from jaxrel.estimators.sampling.sobol import sobol_points

SCRAMBLINGS = 16
_MAX_NUMBERS = 2**20  # In one chunk, which so gets fewer points when there are many variables.
_MOST_POINTS = 2**46  # A CPU's chunks can count no more, and an accelerator would take hours.


class Stream(eqx.Module):
    """Exactly `n` points. A chunk is `groups` rows of `width` points, less padding in the last.

    With Sobol points each group is an independent scrambling; random points are one group.
    """

    key: PRNGKeyArray
    n: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, n: int, dim: int, *, sobol: bool, chunk: int) -> None:
        self.key, self.n, self.dim, self.sobol = key, n, dim, sobol
        self.groups = SCRAMBLINGS if sobol else 1
        chunk = min(chunk, 2 ** max((chunk_size(_MAX_NUMBERS) // max(dim, 1)).bit_length() - 1, 4))
        self.width = -(-min(chunk, n) // self.groups)
        if self.chunks >= 2**31 or n > (SCRAMBLINGS * 2**32 if sobol else _MOST_POINTS):
            raise ValueError(f"{n:,} points are more than one run can draw. Ask for fewer.")

    @property
    def size(self) -> int:
        """Points in a chunk."""
        return self.groups * self.width

    @property
    def chunks(self) -> int:
        """Chunks in the whole run."""
        return -(-self.n // self.size)

    def points(self, index: Int[Array, ""]) -> Float[Array, "size dim"]:
        """One chunk, group after group."""
        if not self.sobol:
            return normal_points(jax.random.fold_in(self.key, index), self.size, self.dim)
        start = index.astype(jnp.uint32) * self.width
        keys = jax.random.split(self.key, self.groups)
        points = jax.vmap(lambda key: sobol_points(key, start, self.width, self.dim))(keys)
        return points.reshape(self.size, self.dim)

    def _used(self, index: Int[Array, ""]) -> Int[Array, ""]:
        """How many points of a chunk are not padding."""
        last = self.n - (self.chunks - 1) * self.size
        return jnp.where(index == self.chunks - 1, jnp.int32(last), jnp.int32(self.size))

    def mask(self, index: Int[Array, ""]) -> Bool[Array, " size"]:
        """Which points of a chunk are not padding. The groups take turns, so stay balanced."""
        turn = jnp.arange(self.size, dtype=jnp.int32).reshape(self.width, self.groups).T
        return turn.ravel() < self._used(index)
