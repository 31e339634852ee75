"""Logarithms of the inputs and of the response, where the runs are simpler in those."""

from types import ModuleType
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrel.surrogates.ensemble.location_scale import main_axes
from jaxrel.surrogates.polynomials.expansion import logged
from jaxrel.surrogates.warp import Warp, likeliest_strength

# In twice the log-likelihood: what a warp must gain, and what logarithms of the inputs must.
_CLEAR, _SLACK = 10.0, 4.0


@final
class Scaling(eqx.Module):
    """Standardises each input; or where `log_from` is positive, its logarithm."""

    log_from: Float[Any, " dim"]
    centre: Float[Any, " dim"]
    gain: Float[Any, " dim"]

    @staticmethod
    def of(x: Float[np.ndarray, "n dim"], logs: bool) -> "Scaling":
        log_from = np.maximum(0.5 * x.min(axis=0), 0.0) * logs
        t, varies = logged(x, log_from, np), np.ptp(x, axis=0) > 0
        return Scaling(log_from, t.mean(axis=0), varies / np.where(varies, t.std(axis=0), 1.0))

    def __call__(self, x: Float[Any, "n dim"], xp: ModuleType = jnp) -> Float[Any, "dim n"]:
        return ((logged(x, self.log_from, xp) - self.centre) * self.gain).T


class Transform(NamedTuple):
    """With the residuals of a quadratic fit, and twice its negative log-likelihood."""

    deviance: float
    scaling: Scaling
    warp: Warp
    residuals: Float[np.ndarray, " rows"]


def candidates(x: np.ndarray, y: np.ndarray, rows: np.ndarray, warp: bool) -> list[Transform]:
    """The best without a warp and, if that is clearly better, the best with one.

    They are compared at some `rows`, by quadratic fits of constant scatter (Box and Cox, 1964).
    """
    plain, bent = [], []
    for logs in {False, bool((x.min(axis=0) > 0).any())}:
        scaling = Scaling.of(x, logs)
        fit = _Quadratic(scaling, x[rows], y, rows)
        # Logarithms must gain something, as the inputs themselves extrapolate more mildly.
        price = _SLACK * logs
        plain.append(fit(0.0, price))
        if warp:
            bent.append(fit.best(price))
    best, warped = (min(fits or plain, key=lambda fit: fit.deviance) for fits in (plain, bent))
    return [best, warped] if warped.deviance < best.deviance - _CLEAR else [best]


class _Quadratic:
    """Ridge fits to the warped response, with the penalty that has most evidence."""

    def __init__(self, scaling: Scaling, x: np.ndarray, y: np.ndarray, rows: np.ndarray) -> None:
        self.scaling, self.y, self.rows, t = scaling, y, rows, scaling(x, np)
        main = t[main_axes(t, y[rows])]
        i, j = np.triu_indices(len(main))
        linear = np.linalg.qr(np.vstack([np.ones(len(x)), t[: len(x) // 2]]).T)[0]
        products = (main[i] * main[j]).T
        products -= linear @ (linear.T @ products)
        curved, sizes, _ = np.linalg.svd(products, full_matrices=False)
        self.linear, self.curved = linear, curved
        self.ratios = np.geomspace(0.01, 1e8, 24)[:, None] * sizes**2 / len(x)

    def __call__(self, strength: float, price: float) -> Transform:
        warp = Warp.fitting(self.y, strength)
        y, log_slope = warp.forward(self.y[self.rows], np)
        rest = y - self.linear @ (y @ self.linear)
        parts, kept = rest @ self.curved, self.ratios / (1 + self.ratios)
        squares = np.maximum(rest @ rest - kept @ parts**2, 1e-14 * len(y))
        # Restricted to what the linear terms leave, or few runs would always be passed through.
        free = len(y) - self.linear.shape[1]
        deviances = free * np.log(squares) + np.log1p(self.ratios).sum(axis=1)
        residuals = rest - self.curved @ (kept[deviances.argmin()] * parts)
        deviance = deviances.min() - 2 * free * log_slope.mean() + price
        return Transform(deviance, self.scaling, warp, residuals)

    def best(self, price: float) -> Transform:
        strength, least = likeliest_strength(lambda s: self(s, price).deviance, self.y)
        return self(strength, price)._replace(deviance=least)
