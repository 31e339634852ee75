"""What the runs say of a model's local parameters, and so of any coefficient in them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.surrogates.polynomials.basis import Basis
from jaxrel.surrogates.polynomials.likelihood import Term, term_functions


class Evidence(NamedTuple):
    """Derivatives of each run's log density in the k parameters of the response at its point.

    Attributes:
        curvatures: Minus the second derivatives.
        gains: What a unit of each parameter is worth at each run, such as one over the scatter.
        prior_stds: Of the coefficients of each parameter.
    """

    basis: Basis
    scores: Float[np.ndarray, "k n"]
    curvatures: Float[np.ndarray, "k k n"]
    gains: Float[np.ndarray, "k n"]
    prior_stds: Float[np.ndarray, " k"]

    @property
    def information(self) -> Float[np.ndarray, "k k"]:
        """What one run of unit gain is expected to tell."""
        standard = self.scores / self.gains
        return standard @ standard.T / standard.shape[1]

    def block(self, terms: Sequence[Term]) -> "Block":
        """Some terms at the runs."""
        places = np.array([term.predictor for term in terms])
        return Block(self, places, term_functions(self.basis, terms))


class Block(NamedTuple):
    """Terms, each with the parameter that it moves and its basis function at the runs."""

    evidence: Evidence
    places: Int[np.ndarray, " terms"]
    functions: Float[np.ndarray, "terms n"]

    @property
    def scores(self) -> Float[np.ndarray, "terms n"]:
        """The gradient of each run's log density in each coefficient."""
        return self.functions * self.evidence.scores[self.places]

    @property
    def scaled(self) -> Float[np.ndarray, "terms n"]:
        return self.functions * self.evidence.gains[self.places]

    @property
    def precision(self) -> Float[np.ndarray, " terms"]:
        """That of the prior."""
        return self.evidence.prior_stds[self.places] ** -2.0

    def expected(self, other: "Block") -> Float[np.ndarray, "terms others"]:
        """The expected information, which unlike the Hessian is smooth and never negative."""
        return self.evidence.information[np.ix_(self.places, other.places)] * (
            self.scaled @ other.scaled.T
        )

    def hessian(self) -> Float[np.ndarray, "terms terms"]:
        """The exact Hessian of minus the log-likelihood."""
        matrix = np.empty((len(self.places), len(self.places)))
        for k in np.unique(self.places):
            rows, weighted = self.places == k, self.evidence.curvatures[k, self.places]
            matrix[rows] = self.functions[rows] @ (weighted * self.functions).T
        return (matrix + matrix.T) / 2

    def changes(self, coefficients: Float[np.ndarray, "terms n"]) -> Float[np.ndarray, "k n"]:
        """What each run's own change of the coefficients does to its parameters."""
        owners = np.arange(len(self.evidence.scores))[:, None] == self.places
        return owners @ (self.functions * coefficients)
