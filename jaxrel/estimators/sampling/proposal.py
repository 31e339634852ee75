"""Densities to sample in place of the standard normal one."""

import abc
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._compile import jit
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.sample import Sample

# The share of a proposal that is the standard normal distribution, which bounds every weight.
PLAIN_SHARE = 0.05


class AbstractProposal(eqx.Module):
    """A density in standard normal space."""

    @abc.abstractmethod
    def points(self, drawn: Draws) -> Float[Array, "n dim"]:
        """Independent points, from these random numbers."""

    @abc.abstractmethod
    def log_weight(self, u: Float[Array, "n dim"]) -> Float[Array, " n"]:
        """The log of the standard normal density over this one."""


@jit
def proposed(proposal: AbstractProposal, drawn: Draws) -> Sample:
    u = proposal.points(drawn)
    return Sample(u, proposal.log_weight(u), drawn.seeds)


def picked(shares: Float[Array, " k"], uniform: Float[Array, " n"]) -> Array:
    """One of a few components for each number. None that has no share is picked."""
    running = jnp.sum(jnp.tri(len(shares)) * shares, axis=1)
    return jnp.sum(running[:, None] < uniform * running[-1], axis=0, dtype=jnp.int32)


class Shaped(NamedTuple):
    """Normal components, with the Cholesky factors of their covariances and their inverses."""

    means: Float[Array, "m dim"]
    factors: Float[Array, "m dim dim"]
    whitening: Float[Array, "m dim dim"]


@final
class Mixture(AbstractProposal):
    """Round normal components, and perhaps further ones with covariances of their own.

    Attributes:
        shares: The weight of each component, the shaped ones last. They need not sum to one.
        scales: The standard deviations of the round ones.
    """

    shares: Float[Array, " components"]
    means: Float[Array, "k dim"]
    scales: Float[Array, " k"]
    shaped: Shaped | None = None

    def points(self, drawn: Draws) -> Float[Array, "n dim"]:
        chosen, k = picked(self.shares, drawn.uniform), len(self.means)
        first, second = jnp.minimum(chosen, k - 1), jnp.maximum(chosen - k, 0)
        u = self.means[first] + self.scales[first, None] * drawn.u
        if self.shaped is None:
            return u
        noise = jnp.sum(self.shaped.factors[second] * drawn.u[:, None], axis=-1)
        return jnp.where(chosen[:, None] < k, u, self.shaped.means[second] + noise)

    def log_ratios(self, u: Float[Array, "n dim"]) -> Float[Array, "components n"]:
        """The log of each component's density over the standard normal one."""
        means, scales, squares = self.means, self.scales[:, None], jnp.sum(u**2, axis=1)
        gains = jnp.matmul(means, u.T, precision="highest") - 0.5 * jnp.sum(means**2, 1)[:, None]
        rounds = gains / scales**2 + squares * (1 - scales**-2) / 2 - u.shape[1] * jnp.log(scales)
        if self.shaped is None:
            return rounds
        means, _, whitening = self.shaped
        z = jnp.matmul(whitening, u.T - means[..., None], precision="highest")
        log_det = jnp.log(jnp.diagonal(whitening, axis1=1, axis2=2)).sum(axis=1)
        return jnp.concatenate([rounds, log_det[:, None] + (squares - jnp.sum(z**2, axis=1)) / 2])

    def log_weight(self, u: Float[Array, "n dim"]) -> Float[Array, " n"]:
        terms = self.log_ratios(u) + jnp.log(self.shares / self.shares.sum())[:, None]
        top = terms.max(axis=0)
        # Seven digits of a weight are plenty, and take half the time.
        return -top - jnp.log(jnp.exp((terms - top).astype(jnp.float32)).sum(axis=0)).astype(float)


def defended(shares: Float[Array, " k"], means: Float[Array, "k dim"]) -> Mixture:
    """Unit normal components beside the standard normal one, which is all if they weigh nothing."""
    shares = jnp.nan_to_num(shares / shares.sum()) * (1 - PLAIN_SHARE)
    means = jnp.pad(jnp.where(shares[:, None] > 0, means, 0.0), ((1, 0), (0, 0)))
    return Mixture(jnp.append(1 - shares.sum(), shares), means, jnp.ones(len(means)))
