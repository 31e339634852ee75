"""Variance-based active Gaussian process learning."""

from typing import final

import numpy as np

from jaxrel._checks import count
from jaxrel.estimators import AbstractMethod, MonteCarlo
from jaxrel.learning.criteria.pointwise import EFF
from jaxrel.learning.stopping import OnCoV
from jaxrel.learning.strategies.base import (
    AbstractStrategy,
    Plan,
    checked_estimator,
    checked_initial,
    checked_surrogate,
    latin_hypercube,
)
from jaxrel.surrogates import GP


@final
class VbAGP(AbstractStrategy):
    """Variance-based active Gaussian process (GP) learning (Menz et al., 2020).

    This strategy for `learn` adds a run or more samples, whichever part of Pf's variance is larger.
    Runs are chosen by `EFF`, the expected feasibility function, and Pf is the mean over the GP's
    trajectories. Choose it to follow the published method; `SUR` also searches for hidden failure
    modes.

    Args:
        max_cov: The total coefficient of variation of Pf to reach.
        estimator: `MonteCarlo()` by default; or `NAIS()` (non-parametric adaptive importance
            sampling) for a rare event, or any other method that draws points.
        n_initial: The size of the first Latin hypercube. By default it is twice the number of
            inputs, and at least 12.
        batch: The number of runs to make at a time.
        surrogate: The settings of the GP. The default is `GP()`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.VbAGP(max_cov=0.03), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    stop: OnCoV
    estimator: AbstractMethod
    n_initial: int | None
    batch: int
    surrogate: GP

    def __init__(
        self,
        max_cov: float = 0.03,
        *,
        estimator: AbstractMethod | None = None,
        n_initial: int | None = None,
        batch: int = 1,
        surrogate: GP | None = None,
    ) -> None:
        self.stop, self.estimator = OnCoV(max_cov), checked_estimator(estimator) or MonteCarlo()
        self.n_initial, self.batch = checked_initial(n_initial), count("batch", batch)
        self.surrogate = checked_surrogate(surrogate)

    def plan(
        self, dim: int, noisy: bool, rng: np.random.Generator, gradients: bool = False
    ) -> Plan:
        initial = latin_hypercube(self.n_initial or max(12, 2 * dim), dim, rng)
        # With importance sampling, the paper adds a second design of two runs an input.
        second = 0 if isinstance(self.estimator, MonteCarlo) else 2 * dim
        return Plan(self.surrogate, self.estimator, EFF(), self.stop, self.batch, initial, second)
