"""The gamma and beta distributions."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float, bounded, common_shape, finite, positive, require, show
from jaxrel._signatures import by_name
from jaxrel.distributions.base import AbstractMomentDistribution, Values, std_of
from jaxrel.distributions.marginals.incomplete import BETA, GAMMA, invert, log_tails
from jaxrel.distributions.special import normal_score


@final
class Gamma(AbstractMomentDistribution):
    """The gamma distribution with this mean and standard deviation.

    It suits a positive, skewed quantity with a lighter upper tail than a `LogNormal`'s, such as a
    sustained floor load. In SciPy it is `gamma(a=(mean / std)**2, scale=std**2 / mean)`, and
    `from_shape_scale` takes those parameters.

    Args:
        mean: The mean, above zero.
        std: The standard deviation. Give this or `cov`.
        cov: The coefficient of variation (CoV), which is `std / abs(mean)`.

    Example:
        >>> load = rel.Gamma(mean=0.5, std=0.25)
        >>> print(f"{load.sf(1.0):.4f}")
        0.0424
    """

    @by_name
    def __init__(
        self, *, mean: Values, std: Values | None = None, cov: Values | None = None
    ) -> None:
        self._mean = positive("mean", mean)
        self._std = std_of(self._mean, std, cov)

    @classmethod
    def from_shape_scale(cls, *, shape: Values, scale: Values) -> "Gamma":
        """The distribution with density proportional to x^(shape - 1) exp(-x / scale)."""
        shape, scale = positive("shape", shape), positive("scale", scale)
        common_shape(shape=shape, scale=scale)
        return cls(mean=shape * scale, std=jnp.sqrt(shape) * scale)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        x, a = as_float(x), self._alpha
        outside = (x <= 0) | jnp.isinf(x)
        inner = jnp.where(outside, self._mean, x)
        value = GAMMA.log_density(self._unbounded(inner), a) - jnp.log(inner)
        value = jnp.where(outside, a - jnp.inf, value)
        return jnp.where((x == 0) & (a <= 1), _log_edge_density(a, 1 / self._mean), value)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return self._log_tails(x)[0]

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return self._log_tails(x)[1]

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return self._mean * jnp.exp(invert(GAMMA, as_float(u), self._alpha))

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return normal_score(*self._log_tails(x))

    @property
    def _alpha(self) -> Array:
        return (self._mean / self._std) ** 2

    def _unbounded(self, x: Array) -> Array:
        return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x) / self._mean))

    def _log_tails(self, x: Values) -> tuple[Array, Array]:
        return log_tails(GAMMA, self._unbounded(as_float(x)), self._alpha)


@final
class Beta(AbstractMomentDistribution):
    """The beta distribution from `low` to `high`, with this mean and standard deviation.

    It suits a quantity with two physical bounds, such as a friction angle. In SciPy it is
    `beta(alpha, beta, loc=low, scale=high - low)`, and `from_shapes` takes `alpha` and `beta`.

    Args:
        mean: The mean, strictly between the bounds.
        std: The standard deviation, below `sqrt((mean - low) * (high - mean))`. Give this or `cov`.
        cov: The coefficient of variation (CoV), which is `std / abs(mean)`.
        low: The lower bound.
        high: The upper bound.

    Example:
        >>> angle = rel.Beta(mean=30.0, std=4.0, low=20.0, high=40.0)
        >>> print(f"{angle.cdf(25.0):.4f}")
        0.1203
    """

    low: Float[Array, "..."]
    high: Float[Array, "..."]

    @by_name
    def __init__(
        self,
        *,
        mean: Values,
        std: Values | None = None,
        cov: Values | None = None,
        low: Values = 0.0,
        high: Values = 1.0,
    ) -> None:
        mean = finite("mean", mean)
        std = std_of(mean, std, cov)
        self.low, self.high = bounded(low, high)
        common_shape(mean=mean, std=std, low=self.low, high=self.high)
        room = (mean - self.low) * (self.high - mean)
        message = f"mean must lie strictly between low and high, got {show(mean)}."
        self._mean = require(room > 0, mean, message)
        message = f"std must be below {show(jnp.sqrt(room))} for this mean, got {show(std)}."
        self._std = require(std**2 < room, std, message)

    @classmethod
    def from_shapes(
        cls, *, alpha: Values, beta: Values, low: Values = 0.0, high: Values = 1.0
    ) -> "Beta":
        """The distribution whose density goes as (x - low)^(alpha - 1) (high - x)^(beta - 1)."""
        a, b = positive("alpha", alpha), positive("beta", beta)
        low, high = bounded(low, high)
        common_shape(alpha=a, beta=b, low=low, high=high)
        unit = (high - low) / (a + b)
        std = unit * jnp.sqrt(a * b / (a + b + 1))
        return cls(mean=low + unit * a, std=std, low=low, high=high)

    @property
    def shape(self) -> tuple[int, ...]:
        return common_shape(mean=self._mean, std=self._std, low=self.low, high=self.high)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        x, (a, b), width = as_float(x), self._shapes, self.high - self.low
        outside = (x <= self.low) | (x >= self.high)
        inner = jnp.where(outside, self._mean, x)
        stretch = jnp.log(inner - self.low) + jnp.log((self.high - inner) / width)
        value = BETA.log_density(self._unbounded(inner), a, b) - stretch
        value = jnp.where(outside, a - jnp.inf, value)
        value = jnp.where((x == self.low) & (a <= 1), _log_edge_density(a, b / width), value)
        return jnp.where((x == self.high) & (b <= 1), _log_edge_density(b, a / width), value)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return self._log_tails(x)[0]

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return self._log_tails(x)[1]

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        a, b = self._shapes
        logit = invert(BETA, as_float(u), a, b) + jnp.log(a / b)
        inset = (self.high - self.low) * jax.nn.sigmoid(jnp.where(logit > 0, -logit, logit))
        return jnp.where(logit > 0, self.high - inset, self.low + inset)

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return normal_score(*self._log_tails(x))

    @property
    def _shapes(self) -> tuple[Array, Array]:
        below, above = self._mean - self.low, self.high - self._mean
        total = (below / self._std) * (above / self._std) - 1
        return total * below / (below + above), total * above / (below + above)

    def _unbounded(self, x: Array) -> Array:
        inner = jnp.where((x <= self.low) | (x >= self.high), self._mean, x)
        s = jnp.log((inner - self.low) / (self._mean - self.low))
        s -= jnp.log((self.high - inner) / (self.high - self._mean))
        return jnp.where(x <= self.low, -jnp.inf, jnp.where(x >= self.high, jnp.inf, s))

    def _log_tails(self, x: Values) -> tuple[Array, Array]:
        return log_tails(BETA, self._unbounded(as_float(x)), *self._shapes)


def _log_edge_density(shape: Array, density_at_one: Array) -> Array:
    return jnp.where(shape == 1, jnp.log(density_at_one), jnp.inf)
