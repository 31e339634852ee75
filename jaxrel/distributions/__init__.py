"""Marginal distributions, copulas and the joint distribution of a model's inputs."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.copulas.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from jaxrel.distributions.copulas.gaussian import GaussianCopula
from jaxrel.distributions.copulas.student import StudentCopula
from jaxrel.distributions.copulas.vine import VineCopula
from jaxrel.distributions.fields.field import RandomField
from jaxrel.distributions.inputs import Inputs
from jaxrel.distributions.marginals.constant import Constant
from jaxrel.distributions.marginals.discrete import Categorical, Poisson
from jaxrel.distributions.marginals.empirical import Empirical
from jaxrel.distributions.marginals.extreme import GEV, Gumbel, GumbelMin
from jaxrel.distributions.marginals.gamma import Beta, Gamma
from jaxrel.distributions.marginals.gld import GLD
from jaxrel.distributions.marginals.maximum import Maximum
from jaxrel.distributions.marginals.mixture import Mixture
from jaxrel.distributions.marginals.normal import LogNormal, Normal
from jaxrel.distributions.marginals.pareto import Frechet, GeneralizedPareto
from jaxrel.distributions.marginals.symmetric import Logistic, StudentT
from jaxrel.distributions.marginals.triangular import Triangular
from jaxrel.distributions.marginals.truncated import Truncated
from jaxrel.distributions.marginals.uniform import Uniform
from jaxrel.distributions.marginals.weibull import Exponential, Rayleigh, Weibull

if TYPE_CHECKING:
    from jaxrel.distributions.fitting.extremes import fit_extremes
    from jaxrel.distributions.fitting.marginal import fit_marginal

__all__ = [
    "GEV",
    "GLD",
    "AbstractDistribution",
    "Beta",
    "Categorical",
    "ClaytonCopula",
    "Constant",
    "Empirical",
    "Exponential",
    "FrankCopula",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "GeneralizedPareto",
    "Gumbel",
    "GumbelCopula",
    "GumbelMin",
    "Inputs",
    "LogNormal",
    "Logistic",
    "Maximum",
    "Mixture",
    "Normal",
    "Poisson",
    "RandomField",
    "Rayleigh",
    "StudentCopula",
    "StudentT",
    "Triangular",
    "Truncated",
    "Uniform",
    "VineCopula",
    "Weibull",
    "fit_extremes",
    "fit_marginal",
]


def __getattr__(name: str) -> Any:
    """The fits need Optax, which is slow to import."""
    if name in ("fit_extremes", "fit_marginal"):
        module = importlib.import_module(f"{__name__}.fitting.{name.removeprefix('fit_')}")
        return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
