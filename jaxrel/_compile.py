"""`jit` with the compiler's options that suit this library's programs.

They hold hundreds of small kernels. On a CPU, XLA's older code generator compiles those in half
the time, and they run as fast. Only an outermost `jit` can ask for it, and newer XLA lacks it.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.extend.core

from jaxrel._devices import on_cpu

_P = ParamSpec("_P")
_T = TypeVar("_T")

_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _is_offered() -> bool:
    if not on_cpu():
        return False
    try:
        jax.jit(lambda: ()).lower().compile(_QUICK)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_outermost() -> bool:
    """Whether the caller is under no transformation, such as `jit`, `grad` or `vmap`."""
    state = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return state == jax.extend.core.get_opaque_trace_state()


def _choosing(
    decorator: Callable[..., Any], function: Callable[_P, _T], **settings: Any
) -> Callable[_P, _T]:
    plain = decorator(function, **settings)
    quick = decorator(function, compiler_options=_QUICK, **settings)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        return (quick if is_outermost() and _is_offered() else plain)(*args, **kwargs)

    return call


def jit(function: Callable[_P, _T], static_argnums: int | tuple[int, ...] = ()) -> Callable[_P, _T]:
    """As `jax.jit`."""
    return _choosing(jax.jit, function, static_argnums=static_argnums)


def filter_jit(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """As `equinox.filter_jit`."""
    return _choosing(eqx.filter_jit, function)
