"""Dates and durations as people write them."""

import datetime
import itertools
import re
import warnings
from typing import Any

import numpy as np

from jaxrel._extras import imported

YEAR = 365.25 * 86_400
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3_600.0, "d": 86_400.0, "y": YEAR}
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_LONGER = {"sec": 1.0, "second": 1.0, "minute": 60.0, "hr": 3_600.0, "hour": 3_600.0}
_LONGER |= {"day": 86_400.0, "week": 604_800.0, "month": YEAR / 12, "yr": YEAR, "year": YEAR}


def as_times(values: np.ndarray, packed: bool = False) -> np.ndarray:
    """Numbers as they are, and dates as `datetime64`. If `packed`, 20210314 is a date too."""
    if values.dtype.kind in "iufmM":
        return _unpacked(values) if packed and values.dtype.kind in "iuf" else values
    if re.fullmatch(r"\d\d?:\d\d[\d:.]* ?([ap]m)?", str(values[0]).strip(), re.I):
        raise ValueError(f"times must have their dates too, but row 0 has only {str(values[0])!r}.")
    pd = imported("pandas", "data")
    midnight = np.zeros(len(values), "timedelta64[D]")
    if isinstance(values[0], str):
        # The end of a day is often written as 24:00.
        texts = pd.Series(values := _completed(values), dtype=str)
        midnight[texts.str.contains("[ T]24:00", na=False).to_numpy()] = 1
        values = (
            texts.str.replace("([ T])24:00", r"\g<1>00:00", regex=True).to_numpy(object)
            if midnight.any()
            else values
        )
    # Year first is never ambiguous. Of the rest, the reading with the most even steps wins.
    forms: list[dict[str, Any]] = [{"format": "%Y-%m-%d-%H"}, {"format": "ISO8601"}]
    readings = []
    for form in [*forms, {"dayfirst": False}, {"dayfirst": True}]:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            dates: Any = pd.to_datetime(values, errors="coerce", utc=True, **form)
        dates = dates.tz_localize(None)
        if not re.search(r"\d{4}", str(values[0])):
            # A year of two digits is in the past.
            dates = dates.where(dates <= pd.Timestamp.now(), dates - pd.DateOffset(years=100))
        readings.append(dates.to_numpy() + midnight)
        if form in forms and not dates.hasnans:
            return readings[-1]
    best = min(readings, key=lambda r: (np.isnat(r).sum(), np.diff(np.sort(r)).astype(float).std()))
    if np.isnat(best).any():
        row = int(np.isnat(best).argmax())
        raise ValueError(
            f"times must be numbers or dates such as 2021-03-14 09:00, and row {row} has "
            f"{str(values[row])!r:.40}."
        )
    return best


def _completed(texts: np.ndarray) -> np.ndarray:
    """Seasons, months of a year, and dates whose day or month is unknown, as whole dates."""

    def parts(pattern: str) -> list[re.Match[str]]:
        found = (re.fullmatch(pattern, str(text).strip()) for text in texts)
        matches = list(itertools.takewhile(bool, found))
        return [match for match in matches if match] if len(matches) == len(texts) else []

    seasons = parts(r"(\d{4}) ?[-/\u2013] ?(\d|\d\d|\d{4})")
    if seasons and all(str(int(season[1]) + 1).endswith(season[2]) for season in seasons):
        return np.array([f"{int(season[1]) + 1}-01-01" for season in seasons], object)
    if months := parts(r"([A-Za-z]{3,9})[- /](\d\d)"):
        short, now = np.array([int(month[2]) for month in months]), datetime.date.today().year
        daily = 2 * sum(a[1] == b[1] for a, b in itertools.pairwise(months)) > len(months)
        # Such years lie in the past, unless they would then be out of order.
        for years in () if daily else (now - (now - short) % 100, 2000 + short):
            steps, pairs = np.diff(years), zip(months, years, strict=True)
            if abs(steps.sum()) == np.abs(steps).sum() and np.all(np.abs(steps) < 10):
                return np.array([f"1 {month[1]} {year}" for month, year in pairs], object)
        raise ValueError(
            f"times such as {texts[0]!r} may name a day with no year, or a month and its year. "
            "Write them as 2001-01-31 or as 2001-01."
        )
    if "-00" not in "".join(map(str, texts)):
        return texts
    # The middle of the year or of the month stands for an unknown one.
    known = (re.sub(r"^(\d{4})-00-00\b", r"\1-07-01", str(text)) for text in texts)
    return np.array([re.sub(r"^(\d{4}-\d\d)-00\b", r"\1-15", text) for text in known], object)


def _unpacked(numbers: np.ndarray) -> np.ndarray:
    """The dates that their digits spell, if they all do."""
    form = _PACKED.get(len(f"{numbers[0]:.0f}"))
    if form is None or np.any(numbers % 1) or f"{numbers[0]:.0f}"[:2] not in ("18", "19", "20"):
        return numbers
    pd = imported("pandas", "data")
    dates = pd.to_datetime(numbers.astype(np.int64).astype(str), format=form, errors="coerce")
    return numbers if dates.hasnans else dates.to_numpy()


def seconds_in(name: str, duration: Any) -> float:
    """Of a text such as "10min" or "3 days", or of a `timedelta`. Zero needs no unit."""
    if isinstance(duration, datetime.timedelta | np.timedelta64):
        duration = f"{np.timedelta64(duration) / np.timedelta64(1, 's'):f}s"
    found = re.fullmatch(r"(\d*\.?\d+)? *(?:([a-z]+?)s?)?", str(duration).strip().lower())
    if found and found[1] and not float(found[1]) and name == "separation":
        return 0.0
    unit = found and (_SECONDS | _LONGER).get(found[2] or "")
    if not (found and unit and float(found[1] or 1)):
        raise ValueError(
            f"{name} must be a duration such as 600s, 10min, 3h, 2d or 1y, not {duration!r}."
        )
    return float(found[1] or 1) * unit


def in_words(seconds: float) -> str:
    fitting = (unit for unit, size in _SECONDS.items() if size <= seconds * (1 + 1e-9))
    unit = max(fitting, key=_SECONDS.__getitem__, default="s")
    return f"{seconds / _SECONDS[unit]:.4g} {unit}"
