"""Quadrature rules behind the reference values. They use NumPy, so are float64 always."""

import functools

import numpy as np
from jaxtyping import Float
from scipy.special import roots_legendre

Rule = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]

_legendre = functools.cache(roots_legendre)


def uniform_rule(low: float, high: float, n: int = 200) -> Rule:
    """Nodes and weights for the mean over a uniform variable."""
    nodes, weights = _legendre(n)
    return low + (high - low) * (nodes + 1) / 2, weights / 2


def normal_rule(mean: float, std: float, n: int = 32) -> Rule:
    """Nodes and weights for the mean over a normal variable."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return mean + std * nodes, weights / weights.sum()
