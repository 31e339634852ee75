"""Whether the cost or a deterministic constraint has steps, which their gradients do not show.

A search stops on any level piece of a stepped cost, however much cheaper the next piece is.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.analysis.optimization.subproblem import Goal, Terms, Vector

# Two lines leave the design, and change each variable by a factor of up to about e.
_PLACES, _HALVINGS = np.linspace(-1, 1, 65), 7
# Steps count if they make this share of the change along the lines.
_UNEXPLAINED = 0.01
# A fixed charge or two does not hinder a search, so long as every variable has a slope.
_LEAST_STEPS = 3
_SENTENCE = "{} has steps around this design, which its gradient does not show."


class _End(NamedTuple):
    """A place on the lines, with a function's value and its slope along each of them."""

    t: float
    value: float
    slopes: Float[np.ndarray, " 2"]


def doubt(goal: Goal, at: Vector, pfs: Float[np.ndarray, " problems"]) -> str:
    """A sentence if there are steps around a design, and else nothing."""
    way = np.random.default_rng(0).uniform(0.7, 1.0, len(at))
    ways = np.stack([np.minimum(way, at - goal.low), np.minimum(way, goal.high - at)])
    here = goal.terms(at, pfs, 0.0)

    def terms(t: float, weights: np.ndarray) -> Terms:
        try:
            return goal.terms(at + t * ways[int(t > 0)], pfs, weights)
        except ValueError:  # The functions need not be defined where the search has not gone.
            return here._replace(cost=np.nan)

    plain = functools.cache(lambda t: terms(t, 0 * here.slacks))

    def cost(t: float) -> _End:
        return _End(t, plain(t).cost + float(plain(t).prices @ pfs), ways @ plain(t).gradient)

    def slacks(t: float) -> _End:
        found = terms(t, weights)
        slopes = ways @ (found.gradient - plain(t).gradient)
        return _End(t, found.slacks @ weights + 0 * found.cost, slopes)

    size = np.nanmax([abs(cost(t).value) for t in _PLACES]) or 1.0
    noise, sloping = 30 * goal.rounding * size, here.gradient[goal.low < goal.high].all()
    if _count_steps(cost, noise) >= (_LEAST_STEPS if sloping else 1):
        return _SENTENCE.format("The cost")
    # Only a constraint that fails somewhere can have held the search back.
    weights = size * np.any([plain(t).slacks < 0 for t in _PLACES], axis=0) / goal.scales(at)
    stepped = weights.any() and _count_steps(slacks, noise) >= _LEAST_STEPS
    return _SENTENCE.format("A constraint") if stepped else ""


def _count_steps(function: Callable[[float], _End], noise: float) -> int:
    """Among the pieces that their slopes explain worst. Bisection tells steps from short waves."""
    pieces = list(itertools.pairwise(map(function, _PLACES)))
    whole = np.nansum([abs(high.value - low.value) for low, high in pieces])
    if sum(map(_unexplained, pieces)) <= _UNEXPLAINED * whole:
        return 0

    def persists(piece: tuple[_End, _End]) -> bool:
        for _ in range(_HALVINGS):
            middle = function((piece[0].t + piece[1].t) / 2)
            piece = max((piece[0], middle), (middle, piece[1]), key=_unexplained)
        return _unexplained(piece) > max(noise, _UNEXPLAINED * whole * (piece[1].t - piece[0].t))

    return sum(map(persists, sorted(pieces, key=_unexplained)[-2 * _LEAST_STEPS :]))


def _unexplained(piece: tuple[_End, _End]) -> float:
    """The change beyond what the slopes at the two ends allow. That of a kink lies between them."""
    (low, high), line = piece, int(piece[1].t > 0)
    least, most = sorted(end.slopes[line] * (high.t - low.t) for end in piece)
    change = high.value - low.value
    return float(np.nan_to_num(max(change - most, least - change, 0.0)))
