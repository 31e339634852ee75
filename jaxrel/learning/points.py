"""Points of standard normal space in NumPy, and blocks of them that compile once."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Points: TypeAlias = Float[np.ndarray, "n dim"]
Values: TypeAlias = Float[np.ndarray, " n"]

BLOCK = 512


def blocks(points: Points, dtype: np.dtype, size: int = BLOCK) -> list[Points]:
    """The points in blocks, the last of them padded."""
    padded = np.zeros((-(-len(points) // size) * size, points.shape[1]), dtype)
    padded[: len(points)] = points
    return list(padded.reshape(-1, size, points.shape[1]))


def seed_of(rng: np.random.Generator) -> np.ndarray:
    """The data of a fresh key, for `key_of`."""
    return rng.integers(2**32, size=2, dtype=np.uint32)


def key_of(seed: Array | np.ndarray) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
