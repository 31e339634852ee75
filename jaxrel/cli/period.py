"""From a return period in years to the probability for one row."""

import argparse
from typing import Any

import numpy as np

from jaxrel.cli.dates import roles_of, times_in
from jaxrel.distributions.times import YEAR, as_times, in_words, seconds_in


def duration(text: str) -> float:
    """In seconds, from a text such as 10min."""
    try:
        return seconds_in("It", text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a duration such as 600s, 10min, 3h or 1d"
        ) from None


def dates_in(table: Any) -> np.ndarray | None:
    """The table's column of dates, if it has just one, or else the dates that its columns spell."""
    found = []
    for name in table.columns:
        try:
            found.append(as_times(table[name].to_numpy()))
        except ValueError:
            continue
    dates = [times for times in found if times.dtype.kind == "M"]
    if not dates and {"year", "month", "day"} <= (roles := roles_of(table.columns)).keys():
        return times_in(table[list(roles.values())])
    return dates[0] if len(dates) == 1 else None


def usual_step(times: np.ndarray | None) -> float:
    """The median time from one row to the next, in seconds, which gaps do not move."""
    steps = np.zeros(1)
    if times is not None and times.dtype.kind == "M":
        steps = np.diff(np.sort(times)) / np.timedelta64(1, "s")
    # Where many dates repeat, they do not say how long a row is.
    if not np.quantile(steps, 0.25) > 0:
        raise ValueError(
            "--return-period needs the time that one row stands for. Give a column of distinct "
            "dates with --times, or say it, as in --row-duration 10min."
        )
    return float(np.median(steps))


def probability(years: float, seconds: float) -> float:
    """That of a level which one row exceeds in so many years, on average."""
    if years * YEAR <= seconds:
        raise ValueError(f"--return-period must be longer than one row, {in_words(seconds)}.")
    return seconds / (years * YEAR)
