"""Whether a limit state has steps, as a table or a rounded number gives it, and what follows.

A `where` or a table may well join its pieces without a jump. So a program that may jump is tested
along lines, and only if it does jump do its derivatives change, as `switches.py` describes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import concrete, filled
from jaxrel._compile import bound, jit
from jaxrel.distributions.score import has_steps
from jaxrel.estimators.aliases import Flag, Mask, Seeds
from jaxrel.estimators.derivatives import noise
from jaxrel.estimators.derivatives.gradients import (
    MOST_DIFFERENCED,
    Moving,
    Slopes,
    gradient_of,
    may_be_rough,
    slopes_of,
)
from jaxrel.estimators.drivers import Driver
from jaxrel.problems.standard import Points, Space, StandardLimitState
from jaxrel.problems.switches import (
    Smoothed,
    Smoothing,
    arguments_at,
    count_followed,
    may_jump,
    may_jump_in_inputs,
)
from jaxrel.problems.tracing import Traced

_T = TypeVar("_T")

# The share of G's change over a short piece of a line that its slopes must fail to explain. The
# piece is long enough that single precision cannot round so much away.
_UNEXPLAINED, _HALVINGS = 0.02, 8
# In standard deviations. A step counts at the points this near to it, which biases its part by
# about a sixth of the square of that.
WIDTH = 0.2
# The boundary may lie in a step that runs alongside it, or miss that. Such a step is smoothed only
# up to this share of the size of one that crosses it.
_ALONGSIDE = 0.06
# Between these distances from its start, on both sides, a finely stepped G has a step.
_NEAR, _FAR = 0.03, 0.33
# No less noise is taken for that of steps, however fine they are.
_LEAST_NOISE = 3e-6


class _End(NamedTuple):
    """A position on each line, with G and its slope along the line."""

    t: Float[Array, " lines"]
    values: Float[Array, " lines"]
    slopes: Float[Array, " lines"]


def may_step(limit_state: StandardLimitState) -> bool:
    """A black box's steps are no concern here, since its gradients come from differences."""
    followed = limit_state.gradient is not None and not limit_state.opaque
    return followed and may_jump(limit_state.g.function)


