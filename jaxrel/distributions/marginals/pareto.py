"""Two distributions with a lower bound and a power-law tail: Fréchet and generalised Pareto."""

from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float, common_shape, finite, positive
from jaxrel._roots import root
from jaxrel._signatures import by_name
from jaxrel.distributions.base import AbstractDistribution, Values, std_of
from jaxrel.distributions.marginals import hazard
from jaxrel.distributions.marginals.extreme import GEV
from jaxrel.distributions.marginals.weibull import mean_above
from jaxrel.distributions.special import log1mexp, log_ndtr


class _AbstractBounded(AbstractDistribution):
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]
    _shape: Float[Array, "..."]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.loc.shape, self.scale.shape, self._shape.shape)


@final
class Frechet(_AbstractBounded):
    """The Fréchet distribution, which is type II of largest values (Fréchet, 1927).

    It suits maxima with a heavy tail, such as those of ground acceleration. Its cumulative
    distribution function is exp(-((x - loc) / scale)^-shape). In SciPy it is
    `invweibull(c=shape, loc=loc, scale=scale)`.

    Give `mean` with `std` or `cov`, or else `shape` and `scale`.

    Args:
        mean: The mean, above `loc`.
        std: The standard deviation.
        cov: The coefficient of variation (CoV), which is `std / abs(mean)`.
        shape: The power of the tail, above zero. The standard deviation is infinite up to 2, and
            the mean up to 1. The attribute `shape` is the array shape of one draw, and not this
            parameter.
        scale: The scale, above zero.
        loc: The lower bound.

    Example:
        >>> annual = rel.Frechet(shape=5.0, scale=20.0)
        >>> print(f"{annual.isf(1 / 50):.2f}")  # the 50-year value
        43.65
    """

    @by_name
    def __init__(
        self,
        *,
        mean: Values | None = None,
        std: Values | None = None,
        cov: Values | None = None,
        shape: Values | None = None,
        scale: Values | None = None,
        loc: Values = 0.0,
    ) -> None:
        self.loc, native = finite("loc", loc), [shape is not None, scale is not None]
        if native != [mean is None] * 2 or (mean is None and (std, cov) != (None, None)):
            raise TypeError("Write Frechet(mean=..., std=...), or Frechet(shape=..., scale=...).")
        if mean is None:
            self._shape, self.scale = positive("shape", shape), positive("scale", scale)
        else:
            mean = mean_above(mean, self.loc)
            power = _power(std_of(mean, std, cov) / (mean - self.loc))
            self._shape = 1 / power
            self.scale = (mean - self.loc) * jnp.exp(power * hazard.log_mean_ratio(-power))
        common_shape(shape=self._shape, scale=self.scale, loc=self.loc)

    @classmethod
    def from_shape_scale(cls, *, shape: Values, scale: Values, loc: Values = 0.0) -> "Frechet":
        """The distribution with this shape, scale and lower bound `loc`."""
        return cls(shape=shape, scale=scale, loc=loc)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self._as_gev.mean

    @property
    def std(self) -> Float[Array, "*shape"]:
        return self._as_gev.std

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        excess = as_float(x) - self.loc
        stretch = self._shape / jnp.where(excess <= 0, 1.0, excess)
        return hazard.log_density(self._log_hazard(x)) + jnp.log(stretch)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_tail(self._log_hazard(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return hazard.log_complement(self._log_hazard(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return self.loc + self.scale * jnp.exp(-hazard.log_hazard(as_float(u)) / self._shape)

    @property
    def _as_gev(self) -> GEV:
        return GEV(loc=self.loc + self.scale, scale=self.scale / self._shape, shape=1 / self._shape)

    def _log_hazard(self, x: Values) -> Array:
        excess = as_float(x) - self.loc
        t = -self._shape * jnp.log(jnp.where(excess <= 0, 1.0, excess) / self.scale)
        return jnp.where(excess <= 0, self.scale + jnp.inf, t)


@jax.jit
def _power(cov: Array) -> Array:
    """One over the shape of the Fréchet distribution with this coefficient of variation."""

    def log_spread(power: Array) -> Array:
        return jnp.log(power**2 * hazard.log_spread_ratio(-power))

    low = 0.1 * jnp.minimum(cov, 1.0)
    return root(log_spread, jnp.log(jnp.log1p(cov**2)), low, 0.5 + 0 * cov)


@final
class GeneralizedPareto(_AbstractBounded):
    """The distribution of what exceeds a high threshold `loc` (Pickands, 1975).

    It suits the peaks over a threshold, to which `fit_extremes` fits it. Its survival function is
    (1 + shape (x - loc) / scale)^(-1 / shape). In SciPy it is
    `genpareto(c=shape, loc=loc, scale=scale)`.

    Args:
        loc: The threshold, which is the lower bound.
        scale: The scale, above zero.
        shape: A positive value gives a heavy tail, zero an exponential one, and a negative one an
            upper bound. The attribute `shape` is the array shape of one draw, and not this
            parameter.

    Example:
        >>> peak = rel.GeneralizedPareto(loc=5.0, scale=1.0, shape=0.1)
        >>> print(f"{peak.sf(10.0):.4f}")
        0.0173
    """

    @by_name
    def __init__(self, *, loc: Values = 0.0, scale: Values, shape: Values) -> None:
        self.loc, self.scale = finite("loc", loc), positive("scale", scale)
        self._shape = finite("shape", shape)
        common_shape(loc=self.loc, scale=self.scale, shape=self._shape)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        heavy = self._shape >= 1
        mean = self.loc + self.scale / (1 - jnp.where(heavy, 0.0, self._shape))
        return jnp.where(heavy, jnp.inf, mean)

    @property
    def std(self) -> Float[Array, "*shape"]:
        xi = jnp.where(heavy := self._shape >= 0.5, 0.0, self._shape)
        std = jnp.where(heavy, jnp.inf, self.scale / ((1 - xi) * jnp.sqrt(1 - 2 * xi)))
        return jnp.broadcast_to(std, self.shape)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        log_sf = self.log_sf(x)
        outside = (as_float(x) < self.loc) | (log_sf == -jnp.inf)
        inner = (1 + self._shape) * jnp.where(outside, 0.0, log_sf) - jnp.log(self.scale)
        return jnp.where(outside, -jnp.inf, inner)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return log1mexp(self.log_sf(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        z = (as_float(x) - self.loc) / self.scale
        z = jnp.where(z < 0, 0.0, z)
        beyond = (self._shape * z <= -1) | (z == jnp.inf)
        inner = jnp.where(beyond, 0.0, z)
        return jnp.where(beyond, -jnp.inf, -inner * hazard.log1p_ratio(self._shape * inner))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        u, xi = as_float(u), self._shape
        h = -log_ndtr(-jnp.where(end := u == jnp.inf, 0.0, u))
        limit = jnp.where(xi < 0, -1 / jnp.where(end & (xi < 0), xi, 1.0), jnp.where(end, u, 0.0))
        return self.loc + self.scale * jnp.where(end, limit, h * hazard.expm1_ratio(xi * h))
