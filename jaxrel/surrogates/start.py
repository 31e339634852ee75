"""Where both emulators start: a mean and a scale by feasible generalised least squares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrel.surrogates.basis import Basis, candidate_bases
from jaxrel.surrogates.likelihood import Coefficients, Term
from jaxrel.surrogates.regression import SparseFit, sparse_fit
from jaxrel.surrogates.runs import Runs

MIN_RUNS = 20
# The likelihood search that follows uses every run, and adds what these could not show.
_MAX_ROWS = 6000


class Start(NamedTuple):
    """A first fit of the standardised responses, (y - centre) / spread, on a chosen basis."""

    basis: Basis
    y: Float[np.ndarray, " n"]
    centre: float
    spread: float
    rows: np.ndarray
    mean: SparseFit
    log_std: SparseFit


def as_terms(fit: SparseFit, predictor: int, factor: float = 1.0) -> Coefficients:
    """A least-squares fit as the coefficients of one predictor, the constant first."""
    pairs = zip(fit.indices.tolist(), fit.coefficients, strict=True)
    return {Term(predictor, tuple(index)): factor * value for index, value in pairs}


def first_fit(runs: Runs, mean_degree: int, scale_degree: int) -> Start:
    """Alternate sparse fits of the mean and of the log scatter, on the basis that suits best."""
    n = len(runs.y)
    if n < MIN_RUNS:
        raise ValueError(f"An emulator needs at least {MIN_RUNS} rows, got {n}.")
    centre, spread = float(np.mean(runs.y)), float(np.std(runs.y))
    if spread <= 1e-14 * abs(centre):
        raise ValueError(
            f"y is constant ({centre:g} in every row), so there is no scatter to emulate. "
            "Check that it is the right column."
        )
    y = (runs.y - centre) / spread
    # At random, since evenly spaced rows of a low-discrepancy design are no fair sample.
    rows = np.sort(np.random.default_rng(0).permutation(n)[:_MAX_ROWS])
    fits = [
        (*_alternate(basis.rows(rows), y[rows], mean_degree, scale_degree), basis)
        for basis in candidate_bases(runs, max(mean_degree, scale_degree))
    ]
    _, mean, log_std, basis = min(fits, key=lambda fit: fit[0])
    return Start(basis, y, centre, spread, rows, mean, log_std)


def _alternate(
    basis: Basis, y: Float[np.ndarray, " n"], mean_degree: int, scale_degree: int
) -> tuple[float, SparseFit, SparseFit]:
    """The information criterion, the mean and the log standard deviation."""
    ones = np.ones(len(y))
    rounding = 30 * float(jnp.finfo(jnp.result_type(float)).eps)

    def one_round(weights: np.ndarray, std: np.ndarray | None) -> tuple[SparseFit, SparseFit]:
        mean = sparse_fit(basis, y, weights, mean_degree)
        size = np.abs(y - mean.fitted)
        if size.mean() < max(1e-9, rounding):
            raise ValueError(
                "y is an exact function of x, so there is no scatter to emulate. Use PCE() for a "
                "deterministic simulator, and check that x does not hold the response."
            )
        # The offset keeps residuals near zero from dominating the logarithm.
        target = np.log(size + 0.3 * (size.mean() if std is None else std))
        log_std = sparse_fit(basis, target, ones, scale_degree)
        shift = np.log(np.mean(size * np.exp(-log_std.fitted)) * np.sqrt(np.pi / 2))
        log_std.coefficients[0] += shift
        return mean, log_std._replace(fitted=log_std.fitted + shift)

    mean, log_std = one_round(ones, None)
    for _ in range(2):
        std = np.exp(log_std.fitted)
        huber = 1 / np.maximum(1, np.abs(y - mean.fitted) / (3 * std)) ** 2
        mean, log_std = one_round(huber / np.maximum(std, np.quantile(std, 0.01)) ** 2, std)
    z = (y - mean.fitted) * np.exp(-log_std.fitted)
    # A Student likelihood, so that a few outliers do not choose the basis.
    deviance = np.sum(2 * log_std.fitted + 21 * np.log1p(z**2 / 20))
    return deviance + np.log(len(y)) * (len(mean.indices) + len(log_std.indices)), mean, log_std
