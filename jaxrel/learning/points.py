"""Points of standard normal space in NumPy, and blocks of them that compile once."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrel import _devices

Points: TypeAlias = Float[np.ndarray, "n dim"]
Values: TypeAlias = Float[np.ndarray, " n"]

BLOCK = 512
# A CPU predicts many points faster in blocks of this size, which is worth a second compilation.
_LARGE_BLOCK = 2**15


def blocks(points: Points, dtype: np.dtype, size: int = BLOCK) -> list[Points]:
    """The points in blocks, the last of them padded."""
    padded = np.zeros((-(-len(points) // size) * size, points.shape[1]), dtype)
    padded[: len(points)] = points
    return list(padded.reshape(-1, size, points.shape[1]))


def at_rows(
    function: Callable[[Points], PyTree[Array]],
    points: Points,
    dtype: np.dtype,
    large: bool = False,
) -> PyTree[np.ndarray]:
    """What a compiled function gives for each point, in NumPy's float64.

    An accelerator waits at every transfer, so it gets all the points at once, in one of few sizes.
    """
    size = _LARGE_BLOCK if large and len(points) > 4 * _LARGE_BLOCK else BLOCK
    while size < len(points) and not _devices.on_cpu():
        size *= 4
    parts = jax.device_get([function(block) for block in blocks(points, dtype, size)])
    return jax.tree.map(lambda *a: np.concatenate(a, dtype=float)[: len(points)], *parts)


def seed_of(rng: np.random.Generator) -> np.ndarray:
    """The data of a fresh key, for `key_of`."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def key_of(seed: Array | np.ndarray) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
