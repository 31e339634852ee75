"""Models that JAX cannot trace: Python functions and other programs, with a journal of runs."""

from jaxrel.simulators.blackbox import BlackBox
from jaxrel.simulators.command import Command

__all__ = ["BlackBox", "Command"]
