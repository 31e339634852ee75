"""Two symmetric distributions whose tails are heavier than normal: logistic and Student's t."""

import math
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float, common_shape, finite, positive, require
from jaxrel._signatures import by_name
from jaxrel.distributions.base import (
    AbstractDistribution,
    AbstractMomentDistribution,
    Values,
    std_of,
)
from jaxrel.distributions.marginals.incomplete import BETA, invert, log_tails
from jaxrel.distributions.special import LOG_HALF, LOG_SQRT_2PI, log1mexp, log_ndtr, ndtri_exp

LOGISTIC_STD = math.pi / math.sqrt(3)
# Within this of the median a series serves, since the logarithm of t has no derivative at zero.
_NEAR = 1e-3


@final
class Logistic(AbstractMomentDistribution):
    """The logistic distribution, which is symmetric and has exponential tails.

    Choose it where a normal's tails are too light. Its cumulative distribution function is 1 / (1 +
    exp(-(x - mean) / scale)), where `scale` is `std * sqrt(3) / pi`. In SciPy it is
    `logistic(mean, scale)`, and `from_loc_scale` takes those parameters.

    Args:
        mean: The mean.
        std: The standard deviation. Give this or `cov`.
        cov: The coefficient of variation (CoV), which is `std / abs(mean)`.

    Example:
        >>> print(f"{rel.Logistic(mean=0.0, std=1.0).sf(3.0):.5f}")  # 0.00135 for a normal
        0.00431
    """

    @by_name
    def __init__(
        self, *, mean: Values, std: Values | None = None, cov: Values | None = None
    ) -> None:
        self._mean = finite("mean", mean)
        self._std = std_of(self._mean, std, cov)

    @classmethod
    def from_loc_scale(cls, *, loc: Values, scale: Values) -> "Logistic":
        """The distribution with mean `loc` and this scale."""
        return cls(mean=finite("loc", loc), std=LOGISTIC_STD * positive("scale", scale))

    @property
    def scale(self) -> Float[Array, "*shape"]:
        """The distance over which either tail falls by a factor of e."""
        return self.std / LOGISTIC_STD

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return self.log_cdf(x) + self.log_sf(x) - jnp.log(self.scale)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return jax.nn.log_sigmoid((as_float(x) - self._mean) / self.scale)

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return jax.nn.log_sigmoid((self._mean - as_float(x)) / self.scale)

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        u = as_float(u)
        return self._mean + self.scale * (log_ndtr(u) - log_ndtr(-u))


@final
class StudentT(AbstractDistribution):
    """`loc` plus `scale` times Student's t with `dof` degrees of freedom.

    It suits a normal variable whose mean and scatter come from a few tests, and symmetric errors
    with heavy tails. In SciPy it is `t(dof, loc, scale)`.

    Args:
        dof: The degrees of freedom, above zero. With 1 this is the Cauchy distribution, which has
            no mean.
        loc: The median.
        scale: The scale, above zero. The standard deviation is more than this, and infinite up to
            `dof=2`. `from_moments` takes the standard deviation instead.

    Example:
        >>> strength = rel.StudentT(dof=4, loc=30.0, scale=2.0)
        >>> print(f"{strength.cdf(24.0):.4f}")
        0.0200
    """

    dof: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    @by_name
    def __init__(self, *, dof: Values, loc: Values = 0.0, scale: Values = 1.0) -> None:
        self.dof, self.scale = positive("dof", dof), positive("scale", scale)
        self.loc = finite("loc", loc)
        common_shape(dof=self.dof, loc=self.loc, scale=self.scale)

    @classmethod
    @by_name
    def from_moments(
        cls, *, mean: Values, std: Values | None = None, cov: Values | None = None, dof: Values
    ) -> "StudentT":
        """The distribution with these moments and this `dof`, which must be above 2.

        Give `mean`, and either `std` or `cov`, the coefficient of variation.
        """
        mean, dof = finite("mean", mean), positive("dof", dof)
        dof = require(dof > 2, dof, "dof must be above 2 for the variance to exist.")
        return cls(dof=dof, loc=mean, scale=std_of(mean, std, cov) * jnp.sqrt(1 - 2 / dof))

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.dof.shape, self.loc.shape, self.scale.shape)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return jnp.broadcast_to(jnp.where(self.dof > 1, self.loc, jnp.nan), self.shape)

    @property
    def std(self) -> Float[Array, "*shape"]:
        std = self.scale / jnp.sqrt(1 - 2 / jnp.where(self.dof <= 2, 3.0, self.dof))
        return jnp.broadcast_to(jnp.where(self.dof <= 2, jnp.inf, std), self.shape)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return t_log_density(self._standard(x), self.dof) - jnp.log(self.scale)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return _t_log_cdf(self._standard(x), self.dof)

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return _t_log_cdf(-self._standard(x), self.dof)

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return self.loc + self.scale * t_from_normal(as_float(u), self.dof)

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return t_to_normal(self._standard(x), self.dof)

    def _standard(self, x: Values) -> Array:
        return (as_float(x) - self.loc) / self.scale


# The square of t is a beta variable's odds, so its logarithm is that family's own variable.
def t_log_density(t: Array, dof: Array) -> Array:
    at_one = BETA.log_density(jnp.zeros_like(dof), jnp.full_like(dof, 0.5), dof / 2)
    return at_one + (dof + 1) / 2 * (jnp.log1p(1 / dof) - jnp.log1p(t * t / dof))


def _t_log_tail(t: Array, dof: Array) -> Array:
    """The log probability of the tail that `t` is in."""
    size = jnp.where(t > 0, t, -t)
    small, large = jnp.where(size < _NEAR, size, 0.0), jnp.where(size < _NEAR, 1.0, size)
    peak = jnp.exp(t_log_density(jnp.zeros(()), dof))
    inside = 2 * peak * small * (1 - (1 + 1 / dof) * small**2 / 6)
    beyond = log_tails(BETA, 2 * jnp.log(large), jnp.full_like(dof, 0.5), dof / 2)[1]
    return LOG_HALF + jnp.where(size < _NEAR, jnp.log1p(-inside), beyond)


@jax.jit
def _t_log_cdf(t: Array, dof: Array) -> Array:
    tail = _t_log_tail(t, dof)
    return jnp.where(t > 0, log1mexp(tail), tail)


@jax.jit
def t_to_normal(t: Array, dof: Array) -> Array:
    return jnp.where(t > 0, -1.0, 1.0) * ndtri_exp(_t_log_tail(t, dof))


@jax.jit
def t_from_normal(u: Array, dof: Array) -> Array:
    near = jnp.abs(u) < _NEAR
    small, large = jnp.where(near, u, 0.0), jnp.where(near, 1.0, jnp.abs(u))
    slope = jnp.exp(-LOG_SQRT_2PI - t_log_density(jnp.zeros(()), dof))
    series = slope * small * (1 + small**2 * ((1 + 1 / dof) * slope**2 - 1) / 6)
    score = -ndtri_exp(log_ndtr(-large) - LOG_HALF)
    size = jnp.exp(invert(BETA, score, jnp.full_like(dof, 0.5), dof / 2) / 2)
    return jnp.where(near, series, jnp.sign(u) * size)
