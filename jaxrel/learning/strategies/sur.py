"""The default strategy."""

from typing import final

import numpy as np

from jaxrel._checks import count, real
from jaxrel.estimators import AbstractMethod, Auto
from jaxrel.estimators.budget import as_target
from jaxrel.learning.criteria.variance import VarianceReduction
from jaxrel.learning.gp.directions import shell
from jaxrel.learning.stopping import OnFitCoV
from jaxrel.learning.strategies.base import (
    AbstractStrategy,
    EmulatorPlan,
    Plan,
    checked_estimator,
    checked_initial,
    checked_surrogate,
)
from jaxrel.surrogates import GP, SPCE, Ensemble, GLaM
from jaxrel.surrogates.runs import MIN_RUNS

# The runs of a first design whose gradients stand for the rest.
_WITH_GRADIENTS = 4


@final
class SUR(AbstractStrategy):
    """Stepwise uncertainty reduction (Bect et al., 2012), the default strategy of `learn`.

    It runs the simulator where the variance of Pf is expected to drop most, until the total
    coefficient of variation (CoV) is small enough. It serves deterministic and noisy simulators,
    and rare events. It starts in the tails of the inputs, widens the standard deviation of the
    Gaussian process (GP) by its recent errors, and searches for failure modes that no run has
    shown.

    For a stochastic simulator it fits an emulator, and adds batches where they most cut the
    variance of Pf that the uncertainty of its fit causes, after Pires et al. (2025).

    Args:
        target_cov: The total CoV to reach. By default it is 0.03; or 0.05 with noise, or for a
            stochastic simulator.
        batch: The number of runs to make at a time. By default it is one for a GP, and all those
            between two fits for an emulator.
        n_initial: The size of the first design. By default it is four more than the number of
            inputs, or with noise four times that, or 4 with gradients.
            An emulator starts on 60 runs and 10 for each
            input, but at most half of the budget.
        explore: Make a run if it could rule out a hidden failure mode in this share of all
            directions. Less means more runs, and 1 means no search. It applies to a GP.
        estimator: `Auto()` by default, or any other method that draws points.
        surrogate: `GP(squash=True)` by default. For a stochastic simulator it is `Ensemble()` by
            default, or else `GLaM()` or `SPCE()`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.SUR(target_cov=0.02), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    target_cov: float | None
    batch: int | None
    n_initial: int | None
    explore: float
    estimator: AbstractMethod | None
    surrogate: GP | Ensemble | GLaM | SPCE | None

    def __init__(
        self,
        target_cov: float | None = None,
        *,
        batch: int | None = None,
        n_initial: int | None = None,
        explore: float = 0.005,
        estimator: AbstractMethod | None = None,
        surrogate: GP | Ensemble | GLaM | SPCE | None = None,
    ) -> None:
        self.target_cov = None if target_cov is None else float(as_target("target_cov", target_cov))
        self.batch = None if batch is None else count("batch", batch)
        self.n_initial = checked_initial(n_initial)
        self.explore = float(real("explore", explore))
        if not 0.002 <= self.explore <= 1:
            raise ValueError(f"explore is a share, from 0.002 to 1, not {explore}.")
        self.estimator = checked_estimator(estimator)
        emulating = isinstance(surrogate, Ensemble | GLaM | SPCE | None)
        self.surrogate = surrogate if emulating else checked_surrogate(surrogate)

    def plan(
        self, dim: int, noisy: bool, rng: np.random.Generator, gradients: bool = False
    ) -> Plan:
        if isinstance(self.surrogate, Ensemble | GLaM | SPCE):
            raise TypeError(
                f"{type(self.surrogate).__name__} counts the scatter of g as real, so it learns a "
                "StochasticProblem only. For a Problem or a NoisyProblem, use a GP()."
            )
        n = self.n_initial or (_WITH_GRADIENTS if gradients else (dim + 4) * (4 if noisy else 1))
        # With many inputs no two runs are close, so only repeats tell noise from roughness.
        medians = 1 + noisy * (n // 12)
        # Failure at a reliability index of 3 lies about this far out.
        initial = np.sqrt(dim + 8) * shell(n - medians, dim, rng)
        # Beyond those that the shell needs, points go inside it too.
        inner = slice(2 * dim + 4, None)
        initial[inner] *= rng.random((len(initial[inner]), 1)) ** (1 / max(dim, 2))
        target_cov = self.target_cov or (0.05 if noisy else 0.03)
        return Plan(
            self.surrogate or GP(squash=True),
            self.estimator or Auto(),
            VarianceReduction(),
            OnFitCoV(target_cov),
            self.batch or 1,
            np.vstack([np.zeros((medians, dim)), initial]),
            least_added=4,
            guarded_cov=target_cov,
            explore=self.explore,
            turning=True,
        )

    def emulator_plan(self, dim: int, max_calls: int) -> EmulatorPlan:
        surrogate, target_cov = self.surrogate or Ensemble(), self.target_cov or 0.05
        if isinstance(surrogate, GP):
            raise TypeError(
                "A GP drops the scatter of a StochasticProblem, which counts towards its Pf. Use "
                "Ensemble(), GLaM() or SPCE() as the surrogate."
            )
        if isinstance(surrogate, GLaM) and surrogate.two_step:
            raise ValueError("two_step needs replications, and learning makes none. Use GLaM().")
        n = self.n_initial or max(min(60 + 10 * dim, max_calls // 2), MIN_RUNS)
        if n < MIN_RUNS:
            raise ValueError(f"An emulator needs an n_initial of at least {MIN_RUNS}, not {n}.")
        estimator = self.estimator or Auto._on_emulator(dim, target_cov / 4)
        return EmulatorPlan(surrogate, estimator, target_cov, n, self.batch)
