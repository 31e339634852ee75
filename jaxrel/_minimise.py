"""The Optax driver behind every likelihood fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

# A search has converged if its next step promises less than this, in twice the log-likelihood.
_LEFT = 2.0


class Minimum(NamedTuple):
    """The best finite point, and what the loss returned there."""

    point: Float[Array, " p"]
    value: Float[Array, ""]
    aux: Any
    converged: Bool[Array, ""]


class _State(NamedTuple):
    point: Array
    value: Array
    aux: Any
    direction: Array
    descent: Array
    length: Array
    memory: Any
    steps: Array


def minimise(
    loss: Callable[[Float[Array, " p"]], tuple[Float[Array, ""], Any]],
    start: Float[Array, " p"],
    *,
    max_steps: int | Array = 200,
    tolerance: float | Array = 1e-3,
) -> Minimum:
    """L-BFGS with backtracking, of a `loss` that returns its value and anything else.

    The caller scales the unknowns so that the Hessian is near the identity. The search stops
    when a step promises less than `tolerance`. Only downhill steps to a finite value and gradient
    are taken, and the value is infinite if the start has none. A trial step and an accepted step
    share one copy of the loss, which compiles in a third of the time of Optax's line searches.
    """
    lbfgs: Any = optax.scale_by_lbfgs(memory_size=12)

    def step(state: _State) -> _State:
        trial = state.point + state.length * state.direction
        (value, aux), gradient = jax.value_and_grad(loss, has_aux=True)(trial)
        update, memory = lbfgs.update(gradient, state.memory, trial)
        descent = jnp.vdot(update, gradient)
        # Negative curvature can turn the quasi-Newton direction uphill: start afresh.
        sound = descent > 0
        memory = optax.tree.where(sound, memory, lbfgs.init(trial))
        update = jnp.where(sound, update, gradient / jnp.maximum(jnp.linalg.norm(gradient), 1))
        taken = _State(
            trial, value, aux, -update, jnp.vdot(update, gradient), jnp.ones_like(value), memory,
            state.steps,
        )  # fmt: skip
        enough = value <= state.value - 1e-4 * state.length * state.descent
        accept = enough & jnp.isfinite(value) & jnp.isfinite(gradient).all()
        state = optax.tree.where(accept, taken, state._replace(length=0.3 * state.length))
        return state._replace(steps=state.steps + 1)

    def unfinished(state: _State) -> Array:
        promising = (state.length * state.descent > tolerance) & jnp.isfinite(state.value)
        return (state.steps == 0) | ((state.steps < max_steps) & promising)

    zero = jnp.zeros((), start.dtype)
    aux = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(loss, start)[1])
    state = _State(
        start, zero + jnp.inf, aux, 0 * start, zero, zero, lbfgs.init(start), jnp.zeros((), int)
    )
    state = jax.lax.while_loop(unfinished, step, state)
    converged = jnp.isfinite(state.value) & (state.descent < _LEFT)
    return Minimum(state.point, state.value, state.aux, converged)


def unconverged(converged: Array | None) -> list[str]:
    """The warning for a model whose search fell short, if it did."""
    return [
        "The search for the maximum of the likelihood did not converge, so the fit and its "
        "intervals may be wrong. Check the runs for outliers, and compare with another surrogate."
    ] * (converged is not None and not converged)
