"""One search for a design point: the point of G = 0 nearest to the origin.

It is sequential quadratic programming with BFGS updates. Its first step is that of Hasofer, Lind,
Rackwitz and Fiessler, and a merit function guards every step (Zhang and Der Kiureghian, 1995).
G enters only over the size of its gradient, so its units do not matter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.derivatives.gradients import value_and_gradient
from jaxrel.estimators.derivatives.noise import first_step
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.kernel import taken

# More noise than this, as a distance, could move Pf by a fifth.
MOST_NOISE = 0.04
# A search that steps this near to a known design point, as a share of its distance, is going there.
# Two planes at that angle hold a sixth more than one, at a reliability index of 3.
_ARRIVING = 0.15
# The updates that are kept of the inverse Hessian. After so many, it starts anew.
_UPDATES = 16


class Point(NamedTuple):
    """Where a search stands, and the plane that touches G there.

    Attributes:
        alpha: The unit vector along which G falls fastest.
        slope: How fast it falls.
        gap: G over `slope`, which is the distance left to G = 0.
        noise: How far noise in G can move that.
    """

    u: Float[Array, "*batch dim"]
    alpha: Float[Array, "*batch dim"]
    slope: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    noise: Float[Array, "*batch"]

    @property
    def beta(self) -> Float[Array, "*batch"]:
        """The signed distance from the origin to the plane."""
        return jnp.sum(self.alpha * self.u, axis=-1) + self.gap

    def within(self, gap: float, angle: float) -> Bool[Array, "*batch"]:
        """Whether the point is this near to G = 0, and its normal this near to the origin."""
        size = jnp.maximum(jnp.linalg.norm(self.u, axis=-1), 1.0)
        across = self.u - (self.beta - self.gap)[..., None] * self.alpha
        angle = angle + 2 * self.u.shape[-1] ** 0.5 * self.noise / first_step(self.noise)
        near = jnp.abs(self.gap) <= gap * size + 2 * self.noise
        return near & (jnp.linalg.norm(across, axis=-1) <= angle * size) & (self.noise < MOST_NOISE)

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether beta is right to about 2e-4 of itself, which rounding in `g` should allow."""
        return self.within(1e-3, 2e-2)


class _Inverse(NamedTuple):
    """The matrix `I - moves.T @ changes - changes.T @ moves`, in memory linear in the inputs.

    With few inputs it is smaller as one matrix. That is then in `changes`, and there are no moves.
    """

    moves: Float[Array, "updates dim"] | None
    changes: Float[Array, "rows dim"]
    used: Int[Array, ""]

    @staticmethod
    def identity(dim: int) -> "_Inverse":
        if dim <= 2 * _UPDATES:
            return _Inverse(None, jnp.eye(dim), jnp.int32(0))
        return _Inverse(jnp.zeros((_UPDATES, dim)), jnp.zeros((_UPDATES, dim)), jnp.int32(0))

    def times(self, v: Float[Array, " dim"]) -> Float[Array, " dim"]:
        if self.moves is None:
            return jnp.sum(self.changes * v, axis=1)
        along, across = (jnp.sum(a * v, axis=1, keepdims=True) for a in (self.moves, self.changes))
        return v - jnp.sum(across * self.moves + along * self.changes, axis=0)

    def updated(self, move: Float[Array, " dim"], turn: Float[Array, " dim"]) -> "_Inverse":
        """By the BFGS formula, so that it takes `turn` to `move`."""
        product, image = move @ turn, self.times(turn)
        change = (image - move * (1 + turn @ image / product) / 2) / product
        moves, changes, used = self
        if moves is None:
            changes -= jnp.outer(move, change) + jnp.outer(change, move)
            return _Inverse(None, changes, used + 1)
        return _Inverse(moves.at[used].set(move), changes.at[used].set(change), used + 1)


class _State(NamedTuple):
    point: Point
    inverse: _Inverse
    direction: Float[Array, " dim"]
    multiplier: Float[Array, ""]
    length: Float[Array, ""]
    bend: Float[Array, ""]
    steps: Int[Array, ""]
    first_value: Float[Array, ""]
    central: Bool[Array, ""]

    @property
    def move(self) -> Float[Array, " dim"]:
        return self.length * self.direction + self.length**2 * self.bend * self.point.alpha


