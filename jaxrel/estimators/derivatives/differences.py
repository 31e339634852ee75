"""The derivatives of G in its physical variables by central differences, as for a black box.

A random variable's step follows its spread. A `Constant` has none, so its step is a share of its
value, which `constants.py` lengthens where noise hides its effect.
"""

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

# The most of its value by which a constant moves at first.
FIRST_SHARE = 0.02
# The relative error from noise up to which a slope can be used.
USABLE = 0.07


def in_physical_space(
    driver: Driver,
    u: Float[Array, "n dim"],
    points: Points,
    mask: Mask,
    noise: Float[Array, ""],
) -> tuple[Float[Array, " n"], Physical]:
    """G and its derivatives at the points."""
    space = driver.limit_state.space
    shifted, steps = bound(_shifted, space)(u, points, noise)
    driver.charge(counted(mask) * (1 + 2 * (_size(space) + len(places_of_constants(space)))))
    return bound(_differenced, space)(u, points, driver.at(shifted)[0], steps, noise)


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


def noise_in_units(space: Space, u: Array, physical: Physical, noise: Array) -> Float[Array, "n 1"]:
    """The noise of G, from that as a distance."""
    return noise * jnp.linalg.norm(pulled_back(space, u, physical), axis=1, keepdims=True)


def _shifted(space: Space, u: Array, points: Points, noise: Array) -> tuple[Points, Array]:
    """Each point, then with each physical variable a step up, then a step down; and those steps."""

    def one(u: Array, point: Points) -> tuple[Points, Array]:
        x, unravel = ravel_pytree(point[:2])
        jacobian = jax.jacfwd(lambda u: ravel_pytree(space.physical(u))[0])(u)
        spread, size = jnp.linalg.norm(jacobian, axis=1), jnp.where(x == 0, 1.0, jnp.abs(x))
        # A constant has no spread to scale its step, and an input near its bound has too little.
        least = jnp.finfo(x.dtype).eps ** 0.6 * size
        own = jnp.minimum(first_step(noise), FIRST_SHARE) * size
        steps = jnp.where(spread > 0, jnp.maximum(first_step(noise) * spread, least), own)
        # A constant's own scale is unknown, so it gets a second, finer step.
        steps, finer = jnp.diag(steps), 0.01 if x.dtype == jnp.float64 else 0.02
        steps = jnp.concatenate([steps, finer * steps[places_of_constants(space)]])
        rows = jnp.concatenate([x[None], x + steps, x - steps])
        shifted = jax.vmap(lambda row: Points._make((*unravel(row), *point[2:])))(rows)
        return shifted, (rows - x).sum(axis=1)

    shifted, steps = jax.vmap(one)(u, points)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), shifted), steps


def _differenced(
    space: Space, u: Array, points: Points, values: Array, steps: Array, noise: Array
) -> tuple[Array, Physical]:
    values, size, places = values.reshape(steps.shape), _size(space), places_of_constants(space)
    rises, steps = (a[:, 1:].reshape(len(u), 2, -1) for a in (values - values[:, :1], steps))
    slopes, fine = (rises / steps)[..., :size].mean(axis=1), (rises / steps)[..., size:]
    physical = placed(points[:2], np.arange(size), slopes)
    # The finer step serves where its two sides agree, which rounded output prevents, and where they
    # do not do so by the chance of noise.
    resolved = jnp.abs(fine[:, 0] - fine[:, 1]) < 0.05 * jnp.abs(fine.sum(axis=1))
    resolved &= ~(USABLE * jnp.abs(rises[:, 0, size:]) < noise_in_units(space, u, physical, noise))
    best = jnp.where(resolved, fine.mean(axis=1), slopes[:, places])
    return values[:, 0], placed(physical, places, best)


def _size(space: Space) -> int:
    """The length of a flattened physical point."""
    return sum(group._size for group in (space.inputs, space.latent) if group is not None)


def places_of_constants(space: Space, moving: Space | None = None) -> Int[np.ndarray, " constants"]:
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
