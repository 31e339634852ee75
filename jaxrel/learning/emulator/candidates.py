"""Where to run a stochastic simulator next.

As in Pires et al. (2025, arXiv:2507.04553), runs go where the density of the inputs times the
standard deviation of a run's outcome is high. With a GLaM or an SPCE, the coefficients follow the
normal distribution of the fit, and among a few such points each run is the one that most cuts the
variance of Pf.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel.distributions import Inputs
from jaxrel.estimators.sampling.population import Population, towards
from jaxrel.estimators.sampling.sample import systematic
from jaxrel.problems.standard import fresh_jit
from jaxrel.surrogates.emulator import EmulatedLimitState
from jaxrel.surrogates.polynomials.emulator import AbstractPolynomialEmulator
from jaxrel.surrogates.uncertainty import effect
from jaxrel.surrogates.uncertainty.appraisal import gains_of

_CANDIDATES = 4096
# The best of all candidates would be a few extreme points, which serve only if the model is right.
_RIVALS = 8
# No run goes further out than a reliability index of this.
_FURTHEST = 8.5


class Worth(NamedTuple):
    """What runs at the candidates would tell of a polynomial emulator's Pf.

    Attributes:
        effects: What each column of the fit's loadings does to log Pf.
        basis: The functions of the fit's uncertainty at each candidate.
        gains: What a run there would tell of each parameter of its response.
    """

    effects: Float[Array, " terms"]
    basis: Float[Array, "terms candidates"]
    gains: Float[Array, "k candidates"]


class Outlook(NamedTuple):
    """What one fit says of Pf, and the runs that could be made, in standard normal space."""

    population: Population
    fit_cov: Float[Array, ""]
    u: Float[Array, "candidates dim"]
    worth: Worth | None


@fresh_jit
def outlook(g: EmulatedLimitState, inputs: Inputs, key: PRNGKeyArray) -> Outlook:
    model = g.model

    def matrix(u: Array) -> Array:
        return model.domain.matrix(inputs.from_normal(u))

    found = towards(lambda u: g.log_failure_probability(inputs.from_normal(u)), inputs.dim, key, 8)
    log_variance = found.log_values + jnp.log(jnp.maximum(-jnp.expm1(found.log_values), 1e-30))
    near = jnp.sum(found.u**2, axis=1) < inputs.dim + _FURTHEST**2
    scores = jnp.where(near, found.log_weights + 0.5 * jnp.maximum(log_variance, -1e30), -jnp.inf)
    positions = (jnp.arange(_CANDIDATES) + 0.5) / _CANDIDATES
    u = found.u[systematic(jnp.exp(scores - scores.max()), positions)]
    points = effect.Points(matrix(found.u), found.log_weights, found.log_values)
    cov = model._fit_error(g, points, jnp.ones(())).cov
    if not isinstance(model, AbstractPolynomialEmulator):
        return Outlook(found, cov, u, None)
    uncertainty, x = model.fit_uncertainty, matrix(u)
    effects = effect.effects(uncertainty, functools.partial(model._moved, g), points.thinned())
    gains = gains_of(model._family, model.warp, model._parameters(x))
    worth = Worth(effects, uncertainty.terms.basis(x), gains)
    return Outlook(found, cov, u, worth)


def choose(
    g: EmulatedLimitState, found: Outlook, n: int, rng: np.random.Generator
) -> Float[np.ndarray, "n dim"]:
    """`n` candidates. If their worth is known, each is chosen as if those before had been run."""
    if found.worth is None or not isinstance(g.model, AbstractPolynomialEmulator):
        return rng.choice(np.asarray(found.u, float), n, replace=n > _CANDIDATES)
    fit = g.model.fit_uncertainty
    places, loadings, information, effects, basis, gains = (
        np.nan_to_num(np.asarray(a, float))
        for a in (fit.terms.coefficients, fit.loadings, fit.information, *found.worth)
    )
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
