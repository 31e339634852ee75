"""What the default strategy does because a GP can be sure and wrong near the limit state."""

import collections
from collections.abc import Mapping

import numpy as np

from jaxrel.learning.design import ExperimentalDesign
from jaxrel.learning.gp.assessment import Assessment
from jaxrel.learning.gp.predictor import AbstractPredictor, Part
from jaxrel.learning.gp.sample import Sample
from jaxrel.learning.points import Points, Values

# A loop stops when its GP happens to be surest, and the GP takes its hyperparameters as known. So
# its standard deviations are widened by this at least, and by more if a transform was fitted too.
_INFLATIONS = (1.25, 2.0)
# With noise, what the hyperparameters add to the variance falls as this over the number of runs.
_NOISY_RUNS = 25
# They are widened to its recent errors, each of which counts as so many deviations at most.
_MEMORY, _GREATEST_ERROR = 0.75, 4.0
# A rough GP expects its errors along the limit state to cancel, but its mean cuts every kink on the
# same side. On generated problems that leaves a common error of so many standard deviations.
SHARED = 0.125
# The corners and far ends of a failure region that no run has met are left out, so the large errors
# of a finished study are nearly all too low. On generated problems they reach this much further.
SKEW = 1.5
# A stop needs a confirming run for every so many inputs; and at least so many, if a prediction was
# ever so many standard deviations off.
_INPUTS_A_RUN, _CONFIRMATIONS, _OUTLIER = 5, (1, 3), 3.0


class Safeguards:
    """Widens the GPs' standard deviations by their errors, and tests them before a stop.

    Args:
        target_cov: The CoV at which the loop stops.
    """

    def __init__(self, design: ExperimentalDesign, target_cov: float) -> None:
        self.design, self.target_cov = design, target_cov
        self.squares = collections.defaultdict[Part, float](lambda: 1.0)
        self.claim, self.confirmed, self.had_outlier = np.inf, 0, False
        # Such a problem may turn safe again deep in failure, where no run would otherwise go.
        self.needs_depth = design.on_nan == "safe"

    def widened(self, predictor: AbstractPredictor) -> AbstractPredictor:
        if predictor.noise_std:
            factor = float(np.sqrt(1 + _NOISY_RUNS / self.design.fitted.sum()))
            return predictor.widened(dict.fromkeys(predictor.parts, factor))
        factors = {
            name: max(_INFLATIONS[part.transform is not None], self.squares[name] ** 0.5)
            for name, part in predictor.parts.items()
        }
        return predictor.widened(factors)

    def note(self, predictor: AbstractPredictor, u: Points, margins: Mapping[Part, Values]) -> None:
        """Keep a running mean of the squared errors of predictions, in the GP's own deviations."""
        for name, part in predictor.parts.items():
            (mean, std), values = part.moments(u), part.observed(u, {None: margins[name]})
            errors = abs((values - mean) / (std / part.inflation))[np.isfinite(values)]
            self.had_outlier |= bool(np.any(errors > _OUTLIER))
            # The runs of a batch test one fit, and so count once.
            if len(errors):
                square = float(np.mean(np.minimum(errors, _GREATEST_ERROR) ** 2))
                # A confirming run is at random, and so easier to predict than a criterion's. A few
                # of those must not erase the errors just as the result is due.
                square = max(square, self.squares[name]) if self.claim < np.inf else square
                self.squares[name] = _MEMORY * self.squares[name] + (1 - _MEMORY) * square

    def checks(self, found: Assessment) -> Points:
        """The runs that must come before a stop, if any."""
        design, sample = self.design, found.sample
        if not np.any(design.y[~design.distant] < 0):
            failing = sample.u[sample.gap <= max(sample.gap.min(), -3.0)]
            return failing[[np.argmin(np.sum(failing**2, axis=1))]]
        if self.needs_depth:
            self.needs_depth = False
            return _deep_failure(sample)
        return sample.u[:0] if found.predictor.noise_std else self._confirmation(found)

    def _confirmation(self, found: Assessment) -> Points:
        """A run at random on the limit state, until enough of them have left Pf be.

        A criterion picks runs near the design points. With many inputs, most of Pf lies far to the
        side of those, and only such a run shows how well the GP does there.
        """
        sample, rows = found.sample, found.rows
        if abs(found.pf / self.claim - 1) > self.target_cov + 2 * found.sampling.value**0.5:
            self.claim, self.confirmed = found.pf, 0
        transformed = any(part.transform for part in found.predictor.parts.values())
        least = _CONFIRMATIONS[bool(self.had_outlier or transformed)]
        # Slight curvatures of one sign add up to much of Pf, where a kernel expects them to cancel.
        # Gradients show them all only once there are more runs than inputs.
        design = self.design
        lacking = (design.gradients and self.had_outlier) * (design.dim + 2 - design.fitted.sum())
        if lacking <= 0 and self.confirmed >= max(least, design.dim // _INPUTS_A_RUN):
            return sample.u[:0]
        self.confirmed += 1
        if design.gradients and lacking <= 0 and self.confirmed <= least:
            # So few runs may leave a whole mode uncertain, which a random one would seldom show.
            squares = np.sum(sample.u[rows] ** 2, axis=1) + sample.gap[rows] ** 2
            return sample.u[rows[[np.argmax(np.log(sample.std[rows]) - squares / 2)]]]
        shares = found.weights * np.exp(-(sample.gap[rows] ** 2) / 2) + 1e-300
        return sample.u[
            np.unique(design.rng.choice(rows, max(lacking, 1), p=shares / shares.sum()))
        ]


def _deep_failure(sample: Sample) -> Points:
    """A point whose margin is lower than that of all but 2% of Pf."""
    order = np.argsort(sample.mean)
    mass = np.cumsum((sample.weights * sample.chance)[order])
    return sample.u[order[[np.searchsorted(mass, 0.02 * mass[-1])]]]
