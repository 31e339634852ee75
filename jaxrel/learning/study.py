"""The runs that learning has made, and the form in which it asks for more."""

from collections.abc import Generator
from typing import Any, Literal, NamedTuple, TypeVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, UInt32

from jaxrel._checks import as_float
from jaxrel.distributions import Inputs
from jaxrel.distributions.table import as_table, columns, require_aligned, require_finite
from jaxrel.learning.predictor import Points, Values, blocks
from jaxrel.problems.kinds import AbstractProblem, NoisyProblem, OnNan, Problem
from jaxrel.problems.standard import fresh_jit
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.runs import Domain

Kind = Literal["deterministic", "noisy", "stochastic"]
_T = TypeVar("_T")

# A run at the end of a bounded input stands this far out in standard normal space.
_EDGE = 6.0
# A run further out than this is in the wrong unit, or could tell nothing of Pf.
_FURTHEST = 16.0
# As a share of the spread of an input, the rounding that a user's table may have.
_ROUNDING = 1e-3


@final
class Setting(eqx.Module):
    """A problem without its `g`."""

    inputs: Inputs
    kind: Kind = eqx.field(static=True)
    on_nan: OnNan = eqx.field(static=True)

    @staticmethod
    def of(problem: AbstractProblem) -> "Setting":
        random = "noisy" if isinstance(problem, NoisyProblem) else "stochastic"
        kind = "deterministic" if isinstance(problem, Problem) else random
        return Setting(problem.inputs, kind, problem.on_nan)


class Request(NamedTuple):
    """Runs to be made: their inputs as one matrix, and a seed each if they are random."""

    x: Points
    seeds: UInt32[np.ndarray, "n words"]


class Told(NamedTuple):
    """Runs that were made. A margin is infinite where `on_nan` gave a verdict for a value."""

    x: Points
    y: Values


# A step of the loop, which pauses whenever it needs runs.
Asking = Generator[Request, Told, _T]


