"""What the learning loop needs to know of a strategy."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from jaxrel._checks import count
from jaxrel.estimators import AbstractMethod
from jaxrel.learning.criteria import AbstractCriterion
from jaxrel.learning.predictor import Points
from jaxrel.learning.stopping import AbstractStop
from jaxrel.surrogates import GP


class Plan(NamedTuple):
    """The parts of the loop, for one problem.

    Attributes:
        initial: The first runs, in standard normal space.
        least_added: The runs to add before any stop.
        averaged: Whether Pf is the mean over the trajectories, not that of the surrogate's mean.
        wary: The settings of `Wariness`, if the surrogate is to be put to the test.
    """

    surrogate: GP
    estimator: AbstractMethod
    criterion: AbstractCriterion
    stop: AbstractStop
    batch: int
    initial: Points
    least_added: int = 0
    averaged: bool = True
    wary: tuple[float, float] | None = None


class AbstractStrategy(eqx.Module):
    """The settings of one way to learn."""

    @abc.abstractmethod
    def plan(self, dim: int, noisy: bool, rng: np.random.Generator) -> Plan:
        """The loop for a problem with `dim` random inputs."""


def latin_hypercube(n: int, dim: int, rng: np.random.Generator) -> Points:
    """A Latin hypercube of the inputs."""
    return ndtri(np.clip(qmc.LatinHypercube(dim, rng=rng).random(n), 1e-12, 1 - 1e-12))


def checked_surrogate(surrogate: GP | None) -> GP:
    if not isinstance(surrogate, GP | None):
        raise TypeError(
            "surrogate must be a GP(...), since learning needs a model that knows its own error, "
            f"not {surrogate!r}."
        )
    if surrogate is not None and np.ndim(surrogate.noise):
        raise ValueError("In learning, a GP's noise is one value, as the runs are yet to come.")
    return GP() if surrogate is None else surrogate


def checked_initial(n_initial: int | None) -> int | None:
    return None if n_initial is None else count("n_initial", n_initial, minimum=3)
