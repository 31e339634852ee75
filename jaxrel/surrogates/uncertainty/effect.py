"""From the errors of a fit's coefficients to the error of log Pf."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from jaxrel.estimators.sampling.sample import systematic
from jaxrel.problems.emulated import FitError, Spread
from jaxrel.surrogates.uncertainty.record import FitUncertainty

# log s(x) at the rows of a matrix, after a change in the parameters of the response at each.
Moved = Callable[[Float[Array, "n dim"], Float[Array, "k n"]], Float[Array, " n"]]

_POINTS = 2048
# In log Pf. A larger error says no more, and would overflow.
_MAX_STD = 8.0
# The normal score of the ends of a 95% interval, and how far above Pf a factor still describes one.
_ENDS, _FAR = 1.96, 7.0


class Points(NamedTuple):
    """Rows that stand for the inputs wherever failure is possible, with weights and log s(x)."""

    x: Float[Array, "n dim"]
    log_weights: Float[Array, " n"]
    log_s: Float[Array, " n"]

    def thinned(self) -> "Points":
        """A few of them: mostly where s(x) is uncertain, the rest where failure is."""
        known = jnp.isfinite(self.log_s + self.log_weights)
        failing = jnp.where(known, self.log_weights + self.log_s, -jnp.inf)
        safe = jnp.log(jnp.maximum(-jnp.expm1(jnp.where(known, self.log_s, 0.0)), 1e-30))
        return self._drawn(0.25 * jax.nn.softmax(failing) + 0.75 * jax.nn.softmax(failing + safe))

    def spread_out(self) -> "Points":
        """A few of them, which also reach wherever a heavier tail would fail."""
        powers = jnp.asarray([[1.0], [0.5], [0.25], [0.0]], self.log_s.dtype)
        logs = self.log_weights + powers * jnp.maximum(self.log_s, -1e4)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
        return self._drawn(jax.nn.softmax(logs, axis=1).mean(axis=0))

    def _drawn(self, shares: Float[Array, " n"]) -> "Points":
        rows = systematic(jnp.nan_to_num(shares), (jnp.arange(_POINTS) + 0.5) / _POINTS)
        log_weights = self.log_weights[rows] - jnp.log(_POINTS * shares[rows])
        return Points(self.x[rows], log_weights, self.log_s[rows])

    @property
    def shares(self) -> Float[Array, " n"]:
        """Of Pf."""
        return jax.nn.softmax(self.log_weights + self.log_s)

    def share(self, part: Array | float) -> Float[Array, ""]:
        """That of Pf, of which this part counts at each row."""
        return jnp.nan_to_num(jnp.sum(self.shares * part))


def slopes(
    uncertainty: FitUncertainty, moved: Moved, x: Float[Array, "n dim"]
) -> Float[Array, "k n"]:
    """The gradient of log s(x) in the parameters of the response at each row."""
    still = jnp.zeros((len(uncertainty.information), len(x)))
    found = jax.grad(lambda change: moved(x, change).sum())(still)
    return jnp.where(jnp.isfinite(found), found, 0.0)


def effects(uncertainty: FitUncertainty, moved: Moved, points: Points) -> Float[Array, " terms"]:
    """What each column of the loadings does to log Pf, to first order."""
    weighted = slopes(uncertainty, moved, points.x) * points.shares
    gradient = jnp.matmul(uncertainty.terms.basis(points.x), weighted.T, precision="highest")
    gradient = jnp.sum(gradient * uncertainty.terms.coefficients, axis=1)
    return jnp.matmul(gradient, uncertainty.loadings, precision="highest")


def as_cov(variance: Float[Array, ""]) -> Float[Array, ""]:
    """The CoV of Pf, from the variance of its log."""
    return jnp.sqrt(jnp.expm1(jnp.fmin(variance, _MAX_STD**2)))


def fit_error(
    uncertainty: FitUncertainty, moved: Moved, points: Points, some: Bool[Array, ""]
) -> FitError:
    """From thinned points. Unless there is `some` Pf, the error has no meaning."""
    variance = jnp.sum(effects(uncertainty, moved, points) ** 2)
    if uncertainty.draws is not None:
        basis = uncertainty.terms.basis(points.x)

        def log_pf(draw: Array) -> Array:
            change = jnp.matmul(uncertainty.terms.coefficients.T * draw, basis, precision="highest")
            return logsumexp(points.log_weights + moved(points.x, change))

        gaps = jax.lax.map(log_pf, uncertainty.draws) - logsumexp(points.log_weights + points.log_s)
        variance += jnp.mean(gaps**2)
    return FitError(jnp.where(some, as_cov(variance), 0.0), jnp.zeros(()))


def covering(error: FitError, log_ends: Float[Array, " 2"], points: Points, pf: Array) -> FitError:
    """An error whose 95% interval also covers these ends, which the same points gave."""
    low, high = log_ends - jnp.maximum(logsumexp(points.log_weights + points.log_s), -1e4)
    stds = jnp.stack([-low, jnp.minimum(high, _FAR)]) / _ENDS
    stds = jnp.where(pf > 0, jnp.maximum(stds, jnp.sqrt(jnp.log1p(error.cov**2))), 0.0)
    slack = jnp.where((high > _FAR) | (pf == 0), jnp.exp(log_ends[1]), 0.0)
    return _spread(dataclasses.replace(error, slack=jnp.nan_to_num(slack)), stds)


def added(error: FitError, variance: Float[Array, ""], reach: Float[Array, " 2"]) -> FitError:
    """With a further error of log Pf, and a 95% interval that may `reach` so far down and up."""
    if error.spread is None:
        return dataclasses.replace(error, cov=as_cov(jnp.log1p(error.cov**2) + variance))
    stds = jnp.sqrt(jnp.stack([error.spread.down, error.spread.up]) ** 2 + variance)
    return _spread(error, jnp.minimum(stds, reach / _ENDS))


def _spread(error: FitError, stds: Float[Array, " 2"]) -> FitError:
    down, up = jnp.fmin(stds, 2 * _MAX_STD)
    # However far down it goes, the gap is no more than Pf itself.
    cov = jnp.sqrt((as_cov(up**2) ** 2 - jnp.expm1(-(down**2))) / 2)
    return dataclasses.replace(error, cov=cov, spread=Spread(down, up))
