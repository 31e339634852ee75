"""Pictures of results."""

import jax
import numpy as np

from jaxrel.analysis.importance.result import SobolIndices
from jaxrel.analysis.passage.result import FirstPassage
from jaxrel.analysis.sensitivity import Sensitivity
from jaxrel.estimators.conditional import ConditionalPf
from jaxrel.estimators.updating.posterior import Posterior
from jaxrel.learning.result import Learned
from jaxrel.plot.common import (
    DATA,
    FAILURE,
    MODEL,
    SECOND,
    Axes,
    axes,
    checked_label,
    flat,
    literal,
    require,
)

# Below the largest conditional Pf, so many decades are shown.
_DECADES = 16


def convergence(result: Learned, *, ax: Axes = None) -> Axes:
    """Plot Pf after each fit of `learn`, to see whether it has settled.

    The 95% band is split between the surrogate and sampling, as the variance is.

    Args:
        result: What `learn` returns.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = rel.learn(rel.catalog.linear_rs().problem, key=key)
        >>> print(rel.plot.convergence(result).get_xlabel())
        calls of g
    """
    history, ax = require(result, Learned, "what learn returns").history, axes(ax)
    known = (history.pf > 0) & np.isfinite(history.cov)
    calls, pf, cov = history.n_calls[known], history.pf[known], history.cov[known]
    reach = 1.96 * np.sqrt(np.log1p(cov**2))
    inner = reach * (history.sampling_cov[known] / np.maximum(cov, 1e-300)) ** 2
    for width, colour, alpha, part in (
        (reach, MODEL, 0.25, "the surrogate"),
        (inner, SECOND, 0.7, "sampling"),
    ):
        ends = pf * np.exp(-width), pf * np.exp(width)
        ax.fill_between(
            calls, *ends, color=colour, alpha=alpha, lw=0, label=f"variance from {part}"
        )
    ax.plot(
        calls,
        pf,
        ".-",
        color=MODEL,
        lw=1,
        label="Pf" + "".join(f", at last {p:.2e}" for p in pf[-1:]),
    )
    ax.set(xlabel="calls of g", ylabel="Pf and its 95% interval", yscale="log")
    if len(pf):
        # The first fits can be off by decades, which would flatten the rest.
        span = np.exp(max(3 * reach[-1], np.median(reach), 1.5))
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, pf[-1] / span), min(high, pf[-1] * span))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def first_passage(result: FirstPassage, *, period: float | None = None, ax: Axes = None) -> Axes:
    """Plot Pf by each time step with its 95% band, and the rate of failure in each period.

    Steps that are not `ok` are dotted, and a gap in the rate is a period in which no sample failed.

    Args:
        result: What `jaxrel.first_passage` returns.
        period: The length of a period. The default is 1, if the times span that much.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> inputs, years = rel.catalog.linear_rs().problem.inputs, np.arange(3.0)
        >>> g = lambda x: x["R"] - 0.5 * years - x["S"]
        >>> result = rel.first_passage(g, inputs, key=key, times=years)
        >>> print(rel.plot.first_passage(result).get_xlabel())
        time
    """
    times, ax = require(result, FirstPassage, "what first_passage returns").times, axes(ax)
    if np.ndim(result.pf) > 1:
        raise ValueError(f"This picture is of one result, not of shape {np.shape(result.pf)}.")
    pf, ok = np.where(result.pf > 0, result.pf, np.nan), np.asarray(result.ok)
    low, high = (np.where(ok, end, np.nan) for end in result.interval())
    ax.fill_between(times, low, high, color=MODEL, alpha=0.25, lw=0)
    ax.plot(times, np.where(ok, pf, np.nan), color=MODEL, label=f"Pf, at last {result.pf[-1]:.2e}")
    if (pf[~ok] > 0).any():
        ax.plot(times, pf, ":", color=MODEL, lw=1, label="not ok")
    if period is not None or np.ptp(times) >= 1:
        ends, rate, cov = map(np.asarray, result.rate(length := 1.0 if period is None else period))
        known = np.isfinite(cov)
        rate, factor = rate[known], np.exp(1.96 * np.sqrt(np.log1p(cov[known] ** 2)))
        errors, label = (
            (rate - rate / factor, rate * factor - rate),
            f"rate per period of {length:g}",
        )
        ax.errorbar(
            ends[known] - length / 2, rate, errors, fmt=".", color=FAILURE, lw=0.6, label=label
        )
    ax.set(xlabel="time", ylabel="probability and its 95% interval", yscale="log")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def conditional_pf(view: ConditionalPf, *, ax: Axes = None) -> Axes:
    """Plot the distribution function of a conditional Pf, with its mean and its median.

    Args:
        view: What `jaxrel.conditional_pf` returns.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> problem = rel.catalog.stochastic_rs().problem
        >>> view = rel.conditional_pf(problem, given="latent", key=key, n=128)
        >>> print(rel.plot.conditional_pf(view).get_xlabel())
        Pf given the latent
    """
    samples = np.sort(require(view, ConditionalPf, "what conditional_pf returns").samples)
    ax, shares = axes(ax), np.arange(1, len(samples) + 1) / len(samples)
    least = max(samples[-1], float(view.mean)) * 10.0**-_DECADES or 1e-300
    ax.step(samples[samples > least], shares[samples > least], where="post", color=MODEL)
    for name, value, colour in (("mean", view.mean, FAILURE), ("median", view.quantile(0.5), DATA)):
        position = value if value > least else np.nan
        ax.axvline(position, color=colour, linestyle="--", lw=1, label=f"{name} {value:.2e}")
    ax.set(xscale="log", xlabel=f"Pf given the {view.given}", ylim=(0, 1.02))
    ax.set_ylabel("probability of a smaller Pf")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def sensitivity(result: Sensitivity, *, most: int = 20, ax: Axes = None) -> Axes:
    """Plot the largest elasticities of Pf as bars, each with two standard errors.

    An elasticity is the change in Pf, in percent, for one percent more of a parameter.

    Args:
        result: What `jaxrel.sensitivity` returns.
        most: The most parameters to show.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> result = rel.sensitivity(rel.catalog.linear_rs().problem, rel.FORM())
        >>> print(len(rel.plot.sensitivity(result).patches))  # the mean and std of R and of S
        4
    """
    rows = require(result, Sensitivity, "what sensitivity returns")._rows()[:most][::-1]
    labels, values, _, errors, elasticities = map(np.array, zip(*rows, strict=True))
    ax, errors = axes(ax), 2 * errors * np.abs(values) / float(result.pf)
    colours = np.where(elasticities > 0, FAILURE, MODEL).tolist()
    ax.barh(range(len(rows)), elasticities, xerr=errors, color=colours, ecolor=DATA, capsize=2)
    ax.set_yticks(range(len(rows)), [literal(label) for label in labels])
    ax.axvline(0.0, color=DATA, lw=0.8)
    ax.set_xlabel("change in Pf, in %, for 1% more of the parameter")
    return ax


