"""The normal approximation to the coefficients of a fit, with a sandwich for a wrong family."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxrel.surrogates.dependence import Blocks
from jaxrel.surrogates.uncertainty.evidence import Block

# A few runs can make the Hessian flat or negative where the likelihood is not. In no direction is
# it taken for less than this share of the expected information.
_LEAST_CURVATURE = 0.5
_MAX_LEVERAGE = 0.7


class Laplace(NamedTuple):
    """The errors of the coefficients, as columns that independent standard normals multiply.

    Attributes:
        factor: Its outer product is the inverse of the Hessian.
        excess: Its outer product is what the sandwich covariance adds to that.
        shift: Half the Newton step to the maximum. A fit is drawn back from that on purpose, and
            either may be nearer the truth.
        influence: What each run has added to the coefficients.
    """

    factor: Float[np.ndarray, "terms terms"]
    excess: Float[np.ndarray, "terms terms"]
    shift: Float[np.ndarray, " terms"]
    influence: Float[np.ndarray, "terms n"]


def whitening(block: Block) -> Float[np.ndarray, "terms terms"]:
    """Its outer product is the inverse of the expected information and the prior's together."""
    matrix = block.expected(block) + np.diag(block.precision)
    factor = np.linalg.cholesky(matrix + np.diag(1e-10 * np.diag(matrix)))
    return scipy.linalg.solve_triangular(factor, np.eye(len(matrix)), lower=True).T


def laplace(block: Block, blocks: Blocks) -> Laplace:
    """From the exact Hessian. The prior bounds the directions in which the likelihood is flat."""
    white, scores = whitening(block), block.scores
    curvatures, axes = np.linalg.eigh(
        white.T @ (block.hessian() + np.diag(block.precision)) @ white
    )
    factor = white @ axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
    mean = block.places == 0
    leverage = np.sum((white[mean].T @ block.scaled[mean]) ** 2, axis=0)
    leverage = np.minimum(block.evidence.information[0, 0] * leverage, _MAX_LEVERAGE)
    # The scores that the runs would have had if left out (MacKinnon and White, 1985).
    held_out = factor.T @ scores / (1 - leverage)
    # The sandwich is noisy, and too small where the runs are few. So it may only widen.
    sums = blocks.sums(held_out)
    ratios, axes = np.linalg.eigh(sums @ sums.T)
    # Few blocks leave some directions without any scatter.
    excess = factor @ axes * np.sqrt(np.maximum(ratios, (1 + blocks.effect) / 2) - 1)
    step = factor.T @ scores.sum(axis=1)
    # A longer step than a random error's is a sign that the quadratic does not hold.
    step /= max(1.0, np.sqrt(np.mean(step**2)))
    return Laplace(factor, excess, factor @ step / 2, factor @ held_out)
