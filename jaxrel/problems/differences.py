"""Derivatives of a limit state: exact for JAX code, by central differences for a black box."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, UInt32

from jaxrel.distributions import Constant
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger


def _step(u: Array) -> float:
    """In standard deviations. It is long, since a program's output may have few digits."""
    return 1e-3 if u.dtype == jnp.float64 else 2e-2


def value_and_gradient(
    limit_state: StandardLimitState, u: Float[Array, " dim"], ledger: Ledger
) -> tuple[Float[Array, ""], Float[Array, " dim"], Ledger]:
    """G and its gradient at a point, and the ledger with these calls. NaN is not tallied."""
    if not limit_state.opaque:
        value, gradient = jax.value_and_grad(limit_state.at_point)(u)
        return value.astype(u.dtype), gradient, ledger.charge(1)
    steps = _step(u) * jnp.eye(len(u))
    points = jnp.concatenate([u[None], u + steps, u - steps])
    values, ledger = ledger.evaluate(limit_state, points, tolerant=True)
    above, below = values[1:].reshape(2, -1)
    return values[0], (above - below) / (2 * _step(u)), ledger


def hessian(
    limit_state: StandardLimitState, u: Float[Array, " dim"], ledger: Ledger
) -> tuple[Float[Array, "dim dim"], Ledger]:
    """The second derivatives of G at a point."""
    if not limit_state.opaque:
        return jax.hessian(limit_state.at_point)(u), ledger.charge(1)
    dim, step = len(u), 0.05
    rows, columns = jnp.triu_indices(dim)
    steps = step * (jnp.eye(dim)[rows] + jnp.eye(dim)[columns])
    points = jnp.concatenate([u[None], u + steps, u - steps])
    values, ledger = ledger.evaluate(limit_state, points, tolerant=True)
    # Along e_i + e_j the second derivative is H_ii + 2 H_ij + H_jj, which for i = j is 4 H_ii.
    second = (values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0]) / step**2
    along = jnp.zeros((dim, dim)).at[rows, columns].set(second).at[columns, rows].set(second)
    diagonal = jnp.diag(along) / 4
    return (along - diagonal - diagonal[:, None]) / 2, ledger


def smooth_cost(limit_state: StandardLimitState) -> int:
    """The calls that `smooth` makes."""
    return 1 + 2 * (limit_state.dim + len(_constants(limit_state))) * limit_state.opaque


def smooth(
    limit_state: StandardLimitState,
    u: Float[Array, " dim"],
    seed: UInt32[Array, " words"] | None = None,
) -> Float[Array, ""]:
    """G at a point, with a first derivative in `u` and in all parameters even for a black box."""
    if not limit_state.opaque:
        return limit_state.at_point(u, seed)

    def physical(u: Array) -> Array:
        return ravel_pytree(limit_state.physical(u))[0]

    x, unravel = ravel_pytree(limit_state.physical(u))
    fixed, spread = jax.lax.stop_gradient((x, jnp.linalg.norm(jax.jacfwd(physical)(u), axis=1)))
    size = jnp.where(fixed == 0, 1.0, jnp.abs(fixed))
    # A constant has no spread to scale its step, and an input near its bound has too little.
    least = jnp.finfo(x.dtype).eps ** 0.6 * size
    steps = jnp.diag(jnp.where(spread > 0, jnp.maximum(_step(u) * spread, least), _step(u) * size))
    # A constant's own scale is unknown, so it gets a second, finer step.
    constants = _constants(limit_state)
    steps = jnp.concatenate([steps, (0.01 if x.dtype == jnp.float64 else 0.02) * steps[constants]])
    points = jnp.concatenate([fixed[None], fixed + steps, fixed - steps])
    seeds = None if seed is None else jnp.broadcast_to(seed, (len(points), len(seed)))
    inputs, latent = jax.vmap(unravel)(points)
    values = limit_state.at_physical(inputs, latent, seeds, tolerant=True)
    rises = jax.lax.stop_gradient(values[1:] - values[0]).reshape(2, -1)
    one_sided = rises / (points[1:] - fixed).sum(axis=1).reshape(2, -1)
    slopes, fine = one_sided[:, : len(x)].mean(axis=0), one_sided[:, len(x) :]
    # The finer step serves where its two sides agree, which rounded output prevents.
    resolved = jnp.abs(fine[0] - fine[1]) < 0.05 * jnp.abs(fine.sum(axis=0))
    slopes = slopes.at[constants].set(jnp.where(resolved, fine.mean(axis=0), slopes[constants]))
    return values[0] + jnp.sum(slopes * (x - fixed))


def _constants(limit_state: StandardLimitState) -> Int[np.ndarray, " k"]:
    """The places of the `Constant` inputs in a flattened physical point."""
    groups = (limit_state.problem.inputs, limit_state.problem.latent)
    flags = [
        {
            name: np.full(shape, isinstance(group[name], Constant))
            for name, shape in group.shapes.items()
        }
        for group in groups
        if group is not None
    ]
    return np.flatnonzero(np.concatenate([flag.ravel() for flag in jax.tree.leaves(flags)]))
