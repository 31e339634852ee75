"""Pictures of distributions that were fitted to measurements."""

import numpy as np
import scipy

from jaxrel.distributions.fitting.extremes import thresholds_for
from jaxrel.distributions.fitting.marginal import fitted
from jaxrel.distributions.fitting.result import MarginalFit
from jaxrel.distributions.fitting.return_levels import ExtremesFit
from jaxrel.errors import ReliabilityError
from jaxrel.plot.common import DATA, FAILURE, MODEL, SECOND, Axes, axes, require

_TICKS = np.array([1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5])
_RIVALS = ((SECOND, "--"), (FAILURE, ":"))


def probability(fit: MarginalFit, *, ax: Axes = None) -> Axes:
    """Plot the values on normal probability paper, with the three best families and a 95% band.

    If the best family is right, each value lies in the band with that probability.

    Args:
        fit: What `fit_marginal` returns.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> values = np.random.default_rng(0).normal(30.0, 4.0, size=50)
        >>> ax = rel.plot.probability(rel.fit_marginal(values, rel.Normal))
        >>> print(ax.get_legend_handles_labels()[1])
        ['95% band', 'Normal', '50 values']
    """
    fit, ax = require(fit, MarginalFit, "what fit_marginal returns"), axes(ax)
    x, shares = _positions(fit.data, fit.sides)
    n, ndtri = len(fit.data), scipy.special.ndtri
    reach = 1 - ndtri(0.5 / n)
    u = np.linspace(-reach, reach, 201)
    curve, ranks = np.asarray(fit.distribution.from_normal(u)), n * scipy.special.ndtr(u)
    low, high = (scipy.stats.beta.ppf(q, ranks + 0.5, n - ranks + 0.5) for q in (0.025, 0.975))
    inside = (ranks > 0.4) & (ranks < n - 0.4)
    ends = (np.asarray(fit.distribution.from_normal(ndtri(end))) for end in (low, high))
    ax.fill_betweenx(u, *ends, where=inside, color=MODEL, alpha=0.2, lw=0, label="95% band")
    ax.plot(curve, u, color=MODEL, label=fit.family)
    for rival, (colour, style) in zip(fit.rivals, _RIVALS, strict=False):
        ax.plot(rival.distribution.from_normal(u), u, style, color=colour, label=rival.family)
    censored = f", but for {np.count_nonzero(fit.sides):,} censored" * bool(fit.sides.any())
    ax.plot(x, ndtri(shares), ".", color=DATA, label=f"{n:,} values{censored}")
    ticks = np.unique(np.r_[_TICKS, 1 - _TICKS])
    ax.set_yticks(ndtri(ticks), [f"{100 * tick:.6g}%" for tick in ticks])
    margin = 0.1 * np.ptp(curve)
    limits = min(curve[0], x[0]) - margin, max(curve[-1], x[-1]) + margin
    ax.set(xlim=limits, ylim=(-reach, reach), xlabel="value", ylabel="probability below")
    ax.legend()
    return ax


