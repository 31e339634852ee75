"""Failure probabilities, their uncertainty and their derivatives, in JAX."""

from jaxrel import catalog
from jaxrel.distributions import (
    GEV,
    GLD,
    Beta,
    Constant,
    Empirical,
    Exponential,
    Gamma,
    GaussianCopula,
    Gumbel,
    Inputs,
    LogNormal,
    Normal,
    Rayleigh,
    Truncated,
    Uniform,
    Weibull,
)
from jaxrel.errors import ReliabilityError, ReliabilityWarning
from jaxrel.estimators import Estimate, MonteCarlo, estimate
from jaxrel.problems import NoisyProblem, Problem, StochasticProblem, simulate
from jaxrel.surrogates import PCE, SPCE, GLaM, exceedance, fit, return_level

__all__ = [
    "GEV",
    "GLD",
    "PCE",
    "SPCE",
    "Beta",
    "Constant",
    "Empirical",
    "Estimate",
    "Exponential",
    "GLaM",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "Inputs",
    "LogNormal",
    "MonteCarlo",
    "NoisyProblem",
    "Normal",
    "Problem",
    "Rayleigh",
    "ReliabilityError",
    "ReliabilityWarning",
    "StochasticProblem",
    "Truncated",
    "Uniform",
    "Weibull",
    "catalog",
    "estimate",
    "exceedance",
    "fit",
    "return_level",
    "simulate",
]
