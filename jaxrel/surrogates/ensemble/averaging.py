"""Fit every family to the residuals, weigh them by their evidence, and draw from them all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrel._compile import filter_jit
from jaxrel._minimise import minimise
from jaxrel.estimators.sampling import kernel
from jaxrel.surrogates.ensemble.counts import EDGES, INNER, SIDE, Counts
from jaxrel.surrogates.ensemble.distribution import GRID
from jaxrel.surrogates.ensemble.families import SCORES, Members, members
from jaxrel.surrogates.ensemble.features import dot

# The share of a changing shape's change that each stratum has.
_CHANGE = np.array([-1.0, -0.55, 0.0, 0.55, 1.0])
# The least slope of a quantile function. The error of the location blurs any sharper end.
_LEAST_SLOPE = 0.04
_ROUNDS, _MOVES = 3, 30


def averaged(
    counts: Counts, draws: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "draws strata nodes"], Float[np.ndarray, " members"]]:
    """Posterior draws of the normal scores at the nodes of the grid, and each member's weight."""
    every, _, log_prior = members()
    every, counts = _cast((every, counts))
    modes, roots, evidence = map(np.asarray, _fit(every, counts))
    weights = scipy.special.softmax(log_prior + np.nan_to_num(evidence.astype(float), nan=-np.inf))
    rows = np.searchsorted(np.cumsum(weights), (np.arange(draws) + 0.5) / draws)
    noise = rng.standard_normal((draws, _MOVES, modes.shape[1])), rng.random((draws, _MOVES))
    found = _draw(
        Members(*(a[rows] for a in every)), modes[rows], roots[rows], counts, _cast(noise)
    )
    return _mixed(*(np.array(a, float) for a in found)), weights


def _cast(tree: Any) -> Any:
    return jax.tree.map(lambda a: np.asarray(a, jnp.result_type(float)), tree)


def _mixed(first: np.ndarray, second: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """The normal scores of a mixture, from those of its two regimes."""
    special, two = scipy.special, log_odds[:, 0, 0] > -30
    below, above = (
        np.logaddexp(
            special.log_expit(-log_odds[two]) + special.log_ndtr(side * first[two]),
            special.log_expit(log_odds[two]) + special.log_ndtr(side * second[two]),
        )
        for side in (1, -1)
    )
    first[two] = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))
    return first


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
    share, side = jax.nn.sigmoid(log_odds), jnp.asarray(SIDE * 0.5**0.5, w.dtype)
    tails = (1 - share) * jax.lax.erfc(side * first) + share * jax.lax.erfc(side * second)
    tails = 0.5 * tails + jnp.finfo(w.dtype).tiny ** 0.4
    inner = tails[:, INNER].at[:, EDGES].set(1.0).at[:, EDGES - 1].set(1 - tails[:, EDGES])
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
                lambda v: (_loss(member, w + dot(root, v), counts), None),
                0 * w,
                max_steps=steps,
                tolerance=1e-2,
            )[:3]
            return w + dot(root, step), (root, jnp.log(jnp.diag(root)).sum() - loss)

        steps = jnp.array([15] * _ROUNDS + [1])
        w, (roots, evidence) = jax.lax.scan(
            once, jnp.zeros(member.means.size, counts.edges.dtype), steps
        )
        return w, roots[-1], evidence[-1]

    return jax.lax.map(one, every)


@filter_jit
def _draw(
    drawn: Members, modes: Any, roots: Any, counts: Counts, noise: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Crank-Nicolson steps (Cotter et al., 2013) around each mode's normal approximation."""

    def one(member: Members, mode: Array, root: Array, noise: tuple[Array, Array]) -> Any:
        def move(state: tuple[Array, Array], turn: tuple[Array, ...]) -> tuple[Any, None]:
            (v, loss), (normal, uniform, size) = state, turn
            trial = kernel.stepped(v, size, normal)
            found = _loss(member, mode + dot(root, trial), counts) - 0.5 * jnp.sum(trial**2)
            taken = jnp.log(uniform) < loss - found
            return (jnp.where(taken, trial, v), jnp.where(taken, found, loss)), None

        # The first step has no size, and finds the loss at the mode.
        sizes = jnp.asarray(np.r_[0, np.resize([1.0, 0.6, 0.3], _MOVES - 1)], mode.dtype)
        start = (0 * mode, jnp.asarray(jnp.inf, mode.dtype))
        (v, _), _ = jax.lax.scan(move, start, (*noise, sizes))
        return _scores(member, mode + dot(root, v), jnp.asarray(GRID, mode.dtype))

    return jax.lax.map(lambda each: one(*each), (drawn, modes, roots, noise))
