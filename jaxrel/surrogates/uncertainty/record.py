"""What a model keeps of the uncertainty of its fit."""

from collections.abc import Mapping, Sequence
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel.surrogates.polynomials.expansion import Expansion, expansion
from jaxrel.surrogates.polynomials.likelihood import Term
from jaxrel.surrogates.uncertainty.evidence import Block
from jaxrel.surrogates.uncertainty.laplace import Laplace
from jaxrel.surrogates.uncertainty.omitted import omitted
from jaxrel.surrogates.uncertainty.support import Support

_LEAST_OMITTED = 64


@final
class FitUncertainty(eqx.Module):
    """Errors in the coefficients of the terms of a fit, and of terms that it left out.

    Attributes:
        terms: Each has the coefficient 1 in the parameter of the response that it moves.
        loadings: Columns that independent standard normals multiply.
        draws: Posterior draws less the fit, if there are any. The loadings hold the rest.
        information: What one more run of unit gain would tell of the parameters at its point.
    """

    terms: Expansion
    loadings: Float[Array, "terms terms"]
    draws: Float[Array, "draws terms"] | None
    information: Float[Array, "k k"]
    support: Support

    @staticmethod
    def of(
        x: Float[np.ndarray, "n dim"],
        terms: Sequence[Term],
        block: Block,
        found: Laplace,
        prices: Mapping[Term, float],
        draws: Float[np.ndarray, "draws present"] | None = None,
    ) -> "FitUncertainty":
        """For the `terms` of a fit to runs at `x`, and the `prices` of those next to them."""
        present, evidence = len(terms), block.evidence
        size = 1 << (present + _LEAST_OMITTED).bit_length()
        others = omitted(block, prices, size - present - 2)
        terms, own, loadings = [*terms, *others.terms], found.excess, np.zeros((size, size))
        if draws is None:
            own = np.transpose(np.linalg.qr(np.hstack([found.factor, own]).T, mode="r"))
            loadings[:present, -2] = found.shift
        else:
            draws = np.pad(draws, ((0, 0), (0, size - present)))
        loadings[:present, :present] = own
        loadings[: len(terms), present : len(terms)] = others.loadings
        loadings[: len(terms), -1] = others.shift
        padding = ((0, size - len(terms)), (0, 0))
        places = np.array([term.predictor for term in terms])
        return FitUncertainty(
            expansion(
                evidence.basis.polynomials,
                np.pad([term.powers for term in terms], padding),
                np.pad(np.eye(len(evidence.scores))[places], padding),
                np.pad(places > 0, padding[0]).astype(int),
            ),
            as_float(loadings),
            None if draws is None else as_float(draws),
            as_float(evidence.information),
            Support.of(x),
        )
