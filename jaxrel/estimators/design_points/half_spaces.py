"""The half-spaces beyond many design points, and how much of the failure region they may lack.

Each search that ends adds one. The share of their probability that only one search has found
estimates the share that none has (Good, 1953).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Bool, Float

from jaxrel.distributions.special import log_ndtr, log_normal_density

# Two that agree this well, in the cosine of their directions and in distance, are kept as one.
_SAME_DIRECTION, _SAME_DISTANCE = 0.995, 0.1
# Stands for the distance of an unused row.
FAR = 40.0


class HalfSpaces(NamedTuple):
    """The regions `alphas @ u >= betas`.

    Attributes:
        hits: The searches that ended at each; zero in an unused row.
        cover: The mean number of searches whose half-space holds a point of this one.
        log_dropped: The log of the probability that was lost for want of room.
    """

    alphas: Float[Array, "k dim"]
    betas: Float[Array, " k"]
    hits: Float[Array, " k"]
    cover: Float[Array, " k"]
    log_dropped: Float[Array, ""]

    @staticmethod
    def none(dim: int) -> "HalfSpaces":
        """With room for the peaks of a long response, if the space has room for them."""
        k = min(64 * dim, 1024)
        nothing = jnp.full((), -jnp.inf, float)
        return HalfSpaces(
            jnp.zeros((k, dim)), jnp.zeros(k) + FAR, jnp.zeros(k), jnp.ones(k), nothing
        )

    @property
    def log_masses(self) -> Float[Array, " k"]:
        """Each one's part of the probability of their union."""
        return log_ndtr(-self.betas) + jnp.log(self.hits / self.cover)

    @property
    def log_unconfirmed(self) -> Float[Array, " k"]:
        """The same for what no second search has found."""
        return self.log_masses + jnp.log(jnp.clip(2 - self.cover, 0.0, 1.0))

    @property
    def unconfirmed(self) -> Float[Array, ""]:
        """That as a share of the union, with all that was dropped; zero if there are none."""
        lacking = jnp.logaddexp(logsumexp(self.log_unconfirmed), self.log_dropped)
        return jnp.where(self.hits.any(), jnp.exp(lacking - logsumexp(self.log_masses)), 0.0)

    @property
    def gaps(self) -> Float[Array, ""]:
        """About the share of the failure region that lies between them.

        It is the share of those found once that the others miss, if they overlap it at random.
        """
        missed = jnp.where(self.hits == 1, self.log_masses + 1 - self.cover, -jnp.inf)
        return jnp.where(
            self.hits.any(), jnp.exp(logsumexp(missed) - logsumexp(self.log_masses)), 0.0
        )

    def has(self, alphas: Float[Array, "n dim"], betas: Float[Array, " n"]) -> Bool[Array, " n"]:
        """Whether each of these is known already."""
        return (_same(alphas @ self.alphas.T, betas, self.betas) & (self.hits > 0)).any(axis=1)

    def added(
        self, alphas: Float[Array, "n dim"], betas: Float[Array, " n"], used: Bool[Array, " n"]
    ) -> "HalfSpaces":
        k, betas = len(self.betas), jnp.where(used, betas, FAR)
        alphas = jnp.where(used[:, None], alphas, 0.0)
        every = jnp.vstack([self.alphas, alphas]), jnp.append(self.betas, betas)
        cosines = jnp.matmul(alphas, every[0].T, precision="highest")
        same = _same(cosines, betas, every[1]) & jnp.append(self.hits > 0, used)
        joins = (same.argmax(axis=1)[:, None] == jnp.arange(len(every[1]))) & used[:, None]
        by_new = jnp.where(joins, 1.0, _overlap(cosines, every[1], betas[:, None]))
        by_old = _overlap(cosines[:, :k], betas[:, None], self.betas) @ self.hits
        cover = jnp.append(self.cover * (self.hits > 0), by_old) + used.astype(float) @ by_new
        hits = jnp.pad(self.hits, (0, len(used))) + joins.sum(axis=0)
        both = HalfSpaces(*every, hits, jnp.maximum(cover, 1.0), self.log_dropped)
        order = jnp.argsort(-both.log_masses)
        kept, dropped = (
            HalfSpaces._make((*(a[rows] for a in both[:4]), self.log_dropped))
            for rows in (order[:k], order[k:])
        )
        return jax.lax.cond(dropped.hits.any(), kept._without, lambda _: kept, dropped)

    def _without(self, dropped: "HalfSpaces") -> "HalfSpaces":
        """These no longer count as cover, and what they alone held is lost."""
        cosines = dropped.alphas @ self.alphas.T
        cover = self.cover - dropped.hits @ _overlap(cosines, self.betas, dropped.betas[:, None])
        held = jnp.minimum(_overlap(cosines, dropped.betas[:, None], self.betas).sum(axis=1), 1.0)
        log_dropped = logsumexp(jnp.append(dropped.log_masses + jnp.log1p(-held), self.log_dropped))
        return self._replace(
            cover=jnp.maximum(cover, jnp.maximum(self.hits, 1.0)), log_dropped=log_dropped
        )


def _same(cosines: Array, rows: Float[Array, " n"], columns: Float[Array, " k"]) -> Array:
    return (cosines > _SAME_DIRECTION) & (jnp.abs(rows[:, None] - columns) < _SAME_DISTANCE)


def _overlap(cosines: Array, given: Array, other: Array) -> Array:
    """About the chance that a point beyond one plane lies beyond the other, by its two moments."""
    mean = jnp.exp(log_normal_density(given) - log_ndtr(-given))
    variance = jnp.maximum(1 - cosines**2 * mean * (mean - given), 1e-3)
    return ndtr((cosines * mean - other) / jnp.sqrt(variance))
