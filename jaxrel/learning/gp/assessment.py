"""What a surrogate and a sample say of Pf: its value, and where its variance comes from."""

import functools
import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrel._compile import jit
from jaxrel.learning.gp.predictor import AbstractPredictor
from jaxrel.learning.gp.sample import Sample, relative_variance
from jaxrel.learning.points import BLOCK, Values, key_of, seed_of
from jaxrel.surrogates.gp.posterior import dot
from jaxrel.surrogates.gp.trajectories import NODES, failures, loadings_of

_DOUBTFUL, _PATHS, _MAX_PATHS = 4 * BLOCK, 128, 2048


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

    Attributes:
        pf: The mean of Pf over the surrogate's trajectories.
        plain_pf: That of the surrogate's mean.
        unit: `pf`, kept from being so small that its shares overflow.
        rows: The points on which trajectories are drawn: all of uncertain sign, or some at random.
        weights: Their weights, which stand for the others too, as shares of `pf`.
    """

    def __init__(
        self, predictor: AbstractPredictor, sample: Sample, rng: np.random.Generator
    ) -> None:
        self.predictor, self.sample, self._rng = predictor, sample, rng
        self.pf, self.plain_pf = float(sample.weights @ sample.chance), self.below(0.0)
        self.unit = max(self.pf, 1e-100)
        self.rows, chances = _thinned(sample.weights * np.exp(-(sample.gap**2) / 2), rng)
        self.weights = sample.weights[self.rows] / chances / self.unit
        self._squares = np.zeros(0)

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

    @property
    def surrogate(self) -> Variance:
        """The part from the surrogate alone."""
        if not len(self._squares):
            self.more_paths()
        squares = self._squares
        return Variance.within(squares.mean(), squares.std(ddof=1) / np.sqrt(len(squares)))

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

    def more_paths(self, most: int = _MAX_PATHS) -> bool:
        """Double the trajectories behind `surrogate`, unless there are `most` already."""
        if len(self._squares) >= most:
            return False
        gap, weights = (
            np.pad(a, (0, _DOUBTFUL - len(a))).astype(np.float32)
            for a in (self.sample.gap[self.rows], np.minimum(self.weights, 1e30))
        )
        # Deviations are from the known mean, so trajectories too rare to be drawn still show.
        mean = self.weights @ self.sample.chance[self.rows]
        blocks = range(max(len(self._squares) // _PATHS, 1))
        found = [_path_sums(self._loadings, gap, weights, seed_of(self._rng)) for _ in blocks]
        self._squares = np.append(self._squares, (np.concatenate(found, dtype=float) - mean) ** 2)
        return True

    @functools.cached_property
    def _loadings(self) -> Array:
        correlation, nodes = np.zeros((_DOUBTFUL, NODES), self.correlation.dtype), len(self.rows)
        correlation[:nodes, :nodes] = self.correlation[:, :NODES]
        return _single_loadings(correlation)


def _thinned(sizes: Values, rng: np.random.Generator) -> tuple[Int[np.ndarray, " k"], Values]:
    """Rows drawn in proportion to their sizes, larger ones tending to lead, and their chances."""
    rows = np.flatnonzero(sizes >= 1e-9 * sizes.max())
    sizes, chances = np.maximum(sizes[rows], 1e-300), np.ones(len(rows))
    if len(rows) > _DOUBTFUL:
        # Priority sampling (Duffield, Lund and Thorup, 2007).
        priorities = sizes / (1 - rng.random(len(rows)))
        order = np.argpartition(-priorities, _DOUBTFUL)
        kept, cut = order[:_DOUBTFUL], priorities[order[_DOUBTFUL]]
        rows, sizes, chances = rows[kept], sizes[kept], np.minimum(sizes[kept] / cut, 1.0)
    order = np.argsort(rng.exponential(size=len(rows)) * chances / (sizes / sizes.max()))
    return rows[order], chances[order]


@jit
def _single_loadings(correlation: Float[np.ndarray, "k nodes"]) -> Array:
    return loadings_of(jnp.asarray(correlation)).astype(jnp.float32)


@jit
def _path_sums(loadings: Array, gap: Any, weights: Any, seed: Any) -> Float[Array, " paths"]:
    return dot(weights, failures(loadings, gap, _PATHS, key_of(seed)).astype(weights.dtype))
