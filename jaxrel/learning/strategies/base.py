"""What the learning loop needs to know of a strategy."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from jaxrel._checks import count
from jaxrel.estimators import AbstractMethod, Estimate
from jaxrel.estimators.capabilities import as_sampling_method
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.result import Run
from jaxrel.learning.criteria.pointwise import AbstractCriterion
from jaxrel.learning.points import Points
from jaxrel.learning.stopping import AbstractStop
from jaxrel.surrogates import GP, SPCE, Ensemble, GLaM


class Plan(NamedTuple):
    """The parts of the loop, for one problem.

    Attributes:
        initial: The first runs, in standard normal space.
        least_added: The runs to add before any stop.
        averaged: Whether Pf is the mean over the trajectories, not that of the surrogate's mean.
        guarded_cov: The target CoV, if `Safeguards` are to put the surrogate to the test.
        explore: The setting of the search for hidden modes. At 1 there is none.
        turning: Whether the GP may measure distance along axes of its own.
    """

    surrogate: GP
    estimator: AbstractMethod
    criterion: AbstractCriterion
    stop: AbstractStop
    batch: int
    initial: Points
    least_added: int = 0
    averaged: bool = True
    guarded_cov: float | None = None
    explore: float = 1.0
    turning: bool = False


class EmulatorPlan(NamedTuple):
    """The settings of the loop for a stochastic simulator.

    Attributes:
        batch: The runs to make at a time; by default all that come between two fits.
    """

    surrogate: Ensemble | GLaM | SPCE
    estimator: AbstractMethod
    target_cov: float
    n_initial: int
    batch: int | None

    @property
    def fit_cov(self) -> float:
        """What the target leaves for the fit, if sampling takes a quarter of it."""
        return self.target_cov * (15 / 16) ** 0.5


class AbstractStrategy(AbstractMethod):
    """The settings of one way to learn. As the method of `estimate`, it gives what `learn` does."""

    _learns = True

    @abc.abstractmethod
    def plan(
        self, dim: int, noisy: bool, rng: np.random.Generator, gradients: bool = False
    ) -> Plan:
        """The parts of the loop for a problem with `dim` random inputs. `learn` calls this."""

    def emulator_plan(self, dim: int, max_calls: int) -> EmulatorPlan:
        """The settings of the loop for a stochastic simulator. `learn` calls this."""
        raise TypeError(
            f"{type(self).__name__} learns a GP, which cannot stand for a StochasticProblem. Use "
            "SUR(), or make the latent variables inputs of a Problem."
        )

    def run(self, driver: Driver) -> Run:
        """A strategy fits its surrogate between calls of `g`, so no driver can run it."""
        raise TypeError(
            f"{type(self).__name__} is a learning strategy. Pass it to estimate or learn."
        )

    def _learned(self, problem: Any, key: PRNGKeyArray) -> Estimate[eqx.Module]:
        from jaxrel.learning.run import learn  # That module needs this one.

        return learn(problem, self, key=key)


def latin_hypercube(n: int, dim: int, rng: np.random.Generator) -> Points:
    """A Latin hypercube of the inputs."""
    return ndtri(np.clip(scipy.stats.qmc.LatinHypercube(dim, rng=rng).random(n), 1e-12, 1 - 1e-12))


def checked_estimator(method: AbstractMethod | None) -> AbstractMethod | None:
    return None if method is None else as_sampling_method(method, "A strategy's estimator")


def checked_surrogate(surrogate: GP | None) -> GP:
    if not isinstance(surrogate, GP | None):
        raise TypeError(
            f"surrogate must be a GP(...), not {surrogate!r}. For a StochasticProblem, SUR also "
            "takes Ensemble(), GLaM() or SPCE()."
        )
    if surrogate is not None and np.ndim(surrogate.noise):
        raise ValueError("In learning, a GP's noise is one value, as the runs are yet to come.")
    return GP() if surrogate is None else surrogate


def checked_initial(n_initial: int | None) -> int | None:
    return None if n_initial is None else count("n_initial", n_initial, minimum=3)
