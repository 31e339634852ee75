"""From runs to an ensemble: the location and the scale, and then the shape of what is left."""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float, PRNGKeyArray
from threadpoolctl import threadpool_limits

from jaxrel._checks import as_float
from jaxrel.problems.arguments import as_generator
from jaxrel.surrogates.dependence import Blocks
from jaxrel.surrogates.ensemble.averaging import averaged
from jaxrel.surrogates.ensemble.counts import MIDDLES, counted, shape_index
from jaxrel.surrogates.ensemble.distribution import GRID
from jaxrel.surrogates.ensemble.location_scale import LEAST_SCALE, LocationScale, location_scale
from jaxrel.surrogates.ensemble.posterior import EnsemblePosterior, Shape
from jaxrel.surrogates.ensemble.transforms import Transform, candidates
from jaxrel.surrogates.runs import Runs

DRAWS = 256
# The draws do not know that the basis was chosen on the same runs, and seldom level off where too
# few runs show it. So intervals are wider by these shares, down and up; and with fewer runs than
# enough, by up to so many times more. The figures were set on generated simulators.
_WIDER, _ENOUGH_RUNS, _MOST_WIDER = np.array([0.4, 0.2]), 2500, 2.25
# The location and the scale are fitted to so many rows at most. The shape is fitted to all.
_MOST_ROWS = 30_000
# With fewer runs than this for each input, leverage understates how closely a fit follows its own.
_FEW_RUNS, _FOLDS = 40, 5
# A warp also bends the location beyond the runs, so it must gain this much log evidence; and more
# with the root of their number, as it also gains where three normals fit a skewed scatter poorly.
_WARP_PRICE, _PRICE_OF_ROOT = 4.0, 0.13
# Of the response's standard deviation. The ridge leaves less than this of an exact quadratic.
_EXACT = 1e-3


class Fitted(NamedTuple):
    """With each member's weight, and each run's probability as if it had been left out."""

    posterior: EnsemblePosterior
    weights: Float[np.ndarray, " members"]
    pit: Float[np.ndarray, " n"]
    blocks: Blocks
    exact: bool


class _Residuals(NamedTuple):
    """Of every run, with the location, the log scale and the inputs there."""

    transform: Transform
    fit: LocationScale
    values: Float[np.ndarray, " n"]
    options: Float[np.ndarray, "2+dim n"]


def fit_ensemble(runs: Runs, key: PRNGKeyArray, warp: bool = True, draws: int = DRAWS) -> Fitted:
    """For runs that `require_scatter` has passed."""
    rng = as_generator(key)
    # The many products of small matrices take twice as long with several threads.
    with threadpool_limits(1, "blas"):
        found, blocks = _settled(runs, warp)
        rest = np.mean(np.abs(found.values) * np.exp(found.options[1]))
        exact = np.std(found.transform.residuals) < LEAST_SCALE and rest < _EXACT
        if len(runs.y) < _FEW_RUNS * (runs.x.shape[1] + 1) and not exact:
            found = found._replace(values=_cross_validated(runs, found, blocks, rng))
    low, centre, high = np.quantile(found.values, scipy.special.ndtr([-1, 0, 1]))
    # Where most runs are tied, the quantiles say nothing of the rest.
    spread = max((high - low) / 2, 0.05 * np.mean(np.abs(found.values - centre)), 1e-3)
    e = (found.values - centre) / spread

    index = np.eye(len(found.options))[shape_index(e, found.options, blocks.effect)]
    along = index @ found.options
    middles = np.quantile(along, MIDDLES) + 1e-4 * np.arange(len(MIDDLES))
    stratum = np.interp(along, middles, np.arange(len(MIDDLES)))
    counts = counted(e, np.rint(stratum).astype(int), blocks)
    tables, weights = averaged(counts, draws, rng)
    # The mean of the middle half. A plain mean of Pf would follow the heaviest tail drawn.
    table = scipy.stats.trim_mean(tables, 0.25, axis=0)
    shares = np.maximum(1 - np.abs(stratum - np.arange(len(table))[:, None]), 0)
    scores = sum(share * np.interp(e, GRID, row) for share, row in zip(shares, table, strict=True))

    posterior = EnsemblePosterior(
        found.transform.scaling,
        found.transform.warp,
        found.fit.location.result(draws, rng),
        found.fit.scale.result(draws, rng),
        found.fit.limits,
        centre,
        spread,
        # Draws need few digits, and without the rest a saved file is half the size.
        Shape(index, middles, table, tables.astype(np.float32)),
        _WIDER * np.clip(np.sqrt(_ENOUGH_RUNS * blocks.effect / len(e)), 1, _MOST_WIDER),
    )
    posterior = jax.tree.map(as_float, posterior)
    return Fitted(posterior, weights, scipy.special.ndtr(scores), blocks, bool(exact))