def found_near(
    driver: Driver, u: Float[Array, "n dim"], seeds: Seeds, normals: Float[Array, "n dim"]
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether G jumps within about a standard deviation of these points, and its usual slope."""
    return _summary(*_tested(driver, u, seeds, normals))


def noise_at(driver: Driver, u: Float[Array, "1 dim"]) -> Float[Array, ""]:
    """For a search, to which fine steps are noise. Where it is not zero, differences serve."""
    limit_state = driver.limit_state
    if limit_state.gradient is None or limit_state.opaque or not may_be_rough(limit_state):
        return noise.measured(driver, u)
    pattern = filled(u.shape, 1) * noise.oblique(driver.dim).astype(u.dtype)

    def steps(sign: float) -> Flag:
        middle = u + sign * (_FAR + _NEAR) / 2 * pattern
        return _summary(*_tested(driver, middle, None, (_FAR - _NEAR) / 2 * pattern))[0]

    def measured() -> Array:
        least = _LEAST_NOISE if driver.dim <= MOST_DIFFERENCED else np.inf
        return jnp.maximum(noise.by_values(driver, u, None), least)

    fine = driver.cond(steps(1.0), lambda: steps(-1.0), lambda: np.False_)
    return driver.cond(fine, measured, lambda: filled(()))


def are_fine_in_inputs(driver: Driver, u: Float[Array, "1 dim"]) -> Flag:
    """Whether a conditional input may have fine steps here, which no gradient includes."""
    limit_state = driver.limit_state
    if limit_state.opaque or limit_state.keyed or not may_jump_in_inputs(limit_state.space):
        return np.False_
    return noise_at(driver, u) > 0


def smoothing(
    driver: Driver, u: Float[Array, "n dim"], seeds: Seeds, on: Flag, largest: Array, width: float
) -> Smoothing | None:
    """For derivatives near these points. It is None if it is known to be off."""
    if (known := concrete(on)) is not None and not known:
        return None
    limit_state, everyone = driver.limit_state, np.ones(len(u), bool)
    normals = driver.draw(len(u)).u * (width * _continuous(limit_state.space))
    ends = [driver.located(u + sign * normals, seeds, everyone, everyone) for sign in (1, -1)]
    driver.charge(2 * len(u) * on)
    sizes = bound(_sizes, limit_state.g.function)(*ends, largest)
    return Smoothing(jnp.asarray(on), *sizes, jnp.full((), jnp.nan))


def smoothed(g: _T, found: Smoothing | None) -> _T:
    """`g`, or the part of it that moves, with derivatives that include its steps."""
    return eqx.tree_at(lambda g: g.function, g, replace_fn=lambda f: Smoothed(f, found))


class Rates(NamedTuple):
    """How G changes at points of the boundary: in space, and in the parameters that move.

    Attributes:
        slopes: As `slopes_of`. A step that is too large for a slope is left out of them.
        gradient: As `Moving.gradient`, from the points, their seeds, mask, slopes and weights. It
            is NaN in a parameter that moves such a step.
        leap: The size up to which steps are in the slopes.
    """

    slopes: Callable[[Array, Seeds, Mask], Slopes]
    gradient: Callable[[Array, Seeds, Mask, Slopes, Array], list[Array]]
    leap: Float[Array, ""]


def rates(driver: Driver, moving: Moving, size: Array, found: Smoothing | None) -> Rates:
    """`size` is that of the noise, for a G that has no gradient."""
    if found is None:

        def plain(u: Array, _: Seeds, __: Mask, slopes: Slopes, weights: Array) -> list[Array]:
            return moving.gradient(driver, u, slopes, weights)

        return Rates(slopes_of(driver, size, moving=moving.parameters[0]), plain, filled(()))
    limit_state = driver.limit_state
    finite, whole = (
        slopes_of(driver, size, gradient_of(limit_state, smoothed(limit_state.g, each)))
        for each in (found._replace(fill=jnp.zeros(())), found)
    )
    (space, g), (other_space, other_g) = moving
    stepped = Moving((space, smoothed(g, None)), (other_space, smoothed(other_g, found)))

    def gradient(u: Array, seeds: Seeds, mask: Mask, _: Slopes, weights: Array) -> list[Array]:
        driver.charge(4 * count_followed(limit_state.g.function) * found.on * mask.sum())
        return stepped.gradient(driver, u, whole(u, seeds, mask & found.on), weights)

    leap = found.largest.min() if found.largest.size else 0.0
    return Rates(finite, gradient, jnp.where(found.on, leap, 0.0))


def _tested(
    driver: Driver, u: Float[Array, "n dim"], seeds: Seeds, reach: Float[Array, "n dim"]
) -> tuple[Bool[Array, " n"], Float[Array, " n"]]:
    """Whether G jumps between `u - reach` and `u + reach`, and half of its change between them.

    Bisection follows the half whose change its slopes explain worse. Across a kink the mean slope
    lies between those at the ends, and across a step it does not.
    """
    slopes, everyone = slopes_of(driver, filled(())), np.ones(len(u), bool)
    reach = reach * _continuous(driver.limit_state.space)

    def at(t: Array) -> _End:
        return _end(t, reach, *slopes(_placed(u, reach, t), seeds, everyone)[1:3])

    def halve(state: tuple[_End, _End, Array]) -> tuple[tuple[_End, _End, Array], None]:
        return _halved(state[0], at(state[2]), state[1]), None

    first = at(filled(len(u), -1)), at(filled(len(u), 1))
    return _jumping(first, driver.repeat(halve, (*first, filled(len(u))), _HALVINGS)[0][:2])


def _continuous(space: Space) -> Float[np.ndarray, " dim"]:
    """Zero at the coordinates of the inputs that have steps of their own, and else one."""
    flags = [
        np.full(len(places), name not in group._discrete and not has_steps(group[name]))
        for group in (space.inputs, space.latent)
        if group is not None
        for name, places in group._coordinates.items()
    ]
    return filled(()) + np.concatenate(flags)


@jit
def _placed(u: Array, reach: Array, t: Array) -> Float[Array, "n dim"]:
    return u + t[:, None] * reach


@jit
def _end(t: Array, reach: Array, values: Array, gradients: Array) -> _End:
    return _End(t, values, jnp.sum(gradients * reach, axis=1))


@jit
def _halved(low: _End, middle: _End, high: _End) -> tuple[_End, _End, Array]:
    def residual(a: _End, b: _End) -> Array:
        return jnp.abs(b.values - a.values - (a.slopes + b.slopes) / 2 * (b.t - a.t))

    lower = residual(low, middle) > residual(middle, high)
    low, high = jax.tree.map(lambda a, b: jnp.where(lower, a, b), (low, middle), (middle, high))
    return low, high, (low.t + high.t) / 2


@jit
def _jumping(first: tuple[_End, _End], last: tuple[_End, _End]) -> tuple[Array, Array]:
    changes, (low, high) = jnp.abs(first[1].values - first[0].values) / 2, last
    mean = (high.values - low.values) / (high.t - low.t)
    excess = jnp.abs(mean - (low.slopes + high.slopes) / 2) - jnp.abs(high.slopes - low.slopes) / 2
    usual = jnp.maximum(_usual(changes), jnp.abs(low.slopes) + jnp.abs(high.slopes))
    return (excess > _UNEXPLAINED * usual) & jnp.isfinite(mean), changes


@jit
def _summary(jumps: Array, changes: Array) -> tuple[Array, Array]:
    return jumps.any(), _usual(changes)


def _usual(changes: Float[Array, " n"]) -> Float[Array, ""]:
    """The standard deviation of normal changes, from their mean size."""
    return np.sqrt(np.pi / 2).item() * jnp.mean(changes, where=jnp.isfinite(changes))


def _sizes(function: Traced, above: Points, below: Points, largest: Array) -> tuple[Array, Array]:
    """For each s, how far these pairs of points move it, and the largest step to smooth."""
    ends = (jax.vmap(lambda point: arguments_at(function, point))(side) for side in (above, below))
    halves = jnp.subtract(*ends) / 2
    halves = jnp.where(jnp.isfinite(halves).all(axis=1, keepdims=True), halves, jnp.nan)
    sizes = jnp.nan_to_num(jax.vmap(_usual, 1)(jnp.abs(halves)))
    units = jnp.nan_to_num(halves / sizes)
    units /= jnp.linalg.norm(units, axis=0)
    cosines = jnp.nan_to_num(jnp.sum(units[:, :1] * units[:, 1:], axis=0))
    return sizes[1:], largest * jnp.clip(2 * (1 - cosines**2), _ALONGSIDE, 1.0)