def sobol_indices(result: SobolIndices, *, most: int = 20, ax: Axes = None) -> Axes:
    """Plot the first-order and total Sobol' indices as bars, each with two standard errors.

    Args:
        result: What `jaxrel.sobol_indices` returns.
        most: The most inputs to show. The most important come first.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> indices = rel.sobol_indices(rel.catalog.linear_rs().problem, key=key)
        >>> print(len(rel.plot.sobol_indices(indices).patches))  # two bars for R, and two for S
        4
    """
    rows = require(result, SobolIndices, "what sobol_indices returns")._rows()[:most][::-1]
    (labels, *columns), ax = map(np.array, zip(*rows, strict=True)), axes(ax)
    for shift, label, colour, (values, errors) in (
        (0.2, "first order", MODEL, columns[:2]),
        (-0.2, "total", FAILURE, columns[2:]),
    ):
        if (known := np.flatnonzero(~np.isnan(values))).size:
            style = {"color": colour, "ecolor": DATA, "capsize": 2, "label": label}
            ax.barh(known + shift, values[known], 0.4, xerr=2 * errors[known], **style)
    ax.set_yticks(range(len(rows)), [literal(label) for label in labels])
    of = "the margin" if result.estimate is None else "failure"
    ax.set(xlabel=f"share of the variance of {of}", xlim=(0, 1.02))
    ax.legend()
    return ax


def posterior(result: Posterior, name: str | None = None, *, ax: Axes = None) -> Axes:
    """Plot the density of one input before and after `update`, as two histograms.

    Args:
        result: What `update` returns.
        name: The input to show. The default is the one that changed most.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The matplotlib axes.

    Example:
        >>> inputs = rel.catalog.linear_rs().problem.inputs
        >>> tested = rel.update(inputs, key=key, survived=lambda x: x["R"] - 4.5)
        >>> print(rel.plot.posterior(tested).get_xlabel())
        R
    """
    prior, ax = require(result, Posterior, "what update returns").prior, axes(ax)
    before, after = (flat(p.sample(2**15, key=jax.random.key(0)), prior) for p in (prior, result))

    def change(label: str) -> float:
        shift = np.sort(before[label]) - np.sort(after[label])
        return float(np.mean(np.abs(shift)) / (before[label].std() or np.inf))

    name = max(before, key=change) if name is None else checked_label(name, prior)
    for values, label, colour in ((before[name], "prior", DATA), (after[name], "posterior", MODEL)):
        ends = np.quantile(values, [0.001, 0.999])
        ax.hist(values, 40, range=ends, density=True, color=colour, alpha=0.55, label=label)
    ax.set(xlabel=literal(name), ylabel="density")
    ax.legend()
    return ax
