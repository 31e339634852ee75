"""K-means, for batches of runs."""

import warnings

import numpy as np
from jaxtyping import Int
from scipy.cluster.vq import kmeans2

from jaxrel.learning.points import Points


def clusters(u: Points, k: int, rng: np.random.Generator) -> list[Int[np.ndarray, " rows"]]:
    """The rows of each of at most `k` clusters."""
    k = min(k, len(np.unique(u.sum(axis=1))))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        labels = kmeans2(u, k, iter=6, minit="++", rng=rng)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
