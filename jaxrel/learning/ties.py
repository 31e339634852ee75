"""Runs whose margin is exactly zero, as when `g` is clipped, rounded or a flag.

They are failures, but a GP takes them for points of the limit state, and counts about half of the
region that they stand for.
"""

import numpy as np

from jaxrel.learning.assessment import Assessment
from jaxrel.learning.gp_study import GPStudy
from jaxrel.surrogates.gp.transform import transformed


def count(study: GPStudy, found: Assessment) -> int:
    """How many there are. With noise, a run's zero says nothing of the noise-free response."""
    return 0 if found.predictor.noise_std else int(np.sum(study.y == 0))


def slack(study: GPStudy, found: Assessment, tolerance: float) -> float:
    """A bound on the Pf that they hide, or zero if that is likely to be under `tolerance`."""
    values, sample = np.unique(study.y[study.valued]), found.sample
    if count(study, found) < 2:
        return 0.0
    if values[0] == 0:
        # Nothing tells how far a clipped margin stays at zero.
        return 1.0
    # No step of rounding is larger than the least gap between two values.
    step = np.diff(values).min()
    half, generous = (
        float(sample.weights @ ((sample.mean > 0) & (sample.mean <= edge)))
        for edge in transformed(study.transform, np.array([0.5, 2.0]) * step, np)
    )
    return generous if half > tolerance else 0.0
