"""From the Pearson correlation of two variables to the parameter of their Gaussian copula.

By Mehler's formula the correlation is a power series in that parameter, whose coefficients are
products of the marginals' Hermite coefficients. So each marginal is integrated once, however many
pairs it is in. The model is that of Nataf (1962); see Liu and Der Kiureghian (1986).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel._compile import jit
from jaxrel._roots import root
from jaxrel.distributions.base import AbstractDistribution

DEGREE = 64


@functools.cache
def _rule(reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Trapezoidal nodes, and the weights times each orthonormal Hermite polynomial from He_1."""
    u = np.linspace(-reach, reach, 200 * reach + 1)
    density = np.exp(-0.5 * u**2)
    rows = [np.zeros_like(u), density / density.sum()]
    for k in range(DEGREE):
        rows.append((u * rows[-1] - np.sqrt(k) * rows[-2]) / np.sqrt(k + 1))
    return u, np.array(rows[2:])


@jit
def hermite_coefficients(dist: AbstractDistribution) -> Float[Array, "component degree"]:
    """Of each standardised component; zero for one whose variance is zero or infinite."""
    std = dist.std.reshape(-1)
    u, weights = _rule(14 if std.dtype == jnp.float64 else 10)
    x = dist.from_normal(as_float(u).reshape(-1, *(1 for _ in dist.shape))).reshape(len(u), -1)
    usable = (std != 0) & ~jnp.isinf(std)
    x = jnp.where(usable, x - x[len(u) // 2], 0.0) / jnp.where(usable, std, 1.0)
    return jnp.matmul(as_float(weights), x, precision="highest").T


def _series(terms: Array, r: Array) -> Array:
    return r * jnp.polyval(terms.T[::-1], r, unroll=1)


@jit
def solve(
    first: Float[Array, "pair degree"], second: Float[Array, "pair degree"], pearson: Array
) -> tuple[Array, Array, Array, Array]:
    """The copula parameters, the least and greatest correlations possible, and an error bound."""
    terms = first * second
    one = jnp.ones_like(pearson)
    # Where a variance is zero or infinite, only independence makes sense.
    unusable = (terms == 0).all(axis=1)
    series = functools.partial(_series, terms.at[:, 0].add(jnp.where(unusable, 1.0, 0.0)))
    r = root(series, pearson, -one, one, pearson)
    missing = [jnp.abs(1 - (c**2).sum(axis=1)) for c in (first, second)]
    error = jnp.abs(r) ** (DEGREE + 1) * jnp.sqrt(missing[0] * missing[1])
    return r, _series(terms, -one), _series(terms, one), jax.lax.stop_gradient(error)
