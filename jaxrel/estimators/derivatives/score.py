"""The derivative of log Pf in the inputs' parameters, with no call of `g` at all.

It is the mean, over the failed samples, of the derivative of the inputs' log density. It is noisier
than the flow through the boundary, but costs a black box nothing, holds however `g` uses its key,
and serves the probabilities of discrete inputs.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrel._compile import bound
from jaxrel.distributions import Inputs
from jaxrel.distributions.score import any_steps, held, log_density
from jaxrel.estimators.derivatives import rules
from jaxrel.estimators.derivatives.gradients import Moving
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.normal import normal_points
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.problems.standard import Space, StandardLimitState

_LEAST_PIVOT = 3e-3
# Their mean score is then known to 1% of its scatter.
_POSTERIOR_POINTS = 16_384
_MOVES_A_BOUND = (
    "A posterior's samples do not show how it changes with this parameter of its prior. Call "
    "update inside the function that is differentiated, and estimate with Auto()."
)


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


def under_samples(
    limit_state: StandardLimitState, key: PRNGKeyArray, failures: Sample
) -> tuple[list[rules.Factor], StandardLimitState]:
    """For a posterior that is known by its samples, the factors that carry the prior's score.

    It is the mean over the failures less that over the posterior, and so needs no likelihood. The
    limit state that comes back has only the derivatives that are left.
    """
    inputs, latent = limit_state.space.inputs, limit_state.space.latent
    plain = dataclasses.replace(
        limit_state, space=Space(inputs._before_updates, latent), opaque=True
    )
    scored, rest = holding(plain, False), holding(plain, True).space
    scored = dataclasses.replace(scored, g=rules.held_constant(scored.g))
    everywhere = Sample(
        normal_points(key, _POSTERIOR_POINTS, limit_state.dim), jnp.zeros(_POSTERIOR_POINTS)
    )
    among, overall = (
        rules.factor(mean_score, scored, key, bound(_in_prior, rules.held_constant(inputs))(sample))
        for sample in (failures, everywhere)
    )
    pairs = zip(inputs, rest.inputs.entries, strict=True)
    entries = tuple(
        rules.refusing(e, _MOVES_A_BOUND) if inputs._informed(k) else e for k, e in pairs
    )
    left = eqx.tree_at(lambda i: i.entries, rest.inputs, entries)._with_updates(
        inputs._updates or ()
    )
    factors = [among, overall._replace(value=1 / overall.value)]
    return factors, dataclasses.replace(limit_state, space=Space(left, rest.latent))


def _in_prior(inputs: Inputs, sample: Sample) -> Sample:
    return sample._replace(
        u=sample.u.at[:, : inputs.dim].set(inputs._in_prior(sample.u[:, : inputs.dim]))
    )


def mean_score(driver: Driver, moving: Moving, failures: Sample) -> tuple[Any, Any]:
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
