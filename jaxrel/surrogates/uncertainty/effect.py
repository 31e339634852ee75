"""From the errors of a fit's coefficients to the error of log Pf."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from jaxrel.estimators.failures import systematic
from jaxrel.problems.emulated import Diagnosis, FitError
from jaxrel.surrogates.uncertainty.record import FitUncertainty

# log s(x) at the rows of a matrix, after a change in the parameters of the response at each.
Moved = Callable[[Float[Array, "n dim"], Float[Array, "k n"]], Float[Array, " n"]]

_POINTS = 2048
# In log Pf. A larger error says no more, and would overflow.
_MAX_STD = 8.0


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
        shares = 0.25 * jax.nn.softmax(failing) + 0.75 * jax.nn.softmax(failing + safe)
        rows = systematic(jnp.nan_to_num(shares), (jnp.arange(_POINTS) + 0.5) / _POINTS)
        log_weights = self.log_weights[rows] - jnp.log(_POINTS * shares[rows])
        return Points(self.x[rows], log_weights, self.log_s[rows])

    @property
    def shares(self) -> Float[Array, " n"]:
        """Of Pf."""
        return jax.nn.softmax(self.log_weights + self.log_s)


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
    uncertainty: FitUncertainty,
    moved: Moved,
    points: Points,
    some: Bool[Array, ""],
    cut_off: Array | float = 0.0,
    miscalibrated: Array | bool = False,
    misfit: Array | None = None,
) -> FitError:
    """From thinned points. Unless there is `some` Pf, the error has no meaning.

    `misfit` is a further error of the first parameter, which is the same at every point.
    """
    variance = jnp.sum(effects(uncertainty, moved, points) ** 2)
    if misfit is not None:
        variance += (misfit * slopes(uncertainty, moved, points.x)[0] @ points.shares) ** 2
    if uncertainty.draws is not None:
        basis = uncertainty.terms.basis(points.x)

        def log_pf(draw: Array) -> Array:
            change = jnp.matmul(uncertainty.terms.coefficients.T * draw, basis, precision="highest")
            return logsumexp(points.log_weights + moved(points.x, change))

        gaps = jax.lax.map(log_pf, uncertainty.draws) - logsumexp(points.log_weights + points.log_s)
        variance += jnp.mean(gaps**2)
    isolated, cut_off = (
        jnp.where(some, jnp.nan_to_num(jnp.sum(points.shares * share)), 0.0)
        for share in (uncertainty.support.excludes(points.x), cut_off)
    )
    diagnosis = Diagnosis(isolated, cut_off, jnp.asarray(miscalibrated))
    return FitError(jnp.where(some, as_cov(variance), 0.0), jnp.zeros(()), diagnosis)
