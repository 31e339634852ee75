"""The covariance function: a tinygp kernel, with an amplitude and a length for each input."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from tinygp import kernels

from jaxrel._checks import as_float

# Up to here, differences fuse into one loop. Beyond, a matrix product is faster.
_FEW_INPUTS = 6
_NEED_L2 = (kernels.Matern32, kernels.Matern52, kernels.RationalQuadratic)
_TUNED = ("scale", "value", "alpha", "gamma", "sigma")


@final
class Matern52(kernels.Kernel):
    """tinygp's Matérn 5/2 kernel of the Euclidean distance, with right derivatives at zero."""

    def evaluate(self, X1: Array, X2: Array) -> Array:
        return _matern(jnp.sum((X1 - X2) ** 2))

    def __call__(self, X1: Array, X2: Array | None = None) -> Array:
        if X2 is None:
            return jnp.ones(len(X1), X1.dtype)
        if X1.shape[1] <= _FEW_INPUTS:
            squares: Any = sum((a[:, None] - b) ** 2 for a, b in zip(X1.T, X2.T, strict=True))
            return _matern(squares)
        products = jnp.matmul(X1, X2.T, precision="highest")
        return _matern(jnp.sum(X1**2, axis=1)[:, None] + jnp.sum(X2**2, axis=1) - 2 * products)


def _root(square: Array) -> Array:
    return jnp.sqrt(5 * jnp.maximum(square, jnp.finfo(square.dtype).tiny))


@jax.custom_jvp
def _matern(square: Array) -> Array:
    r = _root(square)
    return (1 + r * (1 + r * (1 / 3))) * jnp.exp(-r)


@jax.custom_jvp
def _slope(square: Array) -> Array:
    r = _root(square)
    return -5 / 6 * (1 + r) * jnp.exp(-r)


_matern.defjvps(lambda tangent, _, square: tangent * _slope(square))
_slope.defjvps(lambda tangent, _, square: tangent * (25 / 12 * jnp.exp(-_root(square))))


@final
class Covariance(eqx.Module):
    """`variance` times the kernel of the coordinates, taken along `axes`, over their `lengths`."""

    kernel: kernels.Kernel
    variance: Float[Array, ""]
    lengths: Float[Array, " dim"]
    axes: Float[Array, "dim dim"] | None = None

    def __call__(self, a: Float[Array, "m dim"], b: Float[Array, "n dim"]) -> Float[Array, "m n"]:
        return self.variance * self.kernel(self.scaled(a), self.scaled(b))

    def diagonal(self, a: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return self.variance * self.kernel(self.scaled(a))

    def scaled(self, z: Array) -> Array:
        turned = z if self.axes is None else jnp.matmul(z, self.axes, precision="highest")
        return turned / self.lengths


def as_kernel(kernel: object) -> kernels.Kernel:
    """A user's kernel, with arrays for parameters and positive definite in any dimension."""
    if kernel is None:
        return Matern52()
    if not isinstance(kernel, kernels.Kernel):
        raise TypeError(
            f"kernel must be a tinygp kernel such as tinygp.kernels.ExpSquared(), not {kernel!r}."
        )
    if any(map(_is_series, jax.tree.leaves(kernel, is_leaf=_is_series))):
        raise TypeError(
            "tinygp's quasiseparable kernels are for sorted series of one input. Use one from "
            "tinygp.kernels itself, such as Matern32()."
        )

    def euclidean(part: Any) -> Any:
        if isinstance(part, _NEED_L2) and isinstance(part.distance, kernels.L1Distance):
            return eqx.tree_at(lambda k: k.distance, part, kernels.L2Distance())
        return part

    kernel = jax.tree.map(euclidean, kernel, is_leaf=lambda part: isinstance(part, _NEED_L2))
    return jax.tree.map_with_path(lambda p, a: as_float(a) if _is_tuned(p, a) else a, kernel)


def is_differentiable(kernel: kernels.Kernel) -> bool:
    """Whether its second derivatives are right at zero distance, which most of tinygp's are not."""
    return isinstance(kernel, Matern52 | kernels.ExpSquared)


def count_parameters(kernel: kernels.Kernel) -> int:
    """The number of the kernel's own parameters that a fit moves."""
    return sum(_is_tuned(*pair) for pair in jax.tree.leaves_with_path(kernel))


def tuned(kernel: kernels.Kernel, logs: Float[Array, " own"]) -> kernels.Kernel:
    """The kernel whose parameters are multiplied by the exponentials of `logs`."""
    factors = iter(jnp.exp(logs))
    return jax.tree.map_with_path(lambda p, a: a * next(factors) if _is_tuned(p, a) else a, kernel)


def _is_series(part: Any) -> bool:
    return isinstance(part, kernels.quasisep.Quasisep)


def _is_tuned(path: tuple[Any, ...], leaf: Any) -> bool:
    named = bool(path) and getattr(path[-1], "name", None) in _TUNED
    return named and eqx.is_array_like(leaf) and np.ndim(leaf) == 0
