"""Adaptive kriging: AK-MCS and its kin."""

from typing import final

import numpy as np

from jaxrel._checks import count
from jaxrel.estimators import AbstractMethod, MonteCarlo, SubsetSimulation
from jaxrel.learning.criteria.pointwise import UN, AbstractCriterion, U
from jaxrel.learning.stopping import AbstractStop, OnBudget, OnCriterion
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
class AK(AbstractStrategy):
    """Adaptive kriging, a strategy for `learn` whose parts you choose.

    It runs the simulator at the best of an estimator's samples by a learning function, until a rule
    says stop. Choose it to follow or to vary a published method. On a `Problem` the defaults are
    AK-MCS, adaptive kriging with Monte Carlo simulation (Echard, Gayton and Lemaire, 2011). On a
    `NoisyProblem` they are the method of Pires et al. (2024). Pf is that of the mean of the
    Gaussian process (GP).

    Args:
        criterion: The learning function. The default is `U()`, or `UN()` with noise. Another is
            `EFF()`, the expected feasibility function.
        estimator: Any method that draws points. The default is `MonteCarlo(target_cov=0.03)`, or
            `SubsetSimulation()` with noise.
        stop: The stopping rule. The default is `OnCriterion()`, or `OnBudget()` with noise. Others
            are `OnBetaBounds()` and `OnCoV()`.
        batch: The number of runs to make at a time.
        n_initial: The size of the first Latin hypercube. By default it is twice the number of
            inputs, and at least 12.
        surrogate: The settings of the GP. The default is `GP()`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.AK(), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    criterion: AbstractCriterion | None
    estimator: AbstractMethod | None
    stop: AbstractStop | None
    batch: int
    n_initial: int | None
    surrogate: GP

    def __init__(
        self,
        criterion: AbstractCriterion | None = None,
        *,
        estimator: AbstractMethod | None = None,
        stop: AbstractStop | None = None,
        batch: int = 1,
        n_initial: int | None = None,
        surrogate: GP | None = None,
    ) -> None:
        if not isinstance(criterion, AbstractCriterion | None):
            raise TypeError(f"criterion must be U(), EFF() or UN(), not {criterion!r}.")
        if not isinstance(stop, AbstractStop | None):
            raise TypeError(
                f"stop must be OnCriterion(), OnBetaBounds(), OnCoV() or OnBudget(), not {stop!r}."
            )
        self.criterion, self.estimator, self.stop = criterion, checked_estimator(estimator), stop
        self.batch, self.n_initial = count("batch", batch), checked_initial(n_initial)
        self.surrogate = checked_surrogate(surrogate)

    def plan(
        self, dim: int, noisy: bool, rng: np.random.Generator, gradients: bool = False
    ) -> Plan:
        return Plan(
            self.surrogate,
            self.estimator or (SubsetSimulation() if noisy else MonteCarlo(target_cov=0.03)),
            self.criterion or (UN() if noisy else U()),
            self.stop or (OnBudget() if noisy else OnCriterion()),
            self.batch,
            latin_hypercube(self.n_initial or max(12, 2 * dim), dim, rng),
            averaged=False,
        )
