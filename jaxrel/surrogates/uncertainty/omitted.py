"""What the terms that the basis search left out could do to a fit.

Each term next to the basis stands for a rival model, whose weight follows from the search's own
criterion. The error is the mean square of the gap to the rivals, each with its own variance
(Buckland, Burnham and Augustin, 1997). A score test gives all that without a new fit.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jaxrel.surrogates.polynomials.likelihood import Term
from jaxrel.surrogates.uncertainty.evidence import Block
from jaxrel.surrogates.uncertainty.laplace import whitening

_MOST_TRIED, _BLOCK = 1024, 64
# A term that the search missed is small: a prior of two standard errors keeps this share of it.
_KEPT = 0.8
# The search refitted with any term whose score beat its price by more, and found it false.
_MOST_PROFIT = 2.0


class Omitted(NamedTuple):
    """Errors in the coefficients of the present terms, and then of `terms`.

    Attributes:
        loadings: Columns that independent standard normals multiply.
        shift: The weighted mean of the rivals' changes.
    """

    terms: list[Term]
    loadings: Float[np.ndarray, "all terms"]
    shift: Float[np.ndarray, " all"]


def omitted(present: Block, prices: Mapping[Term, float], most: int) -> Omitted:
    """The `most` weightiest of the terms that have these prices in twice the log-likelihood."""
    terms = sorted(prices, key=lambda term: prices[term])[:_MOST_TRIED]
    if not terms:
        return Omitted([], np.zeros((len(present.places), 0)), np.zeros(len(present.places)))
    white, scores = whitening(present), present.scores

    def tested(block: Block) -> tuple[np.ndarray, ...]:
        """How the present terms would adjust to each, its standard error, and its score test."""
        overlap = white.T @ present.expected(block)
        alone = np.diag(block.expected(block))
        information = np.maximum(alone - np.sum(overlap**2, axis=0), 1e-9 * alone) + block.precision
        own = block.scores - (white @ overlap).T @ scores
        # Scaled by its own scatter too, so that one outlier cannot make a term.
        std = np.maximum(information, np.sum(own**2, axis=1)) ** -0.5
        return -white @ overlap, std, own.sum(axis=1) * std

    blocks = (present.evidence.block(terms[i : i + _BLOCK]) for i in range(0, len(terms), _BLOCK))
    adjustments, stds, z = (np.concatenate(a, -1) for a in zip(*map(tested, blocks), strict=True))
    price = np.array([prices[term] for term in terms])
    z = np.sign(z) * np.sqrt(np.minimum(z**2, price + _MOST_PROFIT))
    weights, z = expit((z**2 - price) / 2), _KEPT * z
    variances = weights * (_KEPT + (1 - weights) * z**2)
    kept = np.argsort(-variances, kind="stable")[:most]
    directions = np.vstack([adjustments[:, kept], np.eye(len(kept))]) * stds[kept]
    return Omitted(
        [terms[i] for i in kept],
        directions * np.sqrt(variances[kept]),
        directions @ (weights * z)[kept],
    )
