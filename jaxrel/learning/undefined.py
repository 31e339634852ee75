"""Runs that gave no value, but only the verdict of `on_nan`. No surrogate is fitted to them."""

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from jaxrel.learning.assessment import Assessment
from jaxrel.learning.predictor import Points, Predictor, Values
from jaxrel.learning.study import Study


def near_undefined(study: Study, u: Points) -> Bool[np.ndarray, " n"]:
    """The points that are far nearer to such a run than to any other, and so not worth a run."""
    if study.valued.all():
        return np.zeros(len(u), bool)
    bad, good = (KDTree(study.u[rows]).query(u)[0] for rows in (~study.valued, study.valued))
    return bad < 0.5 * good


def contradictions(study: Study, predictor: Predictor) -> Bool[np.ndarray, " runs"]:
    """The runs whose verdict the GP does not share with confidence."""
    if study.valued.all():
        return ~study.valued
    mean, std = predictor.moments(study.u)
    return ~study.valued & (np.sign(study.y) * mean < 2 * std)


def correction(study: Study, found: Assessment) -> tuple[float, float]:
    """`by_nearest` for the verdicts that contradict a GP."""
    rows, sample = contradictions(study, found.predictor), found.sample
    return by_nearest(study, rows, sample.u, sample.weights, sample.chance)


def by_nearest(
    study: Study, rows: Bool[np.ndarray, " runs"], u: Points, weights: Values, chance: Values
) -> tuple[float, float]:
    """The change in Pf if these verdicts hold where theirs is the nearest run, and a bound on it.

    The bound lets them reach twice as far as the runs that gave a value.
    """
    if not rows.any():
        return 0.0, 0.0
    bad, nearest = KDTree(study.u[rows]).query(u)
    good = KDTree(study.u[study.valued]).query(u)[0]
    change = weights * ((study.y[rows][nearest] < 0) - chance)
    return float(change[bad < good].sum()), float(np.abs(change[bad < 2 * good]).sum())
