"""Failure probabilities with their uncertainty."""

from jaxrel.estimators.auto import Auto
from jaxrel.estimators.conditional import conditional_pf
from jaxrel.estimators.cross_entropy import CrossEntropy
from jaxrel.estimators.driver import estimate
from jaxrel.estimators.form import FORM
from jaxrel.estimators.importance import ImportanceSampling
from jaxrel.estimators.line_sampling import LineSampling
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.monte_carlo import MonteCarlo
from jaxrel.estimators.nais import NAIS
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.sorm import SORM
from jaxrel.estimators.stochastic_importance import StochasticImportanceSampling
from jaxrel.estimators.subset import SubsetSimulation

__all__ = [
    "FORM",
    "NAIS",
    "SORM",
    "AbstractMethod",
    "Auto",
    "CrossEntropy",
    "Estimate",
    "ImportanceSampling",
    "LineSampling",
    "MonteCarlo",
    "StochasticImportanceSampling",
    "SubsetSimulation",
    "conditional_pf",
    "estimate",
]
