"""The normal and lognormal distributions."""

from typing import final

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float, common_shape, finite, positive
from jaxrel._signatures import by_name
from jaxrel.distributions.base import AbstractMomentDistribution, Values, std_of
from jaxrel.distributions.special import log_ndtr, log_normal_density


@final
class Normal(AbstractMomentDistribution):
    """The normal distribution with this mean and standard deviation.

    It suits dimensions, self-weight and sums of many small effects. It can be negative, so for a
    strength with much scatter use `LogNormal`. In SciPy it is `norm(mean, std)`.

    Args:
        mean: The mean.
        std: The standard deviation. Give this or `cov`.
        cov: The coefficient of variation (CoV), which is `std / abs(mean)`.

    Example:
        >>> strength = rel.Normal(mean=30.0, cov=0.1)
        >>> print(f"{strength.quantile(0.05):.2f}")
        25.07
    """

    @by_name
    def __init__(
        self, *, mean: Values, std: Values | None = None, cov: Values | None = None
    ) -> None:
        self._mean = finite("mean", mean)
        self._std = std_of(self._mean, std, cov)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return log_normal_density(self.to_normal(x)) - jnp.log(self._std)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return log_ndtr(self.to_normal(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return log_ndtr(-self.to_normal(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return self._mean + self._std * as_float(u)

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return (as_float(x) - self._mean) / self._std


@final
class LogNormal(AbstractMomentDistribution):
    """A positive variable whose logarithm is normal.

    It suits strengths, stiffnesses and model uncertainties. `mean` and `std` are those of the
    variable itself; `from_log` takes those of its logarithm, `mu` and `sigma`. In SciPy it is
    `lognorm(s=sigma, scale=exp(mu))`.

    Args:
        mean: The mean, above zero.
        std: The standard deviation. Give this or `cov`.
        cov: The coefficient of variation (CoV), which is `std / abs(mean)`.

    Example:
        >>> yield_stress = rel.LogNormal(mean=400.0, cov=0.07)
        >>> print(f"{yield_stress.quantile(0.05):.1f}")
        355.7
    """

    @by_name
    def __init__(
        self, *, mean: Values, std: Values | None = None, cov: Values | None = None
    ) -> None:
        self._mean = positive("mean", mean)
        self._std = std_of(self._mean, std, cov)

    @classmethod
    def from_log(cls, *, mu: Values, sigma: Values) -> "LogNormal":
        """The variable whose logarithm has mean `mu` and standard deviation `sigma`."""
        mu, sigma = finite("mu", mu), positive("sigma", sigma)
        common_shape(mu=mu, sigma=sigma)
        mean = jnp.exp(mu + 0.5 * sigma**2)
        return cls(mean=mean, std=mean * jnp.sqrt(jnp.expm1(sigma**2)))

    @property
    def sigma(self) -> Float[Array, "*shape"]:
        """The standard deviation of the logarithm."""
        return jnp.sqrt(jnp.log1p((self._std / self._mean) ** 2))

    @property
    def mu(self) -> Float[Array, "*shape"]:
        """The mean of the logarithm."""
        return jnp.log(self._mean) - 0.5 * self.sigma**2

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        x = as_float(x)
        inner = jnp.where(x <= 0, 1.0, x)
        value = log_normal_density(self.to_normal(inner)) - jnp.log(inner * self.sigma)
        return jnp.where(x <= 0, self.sigma - jnp.inf, value)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return log_ndtr(self.to_normal(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return log_ndtr(-self.to_normal(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        sigma = self.sigma
        return self._mean * jnp.exp(sigma * (as_float(u) - 0.5 * sigma))

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        x, sigma = as_float(x), self.sigma
        u = jnp.log(jnp.where(x <= 0, 1.0, x) / self._mean) / sigma + 0.5 * sigma
        return jnp.where(x <= 0, sigma - jnp.inf, u)
