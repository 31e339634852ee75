"""Longer steps for a `Constant` whose effect on G is hidden by noise, as that of rounded output.

Its step is doubled for as long as each slope agrees with all those before it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrel._compile import bound, jit
from jaxrel.estimators.aliases import Flag, Mask
from jaxrel.estimators.derivatives.differences import (
    FIRST_SHARE,
    USABLE,
    Physical,
    Places,
    counted,
    flattened,
    noise_in_units,
    placed,
    places_of_constants,
    pulled_back,
)
from jaxrel.estimators.derivatives.noise import across_the_boundary, first_step
from jaxrel.estimators.drivers import Driver
from jaxrel.problems.standard import Points, Space

Each = Float[Array, "n constants"]

# The most of its value by which a constant moves.
_MOST_SHARE = 0.33
# The relative error from noise at which a slope is good.
_GOOD = 0.02
# Two values agree within so many times their errors.
_AGREE = 3.0
# The slopes on the two sides may differ by this share of their sum, besides the noise.
_MOST_BEND = 0.1


class _Doubling(NamedTuple):
    """The slopes in the constants so far, and the range that all their steps allow.

    Attributes:
        noise: That of G at each point, in its own units.
        share: That of the next step, which those that are `active` take.
    """

    slopes: Each
    errors: Each
    low: Each
    high: Each
    noise: Float[Array, "n 1"]
    share: Float[Array, ""]
    active: Bool[Array, "n constants"]
    more: Flag


def refined(
    driver: Driver,
    u: Float[Array, "n dim"],
    points: Points,
    mask: Mask,
    noise: Float[Array, ""],
    moving: Space,
    values: Float[Array, " n"],
    physical: Physical,
) -> Physical:
    """The derivatives, with better ones in the constants that have arrays in `moving`, or NaN."""
    space = driver.limit_state.space
    if not len(places := places_of_constants(space, moving)):
        return physical

    def at(changes: Each, wanted: Bool[Array, "n constants"]) -> Each:
        driver.charge(counted(wanted))
        return driver.at(_moved(points, places, changes, wanted)).values.reshape(wanted.shape)

    def longer(state: _Doubling) -> _Doubling:
        step = state.share * sizes
        return _doubled(state, at(step, state.active), values, at(-step, state.active), step)

    def probed() -> Each:
        """A slope is zero only if the noise explains it, and a far value changes nothing either."""
        same = jnp.abs(at(far, hidden) - values[:, None]) <= 2 * _AGREE * state.noise
        same &= jnp.abs(state.slopes) <= _AGREE * state.errors
        return jnp.where(hidden, jnp.where(same, 0.0, jnp.nan), state.slopes)

    def along_the_gradient() -> Float[Array, ""]:
        return across_the_boundary(driver, *bound(_steepest, space)(u, points, physical, mask))

    share = jnp.minimum(first_step(noise), FIRST_SHARE)
    noise = driver.replaced(noise, noise > 0, along_the_gradient)
    state, sizes, far = bound(_first, space)(u, points, physical, places, noise, share)
    state = driver.loop(lambda state: state.more, longer, state)
    hidden, some = _hidden(state, mask)
    return placed(physical, places, driver.replaced(state.slopes, some, probed))


def _steepest(
    space: Space, u: Array, points: Points, physical: Physical, mask: Mask
) -> tuple[Array, Array | None, Array]:
    """The first point that counts, with its seeds and its gradient."""
    row = jnp.argmax(mask)
    seeds = None if points.seeds is None else points.seeds[row]
    return u[row], seeds, pulled_back(space, u, physical)[row]


def _first(
    space: Space,
    u: Array,
    points: Points,
    physical: Physical,
    places: Array,
    noise: Array,
    share: Array,
) -> tuple[_Doubling, Each, Each]:
    """With the constants' sizes, and changes of at least one that take them away from zero."""
    x, slopes = flattened(points[:2])[:, places], flattened(physical)[:, places]
    sizes, noise = jnp.where(x == 0, 1.0, jnp.abs(x)), noise_in_units(space, u, physical, noise)
    errors = noise / (2**0.5 * share * sizes)
    active = (errors > _GOOD * jnp.abs(slopes)) & (points.fill == 0)[:, None]
    low, high = slopes - _AGREE * errors, slopes + _AGREE * errors
    share = jnp.maximum(2 * share, FIRST_SHARE)
    state = _Doubling(slopes, errors, low, high, noise, share, active, active.any())
    return state, sizes, jnp.where(x < 0, -1, 1) * jnp.maximum(sizes, 1.0)


@jit
def _doubled(state: _Doubling, above: Each, values: Array, below: Each, steps: Each) -> _Doubling:
    """A slope that disagrees shows curvature, a kink or a failed run, and is not taken."""
    slopes, errors = (above - below) / (2 * steps), state.noise / (2**0.5 * steps)
    taken = state.active & (state.low <= slopes) & (slopes <= state.high)
    bend = jnp.abs(above + below - 2 * values[:, None])
    taken &= bend <= _MOST_BEND * jnp.abs(above - below) + 2 * _AGREE * state.noise
    low = jnp.maximum(state.low, slopes - _AGREE * errors)
    high = jnp.minimum(state.high, slopes + _AGREE * errors)
    active = taken & (errors > _GOOD * jnp.abs(slopes)) & (2 * state.share < _MOST_SHARE)
    slopes, errors = jnp.where(taken, jnp.stack([slopes, errors]), jnp.stack(state[:2]))
    return _Doubling(slopes, errors, low, high, state.noise, 2 * state.share, active, active.any())


@jit
def _hidden(state: _Doubling, mask: Mask) -> tuple[Bool[Array, "n constants"], Flag]:
    """A constant may matter at some points only, as in one margin of a system."""
    usable = state.errors <= USABLE * jnp.abs(state.slopes)
    hidden = (state.noise > 0) & mask[:, None] & ~(usable & mask[:, None]).any(axis=0)
    return hidden, hidden.any()


@jit
def _moved(points: Points, places: Places, changes: Each, wanted: Array) -> Points:
    """Each point with each constant changed in turn. Those that are not wanted are padding."""
    rows = jax.tree.map(lambda a: jnp.repeat(a, len(places), axis=0), points)
    values = flattened(rows[:2])[:, places] + jax.vmap(jnp.diag)(changes).reshape(-1, len(places))
    fill = jnp.where(wanted.ravel(), rows.fill, jnp.inf)
    return Points(*placed(rows[:2], places, values), rows.seeds, fill, rows.halt)
