"""What the pictures share: axes, labels, and inputs by their scalar components."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxrel._extras import imported
from jaxrel.distributions import Inputs
from jaxrel.distributions.table import as_table

# matplotlib is optional, so its type cannot be named. `None` asks for new axes.
Axes = Any
_T = TypeVar("_T")

MODEL, DATA, FAILURE, SECOND = "#0072b2", "#555555", "#d55e00", "#009e73"


def axes(ax: Axes) -> Axes:
    if ax is None:
        return imported("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return ax


def literal(name: str) -> str:
    """matplotlib reads what stands between dollar signs as a formula."""
    return name.replace("$", r"\$")


def require(value: object, kind: type[_T], what: str) -> _T:
    if not isinstance(value, kind):
        raise TypeError(f"This picture is of {what}, not of a {type(value).__name__}.")
    return value


def components(inputs: Inputs) -> dict[str, tuple[str, tuple[int, ...]]]:
    """From a label such as "q[0]" to the input and the place in it."""
    return {
        f"{name}{list(index) or ''}": (name, index)
        for name, shape in inputs.shapes.items()
        for index in np.ndindex(shape)
    }


def checked_label(label: str, inputs: Inputs) -> str:
    if label not in (known := components(inputs)):
        raise ValueError(f"There is no input {label!r}; the inputs are {list(known)}.")
    return label


def flat(table: Any, inputs: Inputs) -> dict[str, np.ndarray]:
    """A table with a column for each scalar component."""
    found = as_table(table, inputs.names)
    return {k: found[name][:, *index] for k, (name, index) in components(inputs).items()}


def varied(
    inputs: Inputs, columns: Mapping[str, np.ndarray], at: Mapping[str, Any] | None
) -> dict[str, np.ndarray]:
    """A table in which these components vary, and the rest are `at` or else at their medians."""
    if unknown := [name for name in at or {} if name not in inputs.names]:
        raise ValueError(f"at names {unknown}, but the inputs are {list(inputs.names)}.")
    point = {**inputs.from_normal(jnp.zeros(inputs.dim)), **(at or {})}
    n = max(map(len, columns.values()))
    table = {k: np.full((n, *shape), point[k], float) for k, shape in inputs.shapes.items()}
    for label, values in columns.items():
        name, index = components(inputs)[label]
        table[name][:, *index] = values
    return table
