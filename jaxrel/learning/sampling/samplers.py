"""Which sampler stands for each estimator."""

import numpy as np

from jaxrel.estimators import (
    NAIS,
    AbstractMethod,
    Auto,
    CrossEntropy,
    ImportanceSampling,
    MonteCarlo,
    SubsetSimulation,
)
from jaxrel.learning.sampling.focused import Focused
from jaxrel.learning.sampling.populations import Adaptive, Plain
from jaxrel.learning.sampling.sample import Sampler
from jaxrel.learning.sampling.strata import Subset


def sampler_of(method: object, dim: int, rng: np.random.Generator) -> Sampler:
    """The method, set to work on surrogates of `dim` inputs."""
    if isinstance(method, Auto):
        return Focused(method.budget, dim, rng)
    if isinstance(method, MonteCarlo):
        return Plain(method, dim, rng)
    if isinstance(method, SubsetSimulation):
        return Subset(method, dim, rng)
    if isinstance(method, NAIS | CrossEntropy | ImportanceSampling):
        return Adaptive(method, dim, rng)
    raise TypeError(
        "The estimator must be one that draws points: Auto(), MonteCarlo(), SubsetSimulation(), "
        f"NAIS(), CrossEntropy() or ImportanceSampling(), not {type(method).__name__}."
    )


def checked_estimator(method: AbstractMethod | None) -> AbstractMethod | None:
    """Refuse at once an estimator that `sampler_of` would."""
    if method is not None:
        sampler_of(method, 1, np.random.default_rng(0))
    return method
