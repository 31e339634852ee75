"""Ridge regression whose prior variances maximise the evidence (MacKay, 1992).

A group of terms shares a variance, on which each term has a heavy-tailed factor of its own. So an
idle input drops out, and a spline can bend at a kink and stay straight elsewhere.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

# The degrees of freedom of Student's t prior of a term.
_DOF = 1.0


class Prior(NamedTuple):
    """The variance of a term is its group's `shared` variance times its `own` factor."""

    group: Int[np.ndarray, " terms"]
    shared: Float[np.ndarray, " terms"]
    own: Float[np.ndarray, " terms"]
    free: np.ndarray


class Ridge(NamedTuple):
    """A normal posterior.

    Attributes:
        root: Its outer product is the covariance.
        complexity: The log of the best likelihood over the evidence.
    """

    coefficients: Float[np.ndarray, " terms"]
    root: Float[np.ndarray, "terms terms"]
    prior: Prior
    complexity: float


def solve(gram: np.ndarray, moments: np.ndarray, prior: Prior) -> Ridge:
    """From the weighted products of the terms with each other, and with the response."""
    std = np.sqrt(prior.shared * prior.own)
    matrix = std[:, None] * gram * std
    matrix[np.diag_indices(len(std))] += 1 + 1e-13 * np.diag(matrix)
    lapack: Any = scipy.linalg.lapack
    factor = lapack.dpotrf(matrix, lower=False)[0]
    inverse = lapack.dtrtri(factor)[0]
    white = inverse @ ((std * moments) @ inverse)
    complexity = np.log(np.diag(factor)).sum() + 0.5 * white @ white
    complexity += 0.5 * _DOF * np.sum(np.log(prior.own) + 1 / prior.own - 1)
    return Ridge(std * white, std[:, None] * inverse, prior, complexity)


def smooth(
    gram: np.ndarray, moments: np.ndarray, prior: Prior, steps: int, hyperprior: tuple[float, float]
) -> Ridge:
    """After so many updates of the variances.

    The `hyperprior` is a floor and a price, in degrees of freedom. A group keeps about the first
    even if the runs show no use for it, and drops out if it cannot earn the second.
    """
    floor, price = hyperprior
    for _ in range(steps):
        found, (group, shared, own, free) = solve(gram, moments, prior), prior
        variance = np.maximum(shared * own, 1e-300)
        used = np.clip(1 - np.sum(found.root**2, axis=1) / variance, 0, 1)
        squares = found.coefficients**2 / variance
        ratio = (np.bincount(group, squares) + floor) / (np.bincount(group, used) + price)
        shared = np.where(
            free, np.clip(shared * np.clip(ratio, 0.05, 20)[group], 1e-14, 30), shared
        )
        own = np.where(free, (own * squares + _DOF) / (used + _DOF), 1.0)
        prior = Prior(group, shared, own, free)
    return solve(gram, moments, prior)
