"""Where the runs are, in a summary whose size does not grow with their number."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.spatial import KDTree

from jaxrel._checks import as_float

_LANDMARKS, _MOST_ROWS = 256, 8192
# In standard deviations of the runs. No smaller gap is a reason to distrust a polynomial.
_LEAST_GAP = 0.25


@final
class Support(eqx.Module):
    """Balls around some of the runs, which hold all the others and the usual gaps between them."""

    centre: Float[Array, " dim"]
    gain: Float[Array, " dim"]
    landmarks: Float[Array, "landmarks dim"]
    radius: Float[Array, ""]

    @staticmethod
    def of(x: Float[np.ndarray, "n dim"]) -> "Support":
        """Each landmark is the run furthest from those before it (Gonzalez, 1985)."""
        centre, std = x.mean(axis=0), x.std(axis=0)
        gain = np.where(np.ptp(x, axis=0) > 0, 1 / np.where(std > 0, std, 1.0), 0.0)
        rng, rows = np.random.default_rng(0), np.unique((x - centre) * gain, axis=0)
        rows = rows[rng.permutation(len(rows))]
        chosen, gaps = [], np.full(len(rows), np.inf)
        squares = np.sum(rows**2, axis=1)
        for _ in range(_LANDMARKS):
            chosen.append(int(np.argmax(gaps)))
            gaps = np.minimum(gaps, squares + squares[chosen[-1]] - 2 * rows @ rows[chosen[-1]])
        distances = KDTree(rows[:_MOST_ROWS]).query(rows[:_LANDMARKS], k=min(2, len(rows)))[0]
        nearest = np.reshape(distances, (len(rows[:_LANDMARKS]), -1))[:, -1]
        usual = max(np.quantile(nearest, 0.99), _LEAST_GAP)
        radius = np.hypot(np.sqrt(max(gaps.max(), 0.0)), usual)
        return Support(*map(as_float, (centre, gain, rows[chosen], radius)))

    def excludes(self, x: Float[Array, "*batch dim"]) -> Bool[Array, "*batch"]:
        """Whether each row lies outside every ball."""
        z = (x - self.centre) * self.gain
        gaps = jnp.sum(self.landmarks**2, axis=1) - 2 * z @ self.landmarks.T
        return gaps.min(axis=-1) + jnp.sum(z * z, axis=-1) > self.radius**2
