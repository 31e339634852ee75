"""Environmental contours: the combinations of conditions that have one return period."""

import functools
import math
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import as_float, count, real, require, show
from jaxrel._compile import filter_jit
from jaxrel.distributions import Constant, Gamma, Inputs
from jaxrel.distributions.copulas.base import component_labels
from jaxrel.distributions.special import ndtri_exp
from jaxrel.problems.arguments import as_key
from jaxrel.problems.posterior import AbstractPosterior

Method = Literal["iform", "isorm", "direct"]

# By the dimension: the points of a contour, and the planes that bound one by direct sampling.
_POINTS, _PLANES = {2: 360, 3: 2000}, {2: 360, 3: 1000}
_SAMPLES, _HALVINGS = 2**16, 18


def contour(
    inputs: Inputs,
    probability: Any,
    method: Method = "iform",
    *,
    n: int | None = None,
    key: PRNGKeyArray | None = None,
) -> dict[str, Float[Array, "n ..."]]:
    """The environmental contour of two or three inputs, for design conditions.

    The largest response on the contour stands for the response of that return period.

    Args:
        inputs: The joint distribution of one state, such as a sea state.
        probability: That of exceedance in one state, such as 3 / (24 * 365.25 * 50) for states of 3
            hours and a return period of 50 years.
        method: "iform", the inverse first-order method, gives that probability to each half-space
            beyond the contour in standard normal space (Winterstein et al., 1993). "isorm", the
            inverse second-order method, gives it to all that lies outside, and is larger (Chai and
            Leira, 2018). "direct" gives it to each half-space of the inputs themselves, and is
            convex (Huseby et al., 2013).
        n: The number of points: 360 in two dimensions, in order, and 2,000 in three.
        key: For "direct", another JAX random key turns its quasi-random points, which shows their
            error.

    Returns:
        The points, as a dict from each input to an array.

    Example:
        >>> Hs, Tp = rel.LogNormal(mean=2.0, cov=0.5), rel.LogNormal(mean=8.0, cov=0.2)
        >>> p = 3 / (24 * 365.25 * 50)
        >>> points = rel.contour(rel.Inputs({"Hs": Hs, "Tp": Tp}), p)
        >>> print(f"{points['Hs'].max():.1f} {Hs.isf(p):.1f}")  # both are the 50-year wave height
        14.0 14.0
    """
    if isinstance(inputs, AbstractPosterior):
        raise TypeError(
            "A contour needs the inputs' distributions far into their tails, and a posterior is "
            "known only by its weight or its samples. Use estimate_return_level or estimate."
        )
    if not isinstance(inputs, Inputs):
        raise TypeError(f"inputs must be an Inputs, such as problem.inputs, got {inputs!r}.")
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {get_args(Method)}, got {method!r}.")
    if inputs._discrete:
        raise ValueError(f"A contour cannot serve the discrete inputs {inputs._discrete}.")
    names = [name for name, _ in component_labels(inputs._normal_shapes)]
    free = tuple(i for i, name in enumerate(names) if not isinstance(inputs[name], Constant))
    if len(free) not in _POINTS or inputs.dim != inputs._size:
        raise ValueError(
            f"A contour is of two or three inputs that vary, and of no field, but these have "
            f"{len(free)} variables."
        )
    p = real("probability", probability)
    message = f"probability must be one number above 0 and below 0.5, such as 1e-5, got {show(p)}."
    p = require(p.ndim == 0 and (p > 0) & (p < 0.5), p, message)
    directions = even_directions(len(free), _POINTS[len(free)] if n is None else count("n", n, 3))
    if method == "direct":
        return _direct(inputs, free, p, directions, None if key is None else as_key(key))
    squares = Gamma(mean=float(len(free)), std=math.sqrt(2 * len(free)))
    radius = -ndtri_exp(jnp.log(p)) if method == "iform" else jnp.sqrt(squares.isf(p))
    return _physical(inputs, free, radius * directions)


