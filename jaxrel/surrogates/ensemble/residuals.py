"""Fit every family to the residuals, weigh them, and draw from the posterior of them all.

The likelihood is that of counts between edges, which close in on single runs in the tails. It goes
outwards from the median: of the runs beyond one edge, how many are beyond the next. Each such step
is a proper score on its own, so the body can be given less weight than the tails, and rows that
come in clusters less than independent ones. Its cost does not grow with the number of runs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrel._compile import filter_jit
from jaxrel.distributions.special import log_ndtr
from jaxrel.surrogates.ensemble.families import SCORES, Members, members
from jaxrel.surrogates.ensemble.features import dot
from jaxrel.surrogates.ensemble.smoothing import P
from jaxrel.surrogates.minimise import minimise

GRID = np.sinh(np.linspace(-6, 6, 257))
DRAWS = 256
# The shares of the runs at which strata of the shape's index end, and the change in each.
STRATA, _CHANGE = np.array([0.1, 0.35, 0.65, 0.9]), np.array([-1.0, -0.55, 0.0, 0.55, 1.0])
_EDGES = 24
# No step counts for more runs than this. The body would otherwise choose the tail's family.
_MOST_RUNS = P("MOST", 1500)
# The least slope of a quantile function. The error of the location blurs any sharper end.
_LEAST_SLOPE = P("LS", 0.04)
_ROUNDS, _MOVES = 3, 30
_SIDE = np.repeat([-1.0, 1.0], [_EDGES, _EDGES + 1])
_INNER = np.r_[1 : _EDGES + 1, _EDGES, _EDGES : 2 * _EDGES]


class Counts(NamedTuple):
    """In each stratum, the weighted `trials` that reach each edge, and those that go `beyond`."""

    edges: Float[Array, " edges"]
    trials: Float[Array, "strata edges"]
    beyond: Float[Array, "strata edges"]


def counted(e, stratum, inflation) -> Counts:
    n, ordered = len(e), np.sort(e)
    depth = np.round(n * scipy.special.ndtr(np.linspace(scipy.special.ndtri(0.5 / n), 0, _EDGES + 1)[:-1]))
    depth = np.minimum(np.maximum(depth, np.arange(_EDGES)), n // 2).astype(int)
    depth[0] = 0
    padded = np.r_[2 * ordered[0] - ordered[1], ordered, 2 * ordered[-1] - ordered[-2]]
    ranks = np.r_[depth, n // 2, n - depth[::-1]]
    edges = (padded[ranks] + padded[ranks + 1]) / 2
    trials, beyond = np.zeros((2, len(_CHANGE), len(edges)))
    for k, (edge, inner, side) in enumerate(zip(edges, edges[_INNER], _SIDE, strict=True)):
        if k == _EDGES or side * (edge - inner) > 1e-6:
            reach, past = ((e > at) == (side > 0) for at in (inner, edge))
            reach |= k == _EDGES
            weight = min(1 / inflation(reach if k != _EDGES else past), _MOST_RUNS / max(reach.sum(), 1))
            trials[:, k], beyond[:, k] = (weight * np.bincount(stratum[a], minlength=len(_CHANGE)) for a in (reach, past))
    return Counts(edges, trials, beyond)


def _scores(member: Members, w: Array, e: Array) -> tuple[Array, Array, Array]:
    """The normal scores of some residuals in each regime, and the log odds of the second."""
    middle, change = member.means + member.stds * w.reshape(member.means.shape)
    parameters = middle + jnp.asarray(_CHANGE, w.dtype)[:, None] * change
    slopes = jnp.exp(jnp.minimum(member.curves[0] + dot(parameters[:, :-5], member.curves[1:]), 20))
    z = jnp.asarray(SCORES, w.dtype)
    slopes = slopes / slopes[:, np.abs(SCORES[1:] + SCORES[:-1]) < 2].mean(axis=1, keepdims=True)
    slopes = slopes + _LEAST_SLOPE
    # Summed outwards from the median, so that a heavy tail does not round the body away.
    half = len(z) // 2
    signs = np.tri(len(z), len(z) - 1, -1) - (np.arange(len(z) - 1) < half)
    quantiles = dot(slopes, jnp.asarray(signs.T * (SCORES[1] - SCORES[0]), w.dtype))
    location, log_scale, log_odds, other, other_log_scale = parameters[:, -5:, None].swapaxes(0, 1)
    s = (e - location) * jnp.exp(-log_scale)
    cell = jnp.sum(quantiles[:, None, 1:-1] < s[..., None], axis=-1)
    start, slope = (jnp.take_along_axis(a, cell, axis=1) for a in (quantiles, slopes))
    return z[cell] + (s - start) / slope, (e - other) * jnp.exp(-other_log_scale), log_odds


def _log_chances(member: Members, w: Array, edges: Array) -> Float[Array, "strata edges"]:
    """That a run which is beyond the edge before goes beyond each edge."""
    first, second, log_odds = _scores(member, w, edges)
    share, side = jax.nn.sigmoid(log_odds), jnp.asarray(_SIDE * 0.5**0.5, w.dtype)
    tails = (1 - share) * jax.lax.erfc(side * first) + share * jax.lax.erfc(side * second)
    tails = 0.5 * tails + jnp.finfo(w.dtype).tiny ** 0.4
    inner = tails[:, _INNER].at[:, _EDGES].set(1.0).at[:, _EDGES - 1].set(1 - tails[:, _EDGES])
    return jnp.minimum(jnp.log(tails / inner), -1e-6)


def _loss(member: Members, w: Array, counts: Counts) -> Array:
    logs = _log_chances(member, w, counts.edges)
    stopped = (counts.trials - counts.beyond) * jnp.log(-jnp.expm1(logs))
    return 0.5 * jnp.sum(w * w) - jnp.sum(counts.beyond * logs + stopped)


@filter_jit
def _fit(every: Members, counts: Counts) -> tuple[Array, Array, Array]:
    """Each member's mode, a root of the covariance there, and its log evidence."""

    def one(member: Members) -> tuple[Array, Array, Array]:
        def once(w: Array, steps: Array) -> tuple[Array, tuple[Array, Array]]:
            logs, along = jax.linearize(lambda w: _log_chances(member, w, counts.edges).ravel(), w)
            unit = jnp.eye(len(w), dtype=w.dtype)
            scores = jax.vmap(along)(unit) * jnp.sqrt(counts.trials.ravel() / jnp.expm1(-logs))
            factor = jnp.linalg.cholesky(unit + dot(scores, scores.T) * (1 + 1e-5 * unit))
            root = jax.scipy.linalg.solve_triangular(factor, unit, lower=True).T
            step, loss, _ = minimise(
                lambda v: (_loss(member, w + dot(root, v), counts), None), 0 * w, max_steps=steps, tolerance=1e-2
            )[:3]
            return w + dot(root, step), (root, jnp.log(jnp.diag(root)).sum() - loss)

        steps = jnp.array([15] * _ROUNDS + [1])
        w, (roots, evidence) = jax.lax.scan(once, jnp.zeros(member.means.size, counts.edges.dtype), steps)
        return w, roots[-1], evidence[-1]

    return jax.lax.map(one, every)


