"""Failure probabilities with their uncertainty."""

from jaxrel.estimators.driver import estimate
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.monte_carlo import MonteCarlo
from jaxrel.estimators.result import Estimate

__all__ = ["AbstractMethod", "Estimate", "MonteCarlo", "estimate"]
