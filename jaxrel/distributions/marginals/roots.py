"""Where an increasing function meets a target, element by element."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Bisection needs one step a bit, and each may follow a Newton step that failed.
_MAX_STEPS = 200


def root(
    function: Callable[[Array], Array], target: Array, low: Array, high: Array
) -> Float[Array, "..."]:
    """The least x from `low` to `high` at which `function` reaches `target`, even by a jump.

    Newton's method, with bisection wherever that is slow. Derivatives are implicit.
    """
    target, low, high = jnp.broadcast_arrays(target, *jax.lax.stop_gradient((low, high)))
    eps = jnp.finfo(low.dtype).eps

    def solve(gap: Callable[[Array], Array], start: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            i, x, low, high, last, active = state
            error, slope = jax.jvp(gap, (x,), (jnp.ones_like(x),))
            low, high = jnp.where(error < 0, x, low), jnp.where(error < 0, high, x)
            newton, middle = x - error / slope, _between(low, high)
            trusted = (newton > low) & (newton < high) & (jnp.abs(error) < 0.5 * last)
            close = (jnp.abs(error) < 0.01 * jnp.sqrt(eps)) & (slope > 0)
            closed = (middle <= low) | (middle >= high) | jnp.isnan(error)
            moved = jnp.where(close, jnp.clip(newton, low, high), high)
            moved = jnp.where(close | closed, moved, jnp.where(trusted, newton, middle))
            last = jnp.where(trusted, jnp.abs(error), jnp.inf)
            return i + 1, jnp.where(active, moved, x), low, high, last, active & ~close & ~closed

        # The lower end may be the answer, so the bracket begins just before it.
        before = low - jnp.maximum(eps * jnp.abs(low), jnp.finfo(low.dtype).tiny)
        state = (jnp.int32(0), start, before, high, jnp.full_like(low, jnp.inf), low < high)
        x = jax.lax.while_loop(lambda s: s[5].any() & (s[0] < _MAX_STEPS), step, state)[1]
        return jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).tiny, 0.0, x)

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return jnp.where(slope > 0, change / jnp.where(slope > 0, slope, 1.0), 0.0)

    return jax.lax.custom_root(lambda x: function(x) - target, low / 2 + high / 2, solve, divide)


def _between(low: Array, high: Array) -> Array:
    """The number that has as many floats on either side, which suits ends of any size."""
    integer = jnp.int64 if low.dtype == jnp.float64 else jnp.int32

    def rank(x: Array) -> Array:
        return jnp.where(x < 0, -1, 1) * jax.lax.bitcast_convert_type(jnp.abs(x), integer)

    a, b = rank(low), rank(high)
    middle = ((a >> 1) + (b >> 1) + (a & b & 1)).astype(integer)
    return jnp.where(middle < 0, -1, 1) * jax.lax.bitcast_convert_type(jnp.abs(middle), low.dtype)
