"""Pictures of a model's response."""

from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import PRNGKeyArray

from jaxrel._signatures import needs_key
from jaxrel.plot.common import (
    DATA,
    FAILURE,
    MODEL,
    Axes,
    axes,
    checked_label,
    flat,
    literal,
    require,
    varied,
)
from jaxrel.problems.posterior import as_inputs
from jaxrel.surrogates import curves
from jaxrel.surrogates.base import AbstractModel
from jaxrel.surrogates.runs import checked

_GRID, _BINS, _DRAWS, _MOST_SHOWN = 200, 20, 40_000, 5_000
_FITTED = "a model from fit"


def band(
    model: AbstractModel,
    x: Any,
    y: Any,
    *,
    along: str | None = None,
    level: float = 0.9,
    threshold: float | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot a model's median and central band over the runs, to check the fit by eye.

    With several inputs the others vary as they do in the runs, so the band should hold its share of
    the points. That of a Gaussian process or a polynomial chaos expansion leaves out the noise.

    Args:
        model: A fitted model, from `fit`.
        x: The inputs of the runs, as a table.
        y: Their responses.
        along: The input on the horizontal axis. The default is the one that `y` follows most.
        level: The probability inside the band.
        threshold: A response at which to draw a named line.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> problem = rel.catalog.stochastic_rs().problem
        >>> x, y = rel.simulate(problem, 500, key=key)
        >>> model = rel.fit(rel.Ensemble(), x, y, key=key, inputs=problem.inputs)
        >>> ax = rel.plot.band(model, x, y, along="S")
        >>> print(ax.get_legend_handles_labels()[1])
        ['runs', '90% band', 'median']
    """
    inputs = as_inputs(require(model, AbstractModel, _FITTED).inputs)
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    table, response = checked(x, y, inputs.names)
    columns, rng = flat(table, inputs), np.random.default_rng(0)
    along = checked_label(along or max(columns, key=lambda k: _bond(columns[k], response)), inputs)
    column, shares = columns[along], 0.5 + np.array([-level, 0, level]) / 2
    if len(columns) == 1:
        grid = np.linspace(column.min(), column.max(), _GRID)
        lines = model(varied(inputs, {along: grid}, None)).quantile(shares[:, None])
    else:
        rows = np.resize(rng.permutation(len(column)), _DRAWS)
        draws = model({k: v[rows] for k, v in table.items()}).from_normal(rng.normal(size=_DRAWS))
        grid, lines = _binned(column[rows], np.asarray(draws), shares, len(column))
    ax, shown = axes(ax), rng.permutation(len(column))[:_MOST_SHOWN]
    size = np.clip(100 / np.sqrt(len(shown)), 2, 6)
    ax.plot(column[shown], response[shown], ".", color=DATA, ms=size, alpha=0.6, label="runs")
    style = {"color": MODEL, "zorder": 3}
    ax.fill_between(grid, lines[0], lines[2], alpha=0.25, label=f"{100 * level:g}% band", **style)
    ax.plot(grid, lines[1], label="median", **style)
    if threshold is not None:
        ax.axhline(threshold, color=FAILURE, lw=1, label=f"threshold {threshold:.4g}")
    ax.set(xlabel=literal(along), ylabel=literal(str(getattr(y, "name", None) or "response")))
    ax.legend()
    return ax


@needs_key
def exceedance(
    model: AbstractModel,
    thresholds: Any = None,
    *,
    key: PRNGKeyArray,
    y: Any = None,
    below: bool = False,
    threshold: float | None = None,
    ax: Axes = None,
) -> Axes:
    """Plot a model's exceedance curve with its 95% interval, on a logarithmic scale.

    With `y`, it shows whether the model's tail follows the runs.

    Args:
        model: A fitted model, from `fit`.
        thresholds: The responses at which the curve is found. By default they run from the median
            to about the probability 1e-4.
        key: A JAX random key, such as `jax.random.key(0)`.
        y: Responses, whose observed shares are drawn too. They must be a sample of the inputs.
        below: Plot the probability of a response at or below each threshold, as in
            `jaxrel.exceedance`.
        threshold: A response at which to draw a named line, and to mark Pf.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> problem = rel.catalog.linear_rs().problem
        >>> x, y = rel.simulate(problem, 30, key=key)
        >>> model = rel.fit(rel.PCE(), x, y, inputs=problem.inputs)
        >>> print(rel.plot.exceedance(model, key=key, y=y).get_ylabel())
        probability of a response above it
    """
    require(model, AbstractModel, _FITTED)
    if thresholds is None:
        point_key, draw_key = jax.random.split(key)
        draws = model(as_inputs(model.inputs).sample(_DRAWS, key=point_key)).sample(
            (), key=draw_key
        )
        middle, far = np.quantile(np.asarray(draws), [0.5, 1e-4 if below else 1 - 1e-4])
        thresholds = np.linspace(middle, far, 32)
    thresholds, ax = (
        np.sort(np.append(thresholds, [] if threshold is None else threshold)),
        axes(ax),
    )
    curve = curves.exceedance(model, thresholds, key=key, below=below)
    pf = np.where(curve.pf > 0, curve.pf, np.nan)
    ax.fill_between(thresholds, *curve.interval(), color=MODEL, alpha=0.25, label="95% interval")
    ax.plot(thresholds, pf, color=MODEL, label="model")
    if y is not None:
        ordered = np.sort(np.ravel(y))[:: 1 if below else -1]
        shown = np.unique(np.geomspace(1, len(ordered), 400).astype(int)) - 1
        shown = shown[(ordered[shown] >= thresholds[0]) & (ordered[shown] <= thresholds[-1])]
        ax.plot(ordered[shown], (shown + 0.5) / len(ordered), ".", color=DATA, ms=4, label="runs")
    if threshold is not None:
        marked = float(curve.pf[np.searchsorted(thresholds, threshold)])
        ax.axvline(threshold, color=FAILURE, lw=1, label=f"threshold {threshold:.4g}")
        ax.plot(threshold, marked or np.nan, "o", color=FAILURE, label=f"Pf = {marked:.2e}")
    ax.set(yscale="log", xlabel="threshold")
    ax.set_ylabel(f"probability of a response {'below' if below else 'above'} it")
    if np.any(pf > 0):
        ax.set_ylim(np.nanmin(pf) / 10, min(3 * np.nanmax(pf), 1.1))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _bond(column: np.ndarray, response: np.ndarray) -> float:
    """The variance of the response's mean rank between slices of the column."""
    if not np.ptp(column):
        return 0.0
    slices = np.array_split(scipy.stats.rankdata(response)[np.argsort(column)], min(8, len(column)))
    return float(np.var([part.mean() for part in slices]))


def _binned(
    column: np.ndarray, draws: np.ndarray, shares: np.ndarray, runs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles in slices of the column, which hold fewer runs towards its ends."""
    reach = -scipy.special.ndtri(np.clip(10 / runs, 0.005, 0.3))
    edges = scipy.special.ndtr(np.linspace(-reach, reach, np.clip(runs // 50, 2, _BINS)))
    parts = np.split(np.argsort(column, kind="stable"), (edges * len(column)).astype(int))
    lines = [np.quantile(draws[part], shares) for part in parts]
    return np.array([np.median(column[part]) for part in parts]), np.transpose(lines)
