"""Incomplete gamma and beta functions in logs, their inverses, and all their derivatives.

Both are written for a variable s that covers the real line and has a log-concave density with its
mode at zero: log(x / mean) for the gamma, logit(x) - logit(mean) for the beta. The continued
fractions are those of Legendre and of DiDonato and Morris (1992).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxrel._roots import solve
from jaxrel.distributions.special import (
    LOG_SQRT_2PI,
    log1mexp,
    log_ndtr,
    log_normal_density,
    normal_score,
)

_MAX_TERMS = 20_000


class Family(NamedTuple):
    """Functions of (s, *shapes); `start` is one of (u, *shapes)."""

    log_density: Callable[..., Array]
    in_lower_tail: Callable[..., Array]
    terms: Callable[..., tuple[Array, Array]]
    start: Callable[..., tuple[Array, Array, Array]]


@functools.partial(jax.jit, static_argnums=0)
def log_tails(family: Family, s: Array, *shapes: Array) -> tuple[Array, Array]:
    """The log probabilities below and above `s`."""
    s, *rest = jnp.broadcast_arrays(s, *shapes)
    end = jnp.isinf(s)
    inner = jnp.where(end, 0.0, s)
    lower = jnp.where(end, s < 0, family.in_lower_tail(inner, *shapes))
    near = family.log_density(inner, *shapes) - _log_fraction(family, inner, *rest)
    near = jnp.where(end, near - jnp.inf, near)
    far = log1mexp(near)
    return jnp.where(lower, near, far), jnp.where(lower, far, near)


def _lentz(family: Family, args: tuple[Array, ...], wrt: int | None) -> Array:
    """The log of the continued fraction, or its derivative with respect to one argument.

    The derivative has a convergence test of its own: at a whole-number shape the fraction ends
    after a few terms, but its derivative does not.
    """
    eps = jnp.finfo(args[0].dtype).eps
    direction = tuple(jnp.full_like(a, i == wrt) for i, a in enumerate(args))

    def push(f: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        return (f(*primals), None) if wrt is None else jax.jvp(f, primals, tangents)

    def begin(args: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        first = family.terms(0, *args)[1]
        return first, jnp.zeros_like(first), first

    def step(carry: tuple) -> tuple:
        m, state, tangent, total, active = carry

        def advance(state: tuple, args: tuple[Array, ...]) -> tuple[Array, Array, Array]:
            top, bottom = family.terms(m, *args)
            c, d = bottom + top / state[0], 1 / (bottom + top * state[1])
            return c, d, c * d

        state, tangent = push(advance, (state, args), (tangent, direction))
        moving = jnp.abs(state[2] - 1) > 2 * eps
        if wrt is None:
            updated = total * state[2]
        else:
            updated = total + tangent[2] / state[2]
            noise = jnp.abs(total) + jnp.abs(tangent[0] / state[0])
            moving |= jnp.abs(tangent[2]) > 8 * eps * noise
        return m + 1, state, tangent, jnp.where(active, updated, total), active & moving

    state, tangent = push(begin, (args,), (direction,))
    total = state[2] if wrt is None else tangent[2] / state[2]
    carry = (jnp.ones((), total.dtype), state, tangent, total, jnp.ones(total.shape, bool))
    *_, total, active = jax.lax.while_loop(lambda c: c[4].any() & (c[0] < _MAX_TERMS), step, carry)
    return jnp.where(active, jnp.nan, jnp.log(total) if wrt is None else total)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_fraction(family: Family, *args: Array) -> Array:
    return _lentz(family, args, None)


@functools.partial(_log_fraction.defjvp, symbolic_zeros=True)
def _log_fraction_jvp(family: Family, args: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _log_fraction(family, *args)
    change = jnp.zeros_like(value)
    for i, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero):
            change += _lentz(family, tuple(args), i) * tangent
    return value, change


@functools.partial(jax.jit, static_argnums=0)
def invert(family: Family, u: Array, *shapes: Array) -> Array:
    """The s whose normal score is `u`."""
    end = jnp.isinf(u)
    s = _invert(family, jnp.where(end, 0.0, u), *shapes)
    return s + jnp.where(end, u, 0.0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _invert(family: Family, u: Array, *shapes: Array) -> Array:
    sign = jnp.where(u > 0, -1.0, 1.0)
    target = log_ndtr(sign * u)
    tolerance = jnp.sqrt(jnp.finfo(u.dtype).eps) * jnp.maximum(1.0, -0.01 * target)
    guess, low, high = family.start(u, *shapes)

    def gap(s: Array) -> tuple[Array, Array]:
        value = jnp.where(u > 0, *log_tails(family, s, *shapes)[::-1])
        return sign * (value - target), jnp.exp(family.log_density(s, *shapes) - value)

    return solve(gap, low, high, guess, tolerance)


@functools.partial(_invert.defjvp, symbolic_zeros=True)
def _invert_jvp(family: Family, args: tuple, tangents: tuple) -> tuple[Array, Array]:
    u, *shapes = args
    s = _invert(family, *args)
    change = jnp.zeros_like(s)
    if not isinstance(tangents[0], SymbolicZero):
        change += tangents[0]
    if moving := [i for i, t in enumerate(tangents[1:]) if not isinstance(t, SymbolicZero)]:

        def score(*values: Array) -> Array:
            given = dict(zip(moving, values, strict=True))
            current = (given.get(i, shape) for i, shape in enumerate(shapes))
            return normal_score(*log_tails(family, s, *current))

        change -= jax.jvp(score, [shapes[i] for i in moving], [tangents[i + 1] for i in moving])[1]
    return s, jnp.exp(log_normal_density(u) - family.log_density(s, *shapes)) * change


def _log_peak(a: Array) -> Array:
    """log(a^a exp(-a) / Gamma(a)), by Stirling's series where its terms would cancel."""
    large, small = jnp.where(a > 10, a, 10.0), jnp.where(a > 10, 1.0, a)
    series = 0.0
    for term in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = term + series / large**2
    stirling = 0.5 * jnp.log(large) - LOG_SQRT_2PI - series / large
    return jnp.where(a > 10, stirling, small * jnp.log(small) - small - jax.lax.lgamma(small))


