"""Fit the extremes of a time series: block maxima, or peaks over a threshold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel import errors
from jaxrel._checks import finite, positive
from jaxrel._result import recorded
from jaxrel.distributions.fitting.marginal import fitted
from jaxrel.distributions.fitting.records import Record, as_years, years_in_words
from jaxrel.distributions.fitting.result import MarginalFit
from jaxrel.distributions.fitting.return_levels import ExtremesFit

_SEPARATION = "3d"
_LEAST_EXTREMES, _LEAST_YEARS = 5, 3.0
# With a step of a month or more, in years, the values are taken for maxima already.
_LONG_STEP = 0.075
# The number of peaks that is tried first grows with the root of the years, so that the threshold
# rises with the record, and the bias falls with the scatter. Other tries are these shares of it.
_PEAKS, _LEAST_PEAKS, _TRIES = 16, 20, (1.0, 0.8, 0.64, 0.5, 0.4, 1.3, 1.7)
# An Anderson-Darling statistic that about one right fit in ten exceeds (Choulakian and Stephens,
# 2001).
_GOOD = 0.85


@recorded
def fit_extremes(
    values: Any,
    times: Any = None,
    *,
    threshold: float | None = None,
    separation: Any = None,
    block: Any = None,
    family: Any = None,
    unit: Any = None,
    years: float | None = None,
    coverage: float = 0.5,
    first_month: int | None = None,
    perception: float | None = None,
    missing: float | Sequence[float] | None = None,
) -> ExtremesFit:
    """Return levels from a time series, by maximum likelihood (Coles, 2001).

    By default it fits a generalised Pareto distribution to the peaks over a threshold that it
    chooses. Values a month or more apart are taken for block maxima, and get a generalised extreme
    value (GEV) distribution. Gaps do not count as observed time. For minima, change the sign.

    Args:
        values: The series.
        times: Rising dates, in any usual form, or numbers. By default, the index of a Series.
        threshold: The level that peaks must exceed.
        separation: The pause that parts two peaks, "3d" by default. With 0, every value over the
            threshold is a peak.
        block: Instead, fit the maxima of blocks of this length, such as "1y", from the first time.
        family: `Gumbel` for maxima, or `Exponential` for peaks, holds the shape at zero.
        unit: What `times` count if they are numbers, such as "h" or "d". By default, years.
        years: How long the record was observed, if its times do not tell, as in a list of storms.
        coverage: The least share of a block that must have been observed.
        first_month: Fit the maxima of years that begin in this month, such as 10 for October.
        perception: For annual maxima with historic ones among them, a level that no year without a
            value has exceeded (Stedinger and Cohn, 1986). `years` is then the whole period that
            this holds for, by default from the first value to the last.
        missing: The numbers that mark a missing value. By default a likely one is refused, and `[]`
            says that there are none.

    Returns:
        An `ExtremesFit`. Its `return_level(years)` has a `value` and an `interval()`. Its
        `maximum(years)` is a distribution for `Inputs`, which with `predictive=True` allows for the
        error of the fit.

    Example:
        >>> maxima = [7.9, 9.1, 8.3, 10.4, 7.5, 8.8, 9.6, 8.1, 8.5, 11.2]
        >>> fit = rel.fit_extremes(maxima, np.arange(2010, 2020), family=rel.Gumbel)
        >>> print(f"{fit.return_level(50).value:.1f}")
        11.7
    """
    record, dates = Record.of(values, times, unit, missing)
    name, labels = getattr(family, "__name__", family), _calendar_years(first_month, dates, block)
    as_given = block is not None or perception is not None
    block = "1y" if block is None and not (first_month is None and perception is None) else block
    observed = float(record.durations.sum() if years is None else positive("years", years))
    over = threshold is not None or separation is not None or name in _PEAK_FAMILIES
    if over and (block is not None or name in _BLOCK_FAMILIES):
        raise ValueError(
            "threshold and separation are for peaks, and block is for maxima, as are first_month, "
            "perception and the families GEV and Gumbel. Give the settings of one."
        )
    if name not in (None, *_PEAK_FAMILIES, *_BLOCK_FAMILIES):
        raise TypeError(
            f"family must be one of {_BLOCK_FAMILIES + _PEAK_FAMILIES}, got {family!r}."
        )
    apart = record.step > _LONG_STEP and years is None
    apart &= record.is_even or (block is not None and record.step > 0.7)
    if not (over or as_given):
        _require_regular(record, years is not None)
    if perception is not None:
        window, rate, rows = 1.0, 1.0, np.arange(len(record.values))
        marginal = _with_history(name or "GEV", record, _number("perception", perception), years)
        observed = float(len(marginal.data))
    elif not over and (block is not None or name is not None or apart):
        window, rows = _blocks(record, block, coverage, apart, labels)
        marginal, rate = _fit(name or "GEV", record.values[rows], "block maxima"), 1 / window
        observed = len(rows) * window if apart else observed
    else:
        window = as_years("separation", _SEPARATION if separation is None else separation)
        name = name or _PEAK_FAMILIES[0]
        if threshold is None:
            threshold = _chosen_threshold(record, window, name, observed)
        rows = record.peaks(threshold := _number("threshold", threshold), window)
        marginal = _fit(name, record.values[rows] - threshold, f"peaks over {threshold:g}")
        rate = len(rows) / observed
    short = observed < _LEAST_YEARS * 0.99 or record.lacks_a_season
    status = "short_record" if short else marginal.status
    fit = ExtremesFit(marginal, threshold, window, observed, rate, record, rows, status)
    fit._announce()
    return fit


_BLOCK_FAMILIES, _PEAK_FAMILIES = ("GEV", "Gumbel"), ("GeneralizedPareto", "Exponential")


def _number(name: str, value: Any) -> float:
    if finite(name, value).ndim:
        raise ValueError(f"{name} must be one number, got {value!r}.")
    return float(value)


def _calendar_years(first_month: int | None, dates: np.ndarray, block: Any) -> np.ndarray | None:
    """For each date the number of its year, counting from zero."""
    if first_month is None:
        return None
    if first_month not in range(1, 13):
        raise ValueError(f"first_month must be a whole number from 1 to 12, not {first_month!r}.")
    if dates.dtype.kind != "M" or (block is not None and as_years("block", block) != 1):
        raise ValueError("first_month needs times that are dates, and blocks of one year.")
    years = (dates.astype("M8[M]").astype(int) - (int(first_month) - 1)) // 12
    return years - years[0]


def _require_regular(record: Record, may_be_peaks: bool) -> None:
    """Values that are about a year or more apart count as maxima only if their dates agree."""
    if record.step > 0.7 and not (record.is_even or may_be_peaks):
        raise ValueError(
            f"The dates of these {len(record.values)} values span {record.times[-1]:.0f} years, "
            "and do not give one value to each year. If they are all the peaks over a level, give "
            "that as threshold, and years, the time that was observed. If they are annual maxima "
            "with many years missing, give block as 1y."
        )
    if record.is_annual and len(early := record.historic):
        raise ValueError(
            f"The first {len(early)} of these values stand alone, and are unusually large. "
            "Historic floods that pass for annual maxima raise every return level. Give the level "
            "of perception, which no year without a value exceeded and which is at most "
            f"{record.values[early].min():g}, and the years that it holds for. If they are "
            "ordinary annual maxima, give block as 1y."
        )


def _with_history(name: str, record: Record, perception: float, years: float | None) -> MarginalFit:
    """Each year that has no value is censored at the level of perception."""
    span, n = round(record.times[-1]) + 1, len(record.values)
    if record.step < 0.7:
        raise ValueError("perception is for annual maxima, and these values are closer together.")
    if years is not None and years < max(span - 1, n):
        raise ValueError(
            f"years must cover the {span} from the first value to the last: {years!r}."
        )
    if perception > (most := record.values[record.historic].min(initial=record.values.max())):
        raise ValueError(
            f"perception is {perception:g}, but a historic value is known only if it exceeded that "
            f"level. So it is at most {most:g}."
        )
    quiet = max(round(span if years is None else years) - n, 0)
    return _fit(name, record.values, "annual maxima", np.full(quiet, perception))


def _blocks(
    record: Record, block: Any, coverage: float, apart: bool, labels: np.ndarray | None
) -> tuple[float, np.ndarray]:
    if not 0 <= _number("coverage", coverage) <= 1:
        raise ValueError(f"coverage is a share, from 0 to 1, not {coverage!r}.")
    # The dates of annual maxima lie anywhere in their years, and some years may be missing.
    steps = np.diff(record.times)
    own = round(record.step) if np.ptp(steps) < 0.1 * record.step else 1
    own = own if record.step > 0.7 else max(round(12 * np.quantile(steps, 0.25)), 1) / 12
    length = (own if apart else 1.0) if block is None else as_years("block", block)
    if apart and abs(length / own - 1) < 0.05:
        return float(own), np.arange(len(record.values))
    if length < record.step:
        raise ValueError(f"block must be longer than the step, {years_in_words(record.step)}.")
    return length, record.maxima(length, coverage, labels)


def _fit(name: str, x: np.ndarray, what: str, below: np.ndarray | None = None) -> MarginalFit:
    """Further values are known only to lie `below` these levels."""
    if len(x) < _LEAST_EXTREMES or not np.ptp(x):
        raise ValueError(
            f"The record has {len(x)} {what}, with {len(set(x))} distinct values, and a fit needs "
            f"at least {_LEAST_EXTREMES}. Use a longer record, or peaks over a lower threshold."
        )
    try:
        data = x if below is None else np.append(x, below)
        return fitted(name, data, -(np.arange(len(data)) >= len(x)).astype(np.int8), {})
    except errors.ReliabilityError:
        simpler = "Gumbel" if name == "GEV" else "Exponential"
        raise errors.ReliabilityError(
            f"The fit of {name} to {len(x)} {what} did not converge: they are too few, or cut off "
            f"too sharply, to show the shape. Try peaks over a lower level, or family={simpler}."
        ) from None


def thresholds_for(record: Record, separation: float, counts: Any) -> list[float]:
    """The highest thresholds that give so many peaks, or the one that gives the most."""
    levels = np.unique(record.values)[::-1]
    middles = (levels[1:] + levels[:-1]) / 2
    tried = middles[
        np.unique(np.geomspace(1, max(len(middles), 1), 300).astype(int))[: len(middles)] - 1
    ]
    found = []
    for level in tried:
        found.append(len(record.peaks(level, separation)))
        if found[-1] >= max(counts) or found[-1] < 0.7 * max(found) - 2:
            break
    if not found:
        raise ValueError(f"Every value is {levels[0]:g}, so there are no extremes.")
    most = np.maximum.accumulate(found)

    def place(count: float) -> int:
        """Rounded values offer few thresholds, and the next higher one may come much nearer."""
        k = int(np.searchsorted(most, min(count, most[-1])))
        nearer = k > 0 and most[k - 1] >= _LEAST_PEAKS and most[k - 1] * most[k] > 1.2 * count**2
        return k - int(nearer)

    return [float(tried[place(count)]) for count in counts]


def _chosen_threshold(record: Record, separation: float, name: str, years: float) -> float:
    """The first of the tries whose peaks follow the distribution, or else the best of them."""
    counts = np.maximum(
        max(_PEAKS * np.sqrt(years), 2 * _LEAST_PEAKS) * np.array(_TRIES), _LEAST_PEAKS
    )
    statistics = dict.fromkeys(thresholds_for(record, separation, counts), np.inf)
    for threshold in statistics:
        excesses = record.values[record.peaks(threshold, separation)] - threshold
        try:
            statistics[threshold] = _fit(name, excesses, "peaks").anderson_darling
        except (ValueError, errors.ReliabilityError):
            continue
        if statistics[threshold] < _GOOD:
            return threshold
    return min(statistics, key=statistics.__getitem__)
