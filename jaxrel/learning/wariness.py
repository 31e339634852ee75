"""What the default strategy does because a GP can be sure and wrong."""

import dataclasses

import numpy as np

from jaxrel.learning.assessment import Assessment
from jaxrel.learning.exploration import challenges, corners, probes
from jaxrel.learning.gp_study import GPStudy
from jaxrel.learning.predictor import Points, Predictor, Values
from jaxrel.learning.sample import Sample

# Probes start at this CoV from the surrogate, when Pf is known well enough to place them.
_PROBE_COV = 0.25
# A loop stops when its GP happens to be surest, and the GP takes its hyperparameters as known. So
# its standard deviations are widened by at least this, and by more if a transform was fitted too.
_CAUTION, _TRANSFORMED_CAUTION = 1.25, 2.0
_MEMORY, _GREATEST_SURPRISE = 0.75, 4.0
# A stop needs one confirming run; or several, if a forecast was ever so many deviations off.
_SHOCK, _CONFIRMATIONS = 3.0, 3


class Wariness:
    """Widens the GP's doubt after surprises, and puts it to the test before a stop.

    Args:
        explore: The share of directions that makes a probe worth its run.
        target_cov: The CoV at which the loop stops.
    """

    def __init__(self, study: GPStudy, explore: float, target_cov: float) -> None:
        self.study, self.explore, self.target_cov = study, explore, target_cov
        self.surprise, self.challenges_left = 1.0, 8 + 2 * study.dim
        self.claim, self.confirmed, self.shaken = np.inf, 0, False
        # Such a problem may turn safe again deep in failure, where no run would otherwise go.
        self.unsounded = study.on_nan == "safe"

    def widened(self, predictor: Predictor) -> Predictor:
        if predictor.noise_std:
            return predictor
        least = _TRANSFORMED_CAUTION if self.study.transform else _CAUTION
        return dataclasses.replace(predictor, caution=least * max(self.surprise, 1.0) ** 0.5)

    def note(self, predictor: Predictor, u: Points, values: Values) -> None:
        """Keep a running mean of the squared errors of predictions, in the GP's own deviations."""
        mean, std = predictor.moments(u)
        for error in ((values - mean) / (std / predictor.caution))[np.isfinite(values)]:
            self.shaken |= abs(error) > _SHOCK
            square = min(abs(error), _GREATEST_SURPRISE) ** 2
            self.surprise = _MEMORY * self.surprise + (1 - _MEMORY) * square

    def checks(self, found: Assessment, stopping: bool, n: int) -> Points:
        """Up to `n` runs that test the surrogate, which come before any that refine it."""
        study, sample = self.study, found.sample
        if stopping and not np.any(study.y < 0):
            failing = sample.u[sample.gap <= max(sample.gap.min(), -3.0)]
            return failing[[np.argmin(np.sum(failing**2, axis=1))]]
        if stopping and self.unsounded:
            self.unsounded = False
            return _deep_failure(sample)
        points = study.u[:0]
        if stopping or found.surrogate.value < _PROBE_COV**2:
            points = probes(found, study.u, self.explore, n, study.rng)
            if not len(points) and study.dim > 2:
                points = corners(found, study.u, self.explore, n, study.rng)
        if len(points) or not stopping:
            self.claim = np.inf
            return points
        if self.challenges_left > 0:
            points = challenges(found, n, study.rng)
            self.challenges_left -= len(points)
        return points if len(points) or found.predictor.noise_std else self._confirmation(found)

    def _confirmation(self, found: Assessment) -> Points:
        """A run where a wrong sign would matter most, until enough of them have left Pf be."""
        sample, rows = found.sample, found.rows
        if abs(found.pf / self.claim - 1) > self.target_cov:
            self.claim, self.confirmed = found.pf, 0
        if self.confirmed >= (_CONFIRMATIONS if self.shaken or self.study.transform else 1):
            return sample.u[:0]
        self.confirmed += 1
        squares = np.sum(sample.u[rows] ** 2, axis=1) + sample.gap[rows] ** 2
        return sample.u[rows[[np.argmax(np.log(sample.std[rows]) - squares / 2)]]]


def _deep_failure(sample: Sample) -> Points:
    """A point whose margin is lower than that of all but 2% of Pf."""
    order = np.argsort(sample.mean)
    mass = np.cumsum((sample.weights * sample.chance)[order])
    return sample.u[order[[np.searchsorted(mass, 0.02 * mass[-1])]]]
