"""Numerics shared by the families with a tail probability of the form exp(-exp(t))."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from jaxrel.distributions.special import log1mexp, log_ndtr

_POWERS = np.arange(2, 30)


def _log_gamma_terms() -> np.ndarray:
    return scipy.special.zeta(_POWERS) * (-1.0) ** _POWERS / _POWERS


def log_hazard(u: Array) -> Array:
    """log(-log Phi(u)), which stays finite after Phi(u) has rounded to one."""
    far = u > 9
    value = log_ndtr(jnp.where(far, -u, u))
    return jnp.where(far, value, jnp.log(-jnp.where(far, -1.0, value)))


def log_tail(t: Array) -> Array:
    """-exp(t), with a finite derivative where that overflows."""
    over = t > np.log(jnp.finfo(t.dtype).max) - 1
    return jnp.where(over, -jnp.inf, -jnp.exp(jnp.where(over, 0.0, t)))


def log_complement(t: Array) -> Array:
    """log(1 - exp(-exp(t)))."""
    return jnp.where(t < -40, t, log1mexp(log_tail(jnp.where(t < -40, 0.0, t))))


def log_density(t: Array) -> Array:
    """t - exp(t), the log density of t."""
    return jnp.where(t == jnp.inf, -jnp.inf, t + log_tail(t))


def _quotient(x: Array, terms: Sequence[float], direct: Callable[[Array], Array]) -> Array:
    """A function with a removable singularity at zero, by its power series near there."""
    near = jnp.abs(x) < 0.125
    small = jnp.where(near, x, 0.0)
    series = jnp.zeros_like(x)
    for term in reversed(terms):
        series = series * small + term
    return jnp.where(near, series, direct(jnp.where(near, 1.0, x)))


@jax.jit
def expm1_ratio(x: Array) -> Array:
    """(exp(x) - 1) / x."""
    return _quotient(x, [1 / math.factorial(k) for k in range(1, 12)], lambda v: jnp.expm1(v) / v)


@jax.jit
def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x."""
    return _quotient(x, [(-1) ** k / (k + 1) for k in range(18)], lambda v: jnp.log1p(v) / v)


@jax.jit
def log_mean_ratio(a: Array) -> Array:
    """log E[W^a] / a, for a unit exponential W."""
    terms = [-np.euler_gamma, *_log_gamma_terms()[:18].tolist()]
    return _quotient(a, terms, lambda v: jax.lax.lgamma(1 + v) / v)


@jax.jit
def log_spread_ratio(a: Array) -> Array:
    """log(E[W^2a] / E[W^a]^2) / a^2, for a unit exponential W."""
    terms = (_log_gamma_terms() * (2.0**_POWERS - 2)).tolist()
    return _quotient(
        a, terms, lambda v: (jax.lax.lgamma(1 + 2 * v) - 2 * jax.lax.lgamma(1 + v)) / v**2
    )