def _settled(runs: Runs, warp: bool) -> tuple[_Residuals, Blocks]:
    """Fit again while the residuals show another dependence than the fit assumed."""
    n, arrangement = len(runs.y), runs.arrangement
    # At random, since evenly spaced rows of a low-discrepancy design are no fair sample.
    rows = np.random.default_rng(0).permutation(n)[:_MOST_ROWS]
    transforms, effect = candidates(runs.x, runs.y, rows, warp), 1.0
    if arrangement.declared and len(rows) == n:
        # A flexible first fit could take the effect of each group for that of its inputs.
        residuals = transforms[-1].residuals[np.argsort(rows)]
        effect = arrangement.blocks(residuals).effect_along(residuals, runs.x.T)
    tries = 0
    while True:
        thinned = 1 + (effect - 1) * len(rows) / n
        fits = [_fitted(runs, rows, transform, thinned) for transform in transforms]
        found = _residuals(runs, rows, *max(fits, key=lambda fit: fit[0])[1:])
        blocks, assumed = arrangement.blocks(found.values), effect
        effect = blocks.effect_along(found.values, runs.x.T)
        if abs(np.log(effect / assumed)) < 0.3 or (tries := tries + 1) == 3:
            return found, blocks


def _fitted(
    runs: Runs, rows: np.ndarray, transform: Transform, effect: float
) -> tuple[float, Transform, LocationScale]:
    y, log_slope = transform.warp.forward(runs.y[rows], np)
    fit = location_scale(transform.scaling(runs.x[rows], np), y, effect, bool(transform.warp.bend))
    price = (_WARP_PRICE + _PRICE_OF_ROOT * np.sqrt(len(rows) / effect)) * bool(transform.warp.bend)
    return fit.evidence + log_slope.sum() / effect - price, transform, fit


def _residuals(
    runs: Runs, rows: np.ndarray, transform: Transform, fit: LocationScale
) -> _Residuals:
    t = transform.scaling(runs.x, np)
    location, log_scale = fit.at(t)
    e = (transform.warp.forward(runs.y, np)[0] - location) * np.exp(-log_scale)
    # A fit is drawn towards its own runs. This gives their residuals the true variance.
    middle = np.median(e)
    e[rows] = middle + (e[rows] - middle) / np.sqrt(1 - fit.leverage)
    return _Residuals(transform, fit, e, np.vstack([location, log_scale, t]))


def _cross_validated(
    runs: Runs, found: _Residuals, blocks: Blocks, rng: np.random.Generator
) -> Float[np.ndarray, " n"]:
    """The residuals about the medians of fits that have not seen them."""
    y, t = found.transform.warp.forward(runs.y, np)[0], found.options[2:]
    fold, gaps = blocks.folds(len(y), _FOLDS, rng), np.empty(len(y))
    effect, warped = blocks.effect_along(found.values, t), bool(found.transform.warp.bend)
    for k in np.unique(fold):
        rows = rng.permutation(np.flatnonzero(fold != k))
        location, log_scale = location_scale(t[:, rows], y[rows], effect, warped).at(t)
        e = (y - location) * np.exp(-log_scale)
        gaps[fold == k] = ((e - np.median(e[rows])) * np.exp(log_scale))[fold == k]
    return np.median(found.values) + gaps * np.exp(-found.options[1])
