"""The distributions of extremes: Gumbel's two, and the generalised extreme value."""

import math
from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float, common_shape, finite, positive, real, require
from jaxrel._signatures import by_name
from jaxrel.distributions.base import (
    AbstractDistribution,
    AbstractMomentDistribution,
    Values,
    std_of,
)
from jaxrel.distributions.marginals import hazard

GUMBEL_STD = math.pi / math.sqrt(6)


@final
class Gumbel(AbstractMomentDistribution):
    """The type I distribution of largest values (Gumbel, 1958).

    It suits the annual maximum of wind, snow or an imposed load. Its cumulative distribution
    function is exp(-exp(-(x - loc) / scale)). In SciPy it is `gumbel_r(loc, scale)`, and
    `from_loc_scale` takes those parameters.

    Args:
        mean: The mean.
        std: The standard deviation. Give this or `cov`.
        cov: The coefficient of variation (CoV), which is `std / abs(mean)`.

    Example:
        >>> annual = rel.Gumbel(mean=25.0, std=4.0)
        >>> print(f"{annual.isf(1 / 50):.2f}")  # the 50-year value
        35.37
    """

    @by_name
    def __init__(
        self, *, mean: Values, std: Values | None = None, cov: Values | None = None
    ) -> None:
        self._mean = finite("mean", mean)
        self._std = std_of(self._mean, std, cov)

    @classmethod
    def from_loc_scale(cls, *, loc: Values, scale: Values) -> "Gumbel":
        """The distribution with mode `loc` and this scale."""
        loc, scale = finite("loc", loc), positive("scale", scale)
        common_shape(loc=loc, scale=scale)
        return cls(mean=loc + np.euler_gamma * scale, std=GUMBEL_STD * scale)

    @property
    def scale(self) -> Float[Array, "*shape"]:
        """The distance over which the upper tail falls by a factor of e."""
        return self.std / GUMBEL_STD

    @property
    def loc(self) -> Float[Array, "*shape"]:
        """The mode."""
        return self.mean - np.euler_gamma * self.scale

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_density(self._log_hazard(x)) - jnp.log(self.scale)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_tail(self._log_hazard(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_complement(self._log_hazard(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return self.loc - self.scale * hazard.log_hazard(as_float(u))

    def _log_hazard(self, x: Values) -> Array:
        return (self.loc - as_float(x)) / self.scale


@final
class GumbelMin(AbstractMomentDistribution):
    """The type I distribution of smallest values (Gumbel, 1958).

    It suits a minimum that has no lower bound, such as the lowest temperature of a year. Its
    survival function is exp(-exp((x - loc) / scale)). In SciPy it is `gumbel_l(loc, scale)`, and
    `from_loc_scale` takes those parameters.

    Args:
        mean: The mean.
        std: The standard deviation. Give this or `cov`.
        cov: The coefficient of variation (CoV), which is `std / abs(mean)`.

    Example:
        >>> coldest = rel.GumbelMin(mean=-15.0, std=4.0)
        >>> print(f"{coldest.quantile(1 / 50):.2f}")  # the 50-year value
        -25.37
    """

    @by_name
    def __init__(
        self, *, mean: Values, std: Values | None = None, cov: Values | None = None
    ) -> None:
        self._mean = finite("mean", mean)
        self._std = std_of(self._mean, std, cov)

    @classmethod
    def from_loc_scale(cls, *, loc: Values, scale: Values) -> "GumbelMin":
        """The distribution with mode `loc` and this scale."""
        loc, scale = finite("loc", loc), positive("scale", scale)
        common_shape(loc=loc, scale=scale)
        return cls(mean=loc - np.euler_gamma * scale, std=GUMBEL_STD * scale)

    @property
    def scale(self) -> Float[Array, "*shape"]:
        """The distance over which the lower tail falls by a factor of e."""
        return self.std / GUMBEL_STD

    @property
    def loc(self) -> Float[Array, "*shape"]:
        """The mode."""
        return self.mean + np.euler_gamma * self.scale

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_density(self._log_hazard(x)) - jnp.log(self.scale)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_complement(self._log_hazard(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_tail(self._log_hazard(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return self.loc + self.scale * hazard.log_hazard(-as_float(u))

    def _log_hazard(self, x: Values) -> Array:
        return (as_float(x) - self.loc) / self.scale


@final
class GEV(AbstractDistribution):
    """The generalised extreme value (GEV) distribution (Jenkinson, 1955).

    It suits maxima whose tail may be heavier or lighter than a `Gumbel`'s. Its cumulative
    distribution function is exp(-(1 + shape (x - loc) / scale)^(-1 / shape)). In SciPy it is
    `genextreme(c=-shape, loc=loc, scale=scale)`: the sign of the shape is opposite.

    Args:
        loc: The location.
        scale: The scale, above zero.
        shape: A positive value gives a heavy upper tail, zero the Gumbel distribution, and a
            negative one an upper bound. The standard deviation is infinite from 0.5, and the mean
            from 1. The attribute `shape` is the array shape of one draw, and not this parameter.

    Example:
        >>> annual = rel.GEV(loc=8.0, scale=1.0, shape=-0.1)
        >>> print(f"{annual.isf(1 / 100):.2f}")  # the 100-year value
        11.69
    """

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]
    _shape: Float[Array, "..."]

    @by_name
    def __init__(self, *, loc: Values, scale: Values, shape: Values) -> None:
        self.loc, self.scale = finite("loc", loc), positive("scale", scale)
        self._shape = finite("shape", shape)
        common_shape(loc=self.loc, scale=self.scale, shape=self._shape)

    @classmethod
    @by_name
    def from_moments(
        cls, *, mean: Values, std: Values | None = None, cov: Values | None = None, shape: Values
    ) -> "GEV":
        """The distribution with these moments and this `shape`, which must be below 0.5.

        Give `mean`, and either `std` or `cov`, the coefficient of variation.
        """
        mean, xi = finite("mean", mean), real("shape", shape)
        std = std_of(mean, std, cov)
        xi = require(xi < 0.5, xi, "shape must be below 0.5 for the variance to exist.")
        common_shape(mean=mean, std=std, shape=xi)
        unit = cls(loc=0.0, scale=1.0, shape=xi)
        scale = std / unit.std
        return cls(loc=mean - scale * unit.mean, scale=scale, shape=xi)

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.loc.shape, self.scale.shape, self._shape.shape)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        a = -jnp.where(self._shape >= 1, 0.0, self._shape)
        ratio = hazard.log_mean_ratio(a)
        mean = self.loc - self.scale * ratio * hazard.expm1_ratio(a * ratio)
        return jnp.where(self._shape >= 1, jnp.inf, mean)

    @property
    def std(self) -> Float[Array, "*shape"]:
        a = -jnp.where(self._shape >= 0.5, 0.0, self._shape)
        spread = hazard.log_spread_ratio(a)
        unit = jnp.sqrt(spread * hazard.expm1_ratio(a * a * spread))
        std = self.scale * unit * jnp.exp(a * hazard.log_mean_ratio(a))
        return jnp.broadcast_to(jnp.where(self._shape >= 0.5, jnp.inf, std), self.shape)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        t = self._log_hazard(x)
        stretch = self._shape * jnp.where(jnp.isinf(t), 0.0, t)
        return hazard.log_density(t) + stretch - jnp.log(self.scale)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_tail(self._log_hazard(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_complement(self._log_hazard(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        u, xi = as_float(u), self._shape
        end = jnp.isinf(u)
        t = hazard.log_hazard(jnp.where(end, 0.0, u))
        bounded = jnp.sign(u) * xi < 0
        limit = jnp.where(bounded, -1 / jnp.where(end & bounded, xi, 1.0), jnp.where(end, u, 0.0))
        return self.loc + self.scale * jnp.where(end, limit, -t * hazard.expm1_ratio(-xi * t))

    def _log_hazard(self, x: Values) -> Array:
        z = (as_float(x) - self.loc) / self.scale
        outside = (self._shape * z <= -1) | jnp.isinf(z)
        inner = jnp.where(outside, 0.0, z)
        t = -inner * hazard.log1p_ratio(self._shape * inner)
        return jnp.where(outside, jnp.where(z > 0, -jnp.inf, jnp.inf), t)
