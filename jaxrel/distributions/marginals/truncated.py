"""Any distribution, restricted to an interval."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float, common_shape, concrete, ordered, require
from jaxrel._signatures import by_name
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.foreign import as_distribution
from jaxrel.distributions.marginals.constant import Constant
from jaxrel.distributions.marginals.moments import moments
from jaxrel.distributions.special import log1mexp, log_ndtr, normal_score


class _Point(NamedTuple):
    x: Array
    log_cdf: Array
    log_sf: Array


@final
class Truncated(AbstractDistribution):
    """The distribution of `dist`, given that it lies between `low` and `high`.

    Use it to keep an input to the values that are physically possible. Either bound may be left
    out, and the interval may lie far in a tail. The parameters of `dist` describe it before
    truncation; `mean` and `std` here are those after it, by quadrature. For a `Normal` it is
    SciPy's `truncnorm`, but with the bounds in the variable's own units.

    Args:
        dist: A continuous distribution, which may be SciPy's or NumPyro's.
        low: The lower bound, or None for none.
        high: The upper bound, or None for none.

    Example:
        >>> cover = rel.Truncated(rel.Normal(mean=30.0, std=15.0), low=0.0)
        >>> print(f"{cover.cdf(10.0):.4f}")
        0.0701
    """

    dist: AbstractDistribution
    low: Float[Array, "..."] | None
    high: Float[Array, "..."] | None

    @by_name
    def __init__(self, dist: Any, *, low: Values | None = None, high: Values | None = None) -> None:
        dist = as_distribution(dist)
        if not isinstance(dist, AbstractDistribution) or isinstance(dist, Constant):
            raise TypeError(f"dist must be a distribution that varies, got {dist!r}.")
        if dist._discrete:
            raise TypeError(
                "dist must be continuous. List the values that are left as a Categorical."
            )
        if low is None and high is None:
            raise ValueError("Truncated needs low, high or both.")
        ends = ordered(-np.inf if low is None else low, np.inf if high is None else high)
        common_shape(dist=np.broadcast_to(0, dist.shape), low=ends[0], high=ends[1])
        self.dist = dist
        self.low = None if low is None else ends[0]
        self.high = None if high is None else ends[1]
        # Traced values are caught by `_ends` instead.
        if all(concrete(leaf) is not None for leaf in jax.tree.leaves((dist, ends))):
            message = f"{dist!r} has no probability between low and high."
            require(_has_mass(dist, *ends), 0.0, message)

    @property
    def shape(self) -> tuple[int, ...]:
        bounds = (end.shape for end in (self.low, self.high) if end is not None)
        return jnp.broadcast_shapes(self.dist.shape, *bounds)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return moments(self, self.dist)[0]

    @property
    def std(self) -> Float[Array, "*shape"]:
        return moments(self, self.dist)[1]

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        x = as_float(x)
        low, high, log_mass = _ends(self.dist, self.low, self.high)
        outside = (x < low.x) | (x > high.x)
        return jnp.where(outside, -jnp.inf, self.dist.log_prob(x)) - log_mass

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return _log_tails(self, as_float(x))[0]

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return _log_tails(self, as_float(x))[1]

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return _from_normal(self, as_float(u))

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return normal_score(*_log_tails(self, as_float(x)))


@jax.jit
def _point(dist: AbstractDistribution, x: Array) -> _Point:
    end = jnp.isinf(x)
    inner = jnp.where(end, 0.0, x)
    return _Point(
        x,
        jnp.where(end, jnp.where(x > 0, 0.0, -jnp.inf), dist.log_cdf(inner)),
        jnp.where(end, jnp.where(x > 0, -jnp.inf, 0.0), dist.log_sf(inner)),
    )


def _log_between(a: _Point, b: _Point) -> Array:
    """log P[a < X <= b], as a difference within whichever tail is smaller."""
    lower = a.log_cdf < b.log_sf
    big, small = jnp.where(lower, b.log_cdf, a.log_sf), jnp.where(lower, a.log_cdf, b.log_sf)
    empty = small >= big
    return jnp.where(empty, -jnp.inf, big + log1mexp(jnp.where(empty, -1.0, small - big)))


@jax.jit
def _has_mass(dist: AbstractDistribution, low: Array, high: Array) -> Array:
    return ~jnp.isnan(_ends(dist, low, high)[2])


def _ends(
    dist: AbstractDistribution, low: Array | None, high: Array | None
) -> tuple[_Point, _Point, Array]:
    """The bounds, and the log probability between them: NaN if there is none."""
    zero, never = as_float(0.0), as_float(-np.inf)
    a = _Point(never, never, zero) if low is None else _point(dist, low)
    b = _Point(-never, zero, never) if high is None else _point(dist, high)
    log_mass = _log_between(a, b)
    return a, b, jnp.where(log_mass > -jnp.inf, log_mass, jnp.nan)


def _is_sliver(log_mass: Array, end: _Point) -> Array:
    """Whether a mass beside a bound is too small to survive being added to the tail beyond it."""
    threshold = np.log(jnp.finfo(log_mass.dtype).eps).item() / 3
    return log_mass < jnp.minimum(end.log_cdf, end.log_sf) + threshold


def _nearer(upper: Array, low: _Point, high: _Point) -> _Point:
    return _Point(*(jnp.where(upper, b, a) for a, b in zip(low, high, strict=True)))


def _log_add(a: Array, b: Array) -> Array:
    empty = (a == -jnp.inf) & (b == -jnp.inf)
    return jnp.where(empty, -jnp.inf, jnp.logaddexp(jnp.where(empty, 0.0, a), b))


@jax.jit
def _log_tails(self: Truncated, x: Array) -> tuple[Array, Array]:
    low, high, log_mass = _ends(self.dist, self.low, self.high)
    point = _point(self.dist, x)
    below, above = _log_between(low, point), _log_between(point, high)
    upper = above < below
    part, end = jnp.where(upper, above, below), _nearer(upper, low, high)
    inside = (x > low.x) & (x < high.x)
    # Beside a bound, the midpoint rule is more accurate than a difference of probabilities.
    sliver = inside & _is_sliver(part, end)
    width = jnp.where(sliver, jnp.abs(x - end.x), 1.0)
    middle = jnp.where(sliver, 0.5 * (x + end.x), jnp.where(inside, x, 0.0))
    log_density = self.dist.log_prob(middle)
    sliver &= jnp.abs(log_density - self.dist.log_prob(x)) < 0.01
    near = jnp.where(sliver, jnp.log(width) + log_density, part) - log_mass
    far = log1mexp(near)
    return jnp.where(upper, far, near), jnp.where(upper, near, far)


@jax.jit
def _from_normal(self: Truncated, u: Array) -> Array:
    low, high, log_mass = _ends(self.dist, self.low, self.high)
    below, above = log_ndtr(u), log_ndtr(-u)
    log_cdf = _log_add(low.log_cdf, below + log_mass)
    log_sf = _log_add(high.log_sf, above + log_mass)
    x = self.dist.from_normal(normal_score(log_cdf, log_sf))
    # The midpoint rule again, inverted.
    part = jnp.where(u > 0, above, below) + log_mass
    end, inward = _nearer(u > 0, low, high), jnp.where(u > 0, -1.0, 1.0)
    sliver = _is_sliver(part, end)
    start = jnp.where(sliver, end.x, x)
    first = self.dist.log_prob(start)
    sliver &= jnp.isfinite(first)
    step = inward * jnp.exp(jnp.where(sliver, part - first, -jnp.inf))
    second = self.dist.log_prob(start + 0.5 * step)
    sliver &= jnp.abs(second - first) < 0.01
    x = jnp.where(sliver, start + step * jnp.exp(jnp.where(sliver, first - second, 0.0)), x)
    return jnp.where(x < low.x, low.x, jnp.where(x > high.x, high.x, x))
