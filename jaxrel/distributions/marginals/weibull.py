"""The Weibull distribution, and its exponential and Rayleigh cases."""

import abc
import math
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float, common_shape, finite, positive, require, show
from jaxrel._roots import root
from jaxrel._signatures import by_name
from jaxrel.distributions.base import (
    AbstractDistribution,
    AbstractMomentDistribution,
    Values,
    std_of,
)
from jaxrel.distributions.marginals import hazard


class _AbstractWeibull(AbstractDistribution):
    """A variable whose excess x over a bound has the sf exp(-(x / scale)^(1 / power))."""

    @abc.abstractmethod
    def _scale_and_power(self) -> tuple[Array, Array | float]: ...

    @property
    def _bound(self) -> Array | float:
        return 0.0

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        t, x = self._log_hazard(x), as_float(x) - self._bound
        scale, power = self._scale_and_power()
        inner = hazard.log_density(t) - jnp.log(power * jnp.where(x <= 0, 1.0, x))
        at_zero = jnp.where(power == 1, -jnp.log(scale), jnp.where(power > 1, jnp.inf, -jnp.inf))
        return jnp.where((x == 0) & ~jnp.isnan(t), at_zero, inner)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_complement(self._log_hazard(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_tail(self._log_hazard(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        scale, power = self._scale_and_power()
        return self._bound + scale * jnp.exp(power * hazard.log_hazard(-as_float(u)))

    def _log_hazard(self, x: Values) -> Array:
        x = as_float(x) - self._bound
        scale, power = self._scale_and_power()
        t = jnp.log(jnp.where(x <= 0, 1.0, x) / scale) / power
        return jnp.where(x <= 0, scale - jnp.inf, t)


@final
class Weibull(_AbstractWeibull, AbstractMomentDistribution):
    """The Weibull distribution, which is type III of smallest values (Weibull, 1951).

    It suits brittle strengths, fatigue lives and mean wind speeds. Its survival function is
    exp(-((x - loc) / scale)^shape). In SciPy it is `weibull_min(c=shape, loc=loc, scale=scale)`,
    and `from_shape_scale` takes those parameters.

    Args:
        mean: The mean of the variable itself, and not of its excess over `loc`.
        std: The standard deviation. Give this or `cov`.
        cov: The coefficient of variation (CoV) of the variable itself, which is `std / abs(mean)`.
        loc: The lower bound, zero by default.

    Example:
        >>> wind = rel.Weibull.from_shape_scale(shape=2.0, scale=10.0)
        >>> print(f"{wind.mean:.2f} {wind.sf(25.0):.5f}")
        8.86 0.00193
    """

    loc: Float[Array, "..."] | None

    @by_name
    def __init__(
        self,
        *,
        mean: Values,
        std: Values | None = None,
        cov: Values | None = None,
        loc: Values | None = None,
    ) -> None:
        self.loc = None if loc is None else finite("loc", loc)
        self._mean = positive("mean", mean) if self.loc is None else mean_above(mean, self.loc)
        self._std = std_of(self._mean, std, cov)

    @classmethod
    def from_shape_scale(
        cls, *, shape: Values, scale: Values, loc: Values | None = None
    ) -> "Weibull":
        """The distribution with survival function exp(-((x - loc) / scale)^shape)."""
        shape, scale = positive("shape", shape), positive("scale", scale)
        bound = as_float(0.0) if loc is None else finite("loc", loc)
        common_shape(shape=shape, scale=scale, loc=bound)
        power = 1 / shape
        excess = scale * jnp.exp(power * hazard.log_mean_ratio(power))
        spread = power**2 * hazard.log_spread_ratio(power)
        return cls(mean=bound + excess, std=excess * jnp.sqrt(jnp.expm1(spread)), loc=loc)

    @property
    def shape(self) -> tuple[int, ...]:
        return common_shape(mean=self._mean, std=self._std, loc=self._bound)

    @property
    def _bound(self) -> Array | float:
        return 0.0 if self.loc is None else self.loc

    def _scale_and_power(self) -> tuple[Array, Array]:
        excess = self._mean - self._bound
        power = jnp.exp(_log_power(jnp.log(jnp.log1p((self._std / excess) ** 2))))
        return excess * jnp.exp(-power * hazard.log_mean_ratio(power)), power


@final
class Exponential(_AbstractWeibull):
    """The exponential distribution with this mean.

    It suits the time between independent events. In SciPy it is `expon(scale=mean)`.

    Args:
        mean: The mean, above zero, which is also the standard deviation. `from_rate` takes its
            inverse.

    Example:
        >>> wait = rel.Exponential(mean=475.0)
        >>> print(f"{wait.cdf(50.0):.3f}")  # an event within 50 years
        0.100
    """

    _mean: Float[Array, "..."]

    @by_name
    def __init__(self, *, mean: Values) -> None:
        self._mean = positive("mean", mean)

    @classmethod
    def from_rate(cls, *, rate: Values) -> "Exponential":
        """The distribution with survival function exp(-rate x)."""
        return cls(mean=1 / positive("rate", rate))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._mean.shape

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self._mean

    @property
    def std(self) -> Float[Array, "*shape"]:
        return self._mean

    def _scale_and_power(self) -> tuple[Array, float]:
        return self._mean, 1.0


@final
class Rayleigh(_AbstractWeibull):
    """The Rayleigh distribution with this mean, usual for wind speeds and wave heights.

    It is a `Weibull` of shape 2. In SciPy it is `rayleigh(scale=mean * sqrt(2 / pi))`, and
    `from_scale` takes that scale.

    Args:
        mean: The mean, above zero.

    Example:
        >>> print(f"{rel.Rayleigh(mean=10.0).sf(25.0):.5f}")
        0.00738
    """

    _mean: Float[Array, "..."]

    @by_name
    def __init__(self, *, mean: Values) -> None:
        self._mean = positive("mean", mean)

    @classmethod
    def from_scale(cls, *, scale: Values) -> "Rayleigh":
        """The distribution with survival function exp(-x^2 / (2 scale^2))."""
        return cls(mean=math.sqrt(math.pi / 2) * positive("scale", scale))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._mean.shape

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self._mean

    @property
    def std(self) -> Float[Array, "*shape"]:
        return math.sqrt(4 / math.pi - 1) * self._mean

    def _scale_and_power(self) -> tuple[Array, float]:
        return 2 / math.sqrt(math.pi) * self._mean, 0.5


def mean_above(mean: Values, loc: Array) -> Float[Array, "..."]:
    """The mean of a variable whose lower bound is `loc`."""
    mean = finite("mean", mean)
    common_shape(mean=mean, loc=loc)
    return require(mean > loc, mean, f"mean must be above loc={show(loc)}, got {show(mean)}.")


@jax.jit
def _log_power(log_spread: Array) -> Array:
    """-log(shape), given log(log(1 + cov^2))."""

    def spread(s: Array) -> Array:
        return 2 * s + jnp.log(hazard.log_spread_ratio(jnp.exp(s)))

    # It is near zero at zero, and its slope stays between 1 and 2.
    reach = jnp.abs(log_spread) + 1
    return root(spread, log_spread, -reach, reach, 0.5 * log_spread)