def _positions(x: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The exact values with the middles of their steps, in the estimate of Turnbull (1976)."""
    order = np.argsort(x)
    x, sides = x[order], sides[order]
    exact = x[sides == 0]
    # What lies before the first exact value and after the last has a place of its own.
    above = np.searchsorted(exact, x[sides > 0], "right") + 1
    below = np.searchsorted(exact, x[sides < 0], "left")
    own = np.r_[0.0, np.ones(len(exact)), 0.0]
    mass = np.ones(len(own)) / len(own)
    for _ in range(200 if sides.any() else 1):
        upper, lower = np.cumsum(mass[::-1])[::-1], np.cumsum(mass)
        later = np.cumsum(np.bincount(above, 1 / upper[above], len(own)))
        earlier = np.cumsum(np.bincount(below, 1 / lower[below], len(own))[::-1])[::-1]
        mass = (own + mass * (later + earlier)) / len(x)
    return exact, (np.cumsum(mass) - mass / 2)[1:-1]


def return_levels(fit: ExtremesFit, *, years: float = 1000.0, ax: Axes = None) -> Axes:
    """Plot the return level against its period, with its 95% band and the observed extremes.

    It shows whether the fit follows the largest values, and how uncertain it is beyond them.

    Args:
        fit: What `fit_extremes` returns.
        years: The longest return period to show.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> maxima = np.random.default_rng(0).gumbel(25.0, 3.0, size=60)  # one for each year
        >>> fit = rel.fit_extremes(maxima, np.arange(1960, 2020), family=rel.Gumbel)
        >>> print(rel.plot.return_levels(fit).get_xlabel())
        return period (years)
    """
    fit, ax = require(fit, ExtremesFit, "what fit_extremes returns"), axes(ax)
    observed, n = np.sort(fit.extremes)[::-1], len(fit.rows)
    own = (n + 1) / np.arange(1, n + 1) / fit.rate
    if fit.marginal.sides.any():
        own = 1 / (1 - _positions(fit.marginal.data, fit.marginal.sides)[1][::-1]) / fit.rate
    level = fit.return_level(periods := np.geomspace(own[-1], max(years, 2 * own[0]), 40))
    low, high = level.interval()
    ax.fill_between(periods, low, high, color=MODEL, alpha=0.2, lw=0, label="95% interval")
    ax.plot(periods, level.value, color=MODEL, label=fit.marginal.family)
    ax.plot(
        own,
        observed,
        ".",
        color=DATA,
        label=f"{n:,} {'maxima' if fit.threshold is None else 'peaks'}",
    )
    span = max(float(level.value[-1]), observed[0]) - observed[-1]
    limits = observed[-1] - 0.1 * span, min(high[-1] + 0.05 * span, observed[-1] + 2.5 * span)
    ax.set(xscale="log", ylim=limits, xlabel="return period (years)", ylabel="return level")
    ax.legend()
    return ax


def threshold(fit: ExtremesFit, *, of: str = "shape", ax: Axes = None) -> Axes:
    """Plot the shape or the mean excess of the peaks against the threshold, with 95% intervals.

    Use it to choose the threshold of `fit_extremes` (Coles, 2001). Above one that is high enough,
    the shape is constant and the mean excess is straight.

    Args:
        fit: What `fit_extremes` returns for peaks over a threshold.
        of: "shape", that of the generalised Pareto distribution, or "mean_excess".
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> daily = np.random.default_rng(0).exponential(size=3650)
        >>> fit = rel.fit_extremes(daily, np.arange(3650), unit="d", threshold=3.5)
        >>> print(rel.plot.threshold(fit, of="mean_excess").get_ylabel())
        mean excess
    """
    fit = require(fit, ExtremesFit, "what fit_extremes returns")
    if fit.threshold is None or of not in ("shape", "mean_excess"):
        raise ValueError('This picture is of a fit to peaks, and of="shape" or "mean_excess".')
    rows, counts = [], np.geomspace(10, 5 * len(fit.rows), 30)
    for level in sorted({*thresholds_for(fit.record, fit.window, counts), fit.threshold}):
        x = fit.record.values[fit.record.peaks(level, fit.window)] - level
        if of == "mean_excess":
            rows.append((level, x.mean(), x.std() / np.sqrt(max(len(x) - 1, 1))))
            continue
        try:
            found = fitted("GeneralizedPareto", x, np.zeros(len(x), np.int8), {})
        except (ValueError, ReliabilityError):
            continue
        rows.append((level, found.parameters["shape"], found.standard_errors["shape"]))
    (levels, values, errors), ax = np.reshape(rows, (-1, 3)).T, axes(ax)
    ax.errorbar(levels, values, 1.96 * errors, fmt=".", color=MODEL, lw=1, label="95% interval")
    ax.axvline(fit.threshold, color=FAILURE, ls="--", label=f"threshold {fit.threshold:.4g}")
    ax.set(xlabel="threshold", ylabel=of.replace("_", " "))
    ax.legend()
    return ax
