"""Sparse least squares on a polynomial basis whose degree and q-norm adapt to the data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from jaxrel import _progress
from jaxrel.surrogates.polynomials.basis import Basis
from jaxrel.surrogates.polynomials.expansion import products
from jaxrel.surrogates.polynomials.truncation import hyperbolic_indices

_MAX_CANDIDATES = 1500
_MAX_TERMS = 400
_EXACT = 1e-24


class SparseFit(NamedTuple):
    """A sparse expansion; `loo_error` is relative to the variance, and a lower `score` wins."""

    indices: Int[np.ndarray, "terms dim"]
    coefficients: Float[np.ndarray, " terms"]
    fitted: Float[np.ndarray, " n"]
    loo_error: float
    score: float
    degree: int
    q_norm: float


def sparse_fit(
    basis: Basis,
    y: Float[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
    max_degree: int,
    q_norms: Sequence[float] = (0.7, 1.0),
    exact: float = _EXACT,
) -> SparseFit:
    """Raise the degree until three in a row bring nothing, and keep the best sparse fit.

    A relative leave-one-out error of `exact` counts as none at all.
    """
    root = np.sqrt(weights / weights.mean())
    mean = np.average(y, weights=weights)
    spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
    constant = np.zeros((1, len(basis.max_degrees)), dtype=int)
    if spread <= 1e-14 * abs(mean) or len(y) < 3:
        return SparseFit(constant, np.array([mean]), np.full(len(y), mean), 0.0, -np.inf, 0, 1.0)
    target = root * (y - mean) / spread
    limit = max(_MAX_CANDIDATES, 2 * constant.size + 1)

    def attempt(indices: np.ndarray, degree: int, q_norm: float) -> SparseFit:
        _progress.advance("trials")
        design = products(basis.tables[0], indices, root)
        chosen, coefficients, loo_error, score = _select(design, target, exact)
        fitted = mean + spread * (coefficients @ design[chosen]) / root
        coefficients = spread * coefficients
        coefficients[0] += mean
        return SparseFit(indices[chosen], coefficients, fitted, loo_error, score, degree, q_norm)

    best, seen = attempt(constant, 0, 1.0), set()
    for degree in range(1, max_degree + 1):
        for q_norm in sorted(q_norms):
            indices = hyperbolic_indices(basis.max_degrees, degree, q_norm, limit)
            if indices is None or indices.tobytes() in seen:
                continue
            seen.add(indices.tobytes())
            fit = attempt(indices, degree, q_norm)
            if fit.score < best.score - 1e-6:
                best = fit
        if degree - best.degree >= (3 if best.degree else 4) or best.loo_error <= exact:
            break
    return best


def _select(
    design: Float[np.ndarray, "candidates n"], y: Float[np.ndarray, " n"], exact: float
) -> tuple[list[int], Float[np.ndarray, " terms"], float, float]:
    """Add terms greedily (orthogonal least squares), and stop where leave-one-out is best.

    The best of p useless candidates lowers n log(error) by about 2 log p, which leave-one-out
    does not see. Each term is charged that much, or noise would be fitted.
    """
    count, n = design.shape
    charge = 2 * np.log(count)
    size = min(count, _MAX_TERMS, max(1, n - 1))
    norms = np.einsum("ij,ij->i", design, design)
    remaining, correlation = norms.copy(), design @ y
    directions, residual, slack = np.empty((size, n)), y.copy(), np.ones(n)
    chosen, errors, scores, best = [], [], [], 0
    # A candidate that adds nothing new is left with an infinite norm, and so with no gain.
    spent = 1e-10 * norms
    for step in range(size):
        remaining[remaining <= spent] = np.inf
        pick = int((correlation**2 / remaining - np.isinf(remaining)).argmax()) if step else 0
        if remaining[pick] == np.inf:
            break
        direction, earlier = design[pick], directions[:step]
        for _ in range(2):
            direction = direction - (earlier @ direction) @ earlier
        directions[step] = direction = direction / math.sqrt(direction @ direction)
        share, overlap = direction @ residual, design @ direction
        residual -= share * direction
        slack -= direction**2
        # A pass over the design is the cost. The update loses digits as the residual vanishes.
        nearly_exact = residual @ residual < 1e-10 * n
        correlation = design @ residual if nearly_exact else correlation - share * overlap
        remaining -= overlap**2
        remaining[pick] = np.inf
        chosen.append(pick)
        held_out = residual / np.maximum(slack, 1e-8)
        errors.append(float(held_out @ held_out) / n)
        scores.append(n * math.log(max(errors[-1], exact)) + charge * step)
        best = step if scores[-1] < scores[best] else best
        if errors[-1] <= exact or step - best >= 8:
            break
    kept = best + 1
    triangle = directions[:kept] @ design[chosen[:kept]].T
    coefficients = scipy.linalg.solve_triangular(
        triangle, directions[:kept] @ y, check_finite=False
    )
    return chosen[:kept], coefficients, errors[kept - 1], scores[kept - 1]
