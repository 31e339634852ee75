"""Whether a parameter of `g(x, key)` sets a discrete draw, which autodiff takes for no effect."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxrel.estimators.derivatives.gradients import Moving
from jaxrel.estimators.sampling.sample import Sample

_CHANGE, _TRIED, _FOLLOWED, _HALVINGS = 0.1, 128, 32, 12
CALLS = 2 * _TRIED + (_HALVINGS + 1) * _FOLLOWED


def jumps_with_parameters(g: Moving, failures: Sample, key: PRNGKeyArray) -> Bool[Array, ""]:
    """Whether G jumps to safety at some failed sample as the parameters move.

    The parameters move by a tenth, both ways. Where a sample turns safe, bisection closes in on
    that moment, and a continuous G then hardly differs between the two sides.
    """
    leaves, structure = jax.tree.flatten(g.parameters)
    directions = [
        _CHANGE * jnp.where(leaf == 0, 1, leaf) * jax.random.uniform(k, leaf.shape, leaf.dtype, 0.5)
        for leaf, k in zip(leaves, jax.random.split(key, len(leaves)), strict=True)
    ]

    @jax.vmap
    def value(t: Array, u: Array, seed: Array) -> Array:
        moved = [a + (t * d).astype(a.dtype) for a, d in zip(leaves, directions, strict=True)]
        return g.at(structure.unflatten(moved), u, seed)

    samples: Any = failures.resampled(n := _TRIED)
    ends, rows = jnp.repeat(jnp.array([-1.0, 1.0], float), n), jnp.tile(jnp.arange(n), 2)
    values = value(ends, samples.u[rows], samples.seeds[rows])
    chosen = jnp.argsort(~(values > 0))[:_FOLLOWED]
    points = samples.take(rows[chosen])

    def halve(index: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        failed, safe, low, high, first = state
        # The first step only values the failed end.
        t = jnp.where(index == 0, 0.0, (failed + safe) / 2)
        found = value(t, points.u, points.seeds)
        fails = (found <= 0) | (index == 0)
        low, high = jnp.where(fails, found, low), jnp.where(fails, high, found)
        first = jnp.where(index == 0, high - low, first)
        return jnp.where(fails, t, failed), jnp.where(fails, safe, t), low, high, first

    zero = jnp.zeros(len(chosen))
    start = (zero, ends[chosen], zero, values[chosen], zero)
    *_, low, high, first = jax.lax.fori_loop(0, _HALVINGS + 1, halve, start)
    jumps = (values[chosen] > 0) & (high - low > 0.05 * first)
    return jumps.any()
