"""Adaptive kriging: AK-MCS and its kin."""

from typing import final

import numpy as np

from jaxrel._checks import count
from jaxrel.estimators import AbstractMethod, MonteCarlo, SubsetSimulation
from jaxrel.learning.criteria.pointwise import UN, AbstractCriterion, U
from jaxrel.learning.sampling.samplers import checked_estimator
from jaxrel.learning.stopping import AbstractStop, OnBudget, OnCriterion
from jaxrel.learning.strategies.base import (
    AbstractStrategy,
    Plan,
    checked_initial,
    checked_surrogate,
    latin_hypercube,
)
from jaxrel.surrogates import GP


@final
class AK(AbstractStrategy):
    """Run the best of an estimator's samples by a learning function, until a rule says stop.

    On a `Problem` the defaults are AK-MCS (Echard, Gayton and Lemaire, 2011). On a `NoisyProblem`
    they are the method of Pires et al. (2024). Pf is that of the GP's mean.

    Args:
        criterion: `U()`, or `UN()` with noise; or `EFF()`.
        estimator: `MonteCarlo(target_cov=0.03)`, or `SubsetSimulation()` with noise; or any other
            that draws points.
        stop: `OnCriterion()`, or `OnBudget()` with noise; or `OnBetaBounds()` or `OnCoV()`.
        batch: Runs to make at a time.
        n_initial: The size of the first Latin hypercube: twice the inputs, and at least 12.
        surrogate: `GP()`.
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
