"""The error of a GP as a function, which can be called at any point, and one check of its runs."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.distributions.fields.expansion import modes
from jaxrel.problems.realisations import Draw
from jaxrel.surrogates.gp.posterior import Posterior, dot
from jaxrel.surrogates.gp.trajectories import NODES

# The nodes lie around the runs, at distances of these sizes in the GP's coordinates. Runs that were
# learned crowd along the limit state, and those of a design leave it further out.
_REACHES = np.array([0.15, 0.5, 1.2, 2.5])
# A plateau holds the predictions within so many standard deviations of it.
_NEAR = 2.0


def standard_error(
    posterior: Posterior, z: Float[Array, "m dim"], draw: Draw
) -> Float[Array, " m"]:
    """A draw of unit variance at each point, from a Karhunen-Loève expansion on fixed nodes.

    What the nodes miss of a point's variance is given to the terms that they do hold. That makes
    the draw smoother than the process, and so never understates the error of a Pf.
    """
    posterior = jax.lax.stop_gradient(posterior)
    runs, (n, dim) = jnp.asarray(posterior.design.z), posterior.design.z.shape
    used = posterior.design.used.sum()
    rows = (jnp.arange(NODES) * 0.6180339887498949 % 1 * used).astype(int).clip(0, n - 1)
    steps = np.random.default_rng(0).standard_normal((NODES, dim)) * min(1.0, (4 / dim) ** 0.5)
    steps = jnp.asarray(steps * np.resize(_REACHES, NODES)[:, None], runs.dtype)
    nodes = runs[rows] + steps * runs.any(axis=0)
    loadings = dot(posterior.correlation(z, nodes), modes(posterior.correlation(nodes, nodes)))
    # A point that is unlike every node still gets a draw.
    loadings = loadings.at[:, -1].add(1e-6)
    loadings *= jax.lax.rsqrt(jnp.sum(loadings**2, axis=1, keepdims=True))
    return dot(loadings, draw.normals(posterior.factors.weights, NODES))


def plateaus(posterior: Posterior) -> Float[Array, " 2"]:
    """The least and the greatest response, or NaN unless runs at several points share it."""
    design = posterior.design
    z, y, used = jnp.asarray(design.z), jnp.asarray(design.y), jnp.asarray(design.used) > 0
    if design.directions is not None:
        used &= ~jnp.any(design.directions, axis=1)
    rounding = 8 * jnp.finfo(y.dtype).eps * (1 + 2 * jnp.abs(design.centre) / design.scale)

    def lowest(y: Array) -> Array:
        first = jnp.argmin(jnp.where(used, y, jnp.inf))
        tied = used & (y <= y[first] + rounding) & (z != z[first]).any(axis=1)
        return jnp.where(tied.any(), y[first], jnp.nan)

    return jnp.stack([lowest(y), -lowest(-y)]) * design.scale + design.centre


def off_plateau(
    posterior: Posterior, mean: Float[Array, " m"], std: Float[Array, " m"]
) -> Float[Array, " m"]:
    """How far each prediction is from being clear of a plateau; zero if it is."""
    low, high = plateaus(posterior)
    return jnp.fmax(jnp.fmax(low - mean, mean - high) + _NEAR * std, 0.0)
