"""Make a function give NaN at the points where a solver of Diffrax, Optimistix or Lineax fails.

They raise from a callback instead, which stops a whole batch, and which neither `jax.export` nor
the compilation cache can hold. Their checks are found in the traced program, and become one flag,
since a NaN from the solver alone could be lost in a comparison. A check that is not recognised, or
that lies in a `while_loop` or under a custom derivative, stays and raises as it would have.
"""

import functools
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var
from jaxtyping import Array, Bool

from jaxrel.problems.interpreter import interpreted

_Flagged = tuple[list[Array], Bool[Array, ""]]


def failing_as_nan(program: ClosedJaxpr) -> ClosedJaxpr:
    """With no check in it, the same object."""
    if not any(map(_checks, program.jaxpr.eqns)):
        return program

    def run(*args: Array) -> list[Array]:
        values, failed = _evaluated(program, args)
        return [jnp.where(failed, jnp.nan, v) if _is_float(v) else v for v in values]

    return jax.make_jaxpr(run)(*program.in_avals)


def _checks(eqn: Any) -> bool:
    return _is_error_if(eqn) or _is_linear_solve(eqn) or any(map(_holds_checks, _inner(eqn)))


def _inner(eqn: Any) -> tuple[Any, ...]:
    """The programs in an operation, if a flag can be carried out of them."""
    name = eqn.primitive.name
    if name == "cond":
        return eqn.params["branches"]
    return (eqn.params["jaxpr"],) if name in ("jit", "scan") else ()


@functools.lru_cache(maxsize=1024)
def _holds_checks(program: Any) -> bool:
    return any(map(_checks, program.jaxpr.eqns))


@functools.lru_cache(maxsize=128)
def _flagged(program: Any) -> Any:
    """The program as a function, with the flag as one more result."""

    def run(*args: Array) -> list[Array]:
        values, failed = _evaluated(program, args)
        return [*values, failed]

    return jax.jit(run)


def _evaluated(program: Any, args: Any) -> _Flagged:
    failed = jnp.asarray(False)

    def rule(eqn: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        nonlocal failed
        if not _checks(eqn):
            return None
        values, flag = _checked(eqn, operands)
        failed |= jnp.any(flag)
        return values

    values = interpreted(program.jaxpr, (*program.consts, *args), rule)
    return values, failed


def _checked(eqn: Any, args: list[Any]) -> _Flagged:
    if _is_error_if(eqn):
        # Equinox reduces the condition over the batch, and then hands the values through a check.
        jaxpr = eqn.params["jaxpr"].jaxpr
        steps = {step.primitive.name: step for step in jaxpr.eqns}
        check, (condition,) = steps["custom_jvp_call"], steps["unvmap_any"].invars
        sources = dict(zip(check.outvars, check.invars, strict=False))
        outputs = [sources.get(v, v) if isinstance(v, Var) else v for v in jaxpr.outvars]
        *values, flag = jax.core.eval_jaxpr(
            jaxpr.replace(eqns=[], outvars=[*outputs, condition]), [], *args
        )
    elif _is_linear_solve(eqn):
        # Its first integer is the result, which is zero for success.
        params = eqn.params | {"static": (*eqn.params["static"][:-1], False)}
        values = eqn.primitive.bind(*args, **params)
        flag = next(v for v in values if not _is_float(v)) != 0
    elif eqn.primitive.name == "cond":
        *values, flag = jax.lax.switch(args[0], [_flagged(b) for b in _inner(eqn)], *args[1:])
    elif eqn.primitive.name == "scan":
        *values, flag = _scanned(eqn, args)
    else:
        *values, flag = _flagged(eqn.params["jaxpr"])(*args)
    return values, flag


def _scanned(eqn: Any, args: list[Any]) -> list[Array]:
    """The results of a scan, and then its flags."""
    settings, body = eqn.params, _flagged(eqn.params["jaxpr"])
    if "ft_in" in settings:
        first, carried, _ = map(len, settings["ft_in"].unpack())
    else:
        first, carried = settings["num_consts"], settings["num_carry"]

    def step(carry: list[Array], xs: list[Array]) -> tuple[list[Array], list[Array]]:
        values = body(*args[:first], *carry, *xs)
        return values[:carried], values[carried:]

    start, xs = args[first : first + carried], args[first + carried :]
    carry, ys = jax.lax.scan(step, start, xs, settings["length"], settings["reverse"])
    return [*carry, *ys]


def _is_error_if(eqn: Any) -> bool:
    if eqn.params.get("name") != "branched_error_if_impl":
        return False
    jaxpr = eqn.params["jaxpr"].jaxpr
    names = {step.primitive.name for step in jaxpr.eqns}
    return {"unvmap_any", "custom_jvp_call"} <= names and not jaxpr.constvars


def _is_linear_solve(eqn: Any) -> bool:
    """Lineax's, whose last setting is `throw`."""
    return eqn.primitive.name == "linear_solve" and eqn.params.get("static", [0])[-1] is True


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)
