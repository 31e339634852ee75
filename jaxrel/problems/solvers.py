"""Make a solver of Diffrax, Optimistix or Lineax give NaN at the points where it fails.

They raise from a callback instead, which stops a whole batch, and which neither `jax.export` nor
the compilation cache can hold. Their checks are found in the traced program and replaced. One that
is not recognised stays, and raises as it would have.
"""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Var
from jaxtyping import Array

_rewritten = weakref.WeakKeyDictionary[Any, Any]()


def failing_as_nan(value: Any) -> Any:
    """A program, or a setting of one of its operations. With no check in it, the same object."""
    if type(value) is tuple:
        parts = tuple(map(failing_as_nan, value))
        return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    if value not in _rewritten:
        _rewritten[value] = _rewrite(value)
    return _rewritten[value] or value


def _rewrite(program: Any) -> Any:
    jaxpr = getattr(program, "jaxpr", program)
    eqns = [_replaced(eqn) for eqn in jaxpr.eqns]
    if all(a is b for a, b in zip(eqns, jaxpr.eqns, strict=True)):
        return None
    new = jaxpr.replace(eqns=eqns)
    return new if program is jaxpr else ClosedJaxpr(new, program.consts)


def _replaced(eqn: Any) -> Any:
    if eqn.params.get("name") == "branched_error_if_impl":
        return _error_if(eqn)
    if eqn.primitive.name == "linear_solve" and eqn.params.get("static", [0])[-1] is True:
        return _linear_solve(eqn)
    params = {name: failing_as_nan(value) for name, value in eqn.params.items()}
    same = all(params[name] is value for name, value in eqn.params.items())
    return eqn if same else eqn.replace(params=params)


def _error_if(eqn: Any) -> Any:
    """Equinox reduces the condition over the batch, and then hands the values through a check."""
    jaxpr = eqn.params["jaxpr"].jaxpr
    steps = {step.primitive.name: step for step in jaxpr.eqns}
    if not {"unvmap_any", "custom_jvp_call"} <= steps.keys() or jaxpr.constvars:
        return eqn
    check, (condition,) = steps["custom_jvp_call"], steps["unvmap_any"].invars
    sources = dict(zip(check.outvars, check.invars, strict=False))
    outputs = [sources.get(v, v) if isinstance(v, Var) else v for v in jaxpr.outvars]
    if not any(_is_float(v.aval) for v in check.outvars):
        return eqn
    bare = jaxpr.replace(eqns=[], outvars=[condition, *outputs])

    def run(*args: Array) -> list[Array]:
        failed, *values = jax.core.eval_jaxpr(bare, [], *args)
        return _voided(values, jnp.any(failed))

    return _in_place_of(eqn, run)


def _linear_solve(eqn: Any) -> Any:
    """Its last setting is `throw`, and its first integer is the result, zero for success."""

    def run(*args: Array) -> list[Array]:
        params = eqn.params | {"static": (*eqn.params["static"][:-1], False)}
        values = eqn.primitive.bind(*args, **params)
        return _voided(values, jnp.any(next(v for v in values if not _is_float(v)) != 0))

    return _in_place_of(eqn, run)


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(getattr(value, "dtype", value)), jnp.inexact)


def _voided(values: list[Array], failed: Array) -> list[Array]:
    return [jnp.where(failed, jnp.nan, v) if _is_float(v) else v for v in values]


def _in_place_of(eqn: Any, function: Callable[..., list[Array]]) -> Any:
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
