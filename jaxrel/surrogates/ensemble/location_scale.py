"""A smooth location and log scale, by Fisher scoring under an estimated density of the residual.

Least squares would waste runs on a skewed or bounded scatter, and follow the outliers of a heavy
one. So the score is that of a mixture of normals, which is fitted to the residuals as they settle.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel import _progress
from jaxrel.surrogates.ensemble.regression import Search, Vector

# Of the standardised response. A smaller scatter is rounding.
LEAST_SCALE = 1e-6
# Far from the runs, the scale stays within this factor, in logs, of its range among them.
_REACH = 1.0
# So many independent runs cannot show a scale.
_STRAY_RUNS = 15
_ROUNDS, _MOST_AXES, _MOST_LEVERAGE = 7, 10, 0.8
# A weighted sum of the inputs would follow the noise with fewer runs than this for each weight.
_RUNS_A_WEIGHT = 15


class LocationScale(NamedTuple):
    """The scale's inputs are those of the location, and then the location itself.

    Attributes:
        leverage: The weight of each run, with those that depend on it, in its fitted location.
        limits: Of the log scale.
        evidence: The log marginal likelihood, by which fits are compared.
    """

    location: Search
    scale: Search
    leverage: Vector
    evidence: float
    limits: Float[np.ndarray, " 2"]

    def at(self, t: Float[np.ndarray, "dim m"]) -> tuple[np.ndarray, np.ndarray]:
        """The location and the log scale."""
        location = self.location.at(t)
        return location, np.clip(self.scale.at(np.vstack([t, location])), *self.limits)


def location_scale(
    t: Float[np.ndarray, "dim n"], y: Vector, effect: float, warped: bool
) -> LocationScale:
    """For standardised runs in a random order, of which each counts as 1 / `effect`."""
    (dim, n), axes = t.shape, main_axes(t, y)
    several, share = dim > 1, np.full(n, 1 / effect)
    active = int(n / effect / (_RUNS_A_WEIGHT * dim))
    location = Search(
        t, axes, sums=min(dim, 3) * several, active=active, intervals=24, bumps=80 * several,
        quadratic=True,
    )  # fmt: skip
    mu = location.step(y, 4 * share, 2)
    log_s = np.full(n, np.log(np.std(y - mu) + LEAST_SCALE))
    mu = location.step(y, share * np.exp(-2 * log_s))
    scale = Search(
        np.vstack([t, mu]), np.append(axes, dim), sums=int(several), active=active // 2,
        intervals=12, bumps=0, quadratic=False,
    )  # fmt: skip
    density, turn = _Density(), 0
    while True:
        _progress.advance("trials")
        leverage = np.minimum(effect * location.leverage(), _MOST_LEVERAGE)
        settled, shrunk = turn >= 2, np.sqrt(1 - leverage)
        scale.move(np.vstack([t, mu]))
        z = (y - mu) * np.exp(-log_s) / shrunk
        psi = density.score(z, settled)
        if settled:
            scale.turn(afresh=turn == 2)
            # With the location at this residual, its errors are unrelated to those of the scale.
            centre = np.sum(psi * (psi * z - 1)) / (psi @ psi + 1e-9)
            mu, z, density.means = mu + centre * np.exp(log_s), z - centre, density.means - centre
        information, last = np.mean((psi * z - 1) ** 2), log_s
        target = log_s + np.clip((psi * z - 1) / information, -5, 5)
        # With few runs for each input, a changing scale would let the location pass through some.
        log_s = scale.step(target, share * information, price=2 * _RUNS_A_WEIGHT * dim / n)
        log_s = np.maximum(log_s, np.log(LEAST_SCALE))
        if (turn := turn + 1) == _ROUNDS:
            break
        location.turn(afresh=turn == 1, bumps=turn in (1, 4))
        psi = density.score((y - mu) * np.exp(-log_s) / shrunk, settled)
        information = np.mean(psi**2) + 1e-3
        target = mu + np.exp(log_s) * shrunk * psi / information
        mu = location.step(target, share * information * np.exp(-2 * log_s))
    evidence = share @ (density.logs - last) - location.ridge.complexity - scale.ridge.complexity
    # Under a logarithm, a scale that kept rising where the runs thin out would make the response
    # rise as the exponential of an exponential.
    top = (
        np.quantile(log_s, 1 - min(_STRAY_RUNS * effect / n, 0.1))
        if warped
        else log_s.max() + _REACH
    )
    limits = np.array([log_s.min() - _REACH, top])
    return LocationScale(location, scale, leverage, float(evidence), limits)


def main_axes(t: Float[np.ndarray, "dim n"], y: Vector) -> Int[np.ndarray, " axes"]:
    """The inputs that get curved terms of their own: those with most sign of mattering."""
    if len(t) <= _MOST_AXES:
        return np.arange(len(t))
    slopes = np.linalg.solve(t @ t.T + np.eye(len(t)), t @ y)
    rest = y - slopes @ t
    curved = np.clip(t, -3, 3) ** 2 - 1
    sizes = np.abs(rest) - np.abs(rest).mean()
    signs = 0.02 * slopes**2 + np.mean(curved * rest, 1) ** 2 + np.mean(t * sizes, 1) ** 2
    return np.sort(np.argsort(-signs)[:_MOST_AXES])


class _Density:
    """Three normals, fitted by expectation-maximisation with a prior worth ten runs."""

    def __init__(self) -> None:
        self.weights, self.means, self.variances = np.array(
            [[0.45, 0.45, 0.1], [-0.5, 0.5, 0.0], [0.5, 0.5, 3.0]]
        )[..., None]
        self.logs = np.zeros(0)

    def score(self, e: Vector, settled: bool) -> Vector:
        """Minus the slope of the log density: Student's, until the residuals have settled."""
        psi = 7 * e / (5 + e * e)
        for _ in range(15 * settled):
            gaps = e - self.means
            logs = np.log(self.weights / np.sqrt(self.variances)) - 0.5 * gaps**2 / self.variances
            top = logs.max(axis=0)
            shares = np.exp(logs - top)
            total = shares.sum(axis=0)
            shares /= total
            psi, self.logs = np.sum(shares * gaps / self.variances, axis=0), np.log(total) + top
            runs = shares.sum(axis=1, keepdims=True)
            self.weights, self.means = (runs + 1) / (len(e) + 3), (shares @ e)[:, None] / (runs + 1)
            squares = np.sum(shares * (e - self.means) ** 2, axis=1, keepdims=True)
            self.variances = (squares + np.array([[5.0], [5.0], [10.0]])) / (runs + 10)
        return psi
