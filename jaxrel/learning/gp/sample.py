"""Weighted points over which a surrogate's Pf is summed."""

import dataclasses
import functools

import numpy as np
from scipy.special import ndtr

from jaxrel.learning.gp.predictor import AbstractPredictor
from jaxrel.learning.points import Points, Values

LEAST_PF = 1e-20


@dataclasses.dataclass(frozen=True)
class Sample:
    """Independent points whose weighted sum of any function estimates its mean over the inputs.

    Attributes:
        mean: The surrogate's margin at each point.
        std: Its standard deviation.
        others: Further points that are candidates for a run.
    """

    u: Points
    weights: Values
    mean: Values
    std: Values
    others: Points | None = None

    @staticmethod
    def of(predictor: AbstractPredictor, u: Points, weights: Values) -> "Sample":
        return Sample(u, weights, *predictor.moments(u))

    @functools.cached_property
    def gap(self) -> Values:
        """The mean margin in standard deviations."""
        return np.clip(self.mean / self.std, -30, 30)

    @functools.cached_property
    def chance(self) -> Values:
        """The probability that each point fails, as the surrogate has it."""
        return ndtr(-self.gap)

    def first(self, n: int) -> "Sample":
        """The sample that the first `n` points are."""
        if n >= len(self.u):
            return self
        weights = self.weights[:n] * (len(self.u) / n)
        return Sample(self.u[:n], weights, self.mean[:n], self.std[:n], self.others)

    def joined(self, more: "Sample") -> "Sample":
        """With more draws of the same kind."""
        share = len(self.u) / (len(self.u) + len(more.u))
        return Sample(
            np.concatenate([self.u, more.u]),
            np.concatenate([share * self.weights, (1 - share) * more.weights]),
            np.concatenate([self.mean, more.mean]),
            np.concatenate([self.std, more.std]),
            self.others,
        )


def relative_variance(terms: Values) -> float:
    """The squared CoV of a sum of independent terms."""
    total = terms.sum()
    known = total > 0 and len(terms) > 1
    return len(terms) * float(np.var(terms / total, ddof=1)) if known else np.inf
