"""Running totals that estimators carry through their loops."""

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrel.problems.standard import StandardLimitState

_BASE = 2**24


class Count(eqx.Module):
    """An exact count in two 32-bit words, which neither overflows nor saturates without x64."""

    high: Int[Array, "*batch"]
    low: Int[Array, "*batch"]

    @staticmethod
    def of(n: int, shape: tuple[int, ...] = ()) -> "Count":
        """A count that is known before tracing."""
        return Count(jnp.full(shape, n // _BASE, jnp.int32), jnp.full(shape, n % _BASE, jnp.int32))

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
        if isinstance(self.high, jax.core.Tracer) or isinstance(self.low, jax.core.Tracer):
            if jax.dtypes.canonicalize_dtype(int) == np.int32:
                return self.as_float()
            return self.high.astype(int) * _BASE + self.low.astype(int)
        total = np.asarray(self.high, np.int64) * _BASE + np.asarray(self.low, np.int64)
        return int(total) if total.ndim == 0 else total


class NanTally(eqx.Module):
    """How many points gave NaN, and the first of them in standard normal space."""

    count: Count
    first: Float[Array, " dim"]

    @staticmethod
    def empty(dim: int) -> "NanTally":
        """The tally before any point is seen."""
        return NanTally(Count.of(0), jnp.zeros(dim))

    @property
    def any(self) -> Bool[Array, ""]:
        """Whether a NaN has been seen."""
        return (self.count.low > 0) | (self.count.high > 0)

    def add(self, u: Float[Array, "n dim"], is_nan: Bool[Array, " n"]) -> "NanTally":
        """The tally after a batch of points."""
        count = jnp.sum(is_nan, dtype=jnp.int32)
        first = jax.lax.cond(
            (count > 0) & ~self.any,
            lambda: jax.lax.stop_gradient(u[jnp.argmax(is_nan)]).astype(self.first.dtype),
            lambda: self.first,
        )
        return NanTally(self.count.add(count), first)

    def point(self, limit_state: StandardLimitState) -> list[Array]:
        """The first point's physical values: the inputs, and the latent variables if tallied."""
        inputs = limit_state.problem.inputs
        if self.first.shape[-1] == inputs.dim:
            tables = (inputs.from_normal(self.first),)
        else:
            tables = limit_state.physical(self.first)
        return [jax.lax.stop_gradient(value) for table in tables for value in table.values()]


def nan_message(limit_state: StandardLimitState, point: list[Array], count: int, n: int) -> str:
    """Say where NaN arose and what to do, given `NanTally.point` and the counts."""
    problem = limit_state.problem
    names = [*problem.inputs.names, *(() if problem.latent is None else problem.latent.names)]
    values = list(zip(names, map(np.asarray, point), strict=False))
    for name, value in values:
        if np.isnan(value).any():
            return (
                f"the input {name} was NaN, which spoiled {count:,} of {n:,} points. "
                "Check the parameters of its distribution."
            )
    style = {"float_kind": "{:.4g}".format}
    where = ", ".join(
        f"{name}={np.array2string(value, threshold=6, formatter=style)}"  # pyright: ignore
        for name, value in values
    )
    return (
        f"the limit state returned NaN at {count:,} of {n:,} points, first at {where}.\n"
        "Truncate the inputs to where g is defined, or say what such runs mean with "
        f'{type(problem).__name__}(..., on_nan="fail") or on_nan="safe".'
    )
