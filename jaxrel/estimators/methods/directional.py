"""Directional sampling, on nothing but `AbstractMethod` and checks of settings."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array

from jaxrel.estimators.aliases import Mask
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.method import AbstractMethod

# Rays in a batch, and the points at which each is scanned, out to this far beyond sqrt(dim).
_RAYS, _GRID, _REACH = 64, 16, 10.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@final
class DirectionalSampling(AbstractMethod):
    """Integrate exactly along random rays from the origin (Bjerager, 1988).

    Suits up to some 10 inputs, with failure regions in many directions. It needs neither a design
    point nor a slope of `g` towards failure. A ray costs about 25 calls.

    Args:
        n: A fixed number of rays.
        target_cov: Instead, add rays until the coefficient of variation is this small. With
            neither, it is 0.05.
        max_calls: The most calls to spend on `target_cov`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.estimate(problem, rel.DirectionalSampling(target_cov=0.03), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    budget: Budget

    def __init__(
        self, n: int | None = None, *, target_cov: float | None = None, max_calls: int = MAX_CALLS
    ) -> None:
        self.budget = Budget(n, target_cov, max_calls)

    def run(self, driver: Any) -> Any:
        def draw(mask: Mask) -> tuple[Array, Array]:
            drawn = driver.draw(_RAYS)
            origins, directions, grid = _rays(drawn.u, drawn.uniform)
            pieces = self.segments(driver, origins, directions, grid, mask, twice=True)
            u, log_weights = _integrated(directions, pieces, drawn.normal)
            margins = driver.evaluate(u, mask=mask & (log_weights > -jnp.inf)).values
            return u, jnp.where(margins <= 0, log_weights, -jnp.inf)

        limits = {name: getattr(self.budget, name) for name in ("n", "target_cov", "max_calls")}
        return self.average(driver, draw, chunk=_RAYS, cost=60, largest=1.0, **limits)


@jax.jit
def _rays(u: Array, offset: Array) -> tuple[Array, Array, Array]:
    """The grid begins at the origin, and is shifted at random from there on."""
    spacing = (u.shape[1] ** 0.5 + _REACH) / (_GRID - 1)
    grid = spacing * jnp.maximum(jnp.arange(_GRID)[:, None] - offset, 1e-6)
    return 0 * u, u / jnp.linalg.norm(u, axis=1, keepdims=True), grid


@jax.jit
def _integrated(directions: Array, pieces: Any, normal: Array) -> tuple[Array, Array]:
    """One failed point on each ray, and the log of the chi distribution's mass where it fails."""
    rays, dim = directions.shape
    low, high = pieces.low.clip(0), pieces.high.clip(max=dim**0.5 + _REACH + 2)
    nodes, weights = (jnp.asarray(a, float)[:, None, None] / 2 for a in (_NODES + 1, _WEIGHTS))
    radii = low + nodes * (high - low)
    log_chi = (dim - 1) * jnp.log(radii / 2**0.5) - radii**2 / 2 - gammaln(dim / 2) + np.log(2) / 2
    mass = weights * (high - low) * jnp.exp(log_chi)
    shares = (mass * jnp.exp(-pieces.log_seen) * pieces.fails).reshape(-1, rays)
    running = jnp.cumsum(shares, axis=0)
    target = ndtr(normal) * 0.999 * running[-1]
    chosen = jnp.argmax(running >= target, axis=0), jnp.arange(rays)
    # The point may lie anywhere in its node's share of the piece, since a safe gap may too.
    rest = jnp.nan_to_num((running[chosen] - target) / shares[chosen]).clip(1e-3, 1 - 1e-3)
    radii = low + (jnp.cumsum(weights, axis=0) - rest * weights) * (high - low)
    radius = radii.reshape(-1, rays)[chosen]
    return radius[:, None] * directions, jnp.log(running[-1].clip(0))
