"""The derivative of Pf. Autodiff through an estimator's loop would give zero, or store it all.

Each rule first lifts out the traced values that a function closes over, so that it covers what `g`
and the inputs close over as well as what they hold.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrel.estimators.sums import Sum

_T = TypeVar("_T")
LogTerms = Callable[[Int[Array, ""]], tuple[Float[Array, "..."], Any]]


def without_derivative(run: Callable[[], _T]) -> _T:
    """Call `run`, so that differentiating with respect to anything it reads is an error."""
    values, rest = eqx.partition(lift(run), eqx.is_inexact_array)
    return eqx.combine(jax.tree.map(_refuse, values), rest)()


@jax.custom_jvp
def _refuse(value: Array) -> Array:
    return value


@_refuse.defjvp
def _refuse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise TypeError(
        "This Pf is a count of failed samples, which has no derivative: autodiff would give zero. "
        "Fit an emulator and differentiate estimate(model.problem(...)).pf. If you need no "
        "derivative here, put jax.lax.stop_gradient on the parameters of the problem."
    )


def lift(function: Callable[..., _T], *example: Any) -> Callable[..., _T]:
    """Trace `function` once, into a pytree whose leaves are all the arrays that it reads."""
    return eqx.filter_closure_convert(function, *example)


def held_constant(lifted: _T) -> _T:
    """A lifted function, cut off from the derivatives of what it reads."""
    values, rest = eqx.partition(lifted, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(values), rest)


def with_derivative_of_sum(
    log_total: Float[Array, ""], log_terms: LogTerms, chunks: Int[Array, ""]
) -> Float[Array, ""]:
    """Give `log_total`, the log of a sum over chunks, its derivative.

    `log_terms` is a lifted function from a chunk's index to its terms' logs and some other data.
    A second pass sums the gradient chunk by chunk, so memory is bounded, `chunks` may be traced,
    and both modes of autodiff work. It runs only when a derivative is asked for.
    """
    return _log_sum(log_terms, chunks, log_total)


@eqx.filter_custom_jvp
def _log_sum(log_terms: LogTerms, chunks: Array, log_total: Array) -> Array:
    return log_total


@_log_sum.def_jvp
def _log_sum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    log_terms, chunks, _ = primals
    # Going through the rule again keeps second derivatives right.
    log_total = _log_sum(*primals)
    moving = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    parameters, rest = eqx.partition(log_terms, moving, is_leaf=lambda leaf: leaf is None)
    shift = jnp.where(log_total == -jnp.inf, 0.0, log_total)

    def share(parameters: Any, index: Array) -> Array:
        return jnp.sum(jnp.exp(eqx.combine(parameters, rest)(index)[0] - shift))

    def add_chunk(index: Array, sums: list[Sum]) -> list[Sum]:
        parts = jax.tree.leaves(jax.grad(share)(parameters, index))
        return [total.add(part) for total, part in zip(sums, parts, strict=True)]

    empty = [Sum.zeros_like(leaf) for leaf in jax.tree.leaves(parameters)]
    gradient = jax.lax.fori_loop(jnp.int32(0), chunks, add_chunk, empty)
    pairs = zip(gradient, jax.tree.leaves(tangents[0]), strict=True)
    slope = sum((jnp.sum(total.value * t) for total, t in pairs), jnp.zeros_like(log_total))
    return log_total, slope.astype(log_total.dtype)
