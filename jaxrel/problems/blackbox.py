"""Limit states that JAX cannot trace."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar, final

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrel.problems.cache import Live, reads_tracer

_T = TypeVar("_T")
_Layout = tuple[tuple[str, tuple[int, ...]], ...]

_NO_DERIVATIVE = (
    "A BlackBox has no derivative of its own, and one of zero would be wrong. Pass the parameter "
    'as an input, such as Inputs({"d": Constant(d), ...}), and read it from x.'
)


class Crash(NamedTuple):
    """A user's exception, and the point at which it was raised."""

    error: Exception
    point: str


@dataclasses.dataclass(eq=False)
class Log:
    """What black boxes did while they were watched. Compiled code can carry only numbers."""

    runs: int = 0
    crashes: int = 0
    first: Crash | None = None
    fatal: BaseException | None = None


_logs: list[Log] = []


@contextlib.contextmanager
def watching() -> Iterator[Log]:
    """Record the crashes of black boxes, and let an error that stopped one out as it was."""
    log = Log()
    _logs.append(log)
    try:
        yield log
    except Exception:
        if log.fatal is not None:
            raise log.fatal from None
        raise
    finally:
        _logs.remove(log)


def finished(result: _T) -> _T:
    """The result of compiled code, once that has run, unless it is being traced."""
    leaves = jax.tree.leaves(result)
    jax.block_until_ready([leaf for leaf in leaves if not isinstance(leaf, jax.core.Tracer)])
    return result


@final
class BlackBox(Live):
    """Stands in for `g` when JAX cannot trace it: NumPy, SciPy, or another program.

    An exception from `fn` is a crashed run, which the problem's `on_nan` treats as it does NaN.

    Args:
        fn: `fn(x)` takes a dict of floats, with arrays for vector inputs, and returns one number.
            In a random problem it also takes an integer seed, or the dict `z` of latent variables.
        vectorized: Call `fn` on many points at once. It gets NumPy arrays with the points on
            their first axis, seeds too, and returns one number for each.
    """

    def __init__(self, fn: Callable[..., Any], vectorized: bool = False) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function of a dict, not {type(fn).__name__}.")
        if not isinstance(vectorized, bool):
            raise TypeError(f"vectorized must be True or False, not {vectorized!r}.")
        if reads_tracer(fn):
            raise TypeError(f"fn reads a value that JAX is tracing. {_NO_DERIVATIVE}")
        self.fn, self.vectorized = fn, vectorized

    def __call__(self, x: Mapping[str, Any], extra: Any = None) -> Float[Array, ""]:
        """The value at one point. `extra` is a PRNG key or the latent variables."""
        return self.evaluate(x, extra, halt=False)

    def evaluate(self, x: Mapping[str, Any], extra: Any, *, halt: ArrayLike) -> Float[Array, ""]:
        """The same, but if `halt` holds, the rest of a batch is NaN after its first crash."""
        tables = [x, extra] if isinstance(extra, Mapping) else [x]
        seeded = extra is not None and len(tables) == 1
        layouts = [tuple((name, jnp.shape(v)) for name, v in table.items()) for table in tables]
        row = jnp.concatenate([jnp.ravel(v).astype(float) for t in tables for v in t.values()])
        key: Any = extra
        seed = jax.random.bits(key, (), jnp.uint32) >> 1 if seeded else jnp.uint32(0)
        batch = _Batch(self, layouts, seeded)

        @jax.custom_jvp
        def call(row: Array, seed: Array, halt: Array) -> Array:
            result = jax.ShapeDtypeStruct((), row.dtype)
            return jax.pure_callback(batch, result, row, seed, halt, vmap_method="broadcast_all")

        def refuse(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
            if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
                raise TypeError(_NO_DERIVATIVE)
            return call(*primals), jnp.zeros((), primals[0].dtype)

        call.defjvp(refuse, symbolic_zeros=True)
        return call(row, seed, jnp.asarray(halt))

    def __repr__(self) -> str:
        name = getattr(self.fn, "__qualname__", type(self.fn).__name__)
        return f"BlackBox({name}, vectorized={self.vectorized})"


class _Batch:
    """Runs a black box on rows of numbers. A row that holds NaN is padding, and is skipped."""

    def __init__(self, box: BlackBox, layouts: list[_Layout], seeded: bool) -> None:
        self.box, self.layouts, self.seeded = box, layouts, seeded

    def __call__(self, rows: Any, seeds: Any, halt: Any) -> np.ndarray:
        shape, dtype = np.shape(seeds), rows.dtype
        rows = np.asarray(rows, float).reshape(math.prod(shape), -1)
        seeds = np.asarray(seeds, np.int64).ravel()
        values, wanted = np.full(len(rows), np.nan), np.flatnonzero(~np.isnan(rows).any(axis=1))
        # A stack of parts. A vectorised call that crashes is halved, down to the guilty points.
        parts = [wanted][: len(wanted)] if self.box.vectorized else list(wanted[::-1, None])
        try:
            while parts:
                part = parts.pop()
                arguments = self._arguments(rows[part], seeds[part])
                try:
                    result = self.box.fn(*arguments)
                except Exception as error:
                    if isinstance(
                        error, jax.errors.JAXTypeError | jax.errors.UnexpectedTracerError
                    ):
                        raise
                    if len(part) > 1:
                        parts += np.array_split(part, 2)[::-1]
                        continue
                    _record(1, Crash(error, self._describe(rows[part], seeds[part])))
                    if np.all(halt):
                        break
                else:
                    values[part] = self._checked(result, len(part))
                    _record(len(part), None)
        except BaseException as error:
            for log in _logs:
                log.fatal = error
            raise
        return values.reshape(shape).astype(dtype)

    def _arguments(self, rows: np.ndarray, seeds: np.ndarray) -> list[Any]:
        arguments, start = [], 0
        for layout in self.layouts:
            table = {}
            for name, shape in layout:
                column = rows[:, start : start + math.prod(shape)].reshape(-1, *shape).copy()
                one = column[0] if shape else column[0].item()
                table[name], start = column if self.box.vectorized else one, start + column[0].size
            arguments.append(table)
        return arguments + [seeds if self.box.vectorized else seeds.item()] * self.seeded

    def _describe(self, rows: np.ndarray, seeds: np.ndarray) -> str:
        tables = self._arguments(rows, seeds)[: len(self.layouts)]
        pairs = [f"{k}={np.squeeze(v).tolist()}" for table in tables for k, v in table.items()]
        return ", ".join(pairs + [f"seed {seeds.item()}"] * self.seeded)

    def _checked(self, result: Any, points: int) -> np.ndarray:
        if isinstance(result, jax.core.Tracer):
            raise TypeError(f"fn returned a value that JAX is tracing. {_NO_DERIVATIVE}")
        values = np.asarray(result)
        if values.dtype.kind not in "fiu":
            raise TypeError(
                f"A BlackBox's fn must return the margin as a real number, but returned "
                f"{result!r:.60}. Failure is a margin of 0 or less."
            )
        if values.size != points:
            raise ValueError(
                f"A BlackBox's fn must return one number a point, but returned shape "
                f"{values.shape} for {points:,} (vectorized={self.box.vectorized})."
            )
        return values.ravel()


def _record(runs: int, crash: Crash | None) -> None:
    for log in _logs:
        log.runs += runs
        log.crashes += crash is not None
        log.first = log.first or crash
    if crash is not None and not _logs:
        # Under the user's own jit, nothing is left to raise it.
        logging.getLogger("jaxrel").warning("A black box raised %r at %s", *crash)
