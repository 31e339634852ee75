"""What stands for a distribution that has no family here: a table, or a list of its values."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrel import errors
from jaxrel._checks import concrete
from jaxrel._compile import is_traced
from jaxrel.distributions.marginals.discrete import Categorical
from jaxrel.distributions.marginals.tabulated import Tabulated

_MOST_VALUES, _NEGLIGIBLE = 2**20, -50.0
# Relative errors of a table's tails that are worth a warning, and that make it useless.
_ROUGH, _WRONG = 0.01, 0.5
# The normal scores at which a table meets its original, and the factor by which that may have more.
_SCORES, _LOST = np.array([-6.0, -4.5, -3.0, 3.0, 4.5, 6.0]), 1.5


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


def confirmed(table: Tabulated, tails: Callable[[np.ndarray], Any], rounding: float) -> Tabulated:
    """The table, unless the original has more in a tail, as from a mode that the nodes missed.

    `tails` gives its cdf and its survival function, which may be off by `rounding`.
    """
    scores = _SCORES.reshape(-1, *[1] * len(table.shape))
    if is_traced(still := jax.tree.map(held, table)):
        return table
    with jax.core.eval_context():
        x = np.asarray(still.from_normal(scores))
        # Close to a bound, x keeps too few digits to stand for its score.
        ours = scipy.special.ndtr(-np.minimum(np.abs(still.to_normal(x)), np.abs(scores)))
        theirs = np.where(scores < 0, *tails(x))
    lost = (theirs > _LOST * ours + rounding) & (theirs < 0.5)
    if lost.any():
        at = np.unravel_index(np.argmax(np.where(lost, theirs / ours, 0)), lost.shape)
        raise ValueError(
            f"{table.name} has a probability of {theirs[at]:.2g} beyond {x[at]:.6g}, but a table "
            f"of its density has {ours[at]:.2g}. If it has separate modes, give them as a Mixture."
        )
    return table


def held(leaf: Any) -> Any:
    """Cut off from derivatives. Under `jit`, a constant stays one."""
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def listed(
    log_mass: Callable[[np.ndarray], Any], low: float, high: float, median: float, name: str
) -> Categorical:
    """A count, without the values that are too unlikely to matter at a normal score of 9."""
    # A rare mode may lie beyond values of no probability. That of a count is over 2% wide.
    probes = np.round(1.02 ** np.arange(175, 700))
    probes = np.clip(median + np.concatenate([-probes, probes]), low, high)
    likely = np.asarray(jax.lax.stop_gradient(log_mass(probes))) > _NEGLIGIBLE
    span = max(32, int(np.abs(probes - median).max(where=likely, initial=0)))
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
