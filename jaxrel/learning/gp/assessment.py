"""What a surrogate and a sample say of Pf: its value, and where its variance comes from."""

import functools
import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._compile import jit
from jaxrel.learning.gp.predictor import AbstractPredictor
from jaxrel.learning.gp.sample import Sample, relative_variance
from jaxrel.learning.points import BLOCK, Values

# The most points of uncertain sign that a criterion sums over. The first `BLOCK` are candidates.
_DOUBTFUL = 4 * BLOCK
# So many nodes give the covariance of two failures to 1% of their variances, at any correlation.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


@final
class Variance(eqx.Module):
    """An estimated variance, and the ends of its 95% interval."""

    value: float
    low: float
    high: float

    @staticmethod
    def within(value: float, error: float) -> "Variance":
        """From an estimate and its standard error."""
        value, reach = float(value), 1.96 * float(error)
        return Variance(value, max(value - reach, 0.0), value + reach)


class Assessment:
    """The variance decomposition of Menz et al. (2020), as shares of the squared mean of Pf.

    Args:
        shared: The least error that all of the limit state is taken to have in common, in the
            surrogate's standard deviations.

    Attributes:
        pf: The mean of Pf over the surrogate's trajectories.
        plain_pf: That of the surrogate's mean.
        unit: `pf`, kept from being so small that its shares overflow.
        rows: The points of uncertain sign, or some at random, by how much Pf depends on them.
        weights: Their weights, which stand for the others too, as shares of `pf`.
    """

    def __init__(
        self,
        predictor: AbstractPredictor,
        sample: Sample,
        rng: np.random.Generator,
        shared: float = 0.0,
    ) -> None:
        self.predictor, self.sample, self.shared = predictor, sample, shared
        self.pf, self.plain_pf = float(sample.weights @ sample.chance), self.below(0.0)
        self.unit = max(self.pf, 1e-100)
        # What a shift of one standard deviation at each point would do to Pf, to first order.
        self._sizes = sample.weights / self.unit * np.exp(-(sample.gap**2) / 2) / np.sqrt(2 * np.pi)
        # Priority sampling (Duffield, Lund and Thorup, 2007): any number of first rows is a sample.
        rows = np.flatnonzero(self._sizes >= 1e-9 * self._sizes.max())
        priorities = self._sizes[rows] / (1 - rng.random(len(rows)))
        order = np.argsort(-priorities)
        self.rows, self._cuts = rows[order[:_DOUBTFUL]], np.append(priorities[order], 0.0)
        self.weights = self._weights_of_first(len(self.rows))

    def below(self, gap: float) -> float:
        """The probability that the mean margin is at most so many standard deviations."""
        return float(self.sample.weights @ (self.sample.gap <= gap))

    @functools.cached_property
    def correlation(self) -> Float[np.ndarray, "rows leading"]:
        return self.predictor.correlation(self.sample.u[self.rows])

    @functools.cached_property
    def sampling(self) -> Variance:
        """The part from the sample alone."""
        terms = self.sample.weights * self.sample.chance / self.unit
        squares = (terms - terms.mean()) ** 2
        return Variance.within(relative_variance(terms), np.sqrt(len(terms)) * squares.std())

    @functools.cached_property
    def plain_sampling(self) -> float:
        """The squared CoV of `plain_pf` from sampling."""
        return relative_variance(self.sample.weights * (self.sample.gap <= 0))

    @functools.cached_property
    def surrogate(self) -> Variance:
        """The part from the surrogate alone: the covariance of failure, over pairs of points."""
        k, reach = min(len(self.rows), BLOCK), self._sizes.sum()
        weights, gap = self._weights_of_first(k), self.sample.gap[self.rows[:k]]
        padded = (np.pad(a, (0, BLOCK - k)) for a in (self.correlation[:k], gap))
        ratios = np.asarray(_covariances(*(a.astype(np.float32) for a in padded)), float)[:k, :k]
        # Each point's share of the sizes, whose sum the whole sample knows better than these do.
        shares = weights * np.exp(-(gap**2) / 2) + 1e-300
        shares /= shares.sum()
        terms = reach**2 * shares * (ratios @ shares)
        value = max(terms.sum(), (self.shared * reach) ** 2)
        scatter = np.sum((terms - terms.sum() * shares) ** 2)
        scatter += value**2 * min(relative_variance(self._sizes), 1.0)
        return Variance.within(value, 2 * np.sqrt(scatter))

    @property
    def joint(self) -> float:
        """What the two add together, in the limit of endless bootstrap samples of the points."""
        weights, chance = self.sample.weights / self.unit, self.sample.chance
        own = float(np.sum(weights**2 * chance * (1 - chance)))
        return max(own - self.surrogate.value / len(weights), 0.0)

    @property
    def total(self) -> Variance:
        parts = self.sampling, self.surrogate
        if not np.isfinite(parts[0].value):
            return parts[0]
        error = math.hypot(*(part.high - part.value for part in parts)) / 1.96
        return Variance.within(sum(part.value for part in parts) + self.joint, error)

    def _weights_of_first(self, k: int) -> Values:
        sizes = np.maximum(self._sizes[self.rows[:k]], 1e-300)
        return self.sample.weights[self.rows[:k]] / self.unit * np.maximum(self._cuts[k] / sizes, 1)


@jit
def _covariances(correlation: Float[np.ndarray, "k k"], gap: Values) -> Float[Array, "k k"]:
    """Between the failures of two different points, over the normal densities at their gaps.

    The covariance is the integral of their joint density over the correlation (Plackett, 1954).
    With 2 t / (1 + t^2) for the correlation, the integrand has no pole at one.
    """
    rho = jnp.clip(correlation, -1, 1) * (1 - jnp.eye(len(gap), dtype=gap.dtype))
    end, a, b = rho / (1 + jnp.sqrt(1 - rho**2)), gap[:, None], gap

    def term(node: float) -> Array:
        t = end * (1 + node) / 2
        sine, cosine = 2 * t / (1 + t**2), (1 - t**2) / (1 + t**2)
        exponent = (a**2 - ((a - sine * b) / cosine) ** 2) / 2
        return jnp.exp(jnp.minimum(exponent, 60)) / (1 + t**2)

    return end * sum(w * term(x) for x, w in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True))
