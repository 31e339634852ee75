"""The probability of failure on lines towards design points (Koutsourelakis et al., 2004)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, Int

from jaxrel.distributions.special import ndtri_exp
from jaxrel.estimators.sampling import roots
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.sample import Sample


class Directions(NamedTuple):
    """The unit vectors towards design points, their distances, and their shares of the lines."""

    alphas: Float[Array, "k dim"]
    betas: Float[Array, " k"]
    shares: Float[Array, " k"]


def integrated(
    directions: Directions,
    k: Int[Array, " lines"],
    base: Float[Array, "lines dim"],
    pieces: roots.Segments,
    drawn: Draws,
) -> Sample:
    """One failed point on each line, weighted by its probability. `k` is the line's direction."""
    (alphas, betas, weights), (low, high, fails, log_seen) = directions, pieces
    alpha, rows, piece, depth = alphas[k], jnp.arange(len(k)), drawn.uniform, ndtr(drawn.normal)
    # Space is divided among the design points, by whose plane a point is furthest beyond.
    slack = 1 - jnp.matmul(alpha, alphas.T, precision="highest")
    offsets = jnp.matmul(base, alphas.T, precision="highest") + betas[k, None] - betas
    bounds = offsets / jnp.maximum(slack, 1e-6)
    others = (weights > 0) & (jnp.arange(len(weights)) != k[:, None])
    low = jnp.maximum(low, jnp.max(jnp.where(others, bounds, -jnp.inf), axis=1))
    beyond = jax.lax.erfc(0.5**0.5 * jnp.stack([low, high])) / 2
    masses, times = jnp.maximum(beyond[0] - beyond[1], 0.0), jnp.exp(-log_seen)
    running = jnp.matmul(jnp.tri(len(low)), masses * times * fails, precision="highest")
    # A thin safe gap that is seen takes away as much more as stands for those that are not.
    total = jnp.maximum(running[-1] - jnp.sum(masses * (times - 1) * ~fails, axis=0), 0.0)

    ends = beyond[:, jnp.argmax(running >= piece * 0.999 * running[-1], axis=0), rows]
    depth = jnp.clip(depth, 1e-6, 1 - 1e-6)
    t = -ndtri_exp(jnp.log(depth * ends[0] + (1 - depth) * ends[1]))
    u = base + jnp.where(total > 0, jnp.clip(t, -40, 40), 0.0)[:, None] * alpha
    return Sample(u, jnp.log(total / weights[k]))
