"""The derivatives of a black box in its `Constant` inputs, by central differences.

A constant has no spread to scale its step, and its value is a poor guide: 2% of a temperature in
kelvin is far too long, and rounding may hide 2% of another. So ever longer steps are tried at a few
points, until three in a row give the same slope. That step then serves all the points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel._compile import jit
from jaxrel.estimators.aliases import Flag, Mask
from jaxrel.estimators.derivatives.differences import (
    Physical,
    Places,
    Slopes,
    counted,
    flattened,
    placed,
    places_of_constants,
)
from jaxrel.estimators.derivatives.noise import across_the_boundary
from jaxrel.estimators.drivers import Driver
from jaxrel.problems.standard import Points, Space

_TRIAL_POINTS = 16
# The steps, as shares of the constant's value. Their ratio is no whole number, or they would all
# meet rounded digits at the same phase. A constant of zero takes them as they are, up to a million.
_RATIO = 2.3
_SHARES = 0.33 * _RATIO ** np.arange(-15, 19)
# For any other, the longest step that may give a slope, and the longest towards zero. One that
# noise has hidden so far goes on away from zero.
_LONGEST, _TOWARDS_ZERO, _AWAY = 0.34, 0.8, 120.0
# The relative error at which a slope is good, and that up to which it can be used.
_GOOD, _USABLE = 0.001, 0.08
# A change that begins beyond this share, on one side alone, is that of another margin or of a cap.
_NEAR, _NEAR_WITHOUT_NOISE = 0.07, 1e-4


class _Trials(NamedTuple):
    """What the steps have shown so far.

    Attributes:
        points: The points at which they are tried. Those that do not count are padding.
        values: G at those points.
        scale: The change of G over one standard deviation of the random inputs.
        noise: That of G, in its own units.
        level: The index of the next step, which the `active` constants take.
        rises: The change of G for each step, both ways. It is NaN where it is not known.
    """

    points: Points
    values: Float[Array, " few"]
    scale: Float[Array, ""]
    noise: Float[Array, ""]
    level: Int[Array, ""]
    active: Bool[Array, " constants"]
    more: Flag
    rises: Float[Array, "steps 2 few constants"]


def with_constants(
    driver: Driver, u: Float[Array, "n dim"], found: Slopes, mask: Mask, noise: Array, moving: Space
) -> Physical:
    """The derivatives, with those in the constants that have arrays in `moving`.

    They are NaN for a constant that changes G, but for which no step is reliable.
    """
    places = places_of_constants(driver.limit_state.space, moving)
    if not len(places):
        return found.physical

    def both_ways(points: Points, shares: Array, active: Array) -> Float[Array, "2 n constants"]:
        moved, wanted = _moved(points, places, shares, active)
        driver.charge(counted(wanted))
        return driver.at(moved).values.reshape(2, -1, len(places))

    def longer(trials: _Trials) -> _Trials:
        ends = both_ways(trials.points, _next_shares(trials), trials.active)
        return _recorded(trials, places, ends)

    def along_the_gradient() -> Float[Array, ""]:
        return across_the_boundary(driver, *_first_that_counts(u, found, mask))

    trials = _start(found, mask, places, driver.replaced(noise, noise > 0, along_the_gradient))
    trials = driver.loop(lambda trials: trials.more, longer, trials)
    shares, same = _chosen(trials, places)
    ends = both_ways(found.points, shares, _any_step(shares))
    return _differenced(found, places, ends, shares, same)


def _values(points: Points, places: Places) -> Float[Array, " constants"]:
    """Those of the constants, which are the same at every point."""
    return flattened(points[:2])[0, places]


@jit
def _first_that_counts(u: Array, found: Slopes, mask: Mask) -> tuple[Array, Array | None, Array]:
    """That point, with its seeds and its gradient."""
    row, seeds = jnp.argmax(mask), found.points.seeds
    return u[row], None if seeds is None else seeds[row], found.gradients[row]


@jit
def _start(found: Slopes, mask: Mask, places: Places, noise: Array) -> _Trials:
    """`noise` is a distance. Steps far shorter than it, or than rounding allows, show nothing."""
    counts = mask & (found.points.fill == 0) & jnp.isfinite(found.gradients).all(axis=1)
    rows = jnp.argsort(~counts)[:_TRIAL_POINTS]
    points, values, gradients, counts = jax.tree.map(lambda a: a[rows], (*found[:3], counts))
    points = points._replace(fill=jnp.where(counts, points.fill, jnp.inf))
    scale = jnp.sqrt(jnp.mean(jnp.sum(gradients**2, axis=1), where=counts))
    level = jnp.sum(jnp.clip(noise / 5, jnp.finfo(values.dtype).eps ** 0.65, 1e-3) > _SHARES)
    rises = jnp.full((len(_SHARES), 2, len(rows), len(places)), jnp.nan, values.dtype)
    active = jnp.full(len(places), counts.any())
    return _Trials(points, values, scale, noise * scale, level, active, counts.any(), rises)


@jit
def _next_shares(trials: _Trials) -> Float[Array, " constants"]:
    return jnp.full(len(trials.active), jnp.asarray(_SHARES, float)[trials.level])


@jit
def _any_step(shares: Float[Array, " constants"]) -> Bool[Array, " constants"]:
    return jnp.isfinite(shares)


@jit
def _moved(points: Points, places: Places, shares: Array, active: Array) -> tuple[Points, Mask]:
    """Each point with each constant moved away from zero, then towards it; and the rows to run."""
    x, n = _values(points, places), len(points.fill)
    steps = jnp.diag(jnp.where(active, shares * jnp.where(x == 0, 1, x), 0))
    changes = jnp.concatenate([jnp.tile(steps, (n, 1)), jnp.tile(-steps, (n, 1))])
    rows = jax.tree.map(lambda a: a[np.tile(np.repeat(np.arange(n), len(places)), 2)], points)
    moved = placed(rows[:2], places, flattened(rows[:2])[:, places] + changes)
    wanted = jnp.stack([active, active & ((shares <= _TOWARDS_ZERO) | (x == 0))])
    fill = jnp.where(jnp.tile(wanted, n).ravel(), rows.fill, jnp.inf)
    return Points(*moved, rows.seeds, fill, rows.halt), fill == 0


@jit
def _recorded(trials: _Trials, places: Places, ends: Array) -> _Trials:
    """A constant is done once its slope is good or gets worse again, or G has changed far."""
    rises = ends - trials.values[:, None]
    rises = jnp.where(jnp.isfinite(rises), rises, jnp.nan)
    trials = trials._replace(rises=trials.rises.at[trials.level].set(rises), level=trials.level + 1)
    hidden = (trials.noise > 0) & ~(_rms(trials.rises, 2) > _same(trials)).any(axis=(0, 1))
    room = _next_shares(trials) <= jnp.where(hidden, _AWAY, _TOWARDS_ZERO)
    room = (room | (_values(trials.points, places) == 0)) & (trials.level < len(_SHARES))
    room &= ~(_rms(rises, 1).min(axis=0) > trials.scale)
    errors = _errors(trials, places)
    best, last = errors.min(axis=0), errors[trials.level - 1]
    active = trials.active & room & (best > _GOOD) & ((best > _USABLE) | (last == best))
    return trials._replace(active=active, more=active.any())


def _same(trials: _Trials) -> Float[Array, " constants"]:
    """The most that G may change and count as the same. It is NaN if the first runs failed.

    Random noise changes G at the shortest step already, and rounding does not.
    """
    sizes = _rms(trials.rises, 2)
    shortest = sizes[jnp.argmax(jnp.isfinite(sizes).any(axis=(1, 2)))].mean(axis=0)
    return jnp.where(shortest > trials.noise / 10, 6 * trials.noise, 0 * shortest)


def _rms(values: Array, axis: int) -> Array:
    return jnp.sqrt(jnp.nanmean(values**2, axis=axis))


def _errors(trials: _Trials, places: Places) -> Float[Array, "steps constants"]:
    """The relative error of each step's slope, by the noise, its sides and the shorter steps."""
    shares = jnp.asarray(_SHARES, float)[:, None]
    above, below = jnp.unstack(trials.rises / shares[:, None, None], axis=1)
    slopes = (above - below) / 2
    changes = _rms(jnp.diff(slopes, axis=0, prepend=jnp.nan), 1)
    earlier = jnp.roll(changes, 1, axis=0).at[0].set(jnp.nan) / _RATIO
    # Curvature makes the sides differ, but cancels in their mean. A kink does not.
    sides = _rms(above + below, 1) / 8
    errors = jnp.maximum(jnp.maximum(changes, earlier) / 2, trials.noise / (2**0.5 * shares))
    errors = jnp.maximum(errors, sides) / _rms(slopes, 1)
    allowed = (shares <= _LONGEST) | (_values(trials.points, places) == 0)
    return jnp.where(allowed & jnp.isfinite(errors), errors, jnp.inf)


