"""Maximum likelihood for a response whose parameters are polynomial chaos expansions.

GLaM and SPCE are both of this form. They differ in the density and in what the expansions, here
called predictors, stand for.
"""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxrel import _progress
from jaxrel._compile import filter_jit
from jaxrel._minimise import Minimum, minimise
from jaxrel.surrogates.polynomials.basis import Basis
from jaxrel.surrogates.polynomials.expansion import Expansion, expansion, products


class Term(NamedTuple):
    """One basis function in one predictor."""

    predictor: int
    powers: tuple[int, ...]


Coefficients = dict[Term, float]


class AbstractDensity(eqx.Module):
    """The density of a standardised response, given the values of its predictors."""

    @abc.abstractmethod
    def __call__(
        self, predictors: Float[Array, "k n"], y: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """The log density of each run."""

    @abc.abstractmethod
    def prior_stds(self) -> Float[np.ndarray, " k"]:
        """Weak normal priors on each predictor's coefficients, which keep small fits finite."""


class Optimum(NamedTuple):
    """A fit, with each run's log density and its gradient in the predictors."""

    coefficients: Coefficients
    loss: float
    log_density: Float[np.ndarray, " n"]
    scores: Float[np.ndarray, "k n"]
    converged: bool


@filter_jit
def _maximise(
    density: AbstractDensity,
    design: Float[Array, "t n"],
    y: Float[Array, " n"],
    weights: Float[Array, " n"],
    start: Float[Array, "k t"],
    whitening: Float[Array, "k t p"],
    precision: Float[Array, "k 1"],
    max_steps: Array,
) -> Minimum:
    def unwhiten(w: Array) -> Array:
        return start + jnp.matmul(whitening, w, precision="highest")

    def loss(w: Array) -> tuple[Array, tuple[Array, Array]]:
        coefficients = unwhiten(w)
        predictors = jnp.matmul(coefficients, design, precision="highest")
        fixed = jax.lax.stop_gradient(predictors)
        log_density, pull_back = jax.vjp(lambda p: density(p, y), fixed)
        (scores,) = pull_back(jnp.ones_like(y))
        # The same value and gradient as the density itself, with the scores kept for the caller.
        linearised = log_density + jnp.sum(scores * (predictors - fixed), axis=0)
        total = jnp.sum(jnp.where(weights > 0, weights * linearised, 0.0))
        return 0.5 * jnp.sum(precision * coefficients**2) - total, (log_density, scores)

    found = minimise(
        loss, jnp.zeros(whitening.shape[-1], y.dtype), max_steps=max_steps, tolerance=1e-2
    )
    return found._replace(point=unwhiten(found.point))


def _padded_rows(n: int) -> int:
    """Four sizes to an octave, so that tables of about one size share their compiled code."""
    step = max(128, 1 << max(0, n.bit_length() - 3))
    return -(-n // step) * step


def _layout(terms: Sequence[Term]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct basis functions, and each term's predictor and place among them.

    A row is the function's table (0 for the mean, 1 for the scatter), then its multi-index.
    """
    rows = [(int(term.predictor > 0), *term.powers) for term in terms]
    indices, places = np.unique(rows, axis=0, return_inverse=True)
    return indices, np.array([term.predictor for term in terms]), places.ravel()


def _functions(basis: Basis, indices: np.ndarray) -> Float[np.ndarray, "functions n"]:
    parts = enumerate(basis.tables)
    return np.concatenate([products(table, indices[indices[:, 0] == k, 1:]) for k, table in parts])


def term_functions(basis: Basis, terms: Sequence[Term]) -> Float[np.ndarray, "terms n"]:
    """Each term's basis function at the runs."""
    indices, _, places = _layout(terms)
    return _functions(basis, indices)[places]


@final
class Likelihood(NamedTuple):
    """A density, a basis and the standardised responses at its runs."""

    density: AbstractDensity
    basis: Basis
    y: Float[np.ndarray, " n"]

    def term_scores(
        self, terms: Sequence[Term], scores: Float[np.ndarray, "k n"]
    ) -> Float[np.ndarray, "terms n"]:
        """The gradient of each run's log density in each coefficient."""
        return term_functions(self.basis, terms) * scores[[term.predictor for term in terms]]

    def precision(self, terms: Sequence[Term]) -> Float[np.ndarray, " terms"]:
        """The prior precision of each coefficient."""
        return self.density.prior_stds()[[term.predictor for term in terms]] ** -2.0

    def maximise(
        self,
        start: Coefficients,
        scores: Float[np.ndarray, "k n"] | None = None,
        weights: Float[np.ndarray, " n"] | None = None,
    ) -> Optimum:
        """Fit the coefficients of `start`, from there.

        The outer product of the runs' scores estimates the Hessian (Berndt et al., 1974), and
        whitens the unknowns. `scores` from a fit nearby save finding them.
        """
        terms, n = list(start), len(self.y)
        indices, predictors, places = _layout(terms)
        stds = self.density.prior_stds()
        width = 48
        while width < max(len(indices), len(terms) / 2):
            width *= 3
        rows = _padded_rows(n)
        design = np.zeros((width, rows))
        design[: len(indices), :n] = _functions(self.basis, indices)
        weights = np.ones(n) if weights is None else weights
        padding = (0, rows - n)
        data = (jnp.asarray(design), np.pad(self.y, padding), np.pad(weights, padding))
        compiled: Any = _maximise
        matrix = np.zeros((len(stds), width))
        matrix[predictors, places] = list(start.values())
        whitening = np.zeros((len(stds), width, 2 * width))

        def run(max_steps: int) -> Optimum:
            found, loss, (log_density, scores), converged = compiled(
                self.density, *data, matrix, whitening, stds[:, None] ** -2.0, np.asarray(max_steps)
            )
            values = np.asarray(found, float)[predictors, places]
            return Optimum(
                dict(zip(terms, values, strict=True)),
                float(loss),
                np.asarray(log_density, float)[:n],
                np.asarray(scores, float)[:, :n],
                bool(converged),
            )

        scores = run(1).scores if scores is None else scores
        gradients = design[places, :n] * scores[predictors] * np.sqrt(weights)
        factor = np.linalg.cholesky(information(gradients, self.precision(terms)))
        inverse = scipy.linalg.solve_triangular(factor, np.eye(len(terms)), lower=True)
        whitening[predictors, places, : len(terms)] = inverse.T
        _progress.advance("trials")
        return run(150)

    def predictors(self, coefficients: Coefficients) -> Float[np.ndarray, "k n"]:
        """The predictors at the runs."""
        indices, matrix = self._matrix(coefficients)
        return matrix.T @ _functions(self.basis, indices)

    def expansion(self, coefficients: Coefficients) -> Expansion:
        """The predictors as functions of the inputs."""
        indices, matrix = self._matrix(coefficients)
        return expansion(self.basis.polynomials, indices[:, 1:], matrix, indices[:, 0])

    def _matrix(self, coefficients: Coefficients) -> tuple[np.ndarray, np.ndarray]:
        indices, predictors, places = _layout(list(coefficients))
        matrix = np.zeros((len(indices), len(self.density.prior_stds())))
        matrix[places, predictors] = list(coefficients.values())
        return indices, matrix


def counts(coefficients: Coefficients, predictors: int) -> np.ndarray:
    """The number of terms in each predictor."""
    return np.bincount([term.predictor for term in coefficients], minlength=predictors)


def widening(coefficients: Coefficients, n: int) -> float:
    """How much wider new runs scatter about a fitted mean than the `n` runs behind it do.

    It is the root of the final prediction error of Akaike (1970) over the residual variance.
    """
    terms = min(sum(term.predictor == 0 for term in coefficients), n // 2)
    return float(np.sqrt((n + terms) / (n - terms)))


def information(
    gradients: Float[np.ndarray, "terms n"], precision: Float[np.ndarray, " terms"]
) -> Float[np.ndarray, "terms terms"]:
    """The outer-product estimate of the Hessian, positive definite even after rounding."""
    matrix = gradients @ gradients.T
    return matrix + np.diag(precision + 1e-10 * np.diag(matrix))
