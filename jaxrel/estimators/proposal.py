"""Densities to sample in place of the standard normal one."""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel.estimators.failures import systematic
from jaxrel.estimators.normal import normal_points

# The share of a proposal that is the standard normal law itself, which bounds every weight.
PLAIN_SHARE = 0.05


class AbstractProposal(eqx.Module):
    """A density in standard normal space."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n dim"]:
        """Independent points."""

    @abc.abstractmethod
    def log_weight(self, u: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """The log of the standard normal density over this one."""


@final
class Mixture(AbstractProposal):
    """Normal components of unit covariance, and perhaps further ones with shapes of their own.

    Attributes:
        shares: The weight of each component, the shaped ones last. They need not sum to one.
        factors: The Cholesky factors of the shaped ones, which sit on the last of the `means`.
        whitening: Their inverses.
    """

    shares: Float[Array, " components"]
    means: Float[Array, "k dim"]
    factors: Float[Array, "shaped dim dim"] | None = None
    whitening: Float[Array, "shaped dim dim"] | None = None

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n dim"]:
        choice_key, noise_key = jax.random.split(key)
        chosen = systematic(self.shares, jax.random.uniform(choice_key, (n,)))
        noise, k = normal_points(noise_key, n, self.means.shape[1]), len(self.means)
        if self.factors is None:
            return self.means[chosen] + noise
        shaped = jnp.sum(self.factors[jnp.maximum(chosen - k, 0)] * noise[:, None], axis=-1)
        means = jnp.concatenate([self.means, self.means[k - len(self.factors) :]])
        return means[chosen] + jnp.where(chosen[:, None] < k, noise, shaped)

    def log_ratios(self, u: Float[Array, "n dim"]) -> Float[Array, "components n"]:
        """The log of each component's density over the standard normal one."""
        means = self.means
        unit = jnp.matmul(means, u.T, precision="highest") - 0.5 * jnp.sum(means**2, 1)[:, None]
        if self.whitening is None:
            return unit
        offsets = u.T - means[len(means) - len(self.whitening) :, :, None]
        z = jnp.matmul(self.whitening, offsets, precision="highest")
        log_det = jnp.log(jnp.diagonal(self.whitening, axis1=1, axis2=2)).sum(axis=1)
        squares = jnp.sum(u**2, axis=1) - jnp.sum(z**2, axis=1)
        return jnp.concatenate([unit, log_det[:, None] + squares / 2])

    def log_weight(self, u: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return -logsumexp(
            self.log_ratios(u) + jnp.log(self.shares / self.shares.sum())[:, None], axis=0
        )


def defended(shares: Float[Array, " k"], means: Float[Array, "k dim"]) -> Mixture:
    """Unit normal components beside the standard normal law, which is all if they weigh nothing."""
    shares = jnp.nan_to_num(shares / shares.sum()) * (1 - PLAIN_SHARE)
    means = jnp.where(shares[:, None] > 0, means, 0.0)
    return Mixture(jnp.append(1 - shares.sum(), shares), jnp.pad(means, ((1, 0), (0, 0))))