@jit
def _chosen(trials: _Trials, places: Places) -> tuple[Array, Array]:
    """The share for each constant, or NaN; and the change of G that is to count as none."""
    shares, errors = jnp.asarray(_SHARES, float), _errors(trials, places)
    usable, sizes, same = errors.min(axis=0) <= _USABLE, _rms(trials.rises, 2), _same(trials)
    # At a kink or a slope of zero, no step is usable. Without noise, a short one serves even so.
    grows = (sizes[1:] > 2 * sizes[:-1]) & (sizes[:-1] > 0)
    short = (grows[1:] & grows[:-1]).any(axis=1) & (shares[:-2, None] < 0.01) & (trials.noise == 0)
    idle = _is_idle(sizes, same, trials.noise) & jnp.isfinite(same)
    idle |= ~(trials.points.fill == 0).any()
    chosen = jnp.select(
        [usable, idle, short.any(axis=0)],
        [shares[errors.argmin(axis=0)], _near(trials.noise) / 3, shares[short.argmax(axis=0)]],
        jnp.nan,
    )
    return chosen, jnp.where(usable, 0.0, same)


def _near(noise: Array) -> Float[Array, ""]:
    return jnp.where(noise > 0, _NEAR, _NEAR_WITHOUT_NOISE)


def _is_idle(
    sizes: Float[Array, "steps 2 constants"], same: Array, noise: Array
) -> Bool[Array, " constants"]:
    """Whether G does not change; or only far away on one side, and by more than a digit or two."""
    changed = sizes > same
    sides, near = changed.any(axis=0), (changed & (_near(noise) >= _SHARES)[:, None, None]).any(0)
    large = jnp.nanmax(sizes, axis=(0, 1)) > 20 * noise
    return ~sides.any(axis=0) | (~sides.all(axis=0) & ~near.any(axis=0) & large)


@jit
def _differenced(
    found: Slopes, places: Places, ends: Array, shares: Array, same: Array
) -> Physical:
    x, rises = _values(found.points, places), ends[0] - ends[1]
    rises = jnp.where(jnp.abs(rises) <= same, 0.0, rises)
    return placed(found.physical, places, rises / (2 * shares * jnp.where(x == 0, 1, x)))
