"""The standard normal distribution in logs, accurate in both tails and both precisions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
LOG_HALF = math.log(0.5)


def log_normal_density(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """log phi(u)."""
    return -0.5 * u * u - LOG_SQRT_2PI


def log1mexp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(1 - exp(x)) for x <= 0, without cancellation at either end (Maechler, 2012)."""
    near, zero = x > LOG_HALF, x == 0
    close = jnp.log(-jnp.expm1(jnp.where(near & ~zero, x, -1.0)))
    distant = jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x)))
    return jnp.where(zero, -jnp.inf, jnp.where(near, close, distant))


def _log_ndtr_and_slope(u: Array) -> tuple[Array, Array]:
    # Switch to the asymptotic series well before erfc underflows.
    edge, terms = (-20.0, 9) if u.dtype == jnp.float64 else (-10.0, 5)
    far = u < edge
    v, w = jnp.where(far, u, edge), jnp.where(far, edge, u)
    series = 1.0
    for k in range(terms, 0, -1):
        series = 1 - (2 * k - 1) / (v * v) * series
    tail = 0.5 * jax.lax.erfc(jnp.where(w > 0, w, -w) * math.sqrt(0.5))
    body = jnp.where(w > 0, jnp.log1p(-tail), jnp.log(tail))
    body_slope = jnp.exp(log_normal_density(w)) / jnp.where(w > 0, 1 - tail, tail)
    far_slope = -v / series
    value = jnp.where(far, log_normal_density(v) - jnp.log(far_slope), body)
    return value, jnp.where(far, far_slope, body_slope)


@jax.custom_jvp
def _log_ndtr(u: Array) -> Array:
    return _log_ndtr_and_slope(u)[0]


@_log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (u,), (du,) = primals, tangents
    end = jnp.isinf(u)
    value, slope = _log_ndtr_and_slope(jnp.where(end, 0.0, u))
    return jnp.where(end, jnp.where(u > 0, 0.0, u), value), jnp.where(end, 0.0, slope) * du


@jax.custom_jvp
def _ndtri_exp(log_p: Array) -> Array:
    lower = log_p < LOG_HALF
    log_tail = jnp.where(lower, log_p, jnp.log(-jnp.expm1(log_p)))
    # Abramowitz and Stegun (1964), 26.2.23, is within 4.5e-4; each Halley step cubes that.
    t = math.sqrt(2) * jnp.sqrt(-log_tail)
    s = jnp.minimum(t, 1e9)
    u = (2.515517 + s * (0.802853 + s * 0.010328)) / (
        1 + s * (1.432788 + s * (0.189269 + s * 0.001308))
    ) - t
    for _ in range(2 if u.dtype == jnp.float64 else 1):
        value, slope = _log_ndtr_and_slope(u)
        step = (value - log_tail) / slope
        u = u - step / (1 + 0.5 * step * jnp.where(u > -100, u + slope, 0.0))
    u = jnp.where(log_tail == -jnp.inf, -jnp.inf, u)
    return jnp.where(lower, u, -u)


@_ndtri_exp.defjvp
def _ndtri_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    u = _ndtri_exp(primals[0])
    end = jnp.isinf(u)
    slope = _log_ndtr_and_slope(jnp.where(end, 0.0, u))[1]
    return u, jnp.where(end, 0.0, 1 / slope) * tangents[0]


# Compiled once for each shape, so that eager calls do not dispatch operation by operation.
_compiled_log_ndtr = jax.jit(_log_ndtr)
_compiled_ndtri_exp = jax.jit(_ndtri_exp)


def log_ndtr(u: Any) -> Float[Array, "..."]:
    """log Phi(u), to full relative accuracy for either sign of `u`."""
    return _compiled_log_ndtr(as_float(u))


def ndtri_exp(log_p: Any) -> Float[Array, "..."]:
    """The inverse of `log_ndtr`: the u at which log Phi(u) = `log_p`."""
    return _compiled_ndtri_exp(as_float(log_p))


def normal_score(log_cdf: Array, log_sf: Array) -> Float[Array, "..."]:
    """The standard normal point with these tail probabilities, found from the smaller one."""
    lower = log_cdf < log_sf
    return jnp.where(lower, 1.0, -1.0) * ndtri_exp(jnp.where(lower, log_cdf, log_sf))
