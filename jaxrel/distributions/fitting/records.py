"""A time series with gaps: how long it was observed, its peaks, and the maxima of its blocks."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrel.distributions.fitting.marginal import checked_values
from jaxrel.distributions.table import require_aligned
from jaxrel.distributions.times import YEAR, as_times, in_words, seconds_in

# A longer span of bare numbers is surely not in years. A shorter gap hides no storm.
_MOST_YEARS, _BRIEF = 200, 12 * 3600 / YEAR
_SEASONS, _NEIGHBOURS = 4, 21


class Record(NamedTuple):
    """Values, and their times in years from the first."""

    values: Float[np.ndarray, " n"]
    times: Float[np.ndarray, " n"]

    @staticmethod
    def of(values: Any, times: Any, unit: Any) -> "Record":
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
        years = _in_years(as_times(given, packed=unit is None), unit)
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
        _refuse_placeholder(x)
        return Record(x, years - years[0])

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.times)))

    @property
    def is_even(self) -> bool:
        """Whether most steps are like the last, or there is at most one value in each year."""
        steps = np.diff(self.times)
        annual = self.step > 0.7 and np.all(self.times[2:] - self.times[:-2] > 0.99)
        return bool(annual or np.mean(abs(np.diff(steps)) < 0.15 * steps[1:]) > 0.4)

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

    def maxima(self, block: float, coverage: float) -> Int[np.ndarray, " k"]:
        """The largest of each block that was observed for this share of its length."""
        labels = ((self.times + self.step / 2) / block).astype(int)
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
    if np.ptp(times) > _MOST_YEARS:
        raise ValueError(
            f"times that are numbers count as years, but these span {np.ptp(times):,.0f}. Say what "
            'they count, as in unit="h", "d" or "y", or give dates.'
        )
    return times


def _refuse_placeholder(x: np.ndarray) -> None:
    """An extreme value of nines alone, such as -999, that is repeated or far from the rest."""
    for sign in (1, -1):
        mark, rows = np.max(sign * x), np.flatnonzero(sign * x == np.max(sign * x))
        nines = mark >= 99 and not f"{mark:.12g}".strip("9.") and len(rows) < len(x)
        if nines and (len(rows) > 2 or mark > 2 * np.delete(sign * x, rows).max()):
            raise ValueError(
                f"values has {sign * mark:g} in {len(rows):,} rows, first {rows[0]}, which looks "
                "like the mark of a missing value. Drop those rows: gaps are allowed for."
            )


def as_years(name: str, duration: Any) -> float:
    return seconds_in(name, duration) / YEAR


def years_in_words(years: float) -> str:
    return in_words(years * YEAR)
