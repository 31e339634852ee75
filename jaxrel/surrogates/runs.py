"""A checked table of runs, and the part of the input space that it covers."""

import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import as_float, concrete
from jaxrel.distributions import Inputs
from jaxrel.distributions.table import as_table, columns, require_aligned, require_finite
from jaxrel.surrogates.dependence import Arrangement, Blocks

MIN_RUNS = 20
NO_SCATTER = (
    "y is an exact function of x, so there is no scatter to emulate. Use PCE() for a deterministic "
    "simulator, and check that x does not hold the response."
)


@final
class Domain(eqx.Module):
    """The inputs that a model reads, and the range of each scalar component in its runs."""

    low: Float[Array, " dim"]
    high: Float[Array, " dim"]
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def labels(self) -> list[str]:
        """The name of each scalar component."""
        pairs = zip(self.names, self.shapes, strict=True)
        return [f"{name}{list(i) or ''}" for name, shape in pairs for i in np.ndindex(shape)]

    def matrix(self, x: Any) -> Float[Array, "*batch dim"]:
        """A point or a table as one array. Single values are repeated for every row."""
        found = columns(x, self.names)
        blocks = []
        for name, shape in zip(self.names, self.shapes, strict=True):
            column = as_float(found[name])
            batch = column.shape[: max(column.ndim - len(shape), 0)]
            if column.shape != batch + shape:
                raise ValueError(f"{name!r} must have shape {shape} at each point: {column.shape}.")
            blocks.append(column.reshape(*batch, math.prod(shape)))
        try:
            batch = jnp.broadcast_shapes(*(block.shape[:-1] for block in blocks))
        except ValueError:
            lengths = {n: block.shape[:-1] for n, block in zip(self.names, blocks, strict=True)}
            raise ValueError(f"The table's columns differ in length: {lengths}.") from None
        return jnp.concatenate([jnp.broadcast_to(b, (*batch, b.shape[-1])) for b in blocks], -1)

    def table(self, x: Float[Array, "*batch dim"]) -> dict[str, Array]:
        """The inverse of `matrix`."""
        table, start = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            stop = start + math.prod(shape)
            table[name], start = x[..., start:stop].reshape(x.shape[:-1] + shape), stop
        return table

    def check(self, x: Any) -> None:
        """Name the rows that hold NaN, unless JAX is tracing them."""
        known = {name: concrete(column) for name, column in columns(x, self.names).items()}
        require_finite({name: column for name, column in known.items() if column is not None})

    def excludes(self, x: Float[Array, "*batch dim"]) -> Bool[Array, "*batch"]:
        """Whether each row has a component beyond its range."""
        rounding = 4 * jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(self.low), jnp.abs(self.high))
        return ((x < self.low - rounding) | (x > self.high + rounding)).any(axis=-1)


class Runs(NamedTuple):
    """What a surrogate is fitted to.

    Attributes:
        declared: False if `inputs` was inferred from `x`.
        arrangement: How the rows may depend on each other.
        blocks: How they do, once a first fit has shown it.
    """

    x: Float[np.ndarray, "n dim"]
    y: Float[np.ndarray, " n"]
    domain: Domain
    inputs: Inputs
    declared: bool
    arrangement: Arrangement = Arrangement()
    blocks: Blocks = Blocks()

    def rows(self, rows: Int[np.ndarray, " m"]) -> "Runs":
        """Some of them, with the same inputs and domain."""
        ranks, groups = (
            None if labels is None else np.unique(labels[rows], return_inverse=True)[1]
            for labels in self.arrangement[:2]
        )
        arrangement = self.arrangement._replace(ranks=ranks, groups=groups)
        return self._replace(x=self.x[rows], y=self.y[rows], arrangement=arrangement)


def checked(x: Any, y: Any, names: tuple[str, ...] | None) -> tuple[dict, np.ndarray]:
    """The table and the responses in NumPy: finite, and one response for each row."""
    require_aligned(x, y)
    table = as_table(x, names)
    rows = len(next(iter(table.values())))
    response = as_table({"y": y})["y"]
    if response.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"y must hold one number for each of the {rows:,} rows of x, but has shape "
            f"{response.shape}. Give replications as rows of their own."
        )
    require_finite(table)
    require_finite({"y": response})
    return table, response.reshape(rows)


def gather(x: Any, y: Any, inputs: Inputs | None) -> Runs:
    """Check a user's runs against their inputs, or infer the inputs from them."""
    if not isinstance(inputs, Inputs | None):
        raise TypeError(f"inputs must be an Inputs or None, got {type(inputs).__name__}.")
    table, response = checked(x, y, None if inputs is None else inputs.names)
    if len(response) < 3:
        raise ValueError(f"A fit needs at least 3 rows, got {len(response)}.")
    shapes = {name: column.shape[1:] for name, column in table.items()}
    if inputs is not None and shapes != inputs.shapes:
        raise ValueError(f"The rows of x have shapes {shapes}, but the inputs {inputs.shapes}.")
    matrix = np.concatenate([column.reshape(len(response), -1) for column in table.values()], 1)
    low, high = as_float(matrix.min(axis=0)), as_float(matrix.max(axis=0))
    domain = Domain(low, high, tuple(shapes), tuple(shapes.values()))
    if inputs is None:
        return Runs(matrix, response, domain, Inputs.from_data(table), False)
    return Runs(matrix, response, domain, inputs, True)


def require_scatter(y: Float[np.ndarray, " n"]) -> None:
    """Refuse runs to which no emulator can be fitted."""
    n = len(y)
    if n < MIN_RUNS:
        raise ValueError(f"An emulator needs at least {MIN_RUNS} rows, got {n}.")
    if np.std(y) <= 1e-14 * abs(np.mean(y)):
        raise ValueError(
            f"y is constant ({y[0]:g} in every row), so there is no scatter to emulate. "
            "Check that it is the right column."
        )
