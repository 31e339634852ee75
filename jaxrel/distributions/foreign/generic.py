"""What stands for a distribution that has no family here: a table, or a list of its values."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import errors
from jaxrel._checks import concrete
from jaxrel.distributions.marginals.discrete import Categorical
from jaxrel.distributions.marginals.tabulated import Tabulated

_MOST_VALUES, _NEGLIGIBLE = 2**20, -50.0
# Relative errors of a table's tails that are worth a warning, and that make it useless.
_ROUGH, _WRONG = 0.01, 0.5


def stacked(tables: Sequence[Tabulated], shape: tuple[int, ...]) -> Tabulated:
    """The tables of a vector's components as one, unless they are too rough."""
    if len({jax.tree.structure(table) for table in tables}) > 1:
        raise ValueError(
            f"Some components of {tables[0].name} are bounded where others are not. Give them as "
            "separate inputs."
        )
    table = jax.tree.map(lambda *a: jnp.stack(a).reshape(shape + a[0].shape), *tables)
    if (error := concrete(table.error)) is None:
        # A traced table cannot raise or warn.
        factor = jnp.where(table.error < _ROUGH, 1.0, jnp.nan)
        return dataclasses.replace(table, axis=jax.tree.map(lambda a: a * factor, table.axis))
    if not error.max() < _WRONG:
        raise ValueError(
            f"The density of {table.name} does not integrate to one over its support, or is too "
            "rough to tabulate. Check its parameters. For an angle, give a distribution on an "
            "interval, such as SciPy's vonmises_line."
        )
    if error.max() > _ROUGH:
        errors.warn(
            f"The table of {table.name} may be off by {error.max():.0%} in a tail probability, "
            "since its density is rough or its tails are very long."
        )
    return table


def listed(
    log_mass: Callable[[np.ndarray], Any], low: float, high: float, median: float, name: str
) -> Categorical:
    """A count, without the values that are too unlikely to matter at a normal score of 9."""
    span = 32
    while span < _MOST_VALUES:
        values = median + np.arange(max(low - median, -span), min(high - median, span) + 0.5)
        logs = log_mass(values)
        ends = np.asarray(jax.lax.stop_gradient(logs[np.array([0, -1])]))
        if np.all((ends < _NEGLIGIBLE) | (values[[0, -1]] == (low, high))):
            return Categorical(values, jnp.exp(logs))
        span *= 2
    raise ValueError(
        f"{name} has too many likely values to list them. Use a continuous distribution, or a "
        "Categorical of those that matter."
    )


def finite_or_none(bound: Any) -> Any:
    known = None if bound is None else concrete(bound)
    return None if known is not None and np.isinf(known).all() else bound
