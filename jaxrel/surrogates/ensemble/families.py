"""The families that compete for the ensemble's residual.

Each is a quantile function Q of the normal score z, given by the log of its slope. That is level
for a normal distribution, straight for a lognormal one, and curves up in a heavy tail and down in a
bounded one. So a family is a mean curve and a few curves with normal coefficients, and one program
fits them all. Any of them may have a second, normal regime.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

SCORES = np.linspace(-6.4, 6.4, 129)
_MIDDLES = (SCORES[1:] + SCORES[:-1]) / 2
_CURVES = 12
# After the curves' coefficients: the location, the log scale, and the second regime's log odds,
# location and log scale. Each as the mean and the standard deviation of its prior.
_PLACED = [(0.0, 1.0), (0.0, 1.0)]
_REGIMES = {
    "": [(-60.0, 0.0), (0.0, 0.0), (0.0, 0.0)],
    "a rare high regime": [(-3.5, 1.2), (2.5, 1.5), (0.3, 0.5)],
    "a rare low regime": [(-3.5, 1.2), (-2.5, 1.5), (0.3, 0.5)],
    "a second mode": [(0.0, 1.0), (0.8, 1.0), (-0.6, 0.5)],
}
# Where the shape changes, the same for the change from the middle of the runs to either end.
_CHANGES = [0.6] * _CURVES + [0.2, 0.15, 1.2, 0.7, 0.2]


class Members(NamedTuple):
    """Arrays with one row a member. Its parameters are `means + stds * w`, for standard normal w.

    Attributes:
        curves: The mean of the log slope, and then the curves that the first parameters multiply.
        means: The first row is for the middle of the runs, and the second for the change.
    """

    curves: Float[Any, "members curves+1 intervals"]
    means: Float[Any, "members 2 parameters"]
    stds: Float[Any, "members 2 parameters"]


@functools.cache
def members() -> tuple[Members, tuple[str, ...], Float[np.ndarray, " members"]]:
    """All the members, their names, and their prior log weights."""
    rows, names, weights = [], [], []
    for name, curves, regime, weight in _families():
        means, stds = np.transpose([(0.0, 1.0)] * _CURVES + _PLACED + _REGIMES[regime])
        curves = np.pad(curves, ((0, _CURVES + 1 - len(curves)), (0, 0)))
        for changing in (False, True) if curves[1:].any() or regime else (False,):
            changes = changing * (stds > 0) * np.array(_CHANGES)
            rows.append((curves, np.stack([means, 0 * means]), np.stack([stds, changes])))
            names.append(name + f" with {regime}" * bool(regime) + ", changing" * changing)
            weights.append(weight * (0.5 if changing else 1.0))
    stacked = Members(*(np.stack(column) for column in zip(*rows, strict=True)))
    return stacked, tuple(names), np.log(weights)


def _families() -> Iterator[tuple[str, np.ndarray, str, float]]:
    """The name, the curves, the second regime and the prior weight."""
    stats, even = scipy.stats, np.linspace(0, 1, 9)
    normal, smooth = np.zeros((1, len(_MIDDLES))), _smooth()
    a, b = np.reshape(np.meshgrid(1.2 * 8**even, 1.2 * 8**even), (2, -1))
    skewed = {
        "Gumbel": _fitted(stats.gumbel_r),
        "generalised extreme value": _fitted(stats.genextreme, 0.55 * even - 0.25),
        "Weibull": _fitted(stats.weibull_min, 1 / (0.2 + 0.8 * even)),
        "gamma": _fitted(stats.gamma, (0.15 + 0.8 * even) ** -2),
        "lognormal": _fitted(stats.lognorm, 0.05 + 0.7 * even),
    }
    yield "normal", normal, "", 2.0
    yield "Student", _fitted(stats.t, 1 / (0.03 + 0.35 * even)), "", 1.0
    yield "logistic", _fitted(stats.logistic), "", 0.3
    yield "beta", _fitted(stats.beta, a, b), "", 1.0
    yield "generalised lambda", _lambdas(), "", 1.0
    yield "spline", smooth, "", 2.0
    for name, curves in skewed.items():
        yield name, curves, "", 0.7
        yield f"mirrored {name}", curves[:, ::-1], "", 0.7
    for regime in list(_REGIMES)[1:]:
        yield "normal", normal, regime, 0.5
        yield "spline", smooth, regime, 0.5


def _fitted(family: Any, *shapes: np.ndarray) -> Float[np.ndarray, "curves intervals"]:
    """The principal components of the log slopes of a SciPy family, over some of its shapes."""
    frozen, tail = family(*(shape[:, None] for shape in shapes)), scipy.special.ndtr(-abs(_MIDDLES))
    quantiles = np.where(_MIDDLES < 0, frozen.ppf(tail), frozen.isf(tail))
    return _components(np.atleast_2d(-0.5 * _MIDDLES**2 - frozen.logpdf(quantiles)))


def _lambdas() -> Float[np.ndarray, "curves intervals"]:
    """The generalised lambda distribution, which is a GLaM's."""
    shapes = np.linspace(-0.3, 0.5, 9)
    left, right = np.reshape(np.meshgrid(shapes, shapes), (2, -1, 1)) - 1
    below, above = scipy.special.log_ndtr([_MIDDLES, -_MIDDLES])
    return _components(np.logaddexp(left * below, right * above) - 0.5 * _MIDDLES**2)


def _components(slopes: Float[np.ndarray, "shapes intervals"]) -> np.ndarray:
    slopes = slopes - slopes[:, np.abs(_MIDDLES) < 1].mean(axis=1, keepdims=True)
    _, sizes, axes = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
    curves = (sizes[:, None] * axes / np.sqrt(len(slopes)))[:4]
    return np.vstack([slopes.mean(axis=0), curves[np.abs(curves).max(axis=1) > 0.02]])


def _smooth() -> Float[np.ndarray, "curves intervals"]:
    """No family at all: each tail has its own slope and curvature, and a smooth wiggle besides."""
    z = _MIDDLES
    up, down = (np.logaddexp(0, 2 * sign * z) / 2 for sign in (1, -1))
    trends = np.array([0.3 * z, 0.25 * (up + down), 0.04 * up**2, 0.04 * down**2])
    values, axes = np.linalg.eigh(0.25**2 * np.exp(-0.5 * ((z[:, None] - z) / 1.3) ** 2))
    wiggles = (axes * np.sqrt(np.abs(values))).T[::-1][: _CURVES - len(trends)]
    return np.vstack([0 * z, trends, wiggles])
