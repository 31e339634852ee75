"""The Karhunen-Loève expansion of a correlation, by Nyström's method.

The field is conditioned on its values at some nodes, so only their matrix is ever decomposed.
Eigenvectors have no derivative where eigenvalues repeat, as on any square grid. So the `Basis` that
they give is held fixed, and the loadings are a smooth function of the kernel given that basis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel._compile import filter_jit
from jaxrel.distributions.fields.kernels import correlations

# Up to so many points are all nodes, which makes the expansion exact.
_FEW_POINTS, _FIRST_NODES = 1024, 256
# The matrix of so many nodes takes a minute to decompose.
MOST_NODES = 4096
# Any rotation of the modes is a valid expansion, so a sample of the points may choose it.
_SAMPLE, _CHUNK = 4096, 1024


class Basis(NamedTuple):
    """The terms, as weighted sums of the field at the nodes. They are independent and standard.

    Attributes:
        definite: Whether the correlation of the nodes has no eigenvalue that is clearly negative.
    """

    nodes: Int[Array, " nodes"]
    weights: Float[Array, "nodes terms"]
    definite: Bool[Array, ""]


def modes(between_nodes: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Maps a point's correlations with the nodes to its loadings on independent normals."""
    return _scaled(*jnp.linalg.eigh(between_nodes))


def _scaled(values: Float[Array, " k"], vectors: Float[Array, "k k"]) -> Float[Array, "k k"]:
    # The negative eigenvalues show how far rounding reaches.
    floor = jnp.maximum(-10 * values[0], 100 * jnp.finfo(values.dtype).eps * values[-1])
    return vectors * jnp.where(values > floor, jax.lax.rsqrt(jnp.maximum(values, floor)), 0.0)


def basis_of_size(kernel: Any, points: Float[Array, "n ..."], terms: int) -> Basis:
    """The leading terms. The kernel and the points may be traced."""
    return _basis(kernel, points, _node_count(len(points), max(2 * terms, _FIRST_NODES)), terms)


def basis_that_keeps(kernel: Any, points: Float[Array, "n ..."], variance: float) -> Basis | None:
    """The fewest terms that keep this share at every point; None if that takes too many nodes."""
    size = _FIRST_NODES
    while size <= MOST_NODES:
        count = _node_count(len(points), size)
        basis = _basis(kernel, points, count, count)
        kept = np.asarray(_least_kept(kernel, points, basis))
        # What rounding hides cannot be kept.
        enough = kept >= min(variance, 1 - 1e3 * np.finfo(kept.dtype).eps ** 0.9)
        rank = np.count_nonzero(np.asarray(basis.weights).any(axis=0))
        terms = int(enough.argmax()) + 1 if enough.any() else rank
        # The last modes of the nodes are poor ones for the points between them.
        if count == len(points) or terms <= 0.8 * count or not basis.definite:
            return basis._replace(weights=basis.weights[:, : max(terms, 1)])
        size *= 2
    return None


def _node_count(points: int, wanted: int) -> int:
    return points if points <= max(_FEW_POINTS, 1.25 * wanted) else wanted


@filter_jit
def _basis(kernel: Any, points: Float[Array, "n ..."], count: int, terms: int) -> Basis:
    nodes = jnp.arange(count) if count == len(points) else _spread_out(kernel, points, count)
    values, vectors = jnp.linalg.eigh(correlations(kernel, points[nodes], points[nodes]))
    weights = _scaled(values, vectors)
    if count < len(points):
        sample = np.random.default_rng(0).permutation(len(points))[:_SAMPLE]
        rows = _dot(correlations(kernel, points[jnp.append(nodes, sample)], points[nodes]), weights)
        # Modes that rounding hides stay last, and exactly zero.
        used = weights.any(axis=0)
        rotation = jnp.linalg.eigh(_dot(rows.T, rows) - jnp.diag(1.0 - used))[1]
        weights = _dot(weights, rotation) * used
    weights = weights[:, ::-1][:, :terms]
    # Fixed signs let the same random numbers give a like field after a small change of the kernel.
    signs = jnp.where(jnp.sin(1 + 0.7 * jnp.arange(count) ** 1.5) @ weights < 0, -1.0, 1.0)
    return Basis(
        nodes, weights * signs, values[0] > -1e3 * jnp.finfo(values.dtype).eps * values[-1]
    )


def _spread_out(kernel: Any, points: Float[Array, "n ..."], count: int) -> Int[Array, " count"]:
    """Each node is the point that is least correlated with the nearest of those before it."""

    def add(nearest: Array, _: None) -> tuple[Array, Array]:
        node = jnp.argmin(nearest)
        return jnp.maximum(nearest, correlations(kernel, points, points[node, None])[:, 0]), node

    return jax.lax.scan(add, jnp.full(len(points), -2.0, float), length=count)[1]


@filter_jit
def _least_kept(kernel: Any, points: Float[Array, "n ..."], basis: Basis) -> Float[Array, " terms"]:
    """For each number of terms, the least share of its variance that any point keeps."""

    def least(rows: Array) -> Array:
        plain = _dot(correlations(kernel, rows, points[basis.nodes]), basis.weights)
        return jnp.cumsum(plain**2, axis=1).min(axis=0)

    return _by_chunks(least, points).min(axis=0)


@filter_jit
def loadings(
    kernel: Any, points: Float[Array, "n ..."], basis: Basis
) -> tuple[Float[Array, "n terms"], Float[Array, ""]]:
    """Those of each point on the terms, and the least share of variance that they keep unaided."""
    nodes, weights = points[basis.nodes], basis.weights
    # This is the identity, but its derivative in the kernel keeps the terms standard.
    among_terms = _dot(weights.T, _dot(correlations(kernel, nodes, nodes), weights))
    factor = jnp.linalg.cholesky(among_terms + jnp.diag(1.0 - weights.any(axis=0)))
    weights = jax.scipy.linalg.solve_triangular(factor, weights.T, lower=True).T

    def of(rows: Array) -> tuple[Array, Array]:
        plain = _dot(correlations(kernel, rows, nodes), weights)
        return _with_unit_variance(plain), jnp.sum(plain**2, axis=1).min()

    found, kept = _by_chunks(jax.checkpoint(of), points)
    return found.reshape(-1, weights.shape[1])[: len(points)], jnp.minimum(kept.min(), 1.0)


def _with_unit_variance(plain: Float[Array, "n terms"]) -> Float[Array, "n terms"]:
    """The last quarter of the terms also carry the variance of those that were left out.

    To drop it would lower every peak of the field. To spread it over all the terms would inflate
    averages, on which the finest terms, like those left out, have all but no effect.
    """
    terms, eps = plain.shape[1], jnp.finfo(plain.dtype).eps
    coarse, fine = jnp.split(plain, [max(terms - max(terms // 4, 2), 0)], axis=1)
    # They can all vanish at one point, such as the centre of a square.
    fine = fine.at[:, -1].add(eps)
    missing = jnp.maximum(1 - jnp.sum(coarse**2, axis=1, keepdims=True), eps)
    share = missing / jnp.maximum(jnp.sum(fine**2, axis=1, keepdims=True), eps**2)
    return jnp.hstack([coarse, fine * jnp.sqrt(share)])


def _by_chunks(function: Callable[[Array], Any], points: Float[Array, "n ..."]) -> Any:
    """Its results for chunks of the points, stacked. The last chunk is filled up with repeats."""
    size = min(len(points), _CHUNK)
    return jax.lax.map(
        function, jnp.resize(points, (-(-len(points) // size), size, *points.shape[1:]))
    )


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
