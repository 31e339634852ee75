"""The Markov chain kernel: preconditioned Crank-Nicolson steps (Cotter et al., 2013).

A step keeps a standard normal point so. A chain on an event therefore takes those that stay in it.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_Rows = TypeVar("_Rows")

LEAST_WIDTH, _GREATEST_WIDTH = 1.5, 4.0


def widths(uniform: Float[Array, " n"]) -> Float[Array, " n"]:
    """Standard deviations of widened inputs, whose samples hit even a remote failure region."""
    return LEAST_WIDTH + (_GREATEST_WIDTH - LEAST_WIDTH) * uniform


def stepped(
    u: Float[Array, "*n dim"], size: Float[Array, "*n"], noise: Float[Array, "*n dim"]
) -> Float[Array, "*n dim"]:
    """A size of one gives a fresh point, and a larger size one that is so many times as wide."""
    return jnp.sqrt(jnp.maximum(1 - size**2, 0.0))[..., None] * u + size[..., None] * noise


def taken(accepted: Bool[Array, "*n"], new: _Rows, old: _Rows) -> _Rows:
    """Row by row, for every array of a pytree."""
    return jax.tree.map(lambda a, b: jnp.where(accepted.T, a.T, b.T).T, new, old)
