"""How often the intensity falls between the edges of a grid, for each way to give a hazard."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float, finite, positive, real, require
from jaxrel.distributions import AbstractDistribution
from jaxrel.distributions.foreign import as_distribution

# A table is continued down to this share of its first level, and no further.
_LOWEST = 1e-2


class Hazard(NamedTuple):
    """A hazard on a grid.

    Attributes:
        masses: The probability or the rate below the first edge, in each cell, and above the last.
        known: The least and the greatest intensity at which it is no extrapolation.
    """

    masses: Float[Array, " edges+1"]
    known: Float[Array, " 2"]
    is_rate: bool


def on_grid(hazard: Any, edges: Float[Array, " edges"], levels: Float[Array, " n"]) -> Hazard:
    """Rates count no event below the first edge, since such events may have no end."""
    hazard, known = as_distribution(hazard), as_float([-np.inf, np.inf])
    if isinstance(hazard, AbstractDistribution):
        if hazard.shape:
            raise ValueError(f"hazard must be one distribution, not of shape {hazard.shape}.")
        below, above = hazard.cdf(edges), hazard.sf(edges)
        cells = jnp.where(above[:-1] < 0.5, -jnp.diff(above), jnp.diff(below))
        return Hazard(jnp.concatenate([below[:1], cells, above[-1:]]), known, False)
    if isinstance(hazard, tuple | list) and len(hazard) == 2:
        rates, known = _tabulated(hazard[0], hazard[1], edges)
    elif callable(hazard) and not isinstance(hazard, type):
        rates = _called(hazard, edges, levels)
    else:
        raise TypeError(
            "hazard must be a distribution of the intensity, a pair (levels, rates of exceedance), "
            f"or a function from levels to those rates, not {type(hazard).__name__}."
        )
    # A formula fitted over the levels may turn back far outside them.
    cells = jnp.where(jnp.diff(rates) > 0, 0.0, -jnp.diff(rates))
    return Hazard(jnp.concatenate([jnp.zeros(1), cells, rates[-1:]]), known, True)


def _tabulated(levels: Any, rates: Any, edges: Array) -> tuple[Array, Array]:
    """Straight lines on log-log paper, which are exact for a power law."""
    levels, rates = real("The hazard's levels", levels), real("The hazard's rates", rates)
    if isinstance(rates, np.ndarray) and rates.ndim == 1 and rates.shape == levels.shape:
        # Published tables end in zeros where a rate is too small to print.
        rows = len(np.trim_zeros(rates, "b"))
        levels, rates = levels[:rows], rates[:rows]
    levels, rates = finite("The hazard's levels", levels), positive("The hazard's rates", rates)
    if levels.ndim != 1 or len(levels) < 2 or rates.shape != levels.shape:
        raise ValueError(
            "A hazard table needs two levels or more, and a rate for each. The levels have shape "
            f"{levels.shape}, and the rates {rates.shape}."
        )
    rates *= require(
        (jnp.diff(levels) > 0).all() & (jnp.diff(rates) <= 0).all(),
        1.0,
        "hazard is (levels, rates of exceedance), so its levels must rise and its rates must fall. "
        "For return periods, give 1 / period.",
    )
    logs = levels[0] > 0

    def scaled(values: Array) -> Array:
        floor = jnp.where(logs, _LOWEST * levels[0], 1.0)
        return jnp.where(logs, jnp.log(jnp.maximum(values, floor)), values)

    ends: Any = "extrapolate"
    found = jnp.interp(scaled(edges), scaled(levels), jnp.log(rates), ends, ends)
    return jnp.exp(found), jnp.stack([levels[0], levels[-1]])


def _called(function: Any, edges: Array, levels: Array) -> Array:
    rates = as_float(function(edges))
    if rates.shape != edges.shape:
        raise ValueError(
            f"hazard must return a rate for each of an array of levels, but for shape "
            f"{edges.shape} it returned {rates.shape}."
        )
    rates *= require(
        ((rates >= 0) & (rates < np.inf)).all(),
        1.0,
        "hazard must return finite rates of zero or more, also far beyond the ends of the levels. "
        "Give a table (levels, rates) if it is known over a range alone.",
    )
    inside = (edges[:-1] >= levels[0]) & (edges[1:] <= levels[-1])
    # Rounding may lift a flat curve a little, and a fitted formula may turn where it is highest.
    rise = jnp.sum(jnp.where(inside & (edges[:-1] >= levels[1]), jnp.diff(rates).clip(0), 0.0))
    return rates * require(
        rise <= 1e-4 * jnp.max(jnp.where(inside, rates[1:], 0.0)),
        1.0,
        "hazard must return the rate at which each level is exceeded, which cannot rise with the "
        "level. This one rises, as a density or a return period does.",
    )
