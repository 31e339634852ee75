"""Runs whose margin is exactly zero, as when `g` is clipped, rounded or a flag.

They are failures, but a GP takes them for points of the limit state, and counts about half of the
region that they stand for.
"""

import numpy as np

from jaxrel.learning.design import ExperimentalDesign
from jaxrel.learning.gp.assessment import Assessment
from jaxrel.learning.points import Values

# Rounding makes a margin rough. A GP that is sure to this share of a step has met a smooth one,
# whose zeros come of round inputs.
_SMOOTH = 0.01


def count(design: ExperimentalDesign, found: Assessment) -> int:
    """How many there are. With noise, a run's zero says nothing of the noise-free response."""
    return 0 if found.predictor.noise_std else int(np.sum(design.y[design.fitted] == 0))


def slack(design: ExperimentalDesign, found: Assessment, tolerance: float) -> float:
    """A bound on the Pf that they hide, or zero if that is likely to be under `tolerance`."""
    values, sample = np.unique(design.y[design.fitted]), found.sample
    if count(design, found) < 2:
        return 0.0
    if values[0] == 0:
        # Nothing tells how far a clipped margin stays at zero.
        return 1.0
    # No step of rounding is larger than the least gap between two values.
    step = np.diff(values).min()

    def level(edge: float) -> Values:
        edges = dict.fromkeys(found.predictor.parts, np.full(len(sample.u), edge))
        return found.predictor.observed(sample.u, edges)

    if np.median((sample.std / level(step))[found.rows]) < _SMOOTH:
        return 0.0
    half, generous = (
        float(sample.weights @ ((sample.mean > 0) & (sample.mean <= level(k * step))))
        for k in (0.5, 2.0)
    )
    return generous if half > tolerance else 0.0
