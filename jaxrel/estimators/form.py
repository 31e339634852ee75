"""The first-order reliability method."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.estimators import derivative
from jaxrel.estimators.design_points import Found, Starts, log_union
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.method import AbstractMethod, Run, with_extrapolation
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import Status
from jaxrel.problems import differences
from jaxrel.problems.standard import StandardLimitState


@final
class FORM(AbstractMethod):
    """Replace the limit state by a plane at each design point (Hasofer and Lind, 1974).

    Takes a few hundred calls at any Pf, and tells which inputs matter. It is an approximation with
    no error bar, good where the limit state is nearly flat in standard normal space.

    Args:
        starts: The most searches. With 1 it spends no calls on looking for further regions.
        max_steps: The most steps in each.
    """

    searches: Starts

    def __init__(self, *, starts: int = 8, max_steps: int = 100) -> None:
        self.searches = Starts(starts, max_steps)

    def run(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Run:
        found = derivative.constant(lambda: self.searches.find(limit_state, key, "FORM"))
        details = derivative.constant(lambda: found.details(limit_state, found.converged))
        planes = Planes(found, found.converged, jnp.zeros_like(found.distances))
        return planes.run(limit_state, found.status(), details)


class Planes(NamedTuple):
    """The `used` design points, each with the log of a factor on its half-space's probability."""

    found: Found
    used: Bool[Array, " starts"]
    log_factors: Float[Array, " starts"]

    def log_pf(self, shifts: Float[Array, " starts"], log_factors: Array) -> Float[Array, ""]:
        """With each plane moved by `shifts` towards failure."""
        points, sign = self.found.points, self.found.sign
        parts = log_union(sign * (points.beta + shifts), points.alpha, self.used)
        total = jnp.minimum(logsumexp(parts + jnp.where(self.used, log_factors, 0.0)), 0.0)
        return jnp.where(sign > 0, total, jnp.log1p(-jnp.exp(jnp.where(sign > 0, -1.0, total))))

    def slopes(self) -> tuple[Array, Array]:
        """The derivatives of log Pf in G at each point, and in each log factor."""
        by_shift, by_factor = jax.grad(self.log_pf, (0, 1))(0 * self.log_factors, self.log_factors)
        return jnp.where(self.used, by_shift / self.found.points.slope, 0.0), by_factor

    def run(self, limit_state: StandardLimitState, status: Status, details: Any) -> Run:
        """The estimate, whose derivative follows the planes as G shifts at their points."""
        pf = jnp.exp(self.log_pf(jnp.zeros_like(self.log_factors), self.log_factors))
        calls = self.found.ledger.calls
        result = Estimate(pf, jnp.zeros(()), status, calls, ErrorModel(), details, approximate=True)
        points = self.found.points
        shares = jax.nn.softmax(log_union(self.found.distances, points.alpha, self.used))
        result = with_extrapolation(result, limit_state, points.u, shares)
        g = derivative.lift(lambda u: differences.smooth(limit_state, u), details.u[0])
        factor = derivative.factor(_shift, g, (self, differences.smooth_cost(limit_state)))
        return Run(result, self.found.nans, jnp.asarray(True)).with_derivative(factor)


def _shift(g: derivative.Moving, data: tuple[Planes, int]) -> derivative.Slope:
    planes, cost = data
    weights, u = planes.slopes()[0], planes.found.points.u
    gradient = g.sum(lambda g, k: weights[k] * g(u[k]), planes.used)
    return derivative.Slope(gradient, jnp.asarray(True), cost * planes.used.sum())
