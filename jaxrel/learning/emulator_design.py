"""Where to run a stochastic simulator next.

As in Pires et al. (2025, arXiv:2507.04553), the coefficients follow the normal law of the fit, and
runs go where the density of the inputs times the doubt in s(x) is high. Among a few such points,
each run is the one that most cuts the variance of Pf.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel.distributions import Inputs
from jaxrel.estimators.failures import systematic
from jaxrel.estimators.population import Population, towards
from jaxrel.problems.cache import fresh_jit
from jaxrel.surrogates.emulator import EmulatedLimitState
from jaxrel.surrogates.uncertainty import effect
from jaxrel.surrogates.uncertainty.appraisal import gains_of

_CANDIDATES = 4096
# The best of all candidates would be a few extreme points, which serve only if the model is right.
_RIVALS = 8
# No run goes further out than a reliability index of this.
_FURTHEST = 8.5


class Outlook(NamedTuple):
    """What one fit says of Pf, and of the runs that could be made.

    Attributes:
        effects: What each column of the fit's loadings does to log Pf.
        u: The candidates, in standard normal space.
        basis: The functions of the fit's doubt at each.
        gains: What a run there would tell of each parameter of its response.
    """

    population: Population
    effects: Float[Array, " terms"]
    u: Float[Array, "candidates dim"]
    basis: Float[Array, "terms candidates"]
    gains: Float[Array, "k candidates"]


@fresh_jit
def outlook(g: EmulatedLimitState, inputs: Inputs, key: PRNGKeyArray) -> Outlook:
    model = g.model

    def matrix(u: Array) -> Array:
        return model.domain.matrix(inputs.from_normal(u))

    found = towards(lambda u: g.log_failure_probability(inputs.from_normal(u)), inputs.dim, key, 8)
    few = effect.Points(found.u, found.log_weights, found.log_values).thinned()
    effects = effect.effects(
        model.fit_uncertainty, functools.partial(model._moved, g), few._replace(x=matrix(few.x))
    )
    log_doubt = found.log_values + jnp.log(jnp.maximum(-jnp.expm1(found.log_values), 1e-30))
    near = jnp.sum(found.u**2, axis=1) < inputs.dim + _FURTHEST**2
    scores = jnp.where(near, found.log_weights + 0.5 * jnp.maximum(log_doubt, -1e30), -jnp.inf)
    positions = (jnp.arange(_CANDIDATES) + 0.5) / _CANDIDATES
    u = found.u[systematic(jnp.exp(scores - scores.max()), positions)]
    x = matrix(u)
    gains = gains_of(model._family, model.warp, model._parameters(x))
    return Outlook(found, effects, u, model.fit_uncertainty.terms.basis(x), gains)


def choose(
    g: EmulatedLimitState, found: Outlook, n: int, rng: np.random.Generator
) -> Float[np.ndarray, "n dim"]:
    """`n` candidates, each chosen as if those before it had been run."""
    doubt = g.model.fit_uncertainty
    places, loadings, information, effects, basis, gains = (
        np.nan_to_num(np.asarray(a, float))
        for a in (doubt.terms.coefficients, doubt.loadings, doubt.information, found.effects,
                  found.basis, found.gains)
    )  # fmt: skip
    values, axes = np.linalg.eigh(information)
    root, unit = (axes * np.sqrt(np.maximum(values, 0.0))).T, np.eye(len(values))
    covariance, gradient, rows = loadings @ loadings.T, loadings @ effects, []
    for rivals in rng.integers(basis.shape[1], size=(n, _RIVALS)):
        # A run is worth k readings of the coefficients, each with unit noise.
        readings = (root * gains.T[rivals, None]) @ (places.T * basis.T[rivals, None])
        shared = readings @ covariance
        spread, told = unit + shared @ readings.mT, (readings @ gradient)[..., None]
        solved = np.linalg.solve(spread, told)
        best = int(np.argmax(np.sum(told * solved, axis=(1, 2))))
        gradient = gradient - shared[best].T @ solved[best, :, 0]
        covariance = covariance - shared[best].T @ np.linalg.solve(spread[best], shared[best])
        rows.append(rivals[best])
    return np.asarray(found.u, float)[rows]
