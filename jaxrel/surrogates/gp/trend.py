"""The trend of a GP, whose coefficients are integrated out."""

from typing import Literal, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel.surrogates.pce import PCE
from jaxrel.surrogates.polynomials.basis import sample_bases
from jaxrel.surrogates.polynomials.expansion import Expansion, expansion

TrendName = Literal["zero", "constant", "linear"]

# The trend leaves most of the runs to the GP, which can only judge its error by those.
_RUNS_A_TERM, _MOST_TERMS = 3, 64


@final
class PolynomialTrend(eqx.Module):
    """The terms of a sparse expansion, for PC-Kriging (Schöbi, Sudret and Wiart, 2015).

    Attributes:
        terms: Their coefficients are one, and those of the padding are zero.
        offset: Moves the GP's coordinates back to the inputs' own origin, for their logarithms.
    """

    terms: Expansion
    offset: Float[Array, " dim"]

    @staticmethod
    def of(pce: PCE, z: np.ndarray, y: np.ndarray, offset: np.ndarray) -> "PolynomialTrend":
        """The first terms that the expansion chooses for these runs."""
        fit, basis = pce._select(sample_bases(z + offset, pce.max_degree), y)
        indices = fit.indices[: min(len(y) // _RUNS_A_TERM, _MOST_TERMS)]
        terms = expansion(basis.polynomials, indices, np.ones((len(indices), 1)), 0 * indices[:, 0])
        return PolynomialTrend(terms, as_float(offset))


def trend_terms(trend: str | PolynomialTrend, z: Array | np.ndarray) -> Float[Array, "terms n"]:
    """The trend's basis. The zero trend has one term that is zero, to keep the shapes regular."""
    if isinstance(trend, PolynomialTrend):
        return trend.terms.coefficients * trend.terms.basis(trend.offset + z)
    first = jnp.full((1, len(z)), trend != "zero", z.dtype)
    return jnp.concatenate([first, z.T]) if trend == "linear" else first
