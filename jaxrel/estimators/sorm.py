"""The second-order reliability method."""

import dataclasses
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel.distributions.special import log_ndtr, log_normal_density
from jaxrel.estimators import derivative
from jaxrel.estimators.design_points import Found, Starts
from jaxrel.estimators.form import Planes
from jaxrel.estimators.method import AbstractMethod, Run
from jaxrel.problems import differences
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger

# The formula has a pole where a principal term reaches zero, and means little near it.
_LEAST_TERM = 0.1


@final
class SORM(AbstractMethod):
    """Correct FORM for the curvature at each design point (Hohenbichler and Rackwitz, 1988).

    Suits smooth limit states and rare failures. It is an approximation with no error bar.

    Args:
        starts: The most searches for design points.
        max_steps: The most steps in each.
    """

    searches: Starts

    def __init__(self, *, starts: int = 8, max_steps: int = 100) -> None:
        self.searches = Starts(starts, max_steps)

    def run(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Run:
        found, curvatures = derivative.constant(lambda: self._measure(limit_state, key))
        distances, converged = found.distances, found.converged
        terms = 1 + _hazard(jnp.where(converged, distances, 0.0))[:, None] * curvatures
        # A saddle is no design point, and a far point that is too curved adds nothing.
        saddle = (1 + distances[:, None] * curvatures < 0).any(axis=1) & (distances > distances[0])
        curved = ~(terms > _LEAST_TERM).all(axis=1)
        used = converged & ~saddle & ~(curved & (distances > distances[0] + 1.5))
        log_factors = jnp.where(used, -0.5 * jnp.log(terms).sum(axis=1), 0.0)
        too_large = log_ndtr(-distances) + log_factors > 0
        status = found.status().unless("too_curved", (used & (curved | too_large)).any())
        details = derivative.constant(lambda: found.details(limit_state, converged))
        curvatures = jnp.where(converged[:, None], curvatures, jnp.nan)
        planes = Planes(found, used, log_factors)
        run = planes.run(limit_state, status, dataclasses.replace(details, curvatures=curvatures))
        if limit_state.opaque:
            # Third differences are beyond a black box's digits, so its curvatures count as fixed.
            g = derivative.lift(lambda u: differences.smooth(limit_state, u), found.points.u[0])
            data = (planes, curvatures, differences.smooth_cost(limit_state))
            return run.with_derivative(derivative.factor(_deepen, g, data))
        g = derivative.lift(lambda u: limit_state.at_point(u), found.points.u[0])
        return run.with_derivative(derivative.factor(_bend, g, planes))

    def _measure(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> tuple[Found, Array]:
        found = self.searches.find(limit_state, key, "SORM")
        points = found.points

        def add(k: Array, state: tuple[Array, Ledger]) -> tuple[Array, Ledger]:
            hessian, ledger = differences.hessian(limit_state, points.u[k], state[1])
            matrix = _across(found.sign * hessian / points.slope[k], points.alpha[k])
            # The normal is an eigenvector too. This ranks it last.
            matrix += (1 + jnp.linalg.norm(matrix)) * jnp.outer(points.alpha[k], points.alpha[k])
            return state[0].at[k].set(jnp.linalg.eigvalsh(matrix)[:-1]), ledger

        start = (jnp.zeros_like(points.u[:, 1:]), found.ledger)
        curvatures, ledger = jax.lax.fori_loop(0, found.converged.sum(), add, start)
        return found._replace(ledger=ledger), curvatures


def _hazard(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.exp(log_normal_density(distance) - log_ndtr(-distance))


def _across(matrix: Float[Array, "dim dim"], normal: Float[Array, " dim"]) -> Array:
    """The part of a matrix that acts within the tangent plane."""
    matrix = matrix - jnp.outer(normal, normal @ matrix)
    return matrix - jnp.outer(matrix @ normal, normal)


def _bend(g: derivative.Moving, planes: Planes) -> derivative.Slope:
    """The change in the corrections, as each design point slides and the surface bends."""
    found, weights = planes.found, planes.slopes()[1]

    def log_factor(moving: Callable[[Array], Array], k: Array) -> Array:
        u, alpha, slope, _ = jax.tree.map(lambda a: a[k], found.points)
        beta, identity = found.points.beta[k], jnp.eye(len(u))
        # A Newton step on the conditions for a design point is zero, with the right derivative.
        value, gradient = jax.value_and_grad(moving)(u)
        residual = jnp.append(beta * gradient, value) / slope
        residual -= jax.lax.stop_gradient(residual)
        top = jnp.column_stack([identity + beta * jax.hessian(g.fixed)(u) / slope, -alpha])
        step = jnp.linalg.solve(jnp.vstack([top, jnp.append(-alpha, 0.0)]), residual)
        u = u - step[:-1]
        gradient = jax.grad(moving)(u) / slope
        size = jnp.linalg.norm(gradient)
        matrix = _across(found.sign * jax.hessian(moving)(u) / slope / size, gradient / size)
        hazard = _hazard(found.sign * (beta + residual[-1]))
        return -0.5 * weights[k] * jnp.linalg.slogdet(identity + hazard * matrix)[1]

    return derivative.Slope(g.sum(log_factor, planes.used), jnp.asarray(True), planes.used.sum())


def _deepen(g: derivative.Moving, data: tuple[Planes, Any, int]) -> derivative.Slope:
    """The change in the corrections as the points move out, with their curvatures fixed."""
    planes, curvatures, cost = data
    found, weights = planes.found, planes.slopes()[1]

    def log_factor(moving: Callable[[Array], Array], k: Array) -> Array:
        shift = moving(found.points.u[k]) / found.points.slope[k]
        distance = found.distances[k] + found.sign * (shift - jax.lax.stop_gradient(shift))
        return -0.5 * weights[k] * jnp.log1p(_hazard(distance) * curvatures[k]).sum()

    calls = cost * planes.used.sum()
    return derivative.Slope(g.sum(log_factor, planes.used), jnp.asarray(True), calls)
