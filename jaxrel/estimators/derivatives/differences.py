"""The derivatives of G in its physical variables by central differences, as for a black box.

A random variable's step follows its spread. A `Constant` has none, so its step is a share of its
value. While noise hides its effect that share is doubled, for as long as each slope agrees with all
those before it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxrel._compile import bound, is_traced, jit
from jaxrel.distributions import Constant
from jaxrel.estimators.aliases import Flag, Mask
from jaxrel.estimators.derivatives.noise import across_the_boundary, first_step
from jaxrel.estimators.drivers import Driver
from jaxrel.problems.standard import Points, Space, Table

# The inputs and the latent variables, or the derivatives in them.
Physical = tuple[Table, Table]
Each = Float[Array, "n constants"]
Places = Int[Array, " constants"] | Int[np.ndarray, " constants"]

# The most of its value by which a constant moves: at first, and at all.
_FIRST_SHARE, _MOST_SHARE = 0.02, 0.33
# The relative error from noise at which a slope is good, and that up to which it can be used.
_GOOD, _USABLE = 0.02, 0.07
# Two values agree within so many times their errors.
_AGREE = 3.0
# The slopes on the two sides may differ by this share of their sum, besides the noise.
_MOST_BEND = 0.1


class _Ladder(NamedTuple):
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


def in_physical_space(
    driver: Driver,
    u: Float[Array, "n dim"],
    points: Points,
    mask: Mask,
    noise: Float[Array, ""],
    moving: Space | None,
) -> tuple[Float[Array, " n"], Physical]:
    """G and its derivatives at the points.

    Only the constants with arrays in `moving` get longer steps, and a NaN if those do not help.
    """
    space = driver.limit_state.space
    shifted, steps = bound(_shifted, space)(u, points, noise)
    driver.charge(counted(mask) * (1 + 2 * (_size(space) + len(_constants(space)))))
    values, physical = bound(_differenced, space)(u, points, driver.at(shifted)[0], steps, noise)
    if moving is None or not len(places := _constants(space, moving)):
        return values, physical

    def at(changes: Each, wanted: Bool[Array, "n constants"]) -> Each:
        driver.charge(counted(wanted))
        return driver.at(_moved(points, places, changes, wanted)).values.reshape(wanted.shape)

    def longer(ladder: _Ladder) -> _Ladder:
        step = ladder.share * sizes
        return _climbed(ladder, at(step, ladder.active), values, at(-step, ladder.active), step)

    def probed() -> Each:
        """A slope is zero only if the noise explains it, and a far value changes nothing either."""
        same = jnp.abs(at(far, hidden) - values[:, None]) <= 2 * _AGREE * ladder.noise
        same &= jnp.abs(ladder.slopes) <= _AGREE * ladder.errors
        return jnp.where(hidden, jnp.where(same, 0.0, jnp.nan), ladder.slopes)

    def along_the_gradient() -> Float[Array, ""]:
        return across_the_boundary(driver, *bound(_steepest, space)(u, points, physical, mask))

    share = jnp.minimum(first_step(noise), _FIRST_SHARE)
    noise = driver.replaced(noise, noise > 0, along_the_gradient)
    ladder, sizes, far = bound(_first, space)(u, points, physical, places, noise, share)
    ladder = driver.loop(lambda ladder: ladder.more, longer, ladder)
    hidden, some = _hidden(ladder, mask)
    return values, _placed(physical, places, driver.replaced(ladder.slopes, some, probed))


def counted(mask: Bool[Array, "..."] | np.ndarray) -> Int[Array, ""]:
    return (mask if is_traced(mask) else np.asarray(mask)).sum()  # pyright: ignore[reportReturnType]


def pulled_back(space: Space, u: Float[Array, "n dim"], physical: Physical) -> Array:
    """The gradient in standard normal space."""
    return jax.vjp(space.physical, u)[1](physical)[0]


def _flat(physical: Physical) -> Float[Array, "n size"]:
    return jax.vmap(lambda row: ravel_pytree(row)[0])(physical)


@jit
def _placed(physical: Physical, places: Places, values: Each) -> Physical:
    def one(row: Physical, values: Array) -> Physical:
        flat, unravel = ravel_pytree(row)
        return unravel(flat.at[places].set(values))

    return jax.vmap(one)(physical, values)


def _in_units(space: Space, u: Array, physical: Physical, noise: Array) -> Float[Array, "n 1"]:
    """The noise of G, from that as a distance."""
    return noise * jnp.linalg.norm(pulled_back(space, u, physical), axis=1, keepdims=True)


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
) -> tuple[_Ladder, Each, Each]:
    """With the constants' sizes, and changes of at least one that take them away from zero."""
    x, slopes = _flat(points[:2])[:, places], _flat(physical)[:, places]
    sizes, noise = jnp.where(x == 0, 1.0, jnp.abs(x)), _in_units(space, u, physical, noise)
    errors = noise / (2**0.5 * share * sizes)
    active = (errors > _GOOD * jnp.abs(slopes)) & (points.fill == 0)[:, None]
    low, high = slopes - _AGREE * errors, slopes + _AGREE * errors
    share = jnp.maximum(2 * share, _FIRST_SHARE)
    ladder = _Ladder(slopes, errors, low, high, noise, share, active, active.any())
    return ladder, sizes, jnp.where(x < 0, -1, 1) * jnp.maximum(sizes, 1.0)


