"""Gradients of the runs, as further rows of a GP's design (Morris, Mitchell and Ylvisaker, 1993).

They also show in which directions the response varies (Constantine, 2015). The GP measures distance
along those, so it does not matter how the inputs are turned, or how many of them are idle.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# A fit costs the cube of its rows. Beyond these, the directions that matter least are left out.
_MOST_ROWS = 512
# No direction is taken to matter less than this share of the first, since few runs can miss one.
_LEAST_SHARE = 1e-3


def principal_axes(gradients: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "dim dim"]:
    """As columns, each as long as the response varies along it. The longest is first."""
    sizes = np.linalg.norm(gradients, axis=1, keepdims=True)
    # A steep failure mode must not outweigh a gentle one.
    unit = np.nan_to_num(gradients / np.where(sizes > 0, sizes, 1.0), posinf=0.0, neginf=0.0)
    shares, axes = (a[..., ::-1] for a in np.linalg.eigh(unit.T @ unit))
    return axes * np.sqrt(np.maximum(shares / (shares[0] or 1.0), 0.0) + _LEAST_SHARE)


class Slopes(NamedTuple):
    """Directional derivatives, and the run that each belongs to."""

    runs: Int[np.ndarray, " rows"]
    directions: Float[np.ndarray, "rows dim"]
    values: Float[np.ndarray, " rows"]

    @staticmethod
    def of(gradients: Float[np.ndarray, "n dim"], axes: Float[np.ndarray, "dim dim"]) -> "Slopes":
        """Along the first axes. A gradient that is not finite is left out."""
        (n, dim), runs = gradients.shape, np.flatnonzero(np.isfinite(gradients).all(axis=1))
        kept = axes[:, : np.clip((_MOST_ROWS - n) // max(len(runs), 1), 1, dim)]
        kept = kept / np.linalg.norm(kept, axis=0)
        directions, values = np.tile(kept.T, (len(runs), 1)), (gradients[runs] @ kept).ravel()
        return Slopes(np.repeat(runs, kept.shape[1]), directions, values)

    def times(self, factors: Float[np.ndarray, " n"]) -> "Slopes":
        """Those of a transformed response, whose own slope at each run is given."""
        return self._replace(values=self.values * factors[self.runs])
