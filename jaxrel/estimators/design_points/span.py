"""The directions in which a limit state varies at all, from its gradients at scattered points."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# A direction counts if the unit normals' squares along it add up to this much.
_FAINT = 1e-2


class Span(NamedTuple):
    """A subspace.

    Attributes:
        rows: Orthonormal vectors, and zeros.
        whole: Whether the gradients were too few to show where it ends, so that it is all of space.
    """

    rows: Float[Array, "k dim"]
    whole: Bool[Array, ""]

    @staticmethod
    def of(normals: Float[Array, "n dim"]) -> "Span":
        """Of unit vectors and zeros."""
        _, values, vectors = jnp.linalg.svd(normals, full_matrices=False)
        rank, count = jnp.sum(values**2 > _FAINT), normals.any(axis=1).sum()
        # A few normals that are all independent are more likely those of a few planes.
        return Span(vectors * (values**2 > _FAINT)[:, None], rank > jnp.maximum(0.75 * count, 16))

    @property
    def rank(self) -> Float[Array, ""]:
        return jnp.where(self.whole, self.rows.shape[1], self.rows.any(axis=1).sum()).astype(float)

    def projected(self, u: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
        return jnp.where(self.whole, u, jnp.matmul(self.along(u), self.rows, precision="highest"))

    def along(self, u: Float[Array, "n dim"]) -> Float[Array, "n k"]:
        """The coordinates on `rows`."""
        return jnp.matmul(u, self.rows.T, precision="highest")
