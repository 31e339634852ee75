"""Which products of one-variable polynomials an expansion may hold."""

import functools

import numpy as np
from jaxtyping import Int


def hyperbolic_indices(
    max_degrees: Int[np.ndarray, " dim"], degree: int, q_norm: float, limit: int
) -> Int[np.ndarray, "terms dim"] | None:
    """Multi-indices whose q-norm is at most `degree` (Blatman and Sudret, 2011).

    The constant comes first. Returns None if there are more than `limit`.
    """
    return _indices(tuple(np.asarray(max_degrees).tolist()), degree, q_norm, limit)


@functools.lru_cache(maxsize=256)
def _indices(
    max_degrees: tuple[int, ...], degree: int, q_norm: float, limit: int
) -> Int[np.ndarray, "terms dim"] | None:
    budget = degree**q_norm * (1 + 1e-9)
    indices = np.zeros((1, len(max_degrees)), dtype=int)
    for axis, highest in enumerate(max_degrees):
        spent = (indices**q_norm).sum(axis=1)
        blocks = [indices]
        for power in range(1, min(degree, highest) + 1):
            block = indices[spent + power**q_norm <= budget]
            block[:, axis] = power
            blocks.append(block)
        indices = np.concatenate(blocks)
        if len(indices) > limit:
            return None
    indices = indices[np.argsort(indices.sum(axis=1), kind="stable")]
    indices.flags.writeable = False
    return indices