@jit
def _climbed(ladder: _Ladder, above: Each, values: Array, below: Each, steps: Each) -> _Ladder:
    """A slope that disagrees shows curvature, a kink or a failed run, and is not taken."""
    slopes, errors = (above - below) / (2 * steps), ladder.noise / (2**0.5 * steps)
    taken = ladder.active & (ladder.low <= slopes) & (slopes <= ladder.high)
    bend = jnp.abs(above + below - 2 * values[:, None])
    taken &= bend <= _MOST_BEND * jnp.abs(above - below) + 2 * _AGREE * ladder.noise
    low = jnp.maximum(ladder.low, slopes - _AGREE * errors)
    high = jnp.minimum(ladder.high, slopes + _AGREE * errors)
    active = taken & (errors > _GOOD * jnp.abs(slopes)) & (2 * ladder.share < _MOST_SHARE)
    slopes, errors = jnp.where(taken, jnp.stack([slopes, errors]), jnp.stack(ladder[:2]))
    return _Ladder(slopes, errors, low, high, ladder.noise, 2 * ladder.share, active, active.any())


@jit
def _hidden(ladder: _Ladder, mask: Mask) -> tuple[Bool[Array, "n constants"], Flag]:
    """A constant may matter at some points only, as in one margin of a system."""
    usable = ladder.errors <= _USABLE * jnp.abs(ladder.slopes)
    hidden = (ladder.noise > 0) & mask[:, None] & ~(usable & mask[:, None]).any(axis=0)
    return hidden, hidden.any()


@jit
def _moved(points: Points, places: Places, changes: Each, wanted: Array) -> Points:
    """Each point with each constant changed in turn. Those that are not wanted are padding."""
    rows = jax.tree.map(lambda a: jnp.repeat(a, len(places), axis=0), points)
    values = _flat(rows[:2])[:, places] + jax.vmap(jnp.diag)(changes).reshape(-1, len(places))
    fill = jnp.where(wanted.ravel(), rows.fill, jnp.inf)
    return Points(*_placed(rows[:2], places, values), rows.seeds, fill, rows.halt)


def _shifted(space: Space, u: Array, points: Points, noise: Array) -> tuple[Points, Array]:
    """Each point, then with each physical variable a step up, then a step down; and those steps."""

    def one(u: Array, point: Points) -> tuple[Points, Array]:
        x, unravel = ravel_pytree(point[:2])
        jacobian = jax.jacfwd(lambda u: ravel_pytree(space.physical(u))[0])(u)
        spread, size = jnp.linalg.norm(jacobian, axis=1), jnp.where(x == 0, 1.0, jnp.abs(x))
        # A constant has no spread to scale its step, and an input near its bound has too little.
        least = jnp.finfo(x.dtype).eps ** 0.6 * size
        own = jnp.minimum(first_step(noise), _FIRST_SHARE) * size
        steps = jnp.where(spread > 0, jnp.maximum(first_step(noise) * spread, least), own)
        # A constant's own scale is unknown, so it gets a second, finer step.
        steps, finer = jnp.diag(steps), 0.01 if x.dtype == jnp.float64 else 0.02
        steps = jnp.concatenate([steps, finer * steps[_constants(space)]])
        rows = jnp.concatenate([x[None], x + steps, x - steps])
        shifted = jax.vmap(lambda row: Points._make((*unravel(row), *point[2:])))(rows)
        return shifted, (rows - x).sum(axis=1)

    shifted, steps = jax.vmap(one)(u, points)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), shifted), steps


def _differenced(
    space: Space, u: Array, points: Points, values: Array, steps: Array, noise: Array
) -> tuple[Array, Physical]:
    values, size, places = values.reshape(steps.shape), _size(space), _constants(space)
    rises, steps = (a[:, 1:].reshape(len(u), 2, -1) for a in (values - values[:, :1], steps))
    slopes, fine = (rises / steps)[..., :size].mean(axis=1), (rises / steps)[..., size:]
    physical = _placed(points[:2], np.arange(size), slopes)
    # The finer step serves where its two sides agree, which rounded output prevents, and where they
    # do not do so by the chance of noise.
    resolved = jnp.abs(fine[:, 0] - fine[:, 1]) < 0.05 * jnp.abs(fine.sum(axis=1))
    resolved &= ~(_USABLE * jnp.abs(rises[:, 0, size:]) < _in_units(space, u, physical, noise))
    best = jnp.where(resolved, fine.mean(axis=1), slopes[:, places])
    return values[:, 0], _placed(physical, places, best)


def _size(space: Space) -> int:
    """The length of a flattened physical point."""
    return sum(group._size for group in (space.inputs, space.latent) if group is not None)


def _constants(space: Space, moving: Space | None = None) -> Int[np.ndarray, " constants"]:
    """The places of the `Constant` inputs in a flattened physical point, or of those that move."""
    moving = space if moving is None else moving
    flags = [
        np.full(
            group.shapes[name],
            isinstance(group[name], Constant) and bool(jax.tree.leaves(part[name])),
        ).ravel()
        for group, part in ((space.inputs, moving.inputs), (space.latent, moving.latent))
        if group is not None and part is not None
        for name in sorted(group.names)
    ]
    return np.flatnonzero(np.concatenate(flags))
