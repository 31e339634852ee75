"""Maps from standard normal points to points that follow a posterior, in its prior's normal space.

They make a posterior into ordinary `Inputs`. Each acts on one block of the coordinates that the
evidence has informed, and the others stay as the prior has them.
"""

import abc
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

Scores = Float[Array, "*batch dim"]

# More axes than this would each have too few slices to resemble a coordinate.
_MOST_AXES = 3
# Beyond any normal score that a float can tell from certainty.
_FAR = 40.0


class AbstractUpdate(eqx.Module):
    """A map of the `coordinates` of standard normal points."""

    coordinates: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, u: Scores) -> Scores:
        places = np.array(self.coordinates)
        return u.at[..., places].set(self._mapped(u[..., places]))

    @abc.abstractmethod
    def _mapped(self, u: Scores) -> Scores: ...


@final
class Atoms(AbstractUpdate):
    """Weighted samples, each of which is picked with exactly the probability of its weight.

    The first coordinate picks a slice of them along their longest axis, the next a slice of that,
    and so on, as in the transformation of Rosenblatt (1952). Near points so pick near samples.

    Attributes:
        edges: For each axis, and each slice of those before it, the normal scores between slices.
        sound: Whether the posterior that gave the samples is `ok`.
        fitted: Whether its evidence rests on a fitted model, whose error the samples do not show.
    """

    points: Float[Array, "n size"]
    weights: Float[Array, " n"]
    edges: tuple[Float[Array, "slices edges"], ...]
    sound: Bool[Array, ""]
    fitted: bool = eqx.field(static=True)

    @staticmethod
    def of(
        u: Float[Array, "n dim"],
        weights: Float[Array, " n"],
        sound: Bool[Array, ""],
        fitted: bool,
        coordinates: tuple[int, ...],
    ) -> "Atoms":
        """From weighted points of the whole space. Those that have no weight should come last."""
        axes = min(len(coordinates), _MOST_AXES)
        slices = 2 ** ((len(u).bit_length() - 1) // axes)
        sizes = [len(u) // slices ** (axes - 1), *[slices] * (axes - 1)]
        rows = jnp.arange(np.prod(sizes))
        points, weights = u[rows][:, np.array(coordinates)], weights[rows] / weights[rows].sum()
        keys = points if axes == 1 else _on_principal_axes(points, weights)
        keys, edges = jnp.where(weights[:, None] > 0, keys, jnp.inf), []
        for axis, size in enumerate(sizes):
            rows = rows.reshape(np.prod(sizes[:axis], dtype=int), -1)
            rows = jnp.take_along_axis(rows, keys[rows, axis].argsort(axis=1), axis=1)
            edges.append(_edges(weights[rows].reshape(len(rows), size, -1).sum(axis=2)))
        points, weights = points[rows.ravel()], weights[rows.ravel()]
        last = points[jnp.sum(weights > 0) - 1] if axes == 1 else points[weights.argmax()]
        points = jnp.where(weights[:, None] > 0, points, last)
        return Atoms(coordinates, points, weights, tuple(edges), sound, fitted)

    def picked(self, u: Scores) -> Int[Array, "*batch"]:
        """The sample that each point of the whole space picks."""
        return self._rows(u[..., np.array(self.coordinates)])

    def _rows(self, u: Scores) -> Int[Array, "*batch"]:
        row = jnp.zeros(u.shape[:-1], jnp.int32)
        for axis, edges in enumerate(self.edges):
            size, own = edges.shape[1] + 1, jnp.zeros_like(row)
            for power in reversed(range((size - 1).bit_length())):
                trial = jnp.minimum(own + 2**power, size - 1)
                own = jnp.where(edges[row, trial - 1] < u[..., axis], trial, own)
            row = row * size + own
        return row

    def _mapped(self, u: Scores) -> Scores:
        if len(self.coordinates) > 1:
            return jnp.where(jnp.isnan(u), u, self.points[self._rows(u)])
        # One coordinate is interpolated, so that a limit state of it stays continuous.
        return jnp.interp(u, self.edges[0][0], (self.points[:-1, 0] + self.points[1:, 0]) / 2)

    def smoothed(self) -> "Affine":
        """The normal distribution of the same mean and covariance."""
        mean, covariance = _moments(self.points, self.weights)
        variances, axes = jnp.linalg.eigh(covariance)
        stds = jnp.sqrt(jnp.maximum(variances, jnp.finfo(mean.dtype).eps))
        return Affine(self.coordinates, mean, jnp.matmul(axes * stds, axes.T, precision="highest"))


@final
class Affine(AbstractUpdate):
    """A normal approximation, for work that needs a smooth map with an inverse."""

    mean: Float[Array, " size"]
    root: Float[Array, "size size"]

    def _mapped(self, u: Scores) -> Scores:
        return self.mean + jnp.matmul(u, self.root, precision="highest")

    def undone(self, u: Scores) -> Scores:
        """The inverse of the map."""
        places, inverse = np.array(self.coordinates), jnp.linalg.inv(self.root)
        own = jnp.matmul(u[..., places].clip(-_FAR, _FAR) - self.mean, inverse, precision="highest")
        return u.at[..., places].set(own)


def _moments(points: Array, weights: Array) -> tuple[Array, Array]:
    mean = jnp.sum(weights[:, None] * points, axis=0)
    return mean, jnp.matmul((points - mean).T * weights, points - mean, precision="highest")


def _on_principal_axes(points: Array, weights: Array) -> Float[Array, "n size"]:
    axes = jnp.linalg.eigh(_moments(points, weights)[1])[1]
    return jnp.matmul(points, axes[:, ::-1], precision="highest")


def _edges(weights: Float[Array, "slices size"]) -> Float[Array, "slices size-1"]:
    """Each is summed from the nearer end, so that the upper tail keeps its digits."""
    below = jnp.cumsum(weights, axis=1)[:, :-1]
    above = jax.lax.cumsum(weights, axis=1, reverse=True)[:, 1:]
    scores = ndtri(jnp.minimum(below, above) / (below + above)) * jnp.where(below < above, 1, -1)
    return jax.lax.cummax(jnp.clip(jnp.nan_to_num(scores), -_FAR, _FAR), axis=1)
