"""Failure probabilities, their uncertainty and their derivatives, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrel import catalog, plot
    from jaxrel.analysis import first_passage, optimize, sensitivity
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
        RandomField,
        Rayleigh,
        Truncated,
        Uniform,
        Weibull,
    )
    from jaxrel.errors import ReliabilityError, ReliabilityWarning
    from jaxrel.estimators import (
        FORM,
        NAIS,
        SORM,
        AbstractMethod,
        Auto,
        CrossEntropy,
        DirectionalSampling,
        Estimate,
        GradientSampling,
        ImportanceSampling,
        LineSampling,
        MonteCarlo,
        StochasticImportanceSampling,
        SubsetSimulation,
        conditional_pf,
        estimate,
    )
    from jaxrel.io import load, read_table, save
    from jaxrel.learning import (
        AK,
        EFF,
        SUR,
        UN,
        Learner,
        OnBetaBounds,
        OnBudget,
        OnCoV,
        OnCriterion,
        U,
        VbAGP,
        learn,
        variance_decomposition,
    )
    from jaxrel.problems import (
        NoisyProblem,
        Problem,
        StochasticProblem,
        parallel,
        series,
        simulate,
    )
    from jaxrel.simulators import BlackBox, Command
    from jaxrel.surrogates import (
        GP,
        PCE,
        SPCE,
        Ensemble,
        GLaM,
        estimate_return_level,
        exceedance,
        fit,
        return_level,
    )

__all__ = [
    "AK",
    "EFF",
    "FORM",
    "GEV",
    "GLD",
    "GP",
    "NAIS",
    "PCE",
    "SORM",
    "SPCE",
    "SUR",
    "UN",
    "AbstractMethod",
    "Auto",
    "Beta",
    "BlackBox",
    "Command",
    "Constant",
    "CrossEntropy",
    "DirectionalSampling",
    "Empirical",
    "Ensemble",
    "Estimate",
    "Exponential",
    "GLaM",
    "Gamma",
    "GaussianCopula",
    "GradientSampling",
    "Gumbel",
    "ImportanceSampling",
    "Inputs",
    "Learner",
    "LineSampling",
    "LogNormal",
    "MonteCarlo",
    "NoisyProblem",
    "Normal",
    "OnBetaBounds",
    "OnBudget",
    "OnCoV",
    "OnCriterion",
    "Problem",
    "RandomField",
    "Rayleigh",
    "ReliabilityError",
    "ReliabilityWarning",
    "StochasticImportanceSampling",
    "StochasticProblem",
    "SubsetSimulation",
    "Truncated",
    "U",
    "Uniform",
    "VbAGP",
    "Weibull",
    "catalog",
    "conditional_pf",
    "estimate",
    "estimate_return_level",
    "exceedance",
    "first_passage",
    "fit",
    "learn",
    "load",
    "optimize",
    "parallel",
    "plot",
    "read_table",
    "return_level",
    "save",
    "sensitivity",
    "series",
    "simulate",
    "variance_decomposition",
]

# A name is imported when it is first used, from the first of these packages that exports it.
_PACKAGES = (
    *("errors", "distributions", "simulators", "problems", "estimators"),
    *("surrogates", "learning", "analysis", "io"),
)


def __getattr__(name: str) -> Any:
    if name in ("catalog", "plot"):
        return importlib.import_module(f"jaxrel.{name}")
    for package in _PACKAGES if name in __all__ else ():
        module = importlib.import_module(f"jaxrel.{package}")
        if name in module.__all__:
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
