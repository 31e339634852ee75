"""Scrambled Sobol points in standard normal space, in pure JAX.

The direction numbers are those of Joe and Kuo (2008), from SciPy. The scrambling is Owen's nested
kind, by a hash in which each bit depends only on the more significant ones (Burley, 2020).
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from jaxrel._devices import unfused
from jaxrel.estimators.sampling.normal import threefry, words_to_normal


def sobol_points(
    key: PRNGKeyArray, start: ArrayLike, count: int, dim: int
) -> Float[Array, "count dim"]:
    """Points `start` to `start + count` of the scrambling that `key` picks.

    Each point is standard normal, and different keys give independent scramblings. The sequence
    has 2^32 points, and is best balanced in blocks of a power of two.
    """
    index = jnp.asarray(start).astype(jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
    variable = jnp.arange(dim, dtype=jnp.uint32)[:, None]
    seed = jax.random.bits(key, (2,), jnp.uint32)
    offset, factor = threefry(seed, variable, jnp.zeros_like(variable))
    # With the bits reversed, sums and products carry only towards the less significant digits.
    words = _reverse_bits(sobol_words(index, dim))
    words = words ^ (words * np.uint32(0x3D20ADEA))
    words = (words + offset) * (factor | 1)
    words = words ^ (words * np.uint32(0x05526C56))
    words = words ^ (words * np.uint32(0x53A22864))
    return unfused(lambda: words_to_normal(_reverse_bits(words)), seed[0] | 1 > 0).astype(float).T


def sobol_words(index: UInt32[Array, " count"], dim: int) -> UInt32[Array, "dim count"]:
    """The unscrambled points, as fractions of 2^32."""
    directions = jnp.asarray(_directions(dim))

    def add_bit(words: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        bit, direction = step
        return words ^ (((index >> bit) & 1) * direction[:, None]), None

    empty = jnp.zeros((dim, index.size), jnp.uint32)
    return jax.lax.scan(add_bit, empty, (jnp.arange(32, dtype=jnp.uint32), directions.T))[0]


@functools.cache
def _directions(dim: int) -> UInt32[np.ndarray, "dim 32"]:
    from scipy.stats import qmc  # Slow to import, and only this needs it.

    if dim > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol points serve at most {qmc.Sobol.MAXDIM:,} variables, not {dim:,}. "
            "Use MonteCarlo(sobol=False)."
        )
    return np.array(qmc.Sobol(dim, scramble=False, bits=32)._sv, np.uint32)


def _reverse_bits(words: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return (words >> 16) | (words << 16)
