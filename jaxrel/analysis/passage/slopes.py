"""The derivative of Pf by each step, which is that of an ordinary estimate for that horizon.

Each costs an estimate of its own. Reverse mode says which steps are wanted, and only those are run.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import concrete
from jaxrel._compile import is_eager
from jaxrel.analysis.passage.horizons import Horizons
from jaxrel.estimators import AbstractMethod
from jaxrel.estimators.estimation import quietly


@eqx.filter_custom_vjp
def factors(
    horizons: Horizons, pf: Array, method: AbstractMethod, key: PRNGKeyArray, mesh: Mesh | None
) -> Float[Array, " steps"]:
    """Ones, with the derivatives of log Pf."""
    return jnp.ones_like(pf)


@factors.def_fwd
def _forward(perturbed: Any, horizons: Horizons, pf: Array, *_: Any) -> tuple[Array, None]:
    return jnp.ones_like(pf), None


@factors.def_bwd
def _backward(
    _: None,
    weights: Array | None,
    perturbed: Any,
    horizons: Horizons,
    pf: Array,
    method: AbstractMethod,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Any:
    moving, rest = eqx.partition(horizons, perturbed)
    total = jax.tree.map(jnp.zeros_like, moving)
    if weights is None:
        return total

    def added(total: Any, step: Any) -> Any:
        def log_pf(moving: Horizons) -> Array:
            problem = eqx.combine(moving, rest).problem(step)
            return jnp.log(quietly(problem, method, key, mesh, fit=False).pf)

        def add(old: Array, slope: Array) -> Array:
            return old + jnp.where(weights[step] != 0, weights[step] * slope, 0).astype(old.dtype)

        return jax.tree.map(add, total, jax.grad(log_pf)(moving))

    if is_eager((horizons, pf, method, key)):
        # A Jacobian traces the weights alone, and wants every step.
        known = concrete(weights)
        for step in np.flatnonzero(np.asarray(pf) if known is None else known):
            total = added(total, step)
        return total

    def turn(state: tuple[Any, Array]) -> tuple[Any, Array]:
        total, left = state
        return added(total, step := left.argmax()), left.at[step].set(False)

    return jax.lax.while_loop(lambda state: state[1].any(), turn, (total, weights != 0))[0]
