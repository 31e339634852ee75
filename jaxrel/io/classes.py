"""The classes that a saved file may name. Loading builds no other, and runs none of its code.

Their names and fields are the file format. A class may move to another module freely. To rename
one or to change its fields, raise the version in `archive.py` and migrate the older manifests.
"""

import functools
import importlib

_MODULES = {
    "jaxrel.distributions": (
        "Beta Constant Empirical Exponential GEV GLD Gamma GaussianCopula Gumbel Inputs LogNormal "
        "Normal Rayleigh Truncated Uniform Weibull"
    ),
    "jaxrel.distributions.copula": "GaussianDependence",
    "jaxrel.distributions.mixture": "Mixture MixtureCopula",
    "jaxrel.problems.emulated": "Diagnosis",
    "jaxrel.problems.tally": "Count",
    "jaxrel.estimators": (
        "Auto CrossEntropy Estimate ImportanceSampling MonteCarlo NAIS SubsetSimulation"
    ),
    "jaxrel.estimators.budget": "Budget",
    "jaxrel.estimators.conditional": "ConditionalPf",
    "jaxrel.estimators.design_points": "DesignDetails Starts",
    "jaxrel.estimators.interval": "ErrorModel",
    "jaxrel.estimators.status": "Status",
    "jaxrel.estimators.subset": "SubsetDetails",
    "jaxrel.estimators.weighted": "WeightedDetails",
    "jaxrel.surrogates.calibration": "Calibration HeldOut",
    "jaxrel.surrogates.doubt.misfit": "Misfit",
    "jaxrel.surrogates.doubt.nuts": "Chains",
    "jaxrel.surrogates.doubt.record": "Doubt",
    "jaxrel.surrogates.doubt.support": "Support",
    "jaxrel.surrogates.glam": "GLaM GLaMModel",
    "jaxrel.surrogates.gp.coordinates": "Coordinates",
    "jaxrel.surrogates.gp.kernel": "Covariance Matern52",
    "jaxrel.surrogates.gp.model": "GPModel LeaveOneOut",
    "jaxrel.surrogates.gp.posterior": "Design Factors Posterior",
    "jaxrel.surrogates.gp.settings": "GP",
    "jaxrel.surrogates.gp.squash": "Squash",
    "jaxrel.surrogates.level": "ReturnLevel",
    "jaxrel.surrogates.pce": "PCEModel",
    "jaxrel.surrogates.polynomials": "Expansion Polynomials",
    "jaxrel.surrogates.runs": "Domain",
    "jaxrel.surrogates.spce": "SPCE SPCEModel",
    "jaxrel.surrogates.warp": "Warp",
    "jaxrel.learning": "AK EFF OnBetaBounds OnBudget OnCoV OnCriterion SUR U UN VbAGP",
    "jaxrel.learning.assessment": "Variance",
    "jaxrel.learning.decomposition": "VarianceDecomposition",
    "jaxrel.learning.learner": "LearnerState",
    "jaxrel.learning.result": "History Learned",
    "jaxrel.learning.study": "Setting Told",
    "jaxrel.design.optimize": "Optimum",
    "jaxrel.design.sensitivity": "Sensitivity",
}
_KERNELS = {
    "tinygp.kernels": (
        "Constant Cosine DotProduct Exp ExpSineSquared ExpSquared L1Distance L2Distance Matern32 "
        "Matern52 Polynomial Product RationalQuadratic Sum"
    ),
}


@functools.cache
def by_name() -> dict[str, type]:
    return {
        prefix + name: getattr(importlib.import_module(module), name)
        for prefix, modules in (("", _MODULES), ("tinygp.", _KERNELS))
        for module, names in modules.items()
        for name in names.split()
    }


@functools.cache
def names() -> dict[type, str]:
    return {kind: name for name, kind in by_name().items()}
