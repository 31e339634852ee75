"""A black box as one JAX operation: a plain Python call when eager, and a callback in `jit`."""

import dataclasses
from typing import Any

import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxrel.simulators.batch import NO_DERIVATIVE, Batch

black_box = jax.extend.core.Primitive("black_box")


def _called(*arrays: Array, batch: Batch) -> Array:
    return jnp.asarray(batch(*map(np.asarray, arrays)))


def _shape(rows: Any, *_: Any, batch: Batch) -> Any:
    return rows.update(shape=(*rows.shape[:-1], batch.width))


def _called_back(rows: Array, seeds: Array, halts: Array, *, batch: Batch) -> Array:
    # The callback's thread does not see `with jax.enable_x64(True)`, so floats travel as bytes.
    dtype = rows.dtype

    def call(data: Any, *rest: Any) -> np.ndarray:
        values = batch(np.ascontiguousarray(data).view(dtype)[..., 0], *map(np.asarray, rest))
        return values[..., None].view(np.uint8)

    shape = jax.ShapeDtypeStruct((*seeds.shape, batch.width, dtype.itemsize), np.uint8)
    data = jax.lax.bitcast_convert_type(rows, np.uint8)
    return jax.lax.bitcast_convert_type(jax.pure_callback(call, shape, data, seeds, halts), dtype)


def _batched(arrays: Any, axes: Any, *, batch: Batch) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    return black_box.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs), batch=batch), 0


def _with_tangent(primals: Any, tangents: Any, *, batch: Batch) -> tuple[Array, Array]:
    if not batch.box.gradient:
        raise TypeError(NO_DERIVATIVE)
    if batch.differentiated:
        raise TypeError("A BlackBox with gradient=True has first derivatives only.")
    found = black_box.bind(*primals, batch=dataclasses.replace(batch, differentiated=True))
    slope = jnp.sum(found[..., 1:] * ad.instantiate_zeros(tangents[0]), axis=-1, keepdims=True)
    return found, jnp.concatenate([slope, jnp.zeros_like(found[..., 1:])], axis=-1)


black_box.def_impl(_called)
black_box.def_abstract_eval(_shape)
mlir.register_lowering(black_box, mlir.lower_fun(_called_back, False), cacheable=False)
batching.primitive_batchers[black_box] = _batched
ad.primitive_jvps[black_box] = _with_tangent
