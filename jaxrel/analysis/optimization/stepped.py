"""Whether the cost or a deterministic constraint has steps, which their gradients do not show.

A search stops on any level piece of a stepped cost, however much cheaper the next piece is. So both
are followed from the design to the bounds: with all variables falling, rising or alternating.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrel.analysis.optimization.steps import Visit
from jaxrel.analysis.optimization.subproblem import Goal, Terms, Vector

# Distances along a path, at which a variable has changed by a factor of about their exponential.
_DISTANCES = np.concatenate([np.linspace(0, 1, 33), 1.25 ** np.arange(1, 13)])
# A piece is halved so many times, which tells a step from short waves.
_HALVINGS = 7
# A step counts if it is this share of the change over its piece.
_LEAST_SHARE = 0.01
# Fewer steps down may be fixed charges, which count only if a design can avoid them.
_MANY_STEPS = 3
_SENTENCE = "{} has steps around this design, which its gradient does not show."


class _End(NamedTuple):
    """A distance along a path, with a function's value and its slope away from the design."""

    t: float
    value: float
    slope: float


class _Path:
    """From a design, with each variable at its own speed until it meets its bound."""

    def __init__(self, goal: Goal, best: Visit, speeds: Vector) -> None:
        self.goal, self.best, self.speeds = goal, best, speeds
        self.pfs, self.terms = scipy.special.ndtr(-best.reading.betas), functools.cache(self._terms)
        reach = np.max((np.where(speeds > 0, goal.high, goal.low) - best.at) / speeds)
        self.distances = np.unique(np.minimum(_DISTANCES, reach))

    def at(self, t: float) -> Vector:
        return np.clip(self.best.at + t * self.speeds, self.goal.low, self.goal.high)

    def _terms(self, t: float, weights: Float[np.ndarray, " constraints"] | float = 0.0) -> Terms:
        try:
            return self.goal.terms(self.at(t), self.pfs, weights)
        except ValueError:  # The functions need not be defined where the search has not gone.
            here = self.terms(0.0)
            return here._replace(cost=np.nan, slacks=np.nan * here.slacks)

    def _slope(self, t: float, gradient: Vector) -> float:
        moving = np.abs(self.at(t) - self.best.at - t * self.speeds) < 1e-9
        return float(gradient @ (moving * self.speeds))

    def cost(self, t: float) -> _End:
        """With the expected cost of failure, at the design's Pf."""
        found = self.terms(t)
        return _End(t, float(found.cost + found.prices @ self.pfs), self._slope(t, found.gradient))

    def slack(self, weights: Float[np.ndarray, " constraints"], t: float) -> _End:
        """A weighted sum of the constraints."""
        found = self._terms(t, weights)
        gradient = found.gradient - self.terms(t).gradient
        return _End(t, float(found.slacks @ weights), self._slope(t, gradient))

    def is_better(self, t: float) -> bool:
        """Whether the design there is cheaper, and may meet all its limits."""
        reading = self.best.reading
        changes = reading.shares * (reading.gradients @ (self.at(t) - self.best.at))
        # Far from the design, beta may fall much more slowly than its slope says.
        betas = reading.betas + np.bincount(reading.owners, changes, len(reading.betas)) / 3
        feasible = (betas >= self.goal.targets).all() and (self.terms(t).slacks >= 0).all()
        return bool(feasible and self.terms(t).expected(betas) < self.cost(0.0).value)

    def steps(self, function: Callable[[float], _End], size: float) -> list[float]:
        """The heights of some steps of a function, which rounds as a number of this size does."""
        pieces = list(itertools.pairwise(map(function, self.distances)))
        noise = 10 * self.goal.rounding * size

        def height(piece: tuple[_End, _End]) -> float:
            if piece[0].slope == piece[1].slope == 0 and abs(_unexplained(piece)) > noise / 20:
                return _unexplained(piece)
            for halvings in range(_HALVINGS + 1):
                usual = max(abs(end.slope) for end in piece) * (piece[1].t - piece[0].t)
                rounding = noise + 10 * self.goal.rounding * abs(piece[0].value)
                if not abs(_unexplained(piece)) > max(rounding, _LEAST_SHARE * usual):
                    return 0.0
                if halvings < _HALVINGS:
                    middle = function((piece[0].t + piece[1].t) / 2)
                    piece = max((piece[0], middle), (middle, piece[1]), key=_size)
            return _unexplained(piece)

        return [found for piece in pieces if (found := height(piece))]


def doubt(goal: Goal, best: Visit) -> str:
    """A sentence if steps may have kept the search from a cheaper design, and else nothing."""
    if not goal.may_jump:
        return ""
    rng, n = np.random.default_rng(0), len(best.at)
    signs = np.unique([s * alike ** np.arange(n) for s in (1, -1) for alike in (1, -1)], axis=0)
    paths = [_Path(goal, best, row * rng.uniform(0.7, 1, n)) for row in signs]
    here, size = paths[0].terms(0.0), abs(paths[0].cost(0.0).value) or 1.0
    drops = max(sum(step < 0 for step in path.steps(path.cost, size)) for path in paths)
    level = not here.gradient[goal.low < goal.high].all()
    better = (path.is_better(t) for path in paths for t in path.distances[1:])
    if drops >= _MANY_STEPS or (drops and (level or any(better))):
        return _SENTENCE.format("The cost")
    # Only a constraint that fails somewhere can have held the search back. The weights differ, or
    # the two sides of a band would cancel.
    fails = np.any([path.terms(t).slacks < 0 for path in paths for t in path.distances], axis=0)
    weights = size * fails * rng.uniform(1, 10, len(fails)) / goal.scales(best.at)
    size += np.abs(weights) @ goal.scales(best.at)
    if fails.any() and any(p.steps(functools.partial(p.slack, weights), size) for p in paths):
        return _SENTENCE.format("A constraint")
    return ""


def _unexplained(piece: tuple[_End, _End]) -> float:
    """The change beyond what the slopes at the two ends allow. That of a kink lies between them."""
    low, high = piece
    least, most = sorted(end.slope * (high.t - low.t) for end in piece)
    change = high.value - low.value
    return float(np.nan_to_num(change - np.clip(change, least, most)))


def _size(piece: tuple[_End, _End]) -> float:
    return abs(_unexplained(piece))
