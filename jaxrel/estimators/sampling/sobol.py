"""Scrambled Sobol points in standard normal space, in pure JAX.

The direction numbers are those of Joe and Kuo (2008), from SciPy. The scrambling is Owen's nested
kind, by a hash in which each bit depends only on the more significant ones (Burley, 2020).
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy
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
    seed = jax.random.bits(key, (2,), jnp.uint32)
    return _scrambled(sobol_words(index, dim), seed, jnp.uint32(0)).T


def scramblings(
    seed: UInt32[Array, "2"], groups: int, count: int, dim: int
) -> Float[Array, "groups count dim"]:
    """The first `count` points, in several independent scramblings."""
    # As `sobol_words`, but by NumPy, which leaves nothing to compile.
    bits = (
        np.arange(count, dtype=np.uint32) >> np.arange(count.bit_length(), dtype=np.uint32)[:, None]
    )
    words = np.bitwise_xor.reduce(_directions(dim)[:, : len(bits), None] * (bits & 1), axis=1)
    return _scrambled(words, seed, jnp.arange(groups, dtype=jnp.uint32)[:, None, None]).mT


def _scrambled(
    words: UInt32[Array | np.ndarray, "dim count"],
    seed: UInt32[Array, "2"],
    group: UInt32[Array, "..."],
) -> Float[Array, "*groups dim count"]:
    variable = jnp.arange(len(words), dtype=jnp.uint32)[:, None]
    offset, factor = threefry(seed, *jnp.broadcast_arrays(variable, group))
    # With the bits reversed, sums and products carry only towards the less significant digits.
    words = _reverse_bits(jnp.asarray(words))
    words = words ^ (words * np.uint32(0x3D20ADEA))
    words = (words + offset) * (factor | 1)
    words = words ^ (words * np.uint32(0x05526C56))
    words = words ^ (words * np.uint32(0x53A22864))
    return unfused(lambda: words_to_normal(_reverse_bits(words)), seed[0] | 1 > 0).astype(float)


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
    """By the recurrence of Bratley and Fox (1988). To import `scipy.stats` takes half a second."""
    with np.load(Path(scipy.__file__).with_name("stats") / "_sobol_direction_numbers.npz") as file:
        polynomials, first = file["poly"], file["vinit"]
    if dim > len(polynomials):
        raise ValueError(
            f"Sobol points serve at most {len(polynomials):,} variables, not {dim:,}. "
            "Use MonteCarlo(sobol=False)."
        )
    polynomials, m = polynomials[:dim], np.pad(first[:dim], ((0, 0), (0, 32)))[:, :32]
    degrees, rows = np.log2(polynomials).astype(int), np.arange(dim)
    for j in range(1, 32):
        new = m[rows, np.maximum(j - degrees, 0)]
        for k in range(1, min(j, degrees.max(initial=0)) + 1):
            present = (k <= degrees) & (polynomials >> np.maximum(degrees - k, 0) & 1 == 1)
            new ^= present * (m[:, j - k] << k)
        m[:, j] = np.where(j < degrees, m[:, j], new)
    m[:1] = 1
    return (m << np.arange(31, -1, -1)).astype(np.uint32)


def _reverse_bits(words: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return (words >> 16) | (words << 16)
