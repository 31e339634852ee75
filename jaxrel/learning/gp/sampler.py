"""A sampling method at work on a surrogate that keeps changing."""

import dataclasses

import numpy as np

from jaxrel._checks import as_float
from jaxrel._devices import chunk_size
from jaxrel.distributions import Inputs, Normal
from jaxrel.estimators.drivers import PythonDriver
from jaxrel.estimators.method import AbstractSamplingMethod
from jaxrel.estimators.sampling.proposal import AbstractProposal, proposed
from jaxrel.estimators.sampling.weighted import CHUNK
from jaxrel.learning.gp.predictor import AbstractPredictor
from jaxrel.learning.gp.sample import LEAST_PF, Sample, relative_variance
from jaxrel.learning.points import Points, Values, key_of, seed_of
from jaxrel.problems import Problem, standard
from jaxrel.simulators import BlackBox
from jaxrel.surrogates.gp.trajectories import SURE_BEYOND

# A first sample gives Pf to a few percent, which is enough to choose runs. All fits share a larger
# one only up to the second size, since it is seldom needed before the last.
_FIRST, _MOST_KEPT = 16 * CHUNK, 64 * CHUNK
# This bounds the memory of a sample.
_MAX_NUMBERS = 30_000_000
# Points so many standard deviations from the limit state are predicted at one fit in `_TURNS`.
_SURE, _TURNS = 8.0, 8
# Once Pf or its sampling variance has moved by this factor, a proposal no longer serves.
_DRIFT = 2.0


class _WidenedDriver(PythonDriver):
    """Gives a method a surrogate's widened margin, which fails wherever failure is possible.

    To the method it is a black box, so its compiled steps serve every fit.

    Attributes:
        seen: The points that the method has asked about.
    """

    predictor: AbstractPredictor

    def __init__(self, dim: int, rng: np.random.Generator) -> None:
        box = BlackBox(lambda x: self.predictor.bounded(x["u"])[2], vectorized=True)
        problem = Problem(box, Inputs({"u": Normal(mean=np.zeros(dim), std=1.0)}))
        super().__init__(standard.StandardLimitState.of(problem), key_of(seed_of(rng)), False)
        # A user's black box has its runs logged and shown, which a surrogate's must not be.
        self.at, self.seen = self._margins, list[Points]()

    def turn_to(self, predictor: AbstractPredictor) -> None:
        """Begin on a new surrogate, with the method's whole budget."""
        self.charge(-self._read())
        self.predictor, self.seen = predictor, []

    def _margins(self, points: standard.Points) -> standard.Margins:
        u, fill = np.array(points.x["u"], float), np.array(points.fill)
        self.seen.append(u[used := fill == 0])
        if used.any():
            fill[used] = self.predictor.bounded(self.seen[-1])[2]
        return standard.Margins(as_float(fill), None)


class Sampler:
    """Draws from a method's proposal, and keeps the points for as long as they serve.

    Attributes:
        target_cov: The sampling error that the method asks for, if it names one.
        stale: Whether the sample was shaped by an earlier surrogate.
    """

    proposal: AbstractProposal

    def __init__(self, method: AbstractSamplingMethod, dim: int, rng: np.random.Generator) -> None:
        self.method, budget = method, method.budget
        self.driver = _WidenedDriver(dim, rng)
        self.target_cov = None if budget.target_cov is None else float(budget.target_cov)
        self.limit = budget.n or min(_MAX_NUMBERS // max(dim, 6), budget.max_calls)
        self.size = budget.n or min(_FIRST, self.limit)
        self.stale, self.turn, self.adapted_to = False, 0, np.ones(2)

    def draw(self, predictor: AbstractPredictor, earlier: Sample | None) -> Sample:
        """A sample for a new surrogate, given that of the one before."""
        if earlier is not None:
            sample = self._predicted(predictor, earlier.first(self.size))
            if self.method._plain or self._serves(sample):
                self.stale |= not self.method._plain
                return sample
        self.driver.turn_to(predictor)
        self.proposal, self.stale = self.method.adapt(self.driver).proposal, False
        sample = self._fresh(predictor, self.size)
        self.adapted_to = _state_of(sample)
        seen = np.concatenate(self.driver.seen) if self.driver.seen else None
        return dataclasses.replace(sample, others=seen)

    def refine(self, predictor: AbstractPredictor, sample: Sample, factor: float) -> Sample | None:
        """A sample that is fresh, or else `factor` times as large; or None if it may not grow."""
        if self.stale and self.method._plain:
            self.stale = False
            return Sample.of(predictor, sample.u, sample.weights)
        if self.stale:
            return self.draw(predictor, None)
        size = min(int(len(sample.u) * np.clip(factor, 1.25, 8.0)) + 1, self.limit)
        if size <= len(sample.u):
            return None
        # A Monte Carlo population only ever grows, as in the published strategies.
        self.size = size if self.method._plain else min(size, _MOST_KEPT)
        return sample.joined(self._fresh(predictor, size - len(sample.u)))

    def least_pf(self, sample: Sample) -> float:
        """Below this, a mean Pf over the sample is as good as none."""
        return 0.01 / len(sample.u) if self.method._plain else LEAST_PF

    def blank(self, sample: Sample) -> bool:
        """Whether the surrogate sees no chance of failure."""
        failed = sample.weights @ (sample.gap <= 0)
        return not failed and float(sample.weights @ sample.chance) < self.least_pf(sample)

    def _serves(self, sample: Sample) -> bool:
        now, then = _state_of(sample), self.adapted_to
        return bool(np.all(now < then * _DRIFT) and now[0] > then[0] / _DRIFT)

    def _fresh(self, predictor: AbstractPredictor, n: int) -> Sample:
        size = chunk_size(CHUNK)
        chunks = [proposed(self.proposal, self.driver.draw(size))[:2] for _ in range(0, n, size)]
        u, log_weights = (np.concatenate(a, dtype=float)[:n] for a in zip(*chunks, strict=True))
        return Sample.of(predictor, u, np.exp(log_weights) / n)

    def _predicted(self, predictor: AbstractPredictor, earlier: Sample) -> Sample:
        """Most points have a certain sign, and take turns, unless one has become uncertain."""
        self.turn = (self.turn + 1) % _TURNS
        sure, mean, std = np.abs(earlier.gap) > _SURE, earlier.mean.copy(), earlier.std.copy()
        due = ~sure
        due[self.turn % len(due) :: _TURNS] = True
        mean[due], std[due] = predictor.moments(earlier.u[due])
        self.stale = not due.all()
        if self.stale and np.any(sure & (np.sign(earlier.gap) * mean < SURE_BEYOND * std)):
            mean[~due], std[~due] = predictor.moments(earlier.u[~due])
            self.stale = False
        return dataclasses.replace(earlier, mean=mean, std=std)


def _state_of(sample: Sample) -> Values:
    """Pf, and the squared CoV of one draw."""
    terms = sample.weights * sample.chance
    return np.array([terms.sum(), 1 + len(terms) * relative_variance(terms)])
