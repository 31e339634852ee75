"""Runs that look for failure where the surrogate expects none."""

import dataclasses

import numpy as np
from scipy.special import ndtri

from jaxrel.learning.assessment import Assessment
from jaxrel.learning.predictor import BLOCK, Points
from jaxrel.learning.reduction import VarianceReduction
from jaxrel.learning.strata import strata

_DIRECTIONS, _TRIED = 4096, 512
# A hidden region is taken for a half-space with this share of Pf. A probe goes so far beyond it.
_WORTH, _BEYOND = 0.25, 1.0
# A corner has at most so many inputs in their tails, each this far beyond a hidden region.
_AT_ONCE, _PAST = 8, 0.25
_FURTHEST = 8.5
# A challenge multiplies the GP's doubt, and looks at the points that were so many deviations safe.
# It is worth a run if they then add this share to Pf.
_STRESS, _SURE, _HIDDEN = 2.5, 3.0, 0.1


def directions(n: int, dim: int, rng: np.random.Generator) -> Points:
    return _unit(rng.standard_normal((n, dim)))


def shell(n: int, dim: int, rng: np.random.Generator) -> Points:
    """Unit vectors that keep apart; on a line, points of a grid."""
    if dim == 1:
        # A grid of round numbers would put runs exactly on a limit state of round numbers.
        return rng.uniform(0.98, 1.0) * np.linspace(-1.0, 1.0, n + n % 2)[:n, None]
    points = directions(n, dim, rng)
    for _ in range(100):
        push = (2.001 - 2 * points @ points.T) ** -2
        np.fill_diagonal(push, 0.0)
        points = _unit(points - 0.5 * push @ points / push.sum(axis=1, keepdims=True))
    return points


def probes(
    found: Assessment, runs: Points, least: float, n: int, rng: np.random.Generator
) -> Points:
    """Up to `n` points, each of which would show `least` of all hidden half-spaces or more.

    A GP that has seen one failure mode can be sure, and wrong, that there is no other. This check
    does not ask it: a half-space is cleared only by a run inside it, or by known failure.
    """
    dim, distance = runs.shape[1], _distance(found)
    normals, radius = directions(_DIRECTIONS, dim, rng), distance + _BEYOND
    normals = normals[np.max(normals @ runs.T, axis=1) < distance]
    chosen = []
    if len(normals):
        normals = normals[found.predictor.moments(radius * normals)[0] > 0]
    while len(normals) and len(chosen) < n:
        shown = radius * normals[:_TRIED] @ normals.T > distance
        best = np.argmax(shown.sum(axis=1))
        if shown[best].sum() < least * _DIRECTIONS:
            break
        chosen.append(radius * normals[best])
        normals = normals[~shown[best]]
    return np.reshape(chosen, (-1, dim))


def corners(
    found: Assessment, runs: Points, least: float, n: int, rng: np.random.Generator
) -> Points:
    """As `probes`, for the half-spaces in which one input alone is too large or too small.

    With many inputs no few runs can cover all directions, but one can try several inputs' tails.
    """
    dim, distance = runs.shape[1], _distance(found)
    axes = np.vstack([np.eye(dim), -np.eye(dim)])
    unseen = np.max(axes @ runs.T, axis=1) < distance
    unseen &= found.predictor.moments((distance + _PAST) * axes)[0] > 0
    chosen = []
    while unseen.any() and len(chosen) < n:
        up, down = np.split(rng.random((_TRIED, 2 * dim)) * unseen, 2, axis=1)
        ranks = np.argsort(np.argsort(-np.maximum(up, down), axis=1), axis=1)
        signs = np.sign(up - down) * (ranks <= rng.integers(_AT_ONCE, size=(_TRIED, 1)))
        mean = found.predictor.moments((distance + _PAST) * signs)[0]
        # A run that fails in a known way would show nothing new.
        shown = np.count_nonzero(signs, axis=1) * (mean > 0)
        best = np.lexsort((mean, -shown))[0]
        if shown[best] < least * len(axes):
            break
        chosen.append((distance + _PAST) * signs[best])
        unseen &= axes @ signs[best] <= 0
    return np.reshape(chosen, (-1, dim))


def challenges(found: Assessment, n: int, rng: np.random.Generator) -> Points:
    """Up to `n` points that the GP holds safe, if much could fail there were its errors larger.

    A second failure mode bends the response before it shows as failure. The GP then has doubt in
    the right place, but its normal tails make too little of it.
    """
    predictor = dataclasses.replace(found.predictor, caution=_STRESS * found.predictor.caution)
    sample = strata(predictor, 2 * BLOCK, 4, rng)
    weights = sample.weights * (_STRESS * sample.gap > _SURE)
    if weights @ sample.chance <= _HIDDEN * found.pf:
        return sample.u[:0]
    stressed = Assessment(predictor, dataclasses.replace(sample, weights=weights), rng)
    pool = VarianceReduction().shortlist(stressed, False, rng)
    return pool.u[VarianceReduction().choose(pool, n, rng)]


def search(runs: Points, progress: float, n: int, rng: np.random.Generator) -> Points:
    """Points far from the runs, and further out as `progress` goes from 0 to 1."""
    dim = runs.shape[1]
    radius = np.sqrt(dim - 1 + (4 + (_FURTHEST - 4) * progress) ** 2)
    tried = radius * directions(_TRIED, dim, rng)
    for _ in range(n):
        gaps = np.min(np.sum(runs**2, axis=1) - 2 * tried @ runs.T, axis=1)
        runs = np.vstack([runs, tried[np.argmax(gaps)]])
    return runs[-n:]


def _distance(found: Assessment) -> float:
    """That of the furthest hidden half-space that is worth finding."""
    return max(-ndtri(_WORTH * min(found.pf, 1.0)), 0.5)


def _unit(points: Points) -> Points:
    return points / np.linalg.norm(points, axis=1, keepdims=True)
