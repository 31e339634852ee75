"""The derivative of log Pf in the inputs' parameters, with no call of `g` at all.

It is the mean, over the failed samples, of the derivative of the inputs' log density. It is noisier
than the flow through the boundary, but costs a black box nothing, holds however `g` uses its key,
and serves the probabilities of discrete inputs.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrel._compile import bound
from jaxrel.distributions.score import any_steps, held, log_density
from jaxrel.estimators.derivatives.gradients import Moving
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.problems.standard import Space, StandardLimitState

_LEAST_PIVOT = 3e-3


def is_needed(limit_state: StandardLimitState) -> bool:
    space = limit_state.space
    return _preferred(limit_state) or any_steps(space.inputs) or any_steps(space.latent)


def _preferred(limit_state: StandardLimitState) -> bool:
    return limit_state.opaque or limit_state.keyed


def holding(limit_state: StandardLimitState, scored: bool) -> StandardLimitState:
    """The limit state with the inputs' `scored` parameters held constant, or else their others."""
    inputs, latent = (
        group and held(group, _preferred(limit_state), scored)
        for group in (limit_state.space.inputs, limit_state.space.latent)
    )
    assert inputs is not None
    return dataclasses.replace(limit_state, space=Space(inputs, latent))


def mean_score(driver: Driver, moving: Moving, failures: Sample) -> tuple[list[Array], Array]:
    if not jax.tree.leaves(moving.parameters[0]):
        return moving.zeros(), jnp.asarray(True)
    spaces = moving.parameters[0], moving.rest[0]
    gradient, sound = bound(_mean_score, *spaces, _preferred(driver.limit_state))(failures)
    return gradient + moving.zeros()[len(gradient) :], sound


def _mean_score(
    parameters: Space, rest: Space, preferred: bool, failures: Sample
) -> tuple[list[Array], Array]:
    heaviest = failures.u[jnp.argmax(failures.weights)]
    u = jnp.where(failures.weights[:, None] > 0, failures.u, heaviest)

    def mean(parameters: Space) -> Array:
        space, each = eqx.combine(parameters, rest), jax.vmap(log_density, (None, 0, None))
        parts = zip((space.inputs, space.latent), jnp.split(u, [space.inputs.dim], 1), strict=True)
        return jnp.sum(failures.weights * sum(each(g, v, preferred) for g, v in parts if g))

    # Inputs that all but determine each other have a score of unbounded scatter.
    space, sound = eqx.combine(parameters, rest), failures.used > 0
    for group, moved in ((space.inputs, parameters.inputs), (space.latent, parameters.latent)):
        if group is not None and group.dependence is not None and jax.tree.leaves(moved):
            sound &= group.dependence.least_pivot > _LEAST_PIVOT
    return jax.tree.leaves(jax.grad(mean)(parameters)), sound
