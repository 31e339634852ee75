"""The cross-entropy method with a Gaussian mixture."""

from typing import final

import equinox as eqx
from jaxtyping import Array, Float

from jaxrel.estimators.budget import MAX_CALLS, Budget, as_level_probability
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.method import AbstractSamplingMethod
from jaxrel.estimators.sampling.adaptive import Family, capped, level_by_level
from jaxrel.estimators.sampling.guide import Guide
from jaxrel.estimators.sampling.mixture_fit import blank_mixture, mixture_of
from jaxrel.estimators.sampling.proposal import Mixture
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.problems.arguments import as_count


@final
class CrossEntropy(AbstractSamplingMethod):
    """Cross-entropy importance sampling with a Gaussian mixture (Kurtz and Song, 2013).

    The mixture is fitted level by level, and held-out samples choose its number of components. It
    suits up to some 20 inputs and several failure regions, if `g` falls towards them. It needs no
    gradient.

    Args:
        n: The number of samples in each level, and the least in the final sample.
        level_probability: The share of each level's samples to which the next mixture is fitted.
        target_cov: The coefficient of variation at which the final sample ends.
        max_calls: The most calls to spend.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.estimate(problem, rel.CrossEntropy(target_cov=0.03), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    n: int = eqx.field(static=True)
    level_probability: float = eqx.field(static=True)
    budget: Budget

    def __init__(
        self,
        n: int = 4_000,
        *,
        level_probability: float = 0.1,
        target_cov: float = 0.05,
        max_calls: int = MAX_CALLS,
    ) -> None:
        self.n = as_count(n, "n")
        self.level_probability = as_level_probability(level_probability, self.n, kept=2)
        self.budget = Budget(None, target_cov, max_calls)

    def adapt(self, driver: Driver) -> Guide:
        return level_by_level(driver, _FAMILY, self.n, self.level_probability, self.budget)


def _refit(memory: None, sample: Sample, limit: Float[Array, ""]) -> tuple[Mixture, None]:
    return mixture_of(capped(sample, limit)), None


_FAMILY = Family(lambda n, dim: (blank_mixture(dim), None), _refit)
