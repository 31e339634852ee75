"""Checks of the arguments that every verb shares."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel.simulators.structure import SEVERAL


def as_key(key: Any) -> PRNGKeyArray:
    """One typed PRNG key, from a typed or a legacy one."""
    if eqx.is_array(key):
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(key)
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key
    found = f"an array of shape {key.shape}" if eqx.is_array(key) else repr(key)
    raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), not {found}.")


def as_generator(key: Any) -> np.random.Generator:
    """A NumPy generator seeded by a key, for the work between compiled steps."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def as_count(value: Any, name: str) -> int:
    """A positive whole number, which may be written as a float such as 1e6."""
    if eqx.is_array(value) and not isinstance(value, jax.core.Tracer) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number that is not traced, not {value!r}.")
    if not (float(value) >= 1 and float(value).is_integer()):
        raise ValueError(f"{name} must be a positive whole number, not {value!r}.")
    return int(value)  # pyright: ignore[reportArgumentType]


def as_margin(value: object) -> Float[Array, ""]:
    """What a limit state returned for one point, which must be one real number."""
    if not (eqx.is_array_like(value)):
        raise TypeError(
            f"g must return one real number, but returned {type(value).__name__}. {SEVERAL}"
        )
    array = jnp.asarray(value)
    if array.dtype == bool:
        raise TypeError(
            "g returned a boolean. Return the margin itself, such as capacity - demand: "
            "failure is g <= 0."
        )
    if jnp.iscomplexobj(array):
        raise TypeError("g returned a complex number. Return its real part or its modulus.")
    if array.shape != ():
        raise ValueError(
            f"g must return a scalar for one point, but returned shape {array.shape}. {SEVERAL}"
        )
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
