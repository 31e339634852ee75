"""The derivative of Pf. Autodiff through an estimator's loop would give zero, or store it all.

Each rule first lifts out the traced values that a function closes over, so that it covers what `g`
and the inputs close over as well as what they hold.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrel.estimators.sums import Sum

_T = TypeVar("_T")
LogTerms = Callable[[Int[Array, ""]], tuple[Float[Array, "..."], Any]]

_FIRST_ONLY = (
    "This estimate of Pf has first derivatives only. Take a finite difference of two gradients, or "
    "fit an emulator, whose Pf has derivatives of every order."
)


def constant(run: Callable[[], _T]) -> _T:
    """Call `run`, cut off from the derivatives of all that it reads."""
    return held_constant(lift(run))()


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
    parameters, rest = Moving.of(log_terms, tangents[0])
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


class Moving(NamedTuple):
    """A lifted function, split into the arrays whose derivatives are wanted and the rest."""

    parameters: Any
    rest: Any

    @staticmethod
    def of(lifted: Any, tangents: Any) -> "Moving":
        """The split in which what has a tangent moves."""
        moving = jax.tree.map(lambda t: t is not None, tangents, is_leaf=lambda t: t is None)
        return Moving(*eqx.partition(lifted, moving, is_leaf=lambda leaf: leaf is None))

    @property
    def fixed(self) -> Callable[..., Any]:
        """The function itself."""
        return eqx.combine(self.parameters, self.rest)

    def zeros(self) -> Any:
        """A gradient of zero."""
        return jax.tree.map(jnp.zeros_like, self.parameters)

    def vjp(self, f: Callable[..., Any], *args: Any) -> Any:
        """`jax.vjp` of `f(function, *args)`, in the parameters and then in `args`."""
        return jax.vjp(lambda p, *a: f(eqx.combine(p, self.rest), *a), self.parameters, *args)

    def sum(self, term: Callable[[Any, Array], Array], used: Bool[Array, " k"]) -> Any:
        """The gradient of the sum of `term(function, k)` over the `used` k."""
        (order,) = jnp.nonzero(used, size=len(used))

        def add(index: Array, total: Any) -> Any:
            value, pull_back = self.vjp(lambda function: term(function, order[index]))
            return jax.tree.map(jnp.add, total, pull_back(jnp.ones_like(value))[0])

        return jax.lax.fori_loop(0, used.sum(), add, self.zeros())


class Slope(NamedTuple):
    """The gradient of log Pf, whether it can be believed, and the calls that it took."""

    gradient: Any
    sound: Bool[Array, ""]
    calls: Int[Array, ""]


class Factor(NamedTuple):
    """One, with the derivative of log Pf. `sound` and `calls` tell of it only if it is taken."""

    value: Float[Array, ""]
    sound: Bool[Array, ""]
    calls: Int[Array, ""]


def factor(rule: Callable[[Moving, Any], Slope], lifted: Any, data: Any) -> Factor:
    """What to multiply Pf by, so that `rule(lifted, data)` gives its first derivative.

    The rule runs only when a derivative is asked for. One that is not sound is NaN.
    """
    value, sound, calls = _factor(lifted, held_constant(data), rule=rule)
    return Factor(value, sound > 0, calls.astype(jnp.int32))


@eqx.filter_custom_jvp
def _factor(lifted: Any, data: Any, *, rule: Any) -> tuple[Array, Array, Array]:
    return jnp.ones(()), jnp.ones(()), jnp.zeros(())


@_factor.def_jvp
def _factor_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], *, rule: Any) -> Any:
    moving, one, zero = Moving.of(primals[0], tangents[0]), jnp.ones(()), jnp.zeros(())
    if not jax.tree.leaves(moving.parameters):
        return (one, one, zero), (zero, zero, zero)
    gradient, sound, calls = rule(refusing(moving, _FIRST_ONLY), primals[1])
    sound &= jnp.stack([jnp.isfinite(part).all() for part in jax.tree.leaves(gradient)]).all()
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents[0]), strict=True)
    slope = sum((jnp.sum(jnp.where(sound, part, jnp.nan) * t) for part, t in pairs), zero)
    return (one, sound.astype(float), calls.astype(float)), (slope.astype(float), zero, zero)


def refusing(value: _T, message: str) -> _T:
    """The same pytree, so that differentiating through it is a `TypeError`."""

    @jax.custom_jvp
    def identity(leaf: Array) -> Array:
        return leaf

    @identity.defjvp
    def refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        raise TypeError(message)

    return jax.tree.map(lambda a: identity(a) if eqx.is_inexact_array(a) else a, value)