class Study:
    """Points `u` have a column for each input that is random. Constant ones take no part.

    Attributes:
        x: The runs' inputs, as one matrix.
        y: Their margins, as `Told` has them.
        given: How many of them were made before learning began.
        resumed: How many of those came from its journal, and so count as its calls.
    """

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        self.inputs, self.on_nan, self.rng = setting.inputs, setting.on_nan, rng
        self.dtype, self.noisy = jnp.result_type(float), setting.kind != "deterministic"
        shapes, edge = self.inputs.shapes, as_float(np.zeros(self.inputs.dim))
        self.layout = Domain(edge, edge, tuple(shapes), tuple(shapes.values()))
        self.typical = self._physical(rng.standard_normal((512, self.inputs.dim)))
        for name, column in self.columns(self.typical).items():
            if np.isnan(column).any():
                raise ValueError(f"The input {name} is NaN at times. Check its parameters.")
        self.normal = Coordinates.of(self.typical, self.layout, self.inputs)
        self.random = np.asarray(self.normal.gain) > 0
        self.dim, self.given, self.resumed = int(self.random.sum()), 0, 0
        if not self.dim:
            raise ValueError("Every input is constant, so there is nothing to learn.")
        self.u, self.y = np.zeros((0, self.dim)), np.zeros(0)
        self.x = np.zeros((0, self.inputs.dim))

    @property
    def calls(self) -> int:
        return len(self.y) - self.given + self.resumed

    @property
    def valued(self) -> Bool[np.ndarray, " n"]:
        """The runs that gave a value, to which alone a surrogate is fitted."""
        return np.isfinite(self.y)

    @property
    def spread(self) -> Values:
        """The unit in which each column of `x` is compared."""
        return self.typical.std(axis=0) + 1e-3 * np.abs(self.typical.mean(axis=0)) * ~self.random

    def columns(self, x: Points) -> dict[str, Any]:
        return self.layout.table(x)  # pyright: ignore[reportArgumentType]

    def table(self) -> tuple[dict[str, Array], Array]:
        """The runs as a user gets them."""
        return {k: as_float(column) for k, column in self.columns(self.x).items()}, as_float(self.y)

    def run(self, u: Points) -> Asking[Told]:
        """Ask for runs, and keep what comes, which may be at other points. Returns it with `u`."""
        x = self._physical(self._whole(u))
        seeds = self.rng.integers(2**32, size=(len(u), 2 * self.noisy), dtype=np.uint32)
        told = yield Request(x, seeds)
        return self.add(told, u if np.array_equal(told.x, x) else None)

    def add(self, told: Told, u: Points | None = None) -> Told:
        u = self._located(told.x)[:, self.random] if u is None else u
        self.u, self.x = np.vstack([self.u, u]), np.vstack([self.x, told.x])
        self.y = np.append(self.y, told.y)
        return Told(u, told.y)

    def checked(self, x: Any, y: Any) -> Told:
        """A user's runs, which the inputs must be able to give."""
        if x is None or y is None:
            raise TypeError("Give both x and y: the inputs of the runs, and their values of g.")
        require_aligned(x, y)
        if np.asarray(y).dtype == bool:
            raise TypeError("y must be the margin g, which is 0 or less on failure, not a boolean.")
        if np.ndim(y) == 0 and not hasattr(x, "columns"):
            one, shapes = columns(x, self.inputs.names), self.inputs.shapes
            x = {name: [a] if np.shape(a) == shapes[name] else a for name, a in one.items()}
        table, values = as_table(x, self.inputs.names), as_table({"y": np.ravel(y)})["y"]
        require_finite(table)
        for name, shape in self.inputs.shapes.items():
            if table[name].shape != (len(values), *shape):
                raise ValueError(
                    f"For {len(values):,} values of y, x[{name!r}] must have the shape "
                    f"{(len(values), *shape)}, not {table[name].shape}."
                )
        if not len(values):
            return Told(self.x[:0], values)
        if self.on_nan == "raise" and np.isnan(values).any():
            raise ValueError(
                f"y is NaN in row {np.isnan(values).argmax()}. Leave that run out, or say what it "
                'means with on_nan="fail" or "safe".'
            )
        matrix = np.hstack([column.reshape(len(values), -1) for column in table.values()])
        for name, rows in self.columns(~self.possible(matrix)).items():
            if rows.any():
                row = np.argwhere(rows)[0, 0]
                raise ValueError(
                    f"Row {row} has {name}={table[name][row]}, which the inputs never take. Check "
                    "its unit, or leave the run out."
                )
        verdict = -np.inf if self.on_nan == "fail" else np.inf
        return Told(matrix, np.where(np.isnan(values), verdict, values))

    def possible(self, x: Points) -> Bool[np.ndarray, "n dim"]:
        """Whether the inputs can take each value, but for rounding."""
        return np.abs(self._physical(self._located(x)) - x) <= _ROUNDING * self.spread

    def _located(self, x: Points) -> Points:
        parts = [_normal(self.inputs, self.layout, part) for part in blocks(x, self.dtype)]
        u = np.concatenate(parts, dtype=float)[: len(x)]
        u = np.clip(np.nan_to_num(u, posinf=_EDGE, neginf=-_EDGE), -_FURTHEST, _FURTHEST)
        return u * self.random

    def _whole(self, u: Points) -> Points:
        if self.random.all():
            return u
        whole = np.zeros((len(u), len(self.random)))
        whole[:, self.random] = u
        return whole

    def _physical(self, u: Points) -> Points:
        parts = [_matrix(self.inputs, self.layout, part) for part in blocks(u, self.dtype)]
        return np.concatenate(parts, dtype=float)[: len(u)]


@fresh_jit
def _matrix(inputs: Inputs, layout: Domain, u: Points) -> Array:
    return layout.matrix(inputs.from_normal(u))


@fresh_jit
def _normal(inputs: Inputs, layout: Domain, x: Points) -> Array:
    return inputs.to_normal(layout.table(jnp.asarray(x)))
