"""Running totals that estimators carry through their loops."""

import warnings
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxrel.errors import ReliabilityError, ReliabilityWarning
from jaxrel.problems.log import Log
from jaxrel.problems.standard import StandardLimitState

_BASE = 2**24
# So many crashes in a row come by chance once in 70,000, even where four runs in five crash.
_OUTAGE = 50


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
        count, columns = jnp.sum(is_nan, dtype=jnp.int32), u.T
        first = jax.lax.cond(
            (count > 0) & ~self.any,
            lambda: jax.lax.stop_gradient(columns[:, jnp.argmax(is_nan)]).astype(self.first.dtype),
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


class Ledger(eqx.Module):
    """The calls that a method has made, and the NaN among them."""

    calls: Count
    nans: NanTally

    @staticmethod
    def empty(dim: int) -> "Ledger":
        """The ledger before any call."""
        return Ledger(Count.of(0), NanTally.empty(dim))

    def charge(self, calls: ArrayLike) -> "Ledger":
        """The ledger after calls that were made some other way."""
        return Ledger(self.calls.add(calls), self.nans)

    def evaluate(
        self,
        limit_state: StandardLimitState,
        u: Float[Array, "n dim"],
        seeds: UInt32[Array, "n words"] | None = None,
        mask: Bool[Array, " n"] | None = None,
        tolerant: ArrayLike = False,
    ) -> tuple[Float[Array, " n"], "Ledger"]:
        """G, which is +inf outside `mask`, and the ledger after it. `tolerant` tallies no NaN."""
        values = limit_state(u, seeds, mask, tolerant).astype(u.dtype)
        if mask is not None:
            values = jnp.where(mask, values, jnp.inf)
        nans = self.nans.add(u, jnp.isnan(values) & ~jnp.asarray(tolerant))
        return values, Ledger(self.calls.add(len(u) if mask is None else mask.sum()), nans)


def describe(limit_state: StandardLimitState, point: list[Array]) -> str:
    """`NanTally.point` in words."""
    style: Any = {"float_kind": "{:.4g}".format}
    return ", ".join(
        f"{name}={np.array2string(value, threshold=6, formatter=style)}"
        for name, value in _named(limit_state, point)
    )


def _named(limit_state: StandardLimitState, point: list[Array]) -> list[tuple[str, np.ndarray]]:
    problem = limit_state.problem
    names = [*problem.inputs.names, *(() if problem.latent is None else problem.latent.names)]
    return list(zip(names, map(np.asarray, point), strict=False))


def raise_if_all_crashed(log: Log) -> None:
    """A black box that never ran is broken, whatever `on_nan` says."""
    if log.first is not None and log.crashes == log.runs > 1:
        raise ReliabilityError(
            f"the black box crashed in all {log.runs:,} runs. It first raised "
            f"{log.first.error!r} at {log.first.point}. Mend that; on_nan is for some runs only."
        ) from log.first.error


def warn_of_outage(log: Log, on_nan: str, stacklevel: int) -> None:
    """Crashes that come from the inputs are scattered among good runs."""
    if on_nan != "raise" and log.longest >= max(_OUTAGE, log.runs / 10):
        warnings.warn(
            f"The black box crashed in {log.longest:,} runs in a row, and in {log.crashes:,} of "
            f'all {log.runs:,}, which on_nan counts as "{on_nan}". If that was an outage and not '
            "the design, Pf is wrong. Run it again, with retry=True if it has a journal.",
            ReliabilityWarning,
            stacklevel=stacklevel + 1,
        )


def raise_nan(
    limit_state: StandardLimitState, point: list[Array], count: int, n: int, log: Log
) -> NoReturn:
    """Say where NaN arose and what to do, given `NanTally.point` and the counts."""
    for name, value in _named(limit_state, point):
        if np.isnan(value).any():
            raise ReliabilityError(
                f"the input {name} was NaN, which spoiled {count:,} of {n:,} points. "
                "Check the parameters of its distribution."
            )
    remedy = (
        "Truncate the inputs to where g is defined, or say what such runs mean with "
        f'{type(limit_state.problem).__name__}(..., on_nan="fail") or on_nan="safe".'
    )
    if log.first is not None:
        error, where = log.first
        raise ReliabilityError(f"the black box raised {error!r} at {where}.\n{remedy}") from error
    raise ReliabilityError(
        f"the limit state returned NaN at {count:,} of {n:,} points, first at "
        f"{describe(limit_state, point)}.\n{remedy}"
    )
