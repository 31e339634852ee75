"""Marginal distributions, copulas and the joint distribution of a model's inputs."""

from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.constant import Constant
from jaxrel.distributions.copula import GaussianCopula
from jaxrel.distributions.empirical import Empirical
from jaxrel.distributions.extreme import GEV, Gumbel
from jaxrel.distributions.fields.field import RandomField
from jaxrel.distributions.gamma import Beta, Gamma
from jaxrel.distributions.gld import GLD
from jaxrel.distributions.inputs import Inputs
from jaxrel.distributions.normal import LogNormal, Normal
from jaxrel.distributions.truncated import Truncated
from jaxrel.distributions.uniform import Uniform
from jaxrel.distributions.weibull import Exponential, Rayleigh, Weibull

__all__ = [
    "GEV",
    "GLD",
    "AbstractDistribution",
    "Beta",
    "Constant",
    "Empirical",
    "Exponential",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "Inputs",
    "LogNormal",
    "Normal",
    "RandomField",
    "Rayleigh",
    "Truncated",
    "Uniform",
    "Weibull",
]
