"""The derivatives of G in its physical variables by central differences, as for a black box.

A random variable's step follows its spread. A `Constant` has none, so its step is a share of its
value: a small one at first, and a larger one if the noise of G would hide its effect.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrel._checks import filled
from jaxrel._compile import bound
from jaxrel.distributions import Constant
from jaxrel.estimators.aliases import Flag
from jaxrel.estimators.derivatives.noise import first_step
from jaxrel.estimators.drivers import Driver
from jaxrel.problems.standard import Points, Space, Table

# The inputs and the latent variables, or the derivatives in them.
Physical = tuple[Table, Table]
Shares = Float[Array, "n constants"]

# The most of its value by which a constant moves: at first, and at all.
_FIRST_SHARE, _MOST_SHARE = 0.02, 0.25
# A step should change G by so many times its noise. With fewer than the second, it tells nothing.
_WANTED, _LEAST = 100.0, 10.0
# An effect that less noise than this hides, in standard deviations, does not matter.
_HARMLESS = 1e-3


def in_physical_space(
    driver: Driver, u: Float[Array, "n dim"], points: Points, rows: ArrayLike, noise: Array
) -> tuple[Float[Array, " n"], Physical]:
    """G and its derivatives at the points, of which so many `rows` count.

    That in a constant is NaN where the noise hides it.
    """
    space = driver.limit_state.space
    constants = len(_constants(space))

    def with_shares(shares: Shares) -> tuple[Array, Physical]:
        shifted, steps = bound(_shifted, space)(u, points, noise, shares)
        driver.charge(rows * (1 + 2 * (_size(space) + constants)))
        return bound(_differenced, space)(points, driver.at(shifted).values, steps)

    values, first = with_shares(filled((len(u), constants)))
    if not constants:
        return values, first
    shares, short = bound(_wider_shares, space)(u, points, first, noise)

    def wider() -> Physical:
        return bound(_unless_hidden, space)(u, points, with_shares(shares)[1], first, noise)

    return values, driver.replaced(first, short, wider)


def pulled_back(space: Space, u: Float[Array, "n dim"], physical: Physical) -> Array:
    """The gradient in standard normal space."""
    return jax.vjp(space.physical, u)[1](physical)[0]


def _flat(space: Space, physical: Physical) -> Float[Array, "n constants"]:
    return jax.vmap(lambda row: ravel_pytree(row)[0])(physical)[:, _constants(space)]


def _effects(space: Space, u: Array, points: Points, physical: Physical) -> Shares:
    """How far the boundary moves, in standard deviations, if a constant does by its own size."""
    slopes = jnp.linalg.norm(pulled_back(space, u, physical), axis=1, keepdims=True)
    x = _flat(space, points[:2])
    return jnp.abs(_flat(space, physical) * jnp.where(x == 0, 1.0, x)) / slopes


def _wider_shares(
    space: Space, u: Array, points: Points, physical: Physical, noise: Array
) -> tuple[Shares, Flag]:
    """And whether any first step was too short."""
    effects = _effects(space, u, points, physical)
    # The effect that was measured may be mostly noise.
    shares = _WANTED * noise / jnp.maximum(effects - 2 * noise / _FIRST_SHARE, 0.0)
    short = (shares > 2 * _FIRST_SHARE) & (points.fill == 0)[:, None]
    return jnp.where(short, jnp.minimum(shares, _MOST_SHARE), 0.0), short.any()


def _unless_hidden(
    space: Space, u: Array, points: Points, wide: Physical, first: Physical, noise: Array
) -> Physical:
    """The first slopes serve where a wider step has left the range in which `g` is defined."""
    slopes = jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a), a, b), wide, first)
    shares = jnp.where(jnp.isfinite(_flat(space, wide)), _MOST_SHARE, _FIRST_SHARE)
    # A constant may matter at some points only, as in one margin of a system.
    seen = (_effects(space, u, points, slopes) * shares >= _LEAST * noise).any(axis=0)
    factors = jnp.where(seen | (noise <= _HARMLESS), 1.0, jnp.nan)

    def marked(row: Physical) -> Physical:
        flat, unravel = ravel_pytree(row)
        return unravel(flat.at[_constants(space)].multiply(factors))

    return jax.vmap(marked)(slopes)


def _shifted(
    space: Space, u: Array, points: Points, noise: Array, shares: Shares
) -> tuple[Points, Array]:
    """Each point, then with each physical variable a step up, then a step down; and those steps."""

    def one(u: Array, point: Points, shares: Array) -> tuple[Points, Array]:
        x, unravel = ravel_pytree(point[:2])
        jacobian = jax.jacfwd(lambda u: ravel_pytree(space.physical(u))[0])(u)
        spread, size = jnp.linalg.norm(jacobian, axis=1), jnp.where(x == 0, 1.0, jnp.abs(x))
        # A constant has no spread to scale its step, and an input near its bound has too little.
        least = jnp.finfo(x.dtype).eps ** 0.6 * size
        own = jnp.full_like(x, jnp.minimum(first_step(noise), _FIRST_SHARE))
        own = own.at[_constants(space)].max(shares) * size
        steps = jnp.where(spread > 0, jnp.maximum(first_step(noise) * spread, least), own)
        # A constant's own scale is unknown, so it gets a second, finer step.
        steps, finer = jnp.diag(steps), 0.01 if x.dtype == jnp.float64 else 0.02
        steps = jnp.concatenate([steps, finer * steps[_constants(space)]])
        rows = jnp.concatenate([x[None], x + steps, x - steps])
        return jax.vmap(lambda row: Points._make((*unravel(row), *point[2:])))(rows), (
            rows - x
        ).sum(axis=1)

    shifted, steps = jax.vmap(one)(u, points, shares)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), shifted), steps


def _differenced(
    space: Space, points: Points, values: Array, steps: Array
) -> tuple[Array, Physical]:
    def one(point: Points, values: Array, steps: Array) -> tuple[Array, Physical]:
        one_sided = ((values[1:] - values[0]) / steps[1:]).reshape(2, -1)
        slopes, fine = one_sided[:, : _size(space)].mean(axis=0), one_sided[:, _size(space) :]
        # The finer step serves where its two sides agree, which rounded output prevents.
        resolved: Bool[Array, " k"] = jnp.abs(fine[0] - fine[1]) < 0.05 * jnp.abs(fine.sum(axis=0))
        places = _constants(space)
        slopes = slopes.at[places].set(jnp.where(resolved, fine.mean(axis=0), slopes[places]))
        return values[0], ravel_pytree(point[:2])[1](slopes)

    return jax.vmap(one)(points, values.reshape(steps.shape), steps)


def _size(space: Space) -> int:
    """The length of a flattened physical point."""
    return sum(group._size for group in (space.inputs, space.latent) if group is not None)


def _constants(space: Space) -> Int[np.ndarray, " k"]:
    """The places of the `Constant` inputs in a flattened physical point."""
    flags = [
        np.full(group.shapes[name], isinstance(group[name], Constant)).ravel()
        for group in (space.inputs, space.latent)
        if group is not None
        for name in sorted(group.names)
    ]
    return np.flatnonzero(np.concatenate(flags))