@filter_jit
def _draw(drawn: Members, modes: Array, roots: Array, counts: Counts, normals: Array, uniforms: Array):
    """Crank-Nicolson steps (Cotter et al., 2013) from each mode, around its normal approximation."""

    def one(member, mode, root, normals, uniforms):
        def move(state, turn):
            (v, loss), (normal, uniform, size) = state, turn
            trial = jnp.sqrt(1 - size**2) * v + size * normal
            found = _loss(member, mode + dot(root, trial), counts) - 0.5 * jnp.sum(trial**2)
            taken = jnp.log(uniform) < loss - found
            return (jnp.where(taken, trial, v), jnp.where(taken, found, loss)), None

        # The first step has no size, and finds the loss at the mode.
        sizes = jnp.asarray(np.r_[0, np.resize([1.0, 0.6, 0.3], _MOVES - 1)], mode.dtype)
        (v, _), _ = jax.lax.scan(move, (0 * mode, jnp.asarray(jnp.inf, mode.dtype)), (normals, uniforms, sizes))
        return _scores(member, mode + dot(root, v), jnp.asarray(GRID, mode.dtype))

    return jax.lax.map(lambda a: one(*a), (drawn, modes, roots, normals, uniforms))


def posterior(counts, rng):
    every, names, log_prior = members()
    dtype = jnp.result_type(float)
    cast = lambda tree: jax.tree.map(lambda a: np.asarray(a, dtype), tree)
    every, counts = cast(every), cast(counts)
    modes, roots, evidence = map(np.asarray, _fit(every, counts))
    evidence = np.nan_to_num(evidence.astype(float), nan=-np.inf)
    weights = scipy.special.softmax(log_prior + P("T", 1) * evidence)
    rows = np.searchsorted(np.cumsum(weights), (np.arange(DRAWS) + 0.5) / DRAWS)
    noise = rng.standard_normal((DRAWS, _MOVES, modes.shape[1])), rng.random((DRAWS, _MOVES))
    first, second, log_odds = (np.asarray(a, float) for a in _draw(Members(*(a[rows] for a in every)), modes[rows], roots[rows], counts, *cast(noise)))
    z = first.copy()
    two = log_odds[:, 0, 0] > -30
    sp = scipy.special
    below, above = (np.logaddexp(sp.log_expit(-log_odds[two]) + sp.log_ndtr(side * first[two]), sp.log_expit(log_odds[two]) + sp.log_ndtr(side * second[two])) for side in (1, -1))
    z[two] = np.where(below < above, 1, -1) * sp.ndtri_exp(np.minimum(below, above))
    return z, dict(zip(names, weights))
