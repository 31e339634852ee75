"""The records that the catalog returns."""

import dataclasses
import math
from collections.abc import Callable

import scipy

from jaxrel.problems import AbstractProblem


@dataclasses.dataclass(frozen=True)
class Entry:
    """A problem, its reference failure probability, and where both come from."""

    problem: AbstractProblem
    pf: float
    source: str


@dataclasses.dataclass(frozen=True)
class LoadEntry:
    """An entry whose `g` is a limit less a positive load, with the load's exact distribution.

    Attributes:
        limit: The limit in `g`, so that the load of a run is `limit - y`.
        exceedance: The probability that the load is above a given number.
    """

    problem: AbstractProblem
    pf: float
    source: str
    limit: float
    exceedance: Callable[[float], float]

    def return_level(self, probability: float) -> float:
        """The load that is exceeded with this probability."""
        probability = float(probability)
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, not {probability}.")

        def excess(log_load: float) -> float:
            return self.exceedance(math.exp(log_load)) / probability - 1

        return math.exp(scipy.optimize.brentq(excess, -50.0, 50.0, maxiter=500))  # pyright: ignore
