"""Weighted points of the inputs that crowd where a cheap function h is large.

It serves work on fitted models, where the points need only be good enough to find an error or to
choose runs. Half of them come from ever wider normal distributions, and half from unit ones that
move towards the density times h (population Monte Carlo, Cappé et al., 2008). The fit of
`mixture_fit` would take three times as long to compile here, and longer still to run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel.estimators.sampling.defensive import REACH, scales_for
from jaxrel.estimators.sampling.normal import Draws, normal_points
from jaxrel.estimators.sampling.proposal import Mixture
from jaxrel.estimators.sampling.sample import systematic, tempered

LogFunction = Callable[[Float[Array, "n dim"]], Float[Array, " n"]]

_ROUND, _MOVING_ROUNDS, _CENTRES, _STEPS = 2**12, 4, 8, 4
# h is raised to a power that leaves so many effective points.
_EFFECTIVE = 150.0
# The share of the points that the inputs' own distribution gives, which bounds every weight.
PLAIN_SHARE = 1 / 8


class Population(NamedTuple):
    """Points in standard normal space, whose weighted sum of any function is its mean.

    Attributes:
        centres: Where the moving half of further points would come from.
    """

    u: Float[Array, "n dim"]
    log_weights: Float[Array, " n"]
    log_values: Float[Array, " n"]
    centres: Float[Array, "k dim"]


def draw(
    centres: Float[Array, "k dim"], n: int, key: PRNGKeyArray
) -> tuple[Float[Array, "n dim"], Float[Array, " n"]]:
    """Independent points, and the log of the standard normal density over their own."""
    dim, (choice_key, noise_key) = centres.shape[1], jax.random.split(key)
    wide = scales_for(dim)
    scales = jnp.asarray(np.append(wide, np.ones(len(centres))), float)
    means = jnp.pad(centres, ((len(wide), 0), (0, 0)))
    shares = np.append(np.full(len(wide), PLAIN_SHARE), np.full(len(centres), 0.5 / len(centres)))
    mixture = Mixture(jnp.asarray(shares, float), means, scales)
    uniform = jax.random.uniform(choice_key, (n,))
    u = mixture.points(Draws(normal_points(noise_key, n, dim), uniform, uniform, None))
    return jnp.clip(u, -REACH, REACH), mixture.log_weight(u)


def towards(log_h: LogFunction, dim: int, key: PRNGKeyArray, rounds: int = 4) -> Population:
    """The points of the last `rounds` rounds. A NaN from `log_h` counts as an h of zero."""

    def one_round(centres: Array, key: PRNGKeyArray) -> tuple[Array, tuple[Array, ...]]:
        u, log_weights = draw(centres, _ROUND, key)
        log_values = log_h(u)
        log_values = jnp.where(jnp.isnan(log_values), -jnp.inf, log_values)
        weights = tempered(log_weights, log_values, _EFFECTIVE, 0.25)
        return _clustered(u, weights), (u, log_weights, log_values)

    keys = jax.random.split(key, _MOVING_ROUNDS + rounds)
    centres, found = jax.lax.scan(one_round, jnp.zeros((_CENTRES, dim)), keys)
    u, log_weights, log_values = (a[_MOVING_ROUNDS:].reshape(-1, *a.shape[2:]) for a in found)
    return Population(u, log_weights - np.log(len(u)).item(), log_values, centres)


def _clustered(u: Float[Array, "n dim"], weights: Float[Array, " n"]) -> Float[Array, "k dim"]:
    """The means of an even mixture of unit normal distributions, by expectation-maximisation."""

    def step(_: Array, centres: Array) -> Array:
        parts = jax.nn.softmax(centres @ u.T - 0.5 * jnp.sum(centres**2, 1, keepdims=True), axis=0)
        parts = parts * weights
        return parts @ u / jnp.maximum(parts.sum(axis=1, keepdims=True), 1e-30)

    # With many inputs a lone point is mostly noise, and would keep a component to itself.
    mean, starts = weights @ u, u[systematic(weights, (jnp.arange(_CENTRES) + 0.5) / _CENTRES)]
    starts = mean + (starts - mean) * min(1.0, (4 / u.shape[1]) ** 0.5)
    return jax.lax.fori_loop(0, _STEPS, step, starts)
