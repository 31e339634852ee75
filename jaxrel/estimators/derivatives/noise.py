"""Measure the noise in a limit state, such as the rounding of a program's output.

It is the scatter about a polynomial along a short line (after Moré and Wild, 2011).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.aliases import Seeds
from jaxrel.estimators.drivers import Driver

# Uneven, since rounding errors at even steps can lie on a smooth curve.
_PLACES, _DEGREE = np.array([0.03, 0.061, 0.113, 0.148, 0.199, 0.241, 0.293, 0.33]), 4
_BASIS = np.linalg.qr(np.vander(_PLACES, _DEGREE + 1), mode="complete")[0][:, _DEGREE + 1 :]
# Less noise than this, in standard deviations of the inputs, does not change a step.
_NEGLIGIBLE = 3e-6


def measured(driver: Driver, u: Float[Array, "n dim"], seeds: Seeds = None) -> Float[Array, ""]:
    """The noise near the first point, as a distance. It is zero where autodiff gives gradients."""
    if driver.limit_state.gradient is not None:
        return filled(())
    return by_values(driver, u, seeds)


def by_values(driver: Driver, u: Float[Array, "n dim"], seeds: Seeds) -> Float[Array, ""]:
    """The same for any G."""

    def along(sign: float) -> tuple[Array, Array]:
        return _scatter(driver.evaluate(*_line(u, seeds, sign), tolerant=True).values)

    first, noticeable = along(1.0)
    # A kink looks like noise too, but hardly on both sides.
    return driver.cond(noticeable, lambda: _least(first, along(-1.0)[0]), lambda: first)


def across_the_boundary(
    driver: Driver, u: Float[Array, " dim"], seeds: Seeds, gradient: Float[Array, " dim"]
) -> Float[Array, ""]:
    """Noise that is known to be there, over the slope of G. Any other line shows a larger ratio."""
    return _pooled(driver.evaluate(*_both_ways(u, seeds, gradient), tolerant=True).values)


def oblique(dim: int) -> Float[np.ndarray, " dim"]:
    """A fixed direction that lies along no axis and no diagonal."""
    return np.sin(1 + 2.3 * np.arange(dim))


def first_step(noise: Array) -> Array:
    """For central differences, in standard deviations. The noise then spoils 0.3% of a slope."""
    return jnp.clip(300 * noise, 1e-3 if noise.dtype == jnp.float64 else 2e-2, 0.4)


def second_step(noise: Array) -> Array:
    """The same for second differences, in which the noise then gives a curvature of 0.01."""
    return jnp.clip(jnp.sqrt(250 * noise), 0.05, 0.8)


@jit
def _line(u: Array, seeds: Array | None, sign: float) -> tuple[Array, Array | None]:
    direction = oblique(u.shape[1])
    offsets = jnp.asarray(np.outer(_PLACES, direction / np.linalg.norm(direction)), float)
    return u[0] + sign * offsets, None if seeds is None else jnp.tile(seeds[0], (len(_PLACES), 1))


@jit
def _scatter(values: Array) -> tuple[Array, Array]:
    residuals = jnp.sum(jnp.asarray(_BASIS.T, float) * (values - values[0]), axis=1)
    slope = jnp.ptp(values) / np.ptp(_PLACES).item()
    noise = jnp.nan_to_num(jnp.sqrt(jnp.mean((residuals / slope) ** 2)), posinf=0.0)
    return jnp.where(noise > _NEGLIGIBLE, noise, 0.0), noise > _NEGLIGIBLE


@jit
def _both_ways(u: Array, seeds: Array | None, gradient: Array) -> tuple[Array, Array | None]:
    # Round distances would meet rounded digits at the same phase.
    places = jnp.asarray(np.outer([0.5**0.5, -(0.7**0.5), 1.3**0.5], _PLACES).reshape(-1, 1), float)
    points = u + places * gradient / jnp.linalg.norm(gradient)
    return points, None if seeds is None else jnp.tile(seeds, (len(places), 1))


@jit
def _pooled(values: Array) -> Array:
    return jnp.sqrt(jnp.mean(jax.vmap(_scatter)(values.reshape(-1, len(_PLACES)))[0] ** 2))


@jit
def _least(first: Array, second: Array) -> Array:
    """The lesser of two such estimates is too small by about a third."""
    return 1.5 * jnp.minimum(first, second)
