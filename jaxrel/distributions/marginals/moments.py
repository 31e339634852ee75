"""The mean and the standard deviation of a distribution that has no formula for them."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrel._checks import as_float
from jaxrel.distributions.base import AbstractDistribution


@jax.jit
def moments(
    dist: AbstractDistribution, parent: AbstractDistribution | None = None
) -> tuple[Array, Array]:
    """By the trapezoidal rule in standard normal space.

    If the tails outlast it, a moment is NaN, or infinite where that of `parent` is.
    """
    u = as_float(np.linspace(-12, 12, 961)).reshape(-1, *(1 for _ in dist.shape))
    weights, x = jax.nn.softmax(-0.5 * u**2, axis=0), dist.from_normal(u)
    if dist._discrete:
        # A value that has a probability of its own shares it among the nodes that fall on it.
        mass = jnp.exp(dist._log_mass(x))
        own = mass / (x[:, None] == x).sum(axis=0)
        rest = jnp.where(mass > 0, 0.0, weights)
        left = (1 - own.sum(axis=0)) / jnp.where(rest.any(axis=0), rest.sum(axis=0), 1.0)
        weights = own + left * rest
        weights /= weights.sum(axis=0)
    median = x[len(x) // 2]
    first = weights * (x - median)
    mean = median + first.sum(axis=0)
    second = weights * (x - mean) * (x - mean)

    def if_converged(value: Array, terms: Array, other: Array | float) -> Array:
        terms = jnp.abs(terms)
        cut_short = (terms[0] + terms[-1] > 1e-6 * terms.sum(axis=0)) & (not dist._discrete)
        return jnp.where(cut_short, jnp.where(jnp.isinf(other), other, jnp.nan), value)

    others = (0.0, 0.0) if parent is None else (parent.mean, parent.std)
    std = jnp.sqrt(second.sum(axis=0))
    return if_converged(mean, first, others[0]), if_converged(std, second, others[1])
