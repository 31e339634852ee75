"""Line sampling."""

import functools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.distributions.special import log1mexp, log_ndtr, ndtri_exp
from jaxrel.estimators import roots
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.design_points import Found, Starts
from jaxrel.estimators.failures import Failures, systematic
from jaxrel.estimators.importance import concluded, refusal_of, shares
from jaxrel.estimators.method import AbstractSampler
from jaxrel.estimators.normal import normal_points
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.weighted import Weighted, accumulate, room_in
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger, NanTally

_LINES, _LEAST_LINES = 64, 256
# Each line is scanned at this many points, to this far beyond the origin and the design point.
_GRID, _MARGIN = 10, 2.5


@final
class LineSampling(AbstractSampler):
    """Integrate exactly along random lines towards the design points (Koutsourelakis et al., 2004).

    Suits many inputs and limit states that are nearly flat, where it is very precise. A line costs
    about 15 calls, as it is scanned for every crossing.

    Args:
        n: A fixed number of lines.
        target_cov: Instead, add lines until the CoV is this small. With neither, it is 0.05.
        max_calls: The most calls to spend on `target_cov`.
        starts: The most searches for design points.
        max_steps: The most steps in each.
    """

    budget: Budget
    searches: Starts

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

    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[Any], NanTally, Failures]:
        search_key, key = jax.random.split(key)
        found = self.searches.find(limit_state, search_key, "LineSampling")
        room, refusal = room_in(self.budget, _LEAST_LINES, cost=5 * _GRID), refusal_of(found)
        so_far = accumulate(
            functools.partial(_lines, limit_state, found),
            Weighted.empty(limit_state, found.ledger),
            key,
            lambda so_far: jnp.where(refusal.invalid, 0.0, room(so_far)),
            _LINES,
        )
        result = so_far.estimate(
            self.budget.target_cov, 0.0, found.details(limit_state, found.useful)
        )
        # On a plane all lines agree, and what is left is the error of their roots.
        cov = jnp.hypot(result.cov, roots.TOLERANCE * jnp.clip(found.distances.min(), 1.0, 40.0))
        return concluded(eqx.tree_at(lambda r: r.cov, result, cov), so_far, found)


def _lines(
    limit_state: StandardLimitState,
    found: Found,
    key: PRNGKeyArray,
    mask: Bool[Array, " n"],
    ledger: Ledger,
) -> tuple[Failures, Ledger]:
    """One failed point on each of some random lines, weighted by the line's probability."""
    noise_key, key = jax.random.split(key)
    n, rows = len(mask), jnp.arange(len(mask))
    choice, offset, piece, depth = jax.random.uniform(key, (4, n))
    alphas, betas, weights = _directions(found)
    k = systematic(weights, choice)
    alpha, base = alphas[k], normal_points(noise_key, n, limit_state.dim)
    base -= jnp.sum(base * alpha, axis=1, keepdims=True) * alpha

    def evaluate(t: Array, used: Array, ledger: Ledger) -> tuple[Array, Ledger]:
        points = (base + t[..., None] * alpha).reshape(-1, limit_state.dim)
        values, ledger = ledger.evaluate(limit_state, points, mask=used.ravel())
        return values.reshape(t.shape), ledger

    spacing = (jnp.abs(betas[k]) + 2 * _MARGIN) / (_GRID - 1)
    grid = (
        jnp.minimum(betas[k], 0) - _MARGIN + spacing * (jnp.arange(_GRID)[:, None] + offset - 0.5)
    )
    values, ledger = evaluate(grid, jnp.broadcast_to(mask, grid.shape), ledger)
    fails = values <= 0
    changes = fails[1:] != fails[:-1]

    def next_crossing(state: tuple[Any, ...]) -> tuple[Any, ...]:
        edges, left, ledger = state
        cell, wanted = jnp.argmax(left, axis=0), left.any(axis=0)
        failed, safe = cell + ~fails[cell, rows], cell + fails[cell, rows]
        ends = (a[side, rows] for a in (grid, values) for side in (failed, safe))
        root, ledger = roots.refine(evaluate, roots.Bracket(*ends), wanted, ledger)
        edges = edges.at[cell, rows].set(jnp.where(wanted, root, edges[cell, rows]))
        return edges, left.at[cell, rows].set(False), ledger

    start = (grid[:-1] + spacing / 2, changes, ledger)
    edges, _, ledger = jax.lax.while_loop(lambda state: state[1].any(), next_crossing, start)
    low = jnp.pad(edges, ((1, 0), (0, 0)), constant_values=-jnp.inf)
    high = jnp.pad(edges, ((0, 1), (0, 0)), constant_values=jnp.inf)
    # The random grid meets a piece shorter than its spacing only now and then, so it counts more.
    alone = jnp.pad(changes[1:] & changes[:-1], ((1, 1), (0, 0)))
    log_seen = jnp.where(alone, jnp.log(jnp.clip((high - low) / spacing, roots.TOLERANCE, 1)), 0.0)

    # Space is divided among the design points, by whose plane a point is furthest beyond.
    slack = 1 - alpha @ alphas.T
    bounds = (base @ alphas.T + betas[k, None] - betas) / jnp.maximum(slack, 1e-6)
    others = (weights > 0) & (jnp.arange(len(weights)) != k[:, None])
    low = jnp.maximum(low, jnp.max(jnp.where(others, bounds, -jnp.inf), axis=1))
    log_low, log_high = log_ndtr(-low), log_ndtr(-high)
    log_mass = log_low + log1mexp(jnp.minimum(log_high - log_low, 0.0)) - log_seen
    # A thin safe gap that is seen takes away as much more as stands for those that are not.
    gaps = jnp.where(alone & ~fails & (low < high), log_mass + log1mexp(log_seen), -jnp.inf)
    log_mass = jnp.where(fails & (low < high), log_mass, -jnp.inf)
    total = logsumexp(log_mass, axis=0)
    kept = log1mexp(jnp.fmin(logsumexp(gaps, axis=0) - total, 0.0))

    chosen = (
        jnp.argmax(jnp.cumsum(jnp.exp(log_mass - total), axis=0) >= piece * 0.999, axis=0),
        rows,
    )
    depth = jnp.clip(depth, 1e-6, 1 - 1e-6)
    t = -ndtri_exp(
        jnp.logaddexp(jnp.log(depth) + log_low[chosen], jnp.log1p(-depth) + log_high[chosen])
    )
    u = base + jnp.where(total > -jnp.inf, t, 0.0)[:, None] * alpha
    return Failures(u, limit_state.seeds(key, n), total + kept - jnp.log(weights[k])), ledger


def _directions(found: Found) -> tuple[Float[Array, "k dim"], Array, Array]:
    """The lines' directions, distances and shares. There is one direction if the origin fails."""
    points, first = found.points, jnp.eye(len(found.useful))[0]
    # At a kink the gradient is that of one side, and the point itself tells the way.
    size = jnp.linalg.norm(points.u, axis=1)
    own = found.converged | (size < 0.1) | (found.sign < 0)
    alphas = jnp.where(own[:, None], points.alpha, points.u / size[:, None])
    betas = jnp.nan_to_num(jnp.where(own, points.beta, size))
    sound = jnp.abs(jnp.linalg.norm(alphas, axis=1, keepdims=True) - 1) < 0.01
    alphas = jnp.where(sound, alphas, jnp.eye(1, points.u.shape[1]))
    return alphas, jnp.clip(betas, -6, 40), jnp.where(found.sign > 0, shares(found), first)
