"""Where a limit state changes sign along each of many lines."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_Carry = TypeVar("_Carry")
TOLERANCE = 1e-4
_MAX_STEPS = 40


class Bracket(NamedTuple):
    """A failed and a safe position on each line, with G there."""

    failed: Float[Array, "*lines"]
    safe: Float[Array, "*lines"]
    failed_value: Float[Array, "*lines"]
    safe_value: Float[Array, "*lines"]


def refine(
    evaluate: Callable[[Array, Array, _Carry], tuple[Array, _Carry]],
    bracket: Bracket,
    wanted: Bool[Array, "*lines"],
    carry: _Carry,
) -> tuple[Float[Array, "*lines"], _Carry]:
    """The roots in the `wanted` brackets. `evaluate(positions, mask, carry)` gives G and a carry.

    Secant steps that stay inside the bracket, and bisection where they stall, so
    jumps, plateaus and infinite values are found too.
    """

    def proposal(b: Bracket, points: Array, values: Array, stalled: Array) -> Array:
        secant = points[1] - values[1] * (points[1] - points[0]) / (values[1] - values[0])
        inside = ((secant - b.failed) * (secant - b.safe) <= 0) & jnp.isfinite(values).all(axis=0)
        return jnp.where(inside & ~stalled, secant, 0.5 * (b.failed + b.safe))

    def step(state: tuple) -> tuple:
        b, t, points, values, active, count, carry = state
        value, carry = evaluate(t, active, carry)
        fails = value <= 0
        b = Bracket(
            jnp.where(fails, t, b.failed),
            jnp.where(fails, b.safe, t),
            jnp.where(fails, value, b.failed_value),
            jnp.where(fails, b.safe_value, value),
        )
        # The two latest points, unless the older one is the worse of the first pair.
        older = (count == 0) & (jnp.abs(values[0]) < jnp.abs(values[1]))
        points = jnp.stack([jnp.where(older, points[0], points[1]), t])
        values = jnp.stack([jnp.where(older, values[0], values[1]), value])
        # G = 0 may hold on a whole stretch, whose end only bisection finds.
        falling = jnp.abs(value) < 0.5 * jnp.abs(values[0])
        probing = (value == 0) & falling
        following = proposal(b, points, values, ~falling)
        following = jnp.where(probing, t + TOLERANCE / 20 * jnp.sign(b.safe - t), following)
        # A huge value far away also makes a secant step short, so the last one must be near.
        near = falling & (jnp.abs(points[1] - points[0]) < 0.1) & ~probing
        done = (near & (jnp.abs(following - t) < TOLERANCE)) | (
            jnp.abs(b.safe - b.failed) < TOLERANCE
        )
        return b, jnp.where(active, following, t), points, values, active & ~done, count + 1, carry

    points = jnp.stack([bracket.failed, bracket.safe])
    values = jnp.stack([bracket.failed_value, bracket.safe_value])
    first = proposal(bracket, points, values, bracket.failed_value == 0)
    state = (bracket, first, points, values, wanted, jnp.int32(0), carry)
    state = jax.lax.while_loop(lambda s: s[4].any() & (s[5] < _MAX_STEPS), step, state)
    b, t = state[:2]
    # Where G stays at zero, its slope is on the safe side.
    level = (b.failed_value == 0) & (jnp.abs(b.safe - b.failed) < TOLERANCE)
    return jnp.where(level, b.safe, t), state[-1]
