"""Limit states with their inputs, and runs of them."""

from jaxrel.problems.emulated import AbstractEmulatedLimitState
from jaxrel.problems.kinds import AbstractProblem, NoisyProblem, Problem, StochasticProblem
from jaxrel.problems.runs import simulate
from jaxrel.problems.systems import parallel, series

__all__ = [
    "AbstractEmulatedLimitState",
    "AbstractProblem",
    "NoisyProblem",
    "Problem",
    "StochasticProblem",
    "parallel",
    "series",
    "simulate",
]