def even_directions(dim: int, n: int) -> Float[Array, "n dim"]:
    """Even on a circle, or a Fibonacci spiral from pole to pole. The first is the first axis."""
    if dim == 2:
        angles = 2 * np.pi * np.arange(n) / n
        return as_float(np.stack([np.cos(angles), np.sin(angles)], axis=1))
    heights, angles = np.linspace(1, -1, n), np.pi * (3 - np.sqrt(5)) * np.arange(n)
    ring = np.sqrt(1 - heights**2)
    return as_float(np.stack([heights, ring * np.cos(angles), ring * np.sin(angles)], axis=1))


def _physical(inputs: Inputs, free: tuple[int, ...], u: Array) -> dict[str, Array]:
    return inputs.from_normal(jnp.zeros((len(u), inputs.dim)).at[:, np.array(free)].set(u))


@functools.cache
def _normal_points(dim: int) -> np.ndarray:
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(dim, seed=0).random(_SAMPLES))


@filter_jit
def _direct(
    inputs: Inputs, free: tuple[int, ...], p: Array, directions: Array, key: PRNGKeyArray | None
) -> dict[str, Array]:
    """The half-spaces' quantiles by importance sampling, and where rays first meet their planes."""
    dim, beta = len(free), -ndtri_exp(jnp.log(p))
    u, width = as_float(_normal_points(dim)), jax.lax.stop_gradient(jnp.sqrt(1 + beta**2 / dim))
    u = u if key is None else jnp.matmul(u, jax.random.orthogonal(key, dim), precision="highest")
    weights = jnp.exp(jnp.sum(u**2, axis=1) * (1 - width**2) / 2) * width**dim / len(u)
    # Beyond this radius lies too little to count, and an input may overflow.
    u = u * jnp.minimum(width, (beta + 3) / jnp.linalg.norm(u, axis=1, keepdims=True))

    def matrix(u: Array) -> Array:
        table = _physical(inputs, free, u)
        return jnp.hstack([table[name].reshape(len(u), -1) for name in inputs])

    # Half-spaces are the same in any units. In these the contour is about round.
    middle, index = matrix(jnp.zeros((1, dim)))[0], np.array(free)
    rough = jax.lax.stop_gradient(matrix(beta * even_directions(dim, 64))[:, index])
    centre = jax.lax.stop_gradient(
        middle[index] + jnp.minimum(beta / 6, 0.5) * (rough.mean(0) - middle[index])
    )
    axes = jnp.linalg.cholesky(jnp.corrcoef(rough.T)) * rough.std(axis=0)[:, None]
    x = jax.scipy.linalg.solve_triangular(axes, (matrix(u)[:, index] - centre).T, lower=True)

    def quantile(normal: Array) -> Array:
        moving = jnp.sum(normal[:, None] * x, axis=0)
        along, target = jax.lax.stop_gradient((moving, p))

        def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            level, step = state
            return level + step * jnp.sign(jnp.sum(weights * (along > level)) - target), step / 2

        level = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(()), jnp.asarray(8.0, float)))[0]
        # The quantile moves as the points near its plane do, and with the probability.
        band = 0.02 * jnp.abs(level) + 1e-3
        near = weights * jnp.maximum(1 - jnp.abs(along - level) / band, 0)
        change = (jnp.sum(near * (moving - along)) - band * (p - target)) / (near.sum() + 1e-30)
        return level + change

    normals = even_directions(dim, _PLANES[dim])
    levels = jax.lax.map(jax.checkpoint(quantile), normals)
    cosines = jnp.matmul(directions, normals.T, precision="highest")
    radii = jnp.where(cosines > 1e-3, levels / jnp.maximum(cosines, 1e-3), jnp.inf).min(axis=1)
    points = centre + jnp.matmul(radii[:, None] * directions, axes.T, precision="highest")
    whole, table, start = jnp.tile(middle, (len(points), 1)).at[:, index].set(points), {}, 0
    for name, shape in inputs.shapes.items():
        stop = start + math.prod(shape)
        table[name], start = whole[:, start:stop].reshape(-1, *shape), stop
    return table
