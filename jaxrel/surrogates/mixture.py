"""A mixture of normal distributions: the response of a stochastic polynomial chaos expansion."""

from typing import final

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel._compile import jit
from jaxrel._roots import root
from jaxrel.distributions import AbstractDistribution
from jaxrel.distributions.base import Values
from jaxrel.distributions.special import log_ndtr, log_normal_density


@final
class NormalMixture(AbstractDistribution):
    """Normal components along the last axis, with weights that every element shares."""

    means: Float[Array, "*shape components"]
    stds: Float[Array, "*shape components"]
    log_weights: Float[Array, " components"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.means.shape[:-1]

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return jnp.sum(jnp.exp(self.log_weights) * self.means, axis=-1)

    @property
    def std(self) -> Float[Array, "*shape"]:
        squares = (self.means - self.mean[..., None]) ** 2 + self.stds**2
        return jnp.sqrt(jnp.sum(jnp.exp(self.log_weights) * squares, axis=-1))

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return _log_prob(self, as_float(x))

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return _log_tail(self, as_float(x), 1.0)

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return _log_tail(self, as_float(x), -1.0)

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return _from_normal(self, as_float(u))


@jit
def _log_prob(mixture: NormalMixture, x: Array) -> Array:
    z = (x[..., None] - mixture.means) / mixture.stds
    return logsumexp(mixture.log_weights + log_normal_density(z) - jnp.log(mixture.stds), axis=-1)


@jit
def _log_tail(mixture: NormalMixture, x: Array, sign: Array | float) -> Array:
    """log P[X <= x] for a sign of 1, log P[X > x] for -1."""
    z = jnp.asarray(sign)[..., None] * (x[..., None] - mixture.means) / mixture.stds
    # The plain sum costs a third of the sum in logs. Where it underflows, one component matters.
    total = 0.5 * jnp.sum(jnp.exp(mixture.log_weights) * jax.lax.erfc(-z * 0.5**0.5), axis=-1)
    small = total < jnp.finfo(z.dtype).tiny ** 0.75
    nearest = jnp.argmax(mixture.log_weights - 0.5 * z * z, axis=-1, keepdims=True)
    far = log_ndtr(jnp.take_along_axis(z, nearest, -1)) + mixture.log_weights[nearest]
    return jnp.where(small, far[..., 0], jnp.minimum(jnp.log(jnp.where(small, 1.0, total)), 0.0))


@jit
def _from_normal(mixture: NormalMixture, u: Array) -> Array:
    end = jnp.isinf(u)
    v = jnp.where(end, 0.0, u)
    sign = jnp.where(v < 0, 1.0, -1.0)
    # The quantile lies between the least and the greatest of the components' own.
    own = mixture.means + mixture.stds * v[..., None]
    bracket = own.min(axis=-1), own.max(axis=-1), mixture.mean + mixture.std * v
    x = root(lambda x: sign * _log_tail(mixture, x, sign), sign * log_ndtr(sign * v), *bracket)
    return jnp.where(end, u, x)
