"""Line sampling."""

import dataclasses
from typing import final

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array

from jaxrel._compile import jit
from jaxrel.estimators.aliases import Mask
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.design_points.starts import Found, Starts
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.methods.importance import concluded, shares, unless_refused
from jaxrel.estimators.result import Run
from jaxrel.estimators.sampling import roots
from jaxrel.estimators.sampling.lines import Directions, integrated
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.proposal import picked
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.sampling.weighted import Plan, average

_LINES, _LEAST_LINES = 64, 256
# Each line is scanned at this many points, to this far beyond the origin and the design point.
_GRID, _MARGIN = 10, 2.5


@final
class LineSampling(AbstractMethod):
    """Integrate exactly along random lines towards the design points (Koutsourelakis et al., 2004).

    Suits many inputs and limit states that are nearly flat, where it is very precise. A line costs
    about 20 calls, as it is scanned for every crossing.

    Args:
        n: A fixed number of lines.
        target_cov: Instead, add lines until the coefficient of variation is this small. With
            neither, it is 0.05.
        max_calls: The most calls to spend on `target_cov`.
        starts: The most searches for design points.
        max_steps: The most steps in each search.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.estimate(problem, rel.LineSampling(), key=key)
        >>> print(f"{result.beta:.2f}")
        3.00
    """

    budget: Budget
    searches: Starts
    _differentiates = True

    def __init__(
        self,
        n: int | None = None,
        *,
        target_cov: float | None = None,
        max_calls: int = MAX_CALLS,
        starts: int = 8,
        max_steps: int = 100,
    ) -> None:
        self.budget, self.searches = Budget(n, target_cov, max_calls), Starts(starts, max_steps)

    def run(self, driver: Driver) -> Run:
        found = self.searches.find(driver, "LineSampling")

        def draw(mask: Mask) -> Sample:
            k, base, directions, grid = _lines(found, driver.draw(_LINES))
            pieces = roots.scanned_twice(driver, roots.Lines(base, directions), grid, mask)
            sample, used = _integrated(found, k, base, pieces, driver.draw(_LINES), mask)
            return sample.having(driver.evaluate(sample.u, mask=used))

        plan = unless_refused(Plan.of(self.budget, _LEAST_LINES, 0.0, 5 * _GRID), found)
        run = average(driver, draw, plan, _LINES)
        result = dataclasses.replace(run.result, cov=_with_roots(run.result.cov, found))
        return concluded(driver, run._replace(result=result), found)


@jit
def _with_roots(cov: Array, found: Found) -> Array:
    """On a plane all lines agree, and what is left is the error of their roots."""
    return jnp.hypot(cov, roots.TOLERANCE * jnp.clip(found.distances.min(), 1.0, 40.0))


@jit
def _lines(found: Found, drawn: Draws) -> tuple[Array, Array, Array, Array]:
    """Each random line's design point, origin, direction and grid."""
    alphas, betas, weights = _directions(found)
    k = picked(weights, drawn.uniform)
    base = drawn.u - jnp.sum(drawn.u * alphas[k], axis=1, keepdims=True) * alphas[k]
    spacing = (jnp.abs(betas[k]) + 2 * _MARGIN) / (_GRID - 1)
    nodes = jnp.arange(_GRID)[:, None] + ndtr(drawn.normal) - 0.5
    return k, base, alphas[k], jnp.minimum(betas[k], 0) - _MARGIN + spacing * nodes


@jit
def _integrated(
    found: Found, k: Array, base: Array, pieces: roots.Segments, drawn: Draws, mask: Mask
) -> tuple[Sample, Mask]:
    """A point of each line, and whether it has any weight."""
    sample = integrated(_directions(found), k, base, pieces, drawn)
    return sample, mask & (sample.log_weights > -jnp.inf)


def _directions(found: Found) -> Directions:
    """The lines' directions, distances and shares. There is one direction if the origin fails."""
    points, first = found.points, jnp.eye(len(found.useful))[0]
    # At a kink the gradient is that of one side, and the point itself tells the way.
    size = jnp.linalg.norm(points.u, axis=1)
    own = found.converged | (size < 0.1) | (found.sign < 0)
    alphas = jnp.where(own[:, None], points.alpha, points.u / size[:, None])
    betas = jnp.nan_to_num(jnp.where(own, points.beta, size))
    sound = jnp.abs(jnp.linalg.norm(alphas, axis=1, keepdims=True) - 1) < 0.01
    alphas = jnp.where(sound, alphas, jnp.eye(1, points.u.shape[1]))
    weights = jnp.where(found.sign > 0, shares(found), first)
    return Directions(alphas, jnp.clip(betas, -6, 40), weights)
