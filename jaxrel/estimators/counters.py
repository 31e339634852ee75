"""Counts of calls and of NaN that pass through compiled loops."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrel._compile import is_traced
from jaxrel.estimators.aliases import Mask

_BASE = 2**24


class Count(eqx.Module):
    """An exact count in two 32-bit words, which neither overflows nor saturates without x64."""

    high: Int[Array, "*batch"]
    low: Int[Array, "*batch"]

    @staticmethod
    def of(n: int, shape: tuple[int, ...] = ()) -> "Count":
        """A count that is known before tracing."""
        return Count(*(jax.device_put(np.full(shape, k, np.int32)) for k in divmod(n, _BASE)))

    def add(self, n: ArrayLike) -> "Count":
        """The count after `n` more, for `n` up to 2^30."""
        low = self.low + jnp.asarray(n).astype(jnp.int32)
        return Count(self.high + low // _BASE, low % _BASE)

    def as_float(self) -> Float[Array, "*batch"]:
        """The count for use in arithmetic."""
        return self.high.astype(float) * _BASE + self.low.astype(float)

    @property
    def value(self) -> int | np.ndarray | Array:
        """The count as exact integers; but as floats while it is traced without x64."""
        if is_traced(self):
            if jax.dtypes.canonicalize_dtype(int) == np.int32:
                return self.as_float()
            return self.high.astype(int) * _BASE + self.low.astype(int)
        total = np.asarray(self.high, np.int64) * _BASE + np.asarray(self.low, np.int64)
        return int(total) if total.ndim == 0 else total


class Nans(NamedTuple):
    """How many points of one batch gave NaN, and the first of them in standard normal space."""

    number: Int[Array, ""]
    first: Float[Array, " dim"]

    @staticmethod
    def none(dim: int) -> "Nans":
        return Nans(jnp.int32(0), jnp.zeros(dim))

    @property
    def any(self) -> Bool[Array, ""]:
        return self.number > 0

    def add(self, u: Float[Array, "n k"], is_nan: Mask) -> "Nans":
        """After more points, which may lack the last coordinates."""
        number, columns = jnp.sum(is_nan, dtype=jnp.int32), jax.lax.stop_gradient(u).T
        first = jax.lax.cond(
            (number > 0) & ~self.any,
            lambda: self.first.at[: len(columns)].set(columns[:, jnp.argmax(is_nan)]),
            lambda: self.first,
        )
        return Nans(self.number + number, first)
