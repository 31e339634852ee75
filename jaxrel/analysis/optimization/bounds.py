"""The start of a search and its bounds, from the user's structure to flat arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxrel._checks import as_float, real, show

# Below this share of its range, a variable counts as zero, and tells nothing of its scale.
_TINY = 1e-12
# A variable this far below its scale is not resolved well.
_FINER = 0.01


def flattened(
    start: Any, bounds: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Callable[..., Any]]:
    """The start, the lower bounds and the upper ones, and the way back to the start's structure."""

    def arrays(name: str, tree: Any) -> Any:
        def is_array(node: Any) -> bool:
            return (
                isinstance(node, list | tuple)
                and all(map(eqx.is_array_like, node))
                and not hasattr(node, "_fields")
                and not any(map(np.ndim, node))
            )

        return jax.tree.map(lambda leaf: as_float(real(name, leaf)), tree, is_leaf=is_array)

    def like_start(bound: Any) -> np.ndarray:
        try:
            bound = jax.tree.broadcast(arrays("bounds", bound), start)
            bound = jax.tree.map(lambda b, s: jnp.broadcast_to(b, s.shape), bound, start)
        except ValueError:
            raise ValueError(
                f"Each of bounds=(low, high) must be one number, or match start, but got {bound!r}."
            ) from None
        return np.asarray(ravel_pytree(bound)[0], float)

    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise ValueError(f"bounds must be the pair (low, high), not {bounds!r}.")
    start = arrays("start", start)
    flat, unravel = ravel_pytree(start)
    flat, (low, high) = np.asarray(flat, float), map(like_start, bounds)
    if not (low <= high).all():
        raise ValueError(f"bounds must have low at most high: {show(low)}, {show(high)}.")
    if not ((low <= flat) & (flat <= high)).all():
        raise ValueError(f"start must lie within the bounds, but is {show(flat)}.")
    return flat, low, high, unravel


class Box(NamedTuple):
    """Finite bounds, in the variables of a search, whose steps are multiplicative.

    One that is positive throughout is replaced by its log. Any other is the inverse hyperbolic sine
    of its ratio to its `scale`, which passes through zero. Loose bounds then do no harm.
    """

    low: Float[np.ndarray, " n"]
    high: Float[np.ndarray, " n"]
    scale: Float[np.ndarray, " n"]

    @staticmethod
    def around(design: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Box":
        spans = np.where(high > low, high - low, 1.0)
        sizes = np.where(np.abs(design) > _TINY * spans, np.abs(design), 1.0)
        return Box(low, high, np.minimum(sizes, spans))

    @property
    def logarithmic(self) -> Bool[np.ndarray, " n"]:
        return self.low > 0

    def inward(self, design: np.ndarray) -> Float[np.ndarray, " n"]:
        return np.log(design, out=np.arcsinh(design / self.scale), where=self.logarithmic)

    def outward(self, at: np.ndarray) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The design, and its derivative in each variable."""
        design = np.where(logarithmic := self.logarithmic, np.exp(at), self.scale * np.sinh(at))
        rates = np.where(logarithmic, design, np.hypot(self.scale, design))
        # At a bound the design is exactly that.
        design = np.where(design <= self.low + 1e-12 * rates, self.low, design)
        return np.where(design >= self.high - 1e-12 * rates, self.high, design), rates

    def resolves(self, design: np.ndarray) -> bool:
        """Whether no variable has ended so far below its scale that it needs a finer one."""
        free = ~self.logarithmic & (self.low < design) & (design < self.high)
        finer = Box.around(design, self.low, self.high).scale < _FINER * self.scale
        return not (free & finer).any()
