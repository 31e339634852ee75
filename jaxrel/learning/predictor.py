"""A GP's margin as the learning loop sees it: NumPy points in standard normal space.

Every call is cut into blocks of set sizes, so it compiles once for each size of the padded design.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Float

from jaxrel._compile import filter_jit
from jaxrel.surrogates.gp.posterior import Posterior

Points: TypeAlias = Float[np.ndarray, "n dim"]
Values: TypeAlias = Float[np.ndarray, " n"]

BLOCK, _LARGE_BLOCK = 512, 2**15

_moments: Callable[..., tuple[Array, Array]] = filter_jit(Posterior.moments)
_correlation: Callable[..., Array] = filter_jit(Posterior.correlation)


def blocks(points: Points, dtype: np.dtype, size: int = BLOCK) -> list[Points]:
    """The points in blocks, the last of them padded."""
    padded = np.zeros((-(-len(points) // size) * size, points.shape[1]), dtype)
    padded[: len(points)] = points
    return list(padded.reshape(-1, size, points.shape[1]))


@dataclasses.dataclass(frozen=True)
class Predictor:
    """What a GP believes of `sign * (response - threshold)`.

    Attributes:
        locate: From standard normal points to the GP's coordinates.
        noise_std: That of a further run.
        caution: A factor on the GP's standard deviation.
    """

    posterior: Posterior
    locate: Callable[[Points], Points]
    dim: int
    noise_std: float = 0.0
    caution: float = 1.0
    threshold: float = 0.0
    sign: float = 1.0

    def moments(self, u: Points) -> tuple[Values, Values]:
        """The mean and the standard deviation."""
        size = _LARGE_BLOCK if len(u) > 4 * _LARGE_BLOCK else BLOCK
        parts = [_moments(self.posterior, block) for block in self._blocks(u, size)]
        mean, std = (np.concatenate(a, dtype=float)[: len(u)] for a in zip(*parts, strict=True))
        return self.sign * (mean - self.threshold), self.caution * std

    def correlation(self, u: Points) -> Float[np.ndarray, "n leading"]:
        """Between the points and the first block of them."""
        parts = self._blocks(u)
        found = [_correlation(self.posterior, block, parts[0]) for block in parts]
        return np.concatenate(found)[: len(u), : len(u)]

    def _blocks(self, u: Points, size: int = BLOCK) -> list[Points]:
        return blocks(self.locate(u), self.posterior.design.z.dtype, size)
