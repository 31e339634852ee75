"""The error of a derivative of Pf that comes from fitted models.

A derivative is Pf times that of log Pf. A draw of the models moves the first by a known ratio. What
it does to the second is found on the same points, with the edge of failure blurred: the blur biases
each derivative alike, and so hardly their difference.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PyTree

from jaxrel._compile import bound, is_traced, jit
from jaxrel.distributions.special import log_ndtr
from jaxrel.estimators.derivatives.gradients import Moving, is_smooth
from jaxrel.estimators.derivatives.rules import held_constant
from jaxrel.estimators.fit_error import Realised
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.updating.derivative import KERNEL_VARIANCE
from jaxrel.problems.emulated import Spread
from jaxrel.problems.realisations import DRAWS, Draw, selecting
from jaxrel.problems.standard import StandardLimitState

_Tree = TypeVar("_Tree")

# Failure is blurred over this share of its mean depth.
_BLUR = 0.5
# The draws whose gradients are held in memory at once.
_BATCH = 16


def changes(
    limit_state_of: Callable[[_Tree], StandardLimitState],
    at: _Tree,
    limit_state: StandardLimitState,
    found: Realised,
) -> _Tree:
    """How each draw changes the derivative of log Pf, along a first axis.

    Without a gradient of `g` they are zero, and the error is that of Pf alone.
    """
    if (sample := found.sample) is None or not limit_state.has_models or not is_smooth(limit_state):
        return jax.tree.map(lambda a: jnp.zeros((DRAWS, *a.shape)), at)

    def linearised(at: _Tree) -> Float[Array, " draws"]:
        moved = limit_state_of(at)
        # Under a posterior a parameter of the inputs moves the weights too, which are fixed here.
        still = moved.posterior is not None or moved.space.inputs._updates
        parts = (held_constant(moved.space) if still else moved.space, moved.g)
        moving, rest = eqx.partition(parts, lambda a: is_traced(a) and eqx.is_inexact_array(a))
        slopes = bound(_slopes, Moving(*held_constant((moving, rest))))(sample)
        pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(moving), strict=True)
        return sum(((s * a).reshape(DRAWS, -1).sum(axis=1) for s, a in pairs), jnp.zeros(DRAWS))

    return jax.jacrev(linearised)(at)


def _slopes(moving: Moving, sample: Sample) -> PyTree:
    """For each draw, the gradient of the blurred log Pf less that of the fit."""
    failed, margins = sample.below(), jnp.asarray(sample.margins)
    known = jnp.isfinite(sample.log_weights + margins)
    width = -_BLUR * jnp.sum(jnp.where(failed.weights > 0, failed.weights * margins, 0.0))
    points = sample.take(jnp.where(known, jnp.arange(len(known)), failed.weights.argmax()))
    log_weights = jnp.where(known, sample.log_weights, -jnp.inf)

    def log_pf(parameters: PyTree) -> Array:
        values = jax.vmap(moving.at, (None, 0, 0))(parameters, points.u, points.seeds)
        return logsumexp(log_weights + log_ndtr(-values / width))

    def of_a_draw(number: Array) -> PyTree:
        with selecting(Draw(number)):
            return jax.grad(log_pf)(moving.parameters)

    draws = jax.lax.map(of_a_draw, np.arange(DRAWS, dtype=np.int32), batch_size=_BATCH)
    gaps = jax.tree.map(jnp.subtract, draws, jax.grad(log_pf)(moving.parameters))
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0.0), gaps)


@jit
def spread(
    value: Float[Array, "*shape"],
    result: Estimate[eqx.Module],
    ratios: Float[Array, " draws"] | None,
    change: Float[Array, "draws *shape"],
    of_samples: Float[Array, ""] | float,
) -> tuple[Float[Array, "*shape"], Spread]:
    """The standard error of a derivative, and what its interval follows on each side.

    It covers the draws, and is no narrower than that of Pf, which may allow for more than they do.
    It rests on fewer of a posterior's samples than Pf does: on those near the limit state.
    """
    ratios = jnp.ones(DRAWS) if ratios is None else ratios
    gaps = ((value + result.pf * change).T * ratios).T - value
    low, high = jnp.quantile(gaps, jnp.asarray([0.025, 0.975], float), axis=0)
    more = KERNEL_VARIANCE * of_samples
    down, up = (jnp.sqrt(std**2 + jnp.log1p(more)) for std in result._fit_stds())
    scaled = value * jnp.expm1(-1.96 * down), value * jnp.expm1(jnp.fmin(1.96 * up, 40.0))
    below, above = jnp.minimum(low, jnp.minimum(*scaled)), jnp.maximum(high, jnp.maximum(*scaled))
    own = jnp.sqrt(jnp.mean(jnp.clip(gaps, 2 * below, 2 * above) ** 2, axis=0))
    error = jnp.maximum(own, jnp.abs(value) * jnp.sqrt(jnp.asarray(result.fit_cov) ** 2 + more))
    return error, Spread(-below / 1.96, above / 1.96)
