"""Learning functions that score each candidate on its own, and batches by K-means."""

import abc
from typing import final

import equinox as eqx
import numpy as np
from scipy.special import chdtri, ndtr

from jaxrel._checks import positive
from jaxrel.learning.criteria.clusters import clusters
from jaxrel.learning.criteria.pool import Pool
from jaxrel.learning.gp.assessment import Assessment
from jaxrel.learning.points import BLOCK, Points, Values

_MARGIN = 2.0
# No run goes so far out that the inputs have less than this share of Pf beyond it.
_NEGLIGIBLE = 1e-3


class AbstractCriterion(eqx.Module):
    """How the next runs are chosen."""

    @abc.abstractmethod
    def shortlist(self, found: Assessment, told: bool, rng: np.random.Generator) -> Pool:
        """The candidates. If `told`, they must be able to learn of runs."""

    @abc.abstractmethod
    def choose(self, pool: Pool, n: int, rng: np.random.Generator) -> list[int]:
        """Up to `n` open candidates, which are run together."""

    def met(self, found: Assessment) -> bool:
        """Whether no candidate is worth a run."""
        mean, std = _candidates(found)[1:]
        return bool(np.min(np.abs(mean) / std) >= _MARGIN)


class AbstractPointwise(AbstractCriterion):
    """A batch is the best point of each cluster of uncertain points (Pires et al., 2024)."""

    @abc.abstractmethod
    def score(self, gap: Values, std: Values, noise: Values | float) -> Values:
        """The score of each candidate, of which the highest is run.

        `gap` is |mean| / std, and `noise` is the noise's standard deviation over `std`.
        """

    def shortlist(self, found: Assessment, told: bool, rng: np.random.Generator) -> Pool:
        (u, mean, std), predictor = _candidates(found), found.predictor
        gap = np.minimum(np.abs(mean) / std, 30)
        scores = self.score(gap, std, predictor.noise_std / std)
        best = np.argpartition(-scores, min(BLOCK // 4, len(u) - 1))[: BLOCK // 4]
        uncertain = np.setdiff1d(np.flatnonzero(gap < _MARGIN), best)
        rows = np.concatenate([best, rng.permutation(uncertain)])[:BLOCK]
        correlation = predictor.correlation(u[rows]) if told else None
        moments = mean[rows], std[rows]
        return Pool(u[rows], np.zeros(len(rows)), moments, correlation, predictor.noise_std)

    def choose(self, pool: Pool, n: int, rng: np.random.Generator) -> list[int]:
        rows = np.flatnonzero(~pool.closed)
        noise = np.sqrt(pool.noise / pool.variance)
        scores = self.score(np.abs(pool.gap), pool.std, noise)[rows]
        if not len(rows):
            return []
        groups = [np.arange(len(rows))] if n == 1 else clusters(pool.u[rows], n, rng)
        return [int(rows[group[np.argmax(scores[group])]]) for group in groups]


def _candidates(found: Assessment) -> tuple[Points, Values, Values]:
    sample = found.sample
    own = sample.u, sample.mean, sample.std
    if sample.others is None:
        return own
    more = sample.others, *found.predictor.moments(sample.others)
    u, mean, std = (np.concatenate(pair) for pair in zip(own, more, strict=True))
    # An importance density has wide tails, where a GP is least certain and a run is worth least.
    near = np.sum(u**2, axis=1) < chdtri(u.shape[1], _NEGLIGIBLE * min(found.pf, 1.0))
    return (u[near], mean[near], std[near]) if near.any() else own


@final
class U(AbstractPointwise):
    """The learning function U = |mean| / std of kriging (Echard, Gayton and Lemaire, 2011).

    It picks the point whose sign is likeliest to be wrong, and is met when every candidate's mean
    is two standard deviations from zero. It is the default `criterion` of `AK` without noise.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.AK(rel.U()), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    def score(self, gap: Values, std: Values, noise: Values | float) -> Values:
        return -gap


@final
class EFF(AbstractPointwise):
    """The expected feasibility function (Bichon et al., 2008), a learning function for `AK`.

    It picks the point whose response is expected to lie deepest within two standard deviations of
    zero. Choose it to explore more than `U` does.

    Args:
        tolerance: It is met when its largest value is this share of the standard deviation of `g`
            over the inputs. The published limit of 0.001 is in the units of `g`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.AK(rel.EFF()), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    tolerance: float

    def __init__(self, tolerance: float = 0.002) -> None:
        self.tolerance = float(positive("tolerance", tolerance))

    def score(self, gap: Values, std: Values, noise: Values | float) -> Values:
        def beyond(t: Values) -> Values:
            return np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi) - t * ndtr(-t)

        return std * (beyond(gap - 2) - 2 * beyond(gap) + beyond(gap + 2))

    def met(self, found: Assessment) -> bool:
        sample, (_, mean, std) = found.sample, _candidates(found)
        centre = np.average(sample.mean, weights=sample.weights)
        spread = np.sqrt(np.average((sample.mean - centre) ** 2, weights=sample.weights))
        near = np.abs(mean) < 10 * std
        scores = self.score(np.abs(mean[near]) / std[near], std[near], 0.0)
        return bool(scores.max(initial=0.0) <= self.tolerance * spread)


@final
class UN(AbstractPointwise):
    """The learning function U_N, which is `U` for noisy simulators (Pires et al., 2024).

    It picks the point whose own run would most cut its chance of a wrong sign, and is the default
    `criterion` of `AK` with noise. The variance is that of the noise-free response: with the noise
    in it, as published, the function stalls. Without noise it chooses as `U` does.

    Example:
        >>> problem = rel.catalog.noisy_rs(noise_std=0.02).problem  # without the noise, beta is 3
        >>> strategy = rel.AK(rel.UN(), estimator=rel.MonteCarlo(target_cov=0.03))
        >>> result = rel.learn(problem, strategy, key=key, max_calls=25)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    def score(self, gap: Values, std: Values, noise: Values | float) -> Values:
        return ndtr(-gap) - ndtr(-gap * np.sqrt(1 + 1 / np.maximum(noise, 1e-12) ** 2))
