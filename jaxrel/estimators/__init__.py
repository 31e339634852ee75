"""Failure probabilities with their uncertainty."""

from jaxrel.estimators.conditional import conditional_pf
from jaxrel.estimators.estimation import estimate
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.methods.auto import Auto
from jaxrel.estimators.methods.cross_entropy import CrossEntropy
from jaxrel.estimators.methods.directional import DirectionalSampling
from jaxrel.estimators.methods.form import FORM
from jaxrel.estimators.methods.gradient import GradientSampling
from jaxrel.estimators.methods.importance import ImportanceSampling
from jaxrel.estimators.methods.line_sampling import LineSampling
from jaxrel.estimators.methods.monte_carlo import MonteCarlo
from jaxrel.estimators.methods.nais import NAIS
from jaxrel.estimators.methods.sorm import SORM
from jaxrel.estimators.methods.stochastic_importance import StochasticImportanceSampling
from jaxrel.estimators.methods.subset import SubsetSimulation
from jaxrel.estimators.result import Estimate

__all__ = [
    "FORM",
    "NAIS",
    "SORM",
    "AbstractMethod",
    "Auto",
    "CrossEntropy",
    "DirectionalSampling",
    "Estimate",
    "GradientSampling",
    "ImportanceSampling",
    "LineSampling",
    "MonteCarlo",
    "StochasticImportanceSampling",
    "SubsetSimulation",
    "conditional_pf",
    "estimate",
]
