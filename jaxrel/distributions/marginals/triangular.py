"""The triangular distribution."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float, bounded, common_shape, finite, require, show
from jaxrel._signatures import by_name
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.marginals.discrete import safe_log
from jaxrel.distributions.special import log_ndtr


@final
class Triangular(AbstractDistribution):
    """A density that rises linearly from `low` to `mode`, and falls linearly to `high`.

    It suits a judgement of the least, the likeliest and the greatest value. In SciPy it is
    `triang(c=(mode - low) / (high - low), loc=low, scale=high - low)`.

    Args:
        low: The lower bound.
        mode: The likeliest value, which may be either bound.
        high: The upper bound, above `low`.

    Example:
        >>> print(f"{rel.Triangular(low=1.0, mode=2.0, high=5.0).sf(4.0):.4f}")
        0.0833
    """

    low: Float[Array, "..."]
    mode: Float[Array, "..."]
    high: Float[Array, "..."]

    @by_name
    def __init__(self, *, low: Values, mode: Values, high: Values) -> None:
        (self.low, self.high), mode = bounded(low, high), finite("mode", mode)
        common_shape(low=self.low, mode=mode, high=self.high)
        message = f"mode must lie from low to high, got {show(mode)}."
        self.mode = require((mode >= self.low) & (mode <= self.high), mode, message)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.low.shape, self.mode.shape, self.high.shape)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return (self.low + self.mode + self.high) / 3

    @property
    def std(self) -> Float[Array, "*shape"]:
        rise, fall = self.mode - self.low, self.high - self.mode
        return jnp.sqrt((rise**2 + rise * fall + fall**2) / 18)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        x = as_float(x)
        rise = (x - self.low) / _nonzero(self.mode - self.low)
        fall = (self.high - x) / _nonzero(self.high - self.mode)
        share = jnp.where(x == self.mode, 1.0, jnp.where(x < self.mode, rise, fall))
        return safe_log(2 * jnp.maximum(share, 0) / (self.high - self.low))

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return _log_tail(as_float(x), self.low, self.mode, self.high)

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return _log_tail(-as_float(x), -self.high, -self.mode, -self.low)

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        # Measured from the nearer end, so that neither tail loses its digits.
        upper = (u := as_float(u)) > 0
        rise, fall = self.mode - self.low, self.high - self.mode
        rise, fall = jnp.where(upper, fall, rise), jnp.where(upper, rise, fall)
        area = jnp.exp(log_ndtr(jnp.where(upper, -u, u))) * (rise + fall)
        past = jnp.where(area > rise, area - rise, 0.0)
        before = jnp.sqrt(jnp.where((area > rise) | (area == 0), 1.0, area * rise)) * (area != 0)
        after = rise + past / (1 + jnp.sqrt(1 - past / _nonzero(fall)))
        inset = jnp.where(area > rise, after, before)
        return jnp.where(upper, self.high - inset, self.low + inset)


def _nonzero(width: Array) -> Array:
    return jnp.where(width == 0, 1.0, width)


def _below(x: Array, low: Array, mode: Array, high: Array) -> Array:
    x = jnp.clip(x, low, high)
    rising = (x - low) ** 2 / _nonzero(mode - low)
    falling = mode - low + (x - mode) * (1 + (high - x) / _nonzero(high - mode))
    return jnp.where(x < mode, rising, falling) / (high - low)


def _log_tail(x: Array, low: Array, mode: Array, high: Array) -> Array:
    above = _below(-x, -high, -mode, -low)
    most = jnp.log1p(-jnp.where(above < 0.5, above, 0.0))
    return jnp.where(above < 0.5, most, safe_log(_below(x, low, mode, high)))
