"""The conditional distributions of bivariate copulas and their inverses (Aas et al., 2009).

All take and give normal scores, and are arranged so that neither tail loses its digits. Each takes
one variable's score, that of the variable which is given, and two parameters, of which only
Student's copula uses the second.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, softplus
from jaxtyping import Array

from jaxrel.distributions.marginals import hazard
from jaxrel.distributions.marginals.symmetric import t_from_normal, t_log_density, t_to_normal
from jaxrel.distributions.special import log_ndtr, normal_score

Map = Callable[[Array, Array, Array, Array], Array]


class Pair(NamedTuple):
    """The score of a variable given the other, the way back, and the copula's log density."""

    forward: Map
    inverse: Map
    log_density: Map


def _gaussian(z: Array, given: Array, rho: Array, _: Array) -> Array:
    return (z - rho * given) / jnp.sqrt(1 - rho**2)


def _gaussian_inverse(w: Array, given: Array, rho: Array, _: Array) -> Array:
    return rho * given + jnp.sqrt(1 - rho**2) * w


def _student_spread(given: Array, rho: Array, dof: Array) -> Array:
    return jnp.hypot(jnp.sqrt(dof), given) * jnp.sqrt((1 - rho**2) / (dof + 1))


def _student(z: Array, given: Array, rho: Array, dof: Array) -> Array:
    t, other = t_from_normal(jnp.stack([z, given]), dof)
    return t_to_normal((t - rho * other) / _student_spread(other, rho, dof), dof + 1)


def _student_inverse(w: Array, given: Array, rho: Array, dof: Array) -> Array:
    dofs = jnp.stack([dof + 1, dof]).reshape(2, *[1] * w.ndim)
    t, other = t_from_normal(jnp.stack([w, given]), dofs)
    return t_to_normal(rho * other + t * _student_spread(other, rho, dof), dof)


def _student_density(z: Array, given: Array, rho: Array, dof: Array) -> Array:
    t, other = t_from_normal(jnp.stack([z, given]), dof)
    spread = _student_spread(other, rho, dof)
    conditional = t_log_density((t - rho * other) / spread, dof + 1) - jnp.log(spread)
    return conditional - t_log_density(t, dof)


# The Archimedean families work with t = log(-log(p)), which has the digits of both tails.
def _score(t: Array) -> Array:
    return normal_score(hazard.log_tail(t), hazard.log_complement(t))


def _log_expm1(t: Array) -> Array:
    """log(exp(x) - 1), where x = exp(t)."""
    return jnp.exp(t) + hazard.log_complement(t)


def _log_softplus(s: Array) -> Array:
    """The inverse of that."""
    return jnp.where(s < -40, s, jnp.log(softplus(jnp.where(s < -40, 0.0, s))))


def _clayton(z: Array, given: Array, theta: Array, _: Array) -> Array:
    s = _log_expm1(hazard.log_hazard(z) + jnp.log(theta)) + theta * log_ndtr(given)
    return _score(jnp.log1p(1 / theta) + _log_softplus(s))


def _clayton_inverse(w: Array, given: Array, theta: Array, _: Array) -> Array:
    s = _log_expm1(hazard.log_hazard(w) - jnp.log1p(1 / theta)) - theta * log_ndtr(given)
    return _score(_log_softplus(s) - jnp.log(theta))


def _gumbel_ratio(r: Array, a: Array, theta: Array) -> Array:
    """Minus the log of the conditional probability, over r. The copula is exp(-a exp(r))."""
    return a * hazard.expm1_ratio(r) + (theta - 1)


def _gumbel(z: Array, given: Array, theta: Array, _: Array) -> Array:
    log_a = hazard.log_hazard(given)
    log_r = _log_softplus(theta * (hazard.log_hazard(z) - log_a)) - jnp.log(theta)
    return _score(log_r + jnp.log(_gumbel_ratio(jnp.exp(log_r), jnp.exp(log_a), theta)))


def _gumbel_inverse(w: Array, given: Array, theta: Array, _: Array) -> Array:
    a, c = -log_ndtr(given), -log_ndtr(w)

    def step(r: Array, _: None) -> tuple[Array, None]:
        return r - (a * jnp.expm1(r) + (theta - 1) * r - c) / (a * jnp.exp(r) + (theta - 1)), None

    # The function is convex, so from an upper bound Newton's method falls straight to its root.
    bound = jnp.minimum(softplus(jnp.log(c) - jnp.log(a)), c / (a + (theta - 1)))
    r = jax.lax.scan(step, jax.lax.stop_gradient(bound), length=12)[0]
    return _score(jnp.log(a) + _log_expm1(jnp.log(theta * r)) / theta)


def _frank(z: Array, given: Array, theta: Array, _: Array) -> Array:
    given, theta = _positive(given, theta)
    below, above = log_ndtr(z), log_ndtr(-z)
    ratio = hazard.expm1_ratio(-theta * jnp.exp(below)) / hazard.expm1_ratio(
        -theta * jnp.exp(above)
    )
    odds = theta * (jnp.exp(below) - jnp.exp(log_ndtr(given))) + below - above + jnp.log(ratio)
    return normal_score(log_sigmoid(odds), log_sigmoid(-odds))


def _frank_inverse(w: Array, given: Array, theta: Array, _: Array) -> Array:
    given, theta = _positive(given, theta)

    # The copula is the same when both variables are reversed, which gives the other tail.
    w, given = jnp.stack([w, -w]), jnp.stack([given, -given])
    odds = log_ndtr(w) - log_ndtr(-w) + theta * jnp.exp(log_ndtr(given))
    log_q = jnp.log(hazard.expm1_ratio(-theta)) - jnp.logaddexp(-odds, -theta)
    strong, q = jnp.maximum(theta, 1.0), jnp.exp(jnp.where(theta > 1, 0.0, log_q))
    large = _log_softplus(log_q + jnp.log(strong)) - jnp.log(strong)
    below, above = jnp.where(theta > 1, large, log_q + jnp.log(hazard.log1p_ratio(theta * q)))
    return normal_score(below, above)


def _positive(given: Array, theta: Array) -> tuple[Array, Array]:
    """A negative parameter of Frank's copula acts as a positive one with a variable reversed."""
    sign = jnp.where(theta < 0, -1.0, 1.0)
    return sign * given, sign * theta


def _by_slope(forward: Map, inverse: Map) -> Pair:
    def log_density(z: Array, *rest: Array) -> Array:
        w, slope = jax.jvp(lambda z: forward(z, *rest), (z,), (jnp.ones_like(z),))
        return jnp.log(slope) + (z**2 - w**2) / 2

    return Pair(forward, inverse, log_density)


FAMILIES = {
    "gaussian": _by_slope(_gaussian, _gaussian_inverse),
    "student": Pair(_student, _student_inverse, _student_density),
    "clayton": _by_slope(_clayton, _clayton_inverse),
    "gumbel": _by_slope(_gumbel, _gumbel_inverse),
    "frank": _by_slope(_frank, _frank_inverse),
}