def _gamma_log_density(s: Array, a: Array) -> Array:
    return a * (s - jnp.expm1(s)) + _log_peak(a)


def _gamma_in_lower_tail(s: Array, a: Array) -> Array:
    return s < jnp.log1p(0.75 / a)


def _gamma_terms(m: Any, s: Array, a: Array) -> tuple[Array, Array]:
    x, excess = a * jnp.exp(s), a * jnp.expm1(s)
    lower = _gamma_in_lower_tail(s, a)
    share = jnp.where(lower, x, 0.0) / jnp.where(m == 0, 1.0, a + (2 * m - 1))
    bottom = m + m * share + (a + m) / (a + (2 * m + 1)) * (2 * m + 1 - excess)
    return (
        jnp.where(lower, (a + (m - 1)) * m * share**2, m * (a - m)),
        jnp.where(lower, bottom, excess + (2 * m + 1)),
    )


def _gamma_start(u: Array, a: Array) -> tuple[Array, Array, Array]:
    # Wilson and Hilferty (1931), between the leading power of the cdf and a Chernoff bound.
    guess = 3 * jnp.log1p(jnp.maximum(u / (3 * jnp.sqrt(a)) - 1 / (9 * a), -1.0))
    low = (log_ndtr(u) + jnp.log(a) - _log_peak(a)) / a - 1
    rate = -log_ndtr(-u) / a
    return guess, low, jnp.log1p(jnp.sqrt(2 * rate) + rate)


def _log_blend(s: Array, a: Array, b: Array) -> Array:
    """log((a exp(s) + b) / (a + b))."""
    near = jnp.abs(s) < 1
    close = jnp.log1p(a / (a + b) * jnp.expm1(jnp.where(near, s, 0.0)))
    return jnp.where(near, close, jnp.logaddexp(s - jnp.log1p(b / a), -jnp.log1p(a / b)))


def _beta_log_peak(a: Array, b: Array) -> Array:
    return _log_peak(a) + _log_peak(b) - _log_peak(a + b)


def _beta_log_density(s: Array, a: Array, b: Array) -> Array:
    return _beta_log_peak(a, b) - a * _log_blend(-s, b, a) - b * _log_blend(s, a, b)


def _beta_in_lower_tail(s: Array, a: Array, b: Array) -> Array:
    return s < jnp.log1p(1 / a) - jnp.log1p(1 / b)


def _beta_terms(m: Any, s: Array, a: Array, b: Array) -> tuple[Array, Array]:
    lower = _beta_in_lower_tail(s, a, b)
    s, a, b = jnp.where(lower, s, -s), jnp.where(lower, a, b), jnp.where(lower, b, a)
    grown = jnp.exp(s)
    x = a * grown / (a * grown + b)
    deficit = -a * b * jnp.expm1(s) / (a * grown + b)
    share = x / jnp.where(m == 0, 1.0, a + (2 * m - 1))
    return (
        (a + (m - 1)) * share * (a + b + (m - 1)) * share * m * (b - m),
        m + m * (b - m) * share + (a + m) / (a + (2 * m + 1)) * (deficit + 1 + m * (2 - x)),
    )


def _beta_start(u: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    # The density lies below both of its exponential asymptotes, which bounds the root.
    height = _beta_log_peak(a, b) + a * jnp.log1p(b / a) + b * jnp.log1p(a / b)
    low = (log_ndtr(u) + jnp.log(a) - height) / a - jnp.log(a / b)
    high = (height - log_ndtr(-u) - jnp.log(b)) / b - jnp.log(a / b)
    return u * jnp.sqrt(1 / a + 1 / b), low, high


GAMMA = Family(_gamma_log_density, _gamma_in_lower_tail, _gamma_terms, _gamma_start)
BETA = Family(_beta_log_density, _beta_in_lower_tail, _beta_terms, _beta_start)
