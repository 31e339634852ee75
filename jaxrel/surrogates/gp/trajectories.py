"""Joint draws of a GP, from a Karhunen-Loève expansion of its posterior by Nyström's method.

Menz et al. (2020) truncate an expansion of the prior, and then condition it. But near the limit
state the posterior's variance lives in the modes that they drop. So here the posterior itself is
expanded, on nodes whose sign is uncertain, and each point gets back the variance that it misses.
"""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrel._devices import chunk_size, gathered, spread
from jaxrel.distributions.fields.expansion import modes
from jaxrel.estimators.sampling.normal import normal_points
from jaxrel.surrogates.gp.posterior import CHUNK, Posterior, dot

NODES = 256
# Beyond this many standard deviations from the threshold, a sign is taken as known.
SURE_BEYOND = 4.0


def standard_paths(
    loadings: Float[Array, "m k"], shared: Float[Array, "k n"], own: Float[Array, "m n"]
) -> Float[Array, "m n"]:
    """Draws of unit variance at each point, from normals that they share and their own."""
    held = jnp.sum(loadings**2, axis=1, keepdims=True)
    smooth = dot(loadings, shared) * jax.lax.rsqrt(jnp.maximum(held, 1.0))
    return smooth + jnp.sqrt(jnp.maximum(1 - held, 0.0)) * own


def draw(
    posterior: Posterior,
    z: Float[Array, "m dim"],
    n: int,
    threshold: Float[Array, ""],
    nodes: int,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Float[Array, "n m"]:
    """`n` joint draws at the points, whose correlations are best where they near `threshold`."""
    node_key, shared_key, own_key = jax.random.split(key, 3)
    mean, std = posterior.moments(z, mesh)
    at = z[_nodes(jnp.abs(mean - threshold) / std, nodes, node_key)]
    # Every device finds the modes whole, as other rounding could flip their signs.
    expansion = modes(gathered(posterior.correlation(*gathered((at, at), mesh)), mesh))
    shared = normal_points(shared_key, n, len(at)).T

    def chunk(part: tuple[Array, Array]) -> Array:
        index, points = part
        own = normal_points(jax.random.fold_in(own_key, index), n, len(points)).T
        points, own = spread((points, own), mesh)
        return standard_paths(dot(posterior.correlation(points, at), expansion), shared, own)

    size = min(len(z), chunk_size(CHUNK))
    chunks = -(-len(z) // size)
    padded = jnp.pad(z, ((0, chunks * size - len(z)), (0, 0))).reshape(chunks, size, -1)
    paths = jax.lax.map(chunk, (jnp.arange(chunks), padded)).reshape(-1, n)[: len(z)]
    return mean + std * paths.T


def _nodes(gap: Float[Array, " m"], count: int, key: PRNGKeyArray) -> Int[Array, " k"]:
    """Rows drawn without replacement: most by the uncertainty of their sign, the rest evenly."""
    if len(gap) <= count:
        return jnp.arange(len(gap))
    uncertain = jax.nn.softmax(-(jnp.minimum(gap, 2 * SURE_BEYOND) ** 2) / 4)
    chances = jnp.log(0.8 * uncertain + 0.2 / len(gap))
    return jax.lax.top_k(chances + jax.random.gumbel(key, gap.shape, gap.dtype), count)[1]
