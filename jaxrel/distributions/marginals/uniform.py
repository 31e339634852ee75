"""The uniform distribution."""

import math
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float, bounded
from jaxrel._signatures import by_name
from jaxrel.distributions.base import AbstractDistribution, Values


@final
class Uniform(AbstractDistribution):
    """The uniform distribution, with equal density from `low` to `high`.

    It suits a quantity of which only the bounds are known. In SciPy it is
    `uniform(loc=low, scale=high - low)`.

    Args:
        low: The lower bound.
        high: The upper bound, above `low`.

    Example:
        >>> print(f"{rel.Uniform(low=2.0, high=6.0).cdf(3.0):.2f}")
        0.25
    """

    low: Float[Array, "..."]
    high: Float[Array, "..."]

    @by_name
    def __init__(self, *, low: Values, high: Values) -> None:
        self.low, self.high = bounded(low, high)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.low.shape, self.high.shape)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return 0.5 * (self.low + self.high)

    @property
    def std(self) -> Float[Array, "*shape"]:
        return (self.high - self.low) / math.sqrt(12)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        x = as_float(x)
        value = jnp.where(jnp.isnan(x), jnp.nan, -jnp.log(self.high - self.low))
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, value)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        x = as_float(x)
        return self._log_share(x - self.low, self.high - x)

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        x = as_float(x)
        return self._log_share(self.high - x, x - self.low)

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        u = as_float(u)
        tail = 0.5 * jax.lax.erfc(jnp.where(u > 0, u, -u) * math.sqrt(0.5))
        inset = (self.high - self.low) * tail
        return jnp.where(u > 0, self.high - inset, self.low + inset)

    def _log_share(self, part: Array, rest: Array) -> Array:
        outside = (part <= 0) | (rest <= 0)
        value = -jnp.log1p(jnp.where(outside, 1.0, rest) / jnp.where(outside, 1.0, part))
        return jnp.where(part <= 0, -jnp.inf, jnp.where(rest <= 0, 0.0, value))
