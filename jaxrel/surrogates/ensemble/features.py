"""The basis of the ensemble's location and scale: splines along directions, and radial bumps.

Beyond the runs a spline goes on as a straight line and a bump dies out, so a response that levels
off stays level. Knots lie out there too, and their priors say how far the line may bend.
"""

from types import ModuleType
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

# Two intervals on each side lie beyond the runs, and end so many standard deviations out.
_BEYOND = np.array([0.6, 1.6])


@final
class Features(eqx.Module):
    """Functions of standardised inputs, which are evaluated in NumPy or in JAX.

    Attributes:
        directions: Some axes, and then weighted sums of the inputs (projection pursuit).
        knots: Along each direction. A spline term has a constant curvature between two of them.
        slopes: For each weighted sum, the coefficients of its square and its spline. The slope of
            those times each input is a term, which stands for a turn of the direction.
        metric: Maps the inputs to the space of the bumps, which have unit width at `centres`.
        paired: The products of so many leading axes are terms.
    """

    directions: Float[Any, "directions dim"]
    knots: Float[Any, "directions intervals+1"]
    slopes: Float[Any, "sums intervals+1"]
    metric: Float[Any, "dim dim"]
    centres: Float[Any, "bumps dim"]
    paired: int = eqx.field(static=True)

    def __call__(self, t: Float[Any, "dim n"], xp: ModuleType = jnp) -> Float[Any, "terms n"]:
        return xp.concatenate(self.parts(t, xp))

    def parts(self, t: Float[Any, "dim n"], xp: ModuleType = jnp) -> list[Any]:
        """The constant, the linear terms, squares, splines, products, bumps and turns."""
        u, n = dot(self.directions, t, xp), t.shape[1]
        # Each spline term is zero towards the middle knot, and a straight line away from it.
        outward = np.arange(self.knots.shape[1] - 1) >= self.knots.shape[1] // 2
        start = xp.where(outward, self.knots[:, :-1], self.knots[:, 1:])[..., None]
        sign, width = np.where(outward, 1, -1).astype(t.dtype), xp.diff(self.knots)[..., None]
        depth = sign[:, None] * (u[:, None] - start)
        ramp = xp.clip(depth / width, 0, 1)
        splines = ramp * (depth - 0.5 * width * ramp)
        first = len(u) - len(self.slopes)
        slope = xp.sum((sign * self.slopes[:, 1:])[..., None] * ramp[first:], axis=1)
        slope = slope + 2 * self.slopes[:, :1] * u[first:]
        i, j = np.triu_indices(self.paired, 1)
        v = dot(self.metric, t, xp)
        gaps = xp.sum(self.centres**2, axis=1)[:, None] + xp.sum(v * v, axis=0)
        return [
            xp.ones_like(t[:1]),
            t,
            u * u,
            splines.reshape(len(u) * len(outward), n),
            u[i] * u[j],
            xp.exp(dot(self.centres, v, xp) - 0.5 * gaps),
            (slope[:, None] * t).reshape(len(slope) * len(t), n),
        ]

    def groups(self) -> tuple[Int[np.ndarray, " terms"], Int[np.ndarray, " terms"]]:
        """Each term's place in `parts`, and the group of terms that share its prior."""
        sizes = [len(part) for part in self.parts(np.zeros((len(self.metric), 1)), np)]
        part, count = np.repeat(np.arange(len(sizes)), sizes), len(self.directions)
        group = part.copy()
        group[part == SPLINES] = len(sizes) + np.repeat(np.arange(count), sizes[SPLINES] // count)
        return part, group


CONSTANT, LINEAR, SQUARES, SPLINES, PRODUCTS, BUMPS, TURNS = range(7)


def dot(a: Any, b: Any, xp: ModuleType = jnp) -> Any:
    """A matrix product that an accelerator may not round to fewer digits."""
    return a @ b if xp is np else jnp.matmul(a, b, precision="highest")


def knots_of(u: Float[np.ndarray, "directions n"], intervals: int) -> np.ndarray:
    """Halfway between even knots and those at even normal scores, which suit a skewed input."""
    from scipy.special import ndtr, ndtri

    count, reach = intervals + 1 - 2 * len(_BEYOND), -ndtri(1 / (u.shape[1] + 1))
    low, high = u.min(axis=1), np.maximum(u.max(axis=1), u.min(axis=1) + 1)
    scores = np.quantile(u, ndtr(np.linspace(-reach, reach, count)), axis=1)
    inner = (np.linspace(low, high, count) + scores).T / 2
    return np.hstack([inner[:, :1] - _BEYOND[::-1], inner, inner[:, -1:] + _BEYOND])
