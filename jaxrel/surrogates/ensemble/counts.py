"""The residuals as counts between edges, in strata along which their shape may change.

The edges close in on single runs in the tails. The likelihood goes outwards from the median: of the
runs beyond one edge, how many are beyond the next. Each such step is a proper score on its own, so
the body can be given less weight than the tails, and rows that come in clusters less than
independent ones. Its cost does not grow with the number of runs.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrel.surrogates.dependence import Blocks

# The shares of the runs at which the strata end, and at their middles.
ENDS, MIDDLES = np.array([0.1, 0.35, 0.65, 0.9]), np.array([0.05, 0.225, 0.5, 0.775, 0.95])
# The edges on each side of the median; the side of each; and the edge before it.
EDGES = 24
SIDE = np.repeat([-1.0, 1.0], [EDGES, EDGES + 1])
INNER = np.r_[1 : EDGES + 1, EDGES, EDGES : 2 * EDGES].astype(np.int32)
# No step counts for more runs than this. The body would otherwise choose the tail's family.
_MOST_RUNS = 1500
# In chi-squared. The shape follows the location, unless another index is so much better.
_PRICE = 10.0


class Counts(NamedTuple):
    """In each stratum, the weighted `trials` that reach each edge, and those that go `beyond`."""

    edges: Float[Any, " edges"]
    trials: Float[Any, "strata edges"]
    beyond: Float[Any, "strata edges"]


def shape_index(
    e: Float[np.ndarray, " n"], options: Float[np.ndarray, "k n"], effect: float
) -> int:
    """The option along which the residuals change most, by a score test of their moments."""
    z, ranks = (scipy.stats.rankdata(values, axis=-1) / (len(e) + 1) for values in (e, options))
    z = np.clip(scipy.special.ndtri(z), -3, 3)
    moments = np.linalg.qr(np.vander(z, 5, increasing=True))[0][:, 2:]
    scores = np.sum(((ranks - 0.5) @ moments) ** 2, axis=1) * 12 / effect
    return int(np.argmax(scores - _PRICE * (np.arange(len(options)) > 0)))


def counted(e: Float[np.ndarray, " n"], stratum: Int[np.ndarray, " n"], blocks: Blocks) -> Counts:
    """For standardised residuals."""
    n, ordered = len(e), np.sort(e)
    scores = np.linspace(scipy.special.ndtri(0.5 / n), 0, EDGES + 1)[:-1]
    depth = np.clip(np.round(n * scipy.special.ndtr(scores)), np.arange(EDGES), n // 2).astype(int)
    depth[0] = 0
    padded = np.r_[2 * ordered[0] - ordered[1], ordered, 2 * ordered[-1] - ordered[-2]]
    ranks = np.r_[depth, n // 2, n - depth[::-1]]
    edges = (padded[ranks] + padded[ranks + 1]) / 2
    trials, beyond = np.zeros((2, len(MIDDLES), len(edges)))
    for k, (edge, inner, side) in enumerate(zip(edges, edges[INNER], SIDE, strict=True)):
        if k == EDGES or side * (edge - inner) > 1e-6:
            reach, past = ((e > at) == (side > 0) for at in (inner, edge))
            effect = blocks.effect_on(reach)
            reach |= k == EDGES
            weight = 1 / max(effect, reach.sum() / _MOST_RUNS)
            for table, rows in ((trials, reach), (beyond, past)):
                table[:, k] = weight * np.bincount(stratum[rows], minlength=len(MIDDLES))
    return Counts(edges, trials, beyond)
