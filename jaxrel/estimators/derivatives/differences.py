"""The derivatives of G in its physical variables by central differences, as for a black box.

A random variable's step follows its spread. A `Constant` has none, and is left to `constants.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxrel._compile import bound, is_traced, jit
from jaxrel.distributions import Constant
from jaxrel.estimators.aliases import Mask
from jaxrel.estimators.derivatives.noise import first_step
from jaxrel.estimators.drivers import Driver
from jaxrel.problems.standard import Points, Space, Table

# The inputs and the latent variables, or the derivatives in them.
Physical = tuple[Table, Table]
Places = Int[Array, " constants"] | Int[np.ndarray, " constants"]

# The most of its value by which a variable of no spread moves.
_MOST_SHARE = 0.02


class Slopes(NamedTuple):
    """G at some points, with its gradient in standard normal space and in the physical one."""

    points: Points
    values: Float[Array, " n"]
    gradients: Float[Array, "n dim"]
    physical: Physical


def in_physical_space(
    driver: Driver,
    u: Float[Array, "n dim"],
    points: Points,
    mask: Mask,
    noise: Float[Array, ""],
) -> tuple[Float[Array, " n"], Physical]:
    """G and its derivatives at the points. Those in the constants are left at zero."""
    space = driver.limit_state.space
    shifted, steps = bound(_shifted, space)(u, points, noise)
    driver.charge(counted(mask) * steps.shape[1])
    return bound(_differenced, space)(points, driver.at(shifted)[0], steps)


def counted(mask: Bool[Array, "..."] | np.ndarray) -> Int[Array, ""]:
    return (mask if is_traced(mask) else np.asarray(mask)).sum()  # pyright: ignore[reportReturnType]


def pulled_back(space: Space, u: Float[Array, "n dim"], physical: Physical) -> Array:
    """The gradient in standard normal space."""
    return jax.vjp(space.physical, u)[1](physical)[0]


def flattened(physical: Physical) -> Float[Array, "n size"]:
    return jax.vmap(lambda row: ravel_pytree(row)[0])(physical)


@jit
def placed(physical: Physical, places: Places, values: Float[Array, "n constants"]) -> Physical:
    def one(row: Physical, values: Array) -> Physical:
        flat, unravel = ravel_pytree(row)
        return unravel(flat.at[places].set(values))

    return jax.vmap(one)(physical, values)


def _shifted(space: Space, u: Array, points: Points, noise: Array) -> tuple[Points, Array]:
    """Each point, then with each physical variable a step up, then a step down; and those steps."""

    def one(u: Array, point: Points) -> tuple[Points, Array]:
        x, unravel = ravel_pytree(point[:2])
        jacobian = jax.jacfwd(lambda u: ravel_pytree(space.physical(u))[0])(u)
        spread, size = jnp.linalg.norm(jacobian, axis=1), jnp.where(x == 0, 1.0, jnp.abs(x))
        # A discrete input has no spread to scale its step, and one near its bound has too little.
        least = jnp.finfo(x.dtype).eps ** 0.6 * size
        own = jnp.minimum(first_step(noise), _MOST_SHARE) * size
        steps = jnp.where(spread > 0, jnp.maximum(first_step(noise) * spread, least), own)
        steps = jnp.diag(steps)[_varied(space)]
        rows = jnp.concatenate([x[None], x + steps, x - steps])
        shifted = jax.vmap(lambda row: Points._make((*unravel(row), *point[2:])))(rows)
        return shifted, (rows - x).sum(axis=1)

    shifted, steps = jax.vmap(one)(u, points)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), shifted), steps


def _differenced(
    space: Space, points: Points, values: Array, steps: Array
) -> tuple[Array, Physical]:
    values = values.reshape(steps.shape)
    slopes = ((values - values[:, :1]) / steps)[:, 1:].reshape(len(steps), 2, -1).mean(axis=1)
    return values[:, 0], placed(jax.tree.map(jnp.zeros_like, points[:2]), _varied(space), slopes)


def _varied(space: Space) -> Int[np.ndarray, " varied"]:
    """The places in a flattened physical point that are no constant's."""
    size = sum(group._size for group in (space.inputs, space.latent) if group is not None)
    return np.setdiff1d(np.arange(size), places_of_constants(space, space))


def places_of_constants(space: Space, moving: Space) -> Int[np.ndarray, " constants"]:
    """The places of the `Constant` inputs that have arrays in `moving`, in a flattened point."""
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