def search(
    driver: Driver,
    start: Float[Array, "1 dim"],
    noise: Array,
    max_steps: int,
    known: Float[Array, "k dim"] | None,
) -> tuple[Point, Array, Array]:
    """The point at which the search ends, G at its start, and its number of steps.

    A search that heads for one of the `known` points is dropped, and its gap is then infinite.
    """
    slope, limit_state = value_and_gradient(driver, noise), driver.limit_state
    exact = limit_state.gradient and start.dtype == np.float64
    # A last step towards G = 0 would cost a black box many runs, and beta allows for the gap.
    within = (1e-7, 1e-5) if exact else (1e-4 if limit_state.opaque else 1e-5, 1e-3)
    limits = filled(3) + np.array([*within, max_steps], "f")

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        return _advance(carry[0], *slope(carry[1], carry[0].central), limits, known)

    state = driver.loop(lambda carry: carry[2], step, (_at_rest(start, noise), start, np.True_))[0]
    return state.point, state.first_value, state.steps


@jit
def _at_rest(start: Float[Array, "1 dim"], noise: Array) -> _State:
    (u,), zero = start, jnp.zeros(())
    return _State(
        Point(u, 0 * u, zero, zero, noise),
        _Inverse.identity(len(u)),
        0 * u,
        zero,
        zero,
        zero,
        jnp.int32(0),
        zero,
        jnp.asarray(False),
    )


@jit
def _advance(
    state: _State, values: Array, gradients: Array, limits: Array, known: Array | None
) -> tuple[_State, Array, Array]:
    """The state after a trial point, the next such point, and whether it is wanted."""
    old, first = state.point, state.steps == 0
    move, value, gradient = state.move, values[0], gradients[0]
    largest = jnp.abs(gradient).max()
    slope = largest * jnp.linalg.norm(gradient / largest)
    new = Point(old.u + move, -gradient / slope, slope, value / slope, old.noise)

    penalty = 2 * jnp.maximum(jnp.abs(state.multiplier), jnp.linalg.norm(old.u)) + 0.1
    change = move @ (old.u + move / 2) + penalty * (jnp.abs(value / old.slope) - jnp.abs(old.gap))
    promised = state.length * (state.direction @ old.u - penalty * jnp.abs(old.gap))
    accept = first | (
        (change <= 1e-4 * promised + 2 * penalty * old.noise)
        & jnp.isfinite(new.gap)
        & jnp.isfinite(slope)
    )

    # The change in the Lagrangian's gradient. Far from G = 0 it is no guide to curvature.
    turn = move + state.multiplier * (gradient / old.slope + old.alpha)
    product = move @ turn
    informative = (product > 0.02 * move @ move) & (turn @ turn < 1e3 * move @ move)
    updated = state.inverse.updated(move, turn)
    inverse = taken(informative & (jnp.abs(old.gap) < 1), updated, state.inverse)
    anew = first | (state.length < 0.01) | (inverse.used > _UPDATES)
    inverse = taken(anew, _Inverse.identity(len(move)), inverse)

    toward = inverse.times(new.alpha)
    multiplier = (new.gap + toward @ new.u) / (toward @ new.alpha)
    direction = multiplier * toward - inverse.times(new.u)
    reach = jnp.maximum(jnp.linalg.norm(new.u), 4.0)
    length = jnp.minimum(reach / jnp.linalg.norm(direction), 1.0)
    moved = _State(new, inverse, direction, multiplier, length, 0 * length, *state[6:])
    # A step along a curved surface leaves it, so the first remedy is to bend the step back.
    miss = value / old.slope - (1 - state.length) * old.gap
    bends = (state.bend == 0) & (miss != 0) & (jnp.abs(miss) < jnp.linalg.norm(move))
    shorter = state._replace(
        length=jnp.where(bends, 1.0, 0.4) * state.length,
        bend=jnp.where(bends, miss / state.length**2, state.bend),
    )
    state = taken(accept, moved, shorter)
    first_value = jnp.where(first, value, state.first_value)
    # Forward differences serve until a step is so short that their error could turn it.
    short = 2 * first_step(old.noise) * jnp.maximum(jnp.linalg.norm(state.point.u), 1.0)
    central = state.central | (jnp.linalg.norm(state.move) < short)
    state = state._replace(steps=state.steps + 1, first_value=first_value, central=central)
    moving = state.length * jnp.linalg.norm(state.direction) > limits[0] / 10
    more = moving & ~state.point.within(*limits[:2]) & (state.steps < limits[2])
    following = state.point.u + state.move
    if known is not None:
        apart, far = (jnp.linalg.norm(a, axis=1) for a in (known - following, known))
        dropped = accept & (apart < _ARRIVING * far).any()
        point = state.point._replace(gap=jnp.where(dropped, jnp.inf, state.point.gap))
        state, more = state._replace(point=point), more & ~dropped
    return state, following[None], more
