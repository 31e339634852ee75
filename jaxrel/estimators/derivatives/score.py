"""The derivative of log Pf in the inputs' parameters, with no call of `g` at all.

It is the mean, over the failed samples, of the derivative of the inputs' log density (Rubinstein,
1986). That misses what a moving bound of the support sweeps in, so it serves only the families
whose support is fixed. It is noisier than the flow through the boundary, but costs a black box
nothing, and holds however `g` uses its key.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel import distributions
from jaxrel._compile import bound
from jaxrel.distributions import Inputs
from jaxrel.distributions.copula import GaussianDependence
from jaxrel.estimators.derivatives.gradients import Moving
from jaxrel.estimators.derivatives.rules import held_constant
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.problems.standard import Space, StandardLimitState

_LEAST_PIVOT = 3e-3
_FIXED_SUPPORT = (
    distributions.Normal,
    distributions.LogNormal,
    distributions.Gumbel,
    distributions.Weibull,
    distributions.Gamma,
    distributions.Exponential,
    distributions.Rayleigh,
)


def _scored(inputs: Inputs) -> list[str]:
    if not isinstance(inputs.dependence, GaussianDependence | None):
        return []
    return [name for name in inputs if isinstance(inputs[name], _FIXED_SUPPORT)]


def without_scored(limit_state: StandardLimitState) -> StandardLimitState:
    """The limit state with the parameters that the score serves held constant."""

    def held(inputs: Inputs) -> Inputs:
        entries = tuple(
            held_constant(entry) if name in _scored(inputs) else entry
            for name, entry in zip(inputs.names, inputs.entries, strict=True)
        )
        inputs = eqx.tree_at(lambda i: i.entries, inputs, entries)
        if isinstance(inputs.dependence, GaussianDependence):
            return eqx.tree_at(lambda i: i.dependence, inputs, replace_fn=held_constant)
        return inputs

    inputs, latent = limit_state.space.inputs, limit_state.space.latent
    return dataclasses.replace(limit_state, space=Space(held(inputs), latent and held(latent)))


def _log_density(inputs: Inputs, u: Float[Array, " dim"]) -> Float[Array, ""]:
    """That of the physical point at `u`, less terms that the score does not serve."""
    x = jax.lax.stop_gradient(held_constant(inputs).from_normal(u))
    dependence, names = inputs.dependence, _scored(inputs)
    z = u if dependence is None else inputs._through(held_constant(dependence).correlate, u)
    total, start = jnp.zeros(()), 0
    for name, shape in inputs._normal_shapes.items():
        marginal: Any = inputs[name]
        if name in names:
            total += marginal.log_prob(x[name]).sum()
            if dependence is not None:
                z = z.at[start : start + x[name].size].set(marginal.to_normal(x[name]).ravel())
        start += math.prod(shape)
    if isinstance(dependence, GaussianDependence):
        z = z[inputs._coupled]
        squares = jnp.sum(z**2) - jnp.sum(dependence.decorrelate(z) ** 2)
        total += squares / 2 - jnp.log(jnp.diag(dependence.factor)).sum()
    return total


def mean_score(driver: Driver, moving: Moving, failures: Sample) -> tuple[Any, Any]:
    gradient, sound = bound(_mean_score, moving.parameters[0], moving.rest[0])(failures)
    return gradient + moving.zeros()[len(gradient) :], sound


def _mean_score(parameters: Space, rest: Space, failures: Sample) -> tuple[list[Array], Array]:
    u = jnp.where(failures.weights[:, None] > 0, failures.u, 0.0)

    def mean(parameters: Space) -> Array:
        space = eqx.combine(parameters, rest)
        parts = zip((space.inputs, space.latent), jnp.split(u, [space.inputs.dim], 1), strict=True)
        logs = (jax.vmap(_log_density, (None, 0))(group, v) for group, v in parts if group)
        return jnp.sum(failures.weights * sum(logs))

    # Inputs that all but determine each other have a score of unbounded scatter.
    space, sound = eqx.combine(parameters, rest), failures.used > 0
    for group in (space.inputs, space.latent):
        if group is not None and isinstance(group.dependence, GaussianDependence):
            sound &= jnp.diag(group.dependence.factor).min() > _LEAST_PIVOT
    return jax.tree.leaves(jax.grad(mean)(parameters)), sound
