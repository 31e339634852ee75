"""A user's tinygp kernel as the correlation between points."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import real, show
from jaxrel._compile import is_traced


def checked_kernel(kernel: object) -> Any:
    """The kernel with arrays for its floats, so that new values need no new compilation."""
    from tinygp import kernels  # It is slow to import, and most inputs have no use for it.

    if not isinstance(kernel, kernels.Kernel):
        raise TypeError(
            "kernel must be a tinygp kernel such as tinygp.kernels.ExpSquared(scale=1.0), not "
            f"{kernel!r}."
        )

    for path, leaf in jax.tree.leaves_with_path(kernel):
        is_scale = getattr(path[-1], "name", None) == "scale" and eqx.is_array_like(leaf)
        if is_scale and not is_traced(leaf) and not np.all(np.asarray(leaf) > 0):
            raise ValueError(f"The kernel's scale must be positive, got {show(leaf)}.")

    def as_array(leaf: Any) -> Any:
        return real("kernel", leaf) if isinstance(leaf, float) else leaf

    return jax.tree.map(as_array, euclidean(kernel))


def euclidean(kernel: Any) -> Any:
    """With the L2 distance where tinygp's default, L1, is not positive definite in a plane."""
    from tinygp import kernels

    def needs_it(part: Any) -> bool:
        return isinstance(part, kernels.Matern32 | kernels.Matern52 | kernels.RationalQuadratic)

    def replaced(part: Any) -> Any:
        if needs_it(part) and isinstance(part.distance, kernels.L1Distance):
            return eqx.tree_at(lambda k: k.distance, part, kernels.L2Distance())
        return part

    return jax.tree.map(replaced, kernel, is_leaf=needs_it)


def variances(kernel: Any, points: Float[Array, "n ..."]) -> Float[Array, " n"]:
    return jax.vmap(kernel.evaluate)(points, points).astype(float)


def correlations(
    kernel: Any, a: Float[Array, "m ..."], b: Float[Array, "n ..."]
) -> Float[Array, "m n"]:
    matrix = jax.vmap(jax.vmap(kernel.evaluate, (None, 0)), (0, None))(a, b).astype(float)
    return matrix / jnp.sqrt(variances(kernel, a))[:, None] / jnp.sqrt(variances(kernel, b))
