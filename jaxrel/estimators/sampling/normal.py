"""A fast standard normal sampler: one 32-bit word a sample, and a polynomial in float32.

The top bit of a word is the sign. The other 31 give a tail probability p, the midpoint of one of
2^31 equal cells of (0, 1/2). Samples are within 1e-6 of the exact quantile, relatively, and reach
6.34 standard deviations, in both precisions. `benchmarks/fit_normal_polynomial.py` makes the fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, PRNGKeyArray, UInt32

from jaxrel._compile import jit_with_static
from jaxrel._devices import unfused

# The probability of the two outermost cells of one variable, |u| > 6.23, which the sampler
# stands for by one point each. A failure region out there is missed or miscounted.
UNRESOLVED = 2.0**-31

_HALF_RANGE = 2.32
_CHEBYSHEV = (
    3.407354198e00,
    2.676161478e00,
    3.783225677e-01,
    -1.421526273e-01,
    1.805021339e-02,
    1.269551278e-02,
    -6.231792341e-03,
    -1.048186454e-03,
    1.668405683e-03,
    -1.839159323e-04,
    -3.384380886e-04,
    1.172806895e-04,
    5.391659228e-05,
    -3.807257883e-05,
    -5.201358592e-06,
    9.852809497e-06,
    -6.165928953e-07,
    -2.172740366e-06,
    5.791223633e-07,
    5.480459945e-07,
)
_POWERS = tuple(float(c) for c in np.polynomial.chebyshev.cheb2poly(_CHEBYSHEV))
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def words_to_normal(words: UInt32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    """The normal quantile of (words + 1/2) / 2^32."""
    upper = words >= np.uint32(2**31)
    cell = jnp.where(upper, ~words, words).astype(jnp.int32)
    p = (cell.astype(jnp.float32) + 0.5) * 2.0**-32
    # 1 - 2p, from the integer, since it would cancel near the median.
    centred = ((2**31 - 1 - cell).astype(jnp.float32) + 0.5) * 2.0**-31
    root = jnp.sqrt(jnp.maximum(-jnp.log(4 * p * (1 - p)), 0.0))
    t = root * (1 / _HALF_RANGE) - 1
    # Two short chains of products, which a processor can overlap, in place of one long one.
    even, odd, square = _POWERS[-2], _POWERS[-1], t * t
    for k in range(len(_POWERS) - 4, -1, -2):
        even, odd = even * square + _POWERS[k], odd * square + _POWERS[k + 1]
    return jnp.where(upper, centred, -centred) * (even + t * odd)


class Draws(NamedTuple):
    """Independent random numbers for some points.

    Attributes:
        u: A standard normal point, and `normal` one more such number.
        uniform: A number between 0 and 1.
        seeds: The data of a PRNG key, if `g` takes one.
    """

    u: Float[Array, "n dim"]
    normal: Float[Array, " n"]
    uniform: Float[Array, " n"]
    seeds: Any


@jit_with_static(2, 3, 4)
def draws(
    key: PRNGKeyArray, index: UInt32[Array, ""] | np.uint32, n: int, dim: int, keyed: bool
) -> Draws:
    """The numbers of a key and an index. Splitting the key would take far longer to compile."""
    seed = jnp.resize(jax.random.key_data(key)[-2:], (2,))
    places = jnp.arange((dim + 2 + 2 * keyed) * n, dtype=jnp.uint32)
    words = unfused(lambda: threefry(seed, jnp.asarray(index), places)[0], jnp.asarray(index) > 0)
    u, normal, uniform, seeds = jnp.split(words, [dim * n, (dim + 1) * n, (dim + 2) * n])
    u, normal = (words_to_normal(part).astype(float) for part in (u, normal))
    uniform = ((uniform >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23
    return Draws(u.reshape(n, dim), normal, uniform, seeds.reshape(n, 2) if keyed else None)


def normal_points(key: PRNGKeyArray, count: int, dim: int) -> Float[Array, "count dim"]:
    """Independent standard normal points."""
    seed = jax.random.bits(key, (2,), jnp.uint32)

    def compute() -> Array:
        # Each variable is contiguous in memory, as a limit state reads one column at a time.
        variable = jax.lax.broadcasted_iota(jnp.uint32, (dim, count), 0)
        point = jax.lax.broadcasted_iota(jnp.uint32, (dim, count), 1)
        return words_to_normal(threefry(seed, variable, point)[0])

    return unfused(compute, seed[0] | 1 > 0).astype(float).T


def threefry(
    seed: UInt32[Array, "2"], first: UInt32[Array, "*shape"], second: UInt32[Array, "*shape"]
) -> tuple[UInt32[Array, "*shape"], UInt32[Array, "*shape"]]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), the generator that JAX uses.

    JAX runs it as a loop on a CPU. Written out, it fuses with what follows and is vectorised.
    """
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    first, second = first + schedule[0], second + schedule[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            first = first + second
            second = ((second << bits) | (second >> (32 - bits))) ^ first
        first = first + schedule[block % 3]
        second = second + schedule[(block + 1) % 3] + block
    return first, second
