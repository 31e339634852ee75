"""The part of a least-squares fit's residuals that is no noise, and so does not average out."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial import KDTree

from jaxrel._checks import as_float

_NODES, _LEAST_RUNS, _MOST_ROWS = 16, 10, 4096
# What is within so many standard errors is put down to noise.
_CHANCE = 2.0


@final
class Misfit(eqx.Module):
    """How far the fit may be off along each of its contours, from the runs nearest to that."""

    levels: Float[Array, " nodes"]
    stds: Float[Array, " nodes"]

    @staticmethod
    def of(
        x: Float[np.ndarray, "n dim"],
        fitted: Float[np.ndarray, " n"],
        residuals: Float[np.ndarray, " n"],
    ) -> "Misfit":
        n, order, smooth = len(x), np.argsort(fitted), smooth_share(x, residuals)
        ranks = np.geomspace(1, n / 2, _NODES).astype(int) - 1
        levels, stds = [], []
        for rank in np.append(ranks, n - 1 - ranks[::-1]):
            size = min(max(min(rank, n - 1 - rank), _LEAST_RUNS), n)
            near = residuals[order[np.clip(rank - size // 2, 0, n - size) :][:size]]
            offset = max(near.mean() ** 2 - _CHANCE**2 * near.var() / (size - 1), 0.0)
            levels.append(fitted[order[rank]])
            stds.append(np.sqrt(max(offset, smooth * np.mean(near**2))))
        return Misfit(as_float(levels), as_float(stds))

    def at(self, level: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.interp(level, self.levels, self.stds)


def smooth_share(x: Float[np.ndarray, "n dim"], residuals: Float[np.ndarray, " n"]) -> float:
    """The correlation of a residual's sign with that of the nearest run, which noise lacks."""
    z = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    rows = np.random.default_rng(0).permutation(len(x))[:_MOST_ROWS]
    pairs = KDTree(z[rows]).query(z[rows], k=2)[1]
    agreement = np.mean(np.sign(residuals[rows][pairs]).prod(axis=1))
    # Nearest neighbours come in pairs, which halves their number.
    return float(np.sin(np.pi / 2 * max(agreement - _CHANCE * np.sqrt(2 / len(rows)), 0.0)))
