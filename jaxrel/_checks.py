"""Argument checks: an error when the value is concrete, NaN when it is traced."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# The name of the part of a program that gives one for valid parameters, and so is a constant.
CHECKED = "jaxrel_checked"


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None while JAX is tracing it."""
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None


def as_float(value: Any) -> Float[Array, "..."]:
    """The value in JAX's default float type, never weakly typed, so it does not retrace."""
    if not isinstance(value, jax.Array | list | tuple):
        value = np.asarray(value)
    return jnp.asarray(value, dtype=jnp.result_type(float))


def filled(shape: int | tuple[int, ...], value: float = 0.0) -> Any:
    """An array of JAX's default float type, made by NumPy, which compiles nothing for it."""
    return np.full(shape, value, jnp.result_type(float))


def show(value: Any) -> str:
    """A short rendering of a parameter, for messages and reprs."""
    known = concrete(value)
    if known is None:
        return "<traced>"
    if known.dtype.kind not in "fiu":
        return repr(value)
    text = np.array2string(
        known, separator=", ", threshold=8, formatter={"float_kind": "{:.6g}".format}
    )
    return " ".join(text.split())


def require(ok: Any, value: Any, message: str) -> Float[Array, "..."]:
    """Return `value`, or raise `ValueError(message)` unless all of `ok` holds.

    A traced `ok` cannot raise, so the value and its derivative become NaN where it is false.
    """
    known = concrete(ok)
    if known is None:
        with jax.named_scope(CHECKED):
            factor = jnp.where(ok, 1.0, jnp.nan)
        return as_float(value) * factor
    if not known.all():
        raise ValueError(message)
    return as_float(value)


def refuse_masked(name: str, value: object) -> None:
    """NumPy drops a mask without a word, so what it hides would count."""
    if hasattr(value, "compressed") and np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked values. Leave out their rows, as `array.compressed()` does."
        )


def real(name: str, value: Any) -> Any:
    """The value as floats: in NumPy if concrete, so that it can be checked even under `jit`."""
    refuse_masked(name, value)
    try:
        known = concrete(value)
    except ValueError:
        known = np.asarray(None)
    if known is None:
        return as_float(value)
    if known.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}.")
    with np.errstate(over="ignore"):
        return known.astype(jnp.result_type(float))


def finite(name: str, value: Any) -> Float[Array, "..."]:
    """A parameter that must be finite."""
    value = real(name, value)
    return require(abs(value) < np.inf, value, f"{name} must be finite, got {show(value)}.")


def positive(name: str, value: Any) -> Float[Array, "..."]:
    """A parameter that must be positive and finite."""
    value = real(name, value)
    message = f"{name} must be positive and finite, got {show(value)}."
    return require((value > 0) & (value < np.inf), value, message)


def ordered(low: Any, high: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The ends of an interval, which may be infinite."""
    low, high = real("low", low), real("high", high)
    common_shape(low=low, high=high)
    message = f"low must be below high, got low={show(low)} and high={show(high)}."
    return require(low < high, low, message), require(low < high, high, message)


def bounded(low: Any, high: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The ends of a finite interval."""
    low, high = ordered(low, high)
    return finite("low", low), finite("high", high)


def common_shape(**arrays: Any) -> tuple[int, ...]:
    """The shape to which the named arguments broadcast."""
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"The shapes do not broadcast: {listed}.") from None


def count(name: str, value: Any, minimum: int = 1) -> int:
    """An integer setting of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return operator.index(value)
