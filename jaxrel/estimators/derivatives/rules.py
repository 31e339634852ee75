"""The derivative of Pf. Autodiff through an estimator's loop would give zero, or store it all.

A rule runs only when a derivative is asked for, and by the same two drivers as a method.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrel._checks import filled
from jaxrel._compile import bound, is_traced, jit
from jaxrel.estimators.derivatives.gradients import Moving, with_gradient
from jaxrel.estimators.drivers import Driver, drive
from jaxrel.estimators.sampling.moments import CompensatedSum
from jaxrel.problems.standard import StandardLimitState

_T = TypeVar("_T")
LogTerms = Callable[[Int[Array, ""]], tuple[Float[Array, "..."], Any]]

_FIRST_ONLY = (
    "This estimate of Pf has first derivatives only. Second ones need Auto() or FORM(), continuous "
    "inputs that are no posterior, and a g in JAX that takes no key and runs no solver; or an "
    "emulator. Otherwise take a finite difference of two gradients."
)


def constant(run: Callable[[], _T]) -> _T:
    """Call `run`, cut off from the derivatives of all that it reads."""
    return held_constant(lift(run))()


def lift(function: Callable[..., _T], *example: Any) -> Callable[..., _T]:
    """Trace `function` once, into a pytree whose leaves are all the arrays that it reads."""
    return eqx.filter_closure_convert(function, *example)


def held_constant(tree: _T) -> _T:
    """A pytree, such as a lifted function, cut off from all derivatives."""

    def held(leaf: Any) -> Any:
        return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf

    return jax.tree.map(held, tree) if is_traced(tree) else tree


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
    parameters, rest = _split(log_terms, tangents[0])
    shift = jnp.where(log_total == -jnp.inf, 0.0, log_total)

    def share(parameters: Any, index: Array) -> Array:
        return jnp.sum(jnp.exp(eqx.combine(parameters, rest)(index)[0] - shift))

    def add_chunk(index: Array, sums: list[CompensatedSum]) -> list[CompensatedSum]:
        parts = jax.tree.leaves(jax.grad(share)(parameters, index))
        return [total.add(part) for total, part in zip(sums, parts, strict=True)]

    empty = [CompensatedSum(*[jnp.zeros_like(a)] * 2) for a in jax.tree.leaves(parameters)]
    gradient = jax.lax.fori_loop(jnp.int32(0), chunks, add_chunk, empty)
    pairs = zip(gradient, jax.tree.leaves(tangents[0]), strict=True)
    slope = sum((jnp.sum(total.value * t) for total, t in pairs), jnp.zeros_like(log_total))
    return log_total, slope.astype(log_total.dtype)


def _split(tree: _T, tangents: Any) -> tuple[_T, _T]:
    """The arrays that have a tangent, and the rest."""
    return eqx.partition(tree, jax.tree.map(lambda _, t: t is not None, tree, tangents))


# From a driver, what moves and the rule's own data: the gradient of log Pf in
# each array that moves, and whether it can be believed.
Rule = Callable[[Driver, Moving, Any], tuple[list[Array], Any]]
# From what moves and its changes: the Hessian of log Pf times those, in each array that moves.
# It is a pytree, so that it can hold data.
Second = Callable[[Moving, list[Array]], list[Array]]


class Factor(NamedTuple):
    """One, with the derivative of log Pf. `sound` and `calls` tell of it only if it is taken."""

    value: Float[Array, ""]
    sound: Float[Array, ""]
    calls: Float[Array, ""]


def factor(
    rule: Rule,
    limit_state: StandardLimitState,
    key: PRNGKeyArray,
    data: Any,
    second: Second | None = None,
) -> Factor:
    """What to multiply Pf by, so that `rule` gives its first derivative, or NaN if unsound.

    Without `second`, higher derivatives are refused.
    """
    return _factor(limit_state, key, *held_constant((data, second)), rule=rule)


@eqx.filter_custom_jvp
def _factor(
    limit_state: StandardLimitState, key: Array, data: Any, second: Second | None, *, rule: Rule
) -> Factor:
    return Factor(*jax.device_put((filled((), 1), filled((), 1), filled(()))))


@_factor.def_jvp
def _factor_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...], *, rule: Rule
) -> tuple[Factor, Factor]:
    (limit_state, key, data, second), zero = primals, jax.device_put(filled(()))
    changes = (tangents[0].space, tangents[0].g)
    if not jax.tree.leaves(changes):
        return _factor(*primals, rule=rule), Factor(zero, zero, zero)
    fixed = refusing(limit_state, _FIRST_ONLY) if second is None else held_constant(limit_state)
    moving = Moving(*_split((fixed.space, fixed.g), changes))
    gradient, found = drive(_applied, with_gradient(fixed), key, rule, moving, data)
    if second is not None and is_traced(limit_state):
        # An outer derivative passes through the factor again, and through its gradient.
        found = found._replace(value=_factor(*primals, rule=rule).value)
        moving = Moving(*_split((limit_state.space, limit_state.g), changes))
        gradient = [found.value * part for part in _moving_on(moving, gradient, second)]
    return found, Factor(_along(gradient, jax.tree.leaves(changes)), zero, zero)


@eqx.filter_custom_jvp
def _moving_on(moving: Moving, gradient: list[Array], second: Second) -> list[Array]:
    """The gradient of log Pf as it is, with derivatives of its own."""
    return gradient


@_moving_on.def_jvp
def _moving_on_jvp(
    primals: tuple[Moving, list[Array], Second], tangents: tuple[Moving, object, object]
) -> tuple[list[Array], list[Array]]:
    (inner, _, second), changes = primals, eqx.combine(*tangents[0])
    whole = eqx.combine(*inner)
    # The outer derivative need not be in the same arrays as the inner one.
    marks = jax.tree.map(
        lambda _, a, b: (a is not None, b is not None), whole, inner.parameters, changes
    )
    either = jax.tree.map(lambda _, mark: any(mark), whole, marks)
    moving = Moving(*eqx.partition(whole, either))
    changes = eqx.combine(changes, jax.tree.map(jnp.zeros_like, moving.parameters))
    found = iter(bound(_called, second, moving)(jax.tree.leaves(changes)))
    found = jax.tree.map(lambda _: next(found), moving.parameters)
    wanted = eqx.filter(found, jax.tree.map(lambda _, mark: mark[0], whole, marks))
    return _moving_on(*primals), jax.tree.leaves(wanted)


def _called(second: Second, moving: Moving, changes: list[Array]) -> list[Array]:
    return second(moving, changes)


def _applied(driver: Driver, rule: Rule, *arguments: Any) -> tuple[list[Array], Factor]:
    return _checked(*rule(driver, *arguments), driver.calls)


@jit
def _checked(gradient: list[Array], sound: Array, calls: Array) -> tuple[list[Array], Factor]:
    sound &= jnp.stack([jnp.isfinite(part).all() for part in gradient]).all()
    found = Factor(jnp.ones(()), sound.astype(float), calls)
    return [jnp.where(sound, part, jnp.nan) for part in gradient], found


@jit
def _along(gradient: list[Array], changes: list[Array]) -> Float[Array, ""]:
    pairs = zip(gradient, changes, strict=True)
    return sum((jnp.sum(part * change) for part, change in pairs), jnp.zeros(())).astype(float)


def refusing(value: _T, message: str) -> _T:
    """The same pytree, so that differentiating through it is a `TypeError`."""

    @jax.custom_jvp
    def identity(leaf: Array) -> Array:
        return leaf

    @identity.defjvp
    def refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        raise TypeError(message)

    def guarded(leaf: Any) -> Any:
        return identity(leaf) if is_traced(leaf) and eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(guarded, value)
