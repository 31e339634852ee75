"""A time series with gaps: how long it was observed, its peaks, and the maxima of its blocks."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrel.distributions.fitting.marginal import checked_values
from jaxrel.distributions.marks import likely_marks
from jaxrel.distributions.table import require_aligned
from jaxrel.distributions.times import YEAR, as_times, in_words, seconds_in

# A longer span of bare numbers is surely not in years. A shorter gap hides no storm.
_MOST_YEARS, _BRIEF = 200, 12 * 3600 / YEAR
# A later time is rather a spreadsheet's number of a day.
_LAST_YEAR = 15_000
_SEASONS, _NEIGHBOURS = 4, 21
# One early value that is the largest of 40 is as unlikely as this.
_BY_CHANCE = 0.026


class Record(NamedTuple):
    """Values, and their times in years from the first."""

    values: Float[np.ndarray, " n"]
    times: Float[np.ndarray, " n"]

    @staticmethod
    def of(values: Any, times: Any, unit: Any, missing: Any) -> tuple["Record", np.ndarray]:
        """With its times as dates, or as the numbers that were given."""
        if times is None:
            times = getattr(values, "index", None)
            times = getattr(times, "to_timestamp", lambda: times)()
            if not hasattr(times, "dtype") or (times.dtype.kind in "iu" and times.min() < 1000):
                raise TypeError("times is needed, unless values is a pandas Series with dates.")
        require_aligned(values, times, ("values", "times"))
        x, given = checked_values("values", values), np.asarray(times)
        if given.shape != x.shape:
            raise ValueError(
                f"times must hold one for each of the {len(x):,} values, got {given.shape}."
            )
        if len(x) < 3:
            raise ValueError(f"A record needs more than {len(x)} values.")
        years = _in_years(dates := as_times(given, packed=unit is None), unit)
        if np.isnan(years).any():
            raise ValueError(
                f"times has no value in row {np.isnan(years).argmax()} (counting from 0)."
            )
        if (faults := np.diff(years) <= 0).any():
            row = int(faults.argmax()) + 1
            repeated = years[row] == years[row - 1]
            fault, remedy = ("repeated", "Keep one") if repeated else ("not sorted", "Sort them")
            raise ValueError(
                f"times are {fault}: row {row} (counting from 0) has {given[row]}, after "
                f"{given[row - 1]}. {remedy}, and give local times with their time zone."
            )
        kept = np.flatnonzero(_are_data(x, missing))
        if len(kept) < 3:
            raise ValueError(f"A record needs more than {len(kept)} values that are not missing.")
        return Record(x[kept], years[kept] - years[kept[0]]), dates[kept]

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.times)))

    @property
    def is_annual(self) -> bool:
        """Whether the times are whole years; or most years have one value, and none has two."""
        whole = bool(np.all(np.abs(self.times - self.times.round()) < 0.01))
        if whole or not 0.7 < self.step < 1.5:
            return whole and self.step > 0.7
        # The year may begin on any day.
        years = np.floor(self.times + np.arange(0.5, 365)[:, None] / 365)
        # A long record may have a flood or two that its agency counts to the year before.
        return bool((np.diff(years) == 0).sum(axis=1).min() <= len(self.times) // 40)

    @property
    def is_even(self) -> bool:
        """Whether most steps are like the last, or there is one value in each year."""
        steps = np.diff(self.times)
        return bool(self.is_annual or np.mean(abs(np.diff(steps)) < 0.15 * steps[1:]) > 0.4)

    @property
    def historic(self) -> Int[np.ndarray, " k"]:
        """The values that stand alone before an annual record, if they are unusually large."""
        rows = np.arange(len(self.times))
        # The record proper begins with its first five years in a row.
        starts = np.flatnonzero(self.times[4:] - self.times[:-4] < 5)
        early, later = np.split(rows, [starts[0] if len(starts) else 0])
        if not 0 < 2.5 * len(early) < self.times[later[0]]:
            return early[:0]
        test = scipy.stats.mannwhitneyu(self.values[early], self.values[later], True, "greater")
        return early if test.pvalue < _BY_CHANCE else early[:0]

    @property
    def durations(self) -> Float[np.ndarray, " n"]:
        """The time that each value stands for. A list of events is uneven, and has no gaps."""
        steps, step = np.diff(self.times), self.step
        if not self.is_even and step > _BRIEF:
            return np.append(steps, steps.mean())
        # The rate of sampling may change within a record.
        usual = scipy.ndimage.median_filter(steps, _NEIGHBOURS, mode="mirror")
        return np.append(np.where(steps > np.maximum(1.5 * usual, _BRIEF), usual, steps), usual[-1])

    @property
    def lacks_a_season(self) -> bool:
        """Whether some quarter of the year was observed less than half as long as the average."""
        if self.step > 1 / 12 or self.durations.max() > 1 / _SEASONS:
            return False
        months = np.bincount((self.times % 1 * 12).astype(int), self.durations, 12)
        quarters = months + np.roll(months, 1) + np.roll(months, 2)
        return bool(quarters.min() < 0.5 * quarters.mean())

    def peaks(self, threshold: float, separation: float) -> Int[np.ndarray, " k"]:
        """The largest of each run of values above the threshold, which a longer pause ends."""
        rows = np.flatnonzero(self.values > threshold)
        pauses = np.diff(self.times[rows], prepend=-np.inf) > separation * (1 + 1e-9)
        return self._largest(rows, np.cumsum(pauses))

    def maxima(
        self, block: float, coverage: float, labels: Int[np.ndarray, " n"] | None
    ) -> Int[np.ndarray, " k"]:
        """The largest of each block that was observed for this share of its length.

        Unless `labels` number them, the blocks count from the first time.
        """
        labels = ((self.times + self.step / 2) / block).astype(int) if labels is None else labels
        rows = np.flatnonzero(np.bincount(labels, self.durations)[labels] >= coverage * block)
        return self._largest(rows, labels[rows])

    def _largest(self, rows: np.ndarray, labels: np.ndarray) -> Int[np.ndarray, " k"]:
        order = np.lexsort((-self.values[rows], labels))
        return rows[order[np.diff(labels[order], prepend=-1) > 0]]


def _in_years(times: np.ndarray, unit: Any) -> np.ndarray:
    if times.dtype.kind in "mM":
        if unit is not None:
            raise ValueError("unit is for times that are numbers, and these are dates.")
        dates = times.astype("datetime64[us]") if times.dtype.kind == "M" else times
        start = dates[~np.isnat(dates)][:1]
        return (dates - (start if len(start) else dates)) / np.timedelta64(1, "s") / YEAR
    times = np.where(np.isfinite(times), times, np.nan)
    if unit is not None:
        return times * (seconds_in("unit", unit) / YEAR)
    if np.ptp(times) > _MOST_YEARS or times[0] > _LAST_YEAR:
        raise ValueError(
            f"times that are numbers count as years, but these run from {times[0]:,.0f} to "
            f'{times[-1]:,.0f}. Say what they count, as in unit="h", "d" or "y", or give dates.'
        )
    return times


def _are_data(x: Float[np.ndarray, " n"], missing: Any) -> Bool[np.ndarray, " n"]:
    marks = np.asarray([] if missing is None else missing)
    if marks.dtype.kind not in "iuf":
        raise TypeError(f"missing must be a number or a list of numbers, not {missing!r}.")
    kept = ~np.isin(x, marks)
    for mark in likely_marks(x[kept]) if missing is None or marks.size else ():
        raise ValueError(
            f"values has {mark:.12g} in {np.sum(x == mark):,} rows, first {np.argmax(x == mark)}, "
            "which looks like the mark of a missing value. Name it with missing=, since gaps are "
            "allowed for. If it is data, give missing=[]."
        )
    return kept


def as_years(name: str, duration: Any) -> float:
    return seconds_in(name, duration) / YEAR


def years_in_words(years: float) -> str:
    return in_words(years * YEAR)
