"""The root finder: where an increasing function meets a target, element by element.

Roots of a limit state are apart, in `estimators/sampling/roots.py`, since they take no gradient of
`g` and each of their steps is a batch of counted calls.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Bisection needs one step a bit, and each may follow a Newton step that failed.
_MAX_STEPS = 200
# So many steps halve the length of the bracket. If those have not sufficed, its ends may be many
# powers of ten apart, so later steps halve the number of floats in it.
_BY_LENGTH = 16


def root(
    function: Callable[[Array], Array],
    target: Array,
    low: Array,
    high: Array,
    start: Array | None = None,
) -> Float[Array, "..."]:
    """The least x from `low` to `high` at which `function` reaches `target`, even by a jump.

    Derivatives are implicit. `function` must change by about one over the range that matters, as
    the log of a probability does.
    """
    start = low / 2 + high / 2 if start is None else start
    fixed, low, high, start = jnp.broadcast_arrays(
        *jax.lax.stop_gradient((target, low, high, start))
    )

    def search(gap: Callable[[Array], Array], start: Array) -> Array:
        def with_slope(x: Array) -> tuple[Array, Array]:
            return jax.jvp(gap, (x,), (jnp.ones_like(x),))

        return solve(with_slope, low, high, start, tolerance_at(fixed))

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return jnp.where(slope > 0, change / jnp.where(slope > 0, slope, 1.0), 0.0)

    return jax.lax.custom_root(lambda x: function(x) - target, start, search, divide)


def tolerance_at(target: Array) -> Array:
    """A gap that one more Newton step squares to nothing, or that rounding alone may leave."""
    eps = jnp.finfo(target.dtype).eps
    return 0.01 * eps**0.5 + 8 * eps * jnp.abs(target)


def solve(
    gap: Callable[[Array], tuple[Array, Array]],
    low: Array,
    high: Array,
    start: Array,
    tolerance: Array | float,
) -> Float[Array, "..."]:
    """The search behind `root`, for a caller that has a cheaper slope and its own derivative.

    Newton's method, with bisection wherever that is slow. `gap` gives a value that rises through
    zero, and its slope. The last step starts where that value is below `tolerance`.
    """
    least, most, start = jnp.broadcast_arrays(low, high, start)
    info = jnp.finfo(start.dtype)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        i, x, low, high, last, active = state
        error, slope = gap(x)
        low, high = jnp.where(error < 0, x, low), jnp.where(error < 0, high, x)
        newton, middle = jnp.clip(x - error / slope, least, most), _between(low, high)
        trusted = (newton > low) & (newton < high) & (jnp.abs(error) < 0.5 * last)
        close = jnp.abs(error) < tolerance + info.eps * jnp.abs(x) * slope
        close &= (slope > 0) & (slope < jnp.inf)
        closed = (middle <= low) | (middle >= high)
        middle = jnp.where((i < _BY_LENGTH) & jnp.isfinite(high - low), low / 2 + high / 2, middle)
        moved = jnp.where(closed, high, jnp.where(trusted, newton, middle))
        moved = jnp.where(close, jnp.clip(newton, low, high), moved)
        moved = jnp.where(jnp.isnan(error), jnp.nan, jnp.clip(moved, least, most))
        last = jnp.where(trusted, jnp.abs(error), jnp.inf)
        # The search also stops at an end beyond which the root lies.
        going = active & ~close & ~closed & ~jnp.isnan(error) & (low < most) & (high > least)
        return i + 1, jnp.where(active, moved, x), low, high, last, going

    # Either end may be the answer, so the bracket begins just outside them.
    before = least - jnp.maximum(info.eps * jnp.abs(least), info.tiny)
    after = most + jnp.maximum(info.eps * jnp.abs(most), info.tiny)
    x, last = jnp.clip(start, least, most), jnp.full_like(start, jnp.inf)
    state = (jnp.int32(0), x, before, after, last, least < most)
    x = jax.lax.while_loop(lambda s: s[5].any() & (s[0] < _MAX_STEPS), step, state)[1]
    return jnp.where(jnp.abs(x) < info.tiny, 0.0, x)


def _between(low: Array, high: Array) -> Array:
    """The number that has as many floats on either side, which suits ends of any size."""
    integer = jnp.int64 if low.dtype == jnp.float64 else jnp.int32

    def rank(x: Array) -> Array:
        return jnp.where(x < 0, -1, 1) * jax.lax.bitcast_convert_type(jnp.abs(x), integer)

    a, b = rank(low), rank(high)
    middle = ((a >> 1) + (b >> 1) + (a & b & 1)).astype(integer)
    return jnp.where(middle < 0, -1, 1) * jax.lax.bitcast_convert_type(jnp.abs(middle), low.dtype)
