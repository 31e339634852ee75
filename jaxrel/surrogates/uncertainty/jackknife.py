"""The error of a sparse expansion that comes from the choice of its terms.

The leave-one-out error and the coefficients' covariance take the terms as given. But they were
chosen on the same runs, and with few runs or a kink other runs would choose others. A grouped
jackknife (Quenouille, 1956) repeats the choice without each fold of the runs.
"""

import numpy as np
from jaxtyping import Array, Float

from jaxrel.surrogates.polynomials.basis import Basis
from jaxrel.surrogates.polynomials.expansion import Expansion, expansion
from jaxrel.surrogates.polynomials.regression import SparseFit, sparse_fit
from jaxrel.surrogates.runs import Runs

_FOLDS = 8


def refits(runs: Runs, basis: Basis, fit: SparseFit, rng: np.random.Generator) -> Expansion:
    """One output for each fold. Each keeps the fit's q-norm, and may pass its degree by one."""
    fold, fits = runs.blocks.folds(len(runs.y), _FOLDS, rng), []
    degree = min(fit.degree + 1, basis.tables.shape[1] - 1)
    for k in range(_FOLDS):
        rows = np.flatnonzero(fold != k)
        fits.append(
            sparse_fit(basis.rows(rows), runs.y[rows], np.ones(len(rows)), degree, [fit.q_norm])
        )
    indices, places = np.unique(np.vstack([f.indices for f in fits]), axis=0, return_inverse=True)
    coefficients = np.zeros((len(indices), _FOLDS))
    outputs = np.repeat(np.arange(_FOLDS), [len(f.indices) for f in fits])
    coefficients[places.ravel(), outputs] = np.concatenate([f.coefficients for f in fits])
    return expansion(basis.polynomials, indices, coefficients, 0 * indices[:, 0])


def loadings(refits: Expansion, x: Float[Array, "n dim"]) -> Float[Array, "n folds"]:
    """The error at each point, as the factors of independent standard normal variables."""
    values = refits(x).T
    folds = values.shape[1]
    return (values - values.mean(axis=1, keepdims=True)) * ((folds - 1) / folds) ** 0.5
