"""Variance-based active Gaussian process learning."""

from typing import final

import numpy as np

from jaxrel._checks import count
from jaxrel.estimators import AbstractMethod, MonteCarlo
from jaxrel.learning.criteria.pointwise import EFF
from jaxrel.learning.sampling.samplers import checked_estimator
from jaxrel.learning.stopping import OnCoV
from jaxrel.learning.strategies.base import (
    AbstractStrategy,
    Plan,
    checked_initial,
    checked_surrogate,
    latin_hypercube,
)
from jaxrel.surrogates import GP


@final
class VbAGP(AbstractStrategy):
    """Add a run or more samples, whichever part of Pf's variance is larger (Menz et al., 2020).

    Runs are chosen by `EFF`, and Pf is the mean over the GP's trajectories.

    Args:
        max_cov: The total CoV to reach.
        estimator: `MonteCarlo()`; or `NAIS()` for a rare event, or any other that draws points.
        n_initial: The size of the first Latin hypercube: twice the inputs, and at least 12.
        batch: Runs to make at a time.
        surrogate: `GP()`.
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
