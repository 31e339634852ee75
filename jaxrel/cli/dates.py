"""The columns of a user's table that hold its dates, and the dates that they spell."""

import calendar
import re
from typing import Any

import numpy as np

from jaxrel._extras import imported
from jaxrel.distributions.times import as_times

# Buoys write the month as MM and the minute as mm, so a name has the first role that is still free.
_PARTS = {
    "year": r"#?y+|yr|(\w+[ _])?year",
    "month": "mm|mo|mon|month",
    "day": "dd?|dy|day",
    "day of the year": "doy|jday|day[ _]?of[ _]?year",
    "hour": "hh?|hr|hour",
    "minute": "mm|mn|min|minute",
}
_CLOCK = re.compile(r"\d\d?:\d\d[\d:.]* ?([ap]m)?", re.I)
_MONTHS = {name[:3].lower(): i for i, name in enumerate(calendar.month_name) if name}


def roles_of(names: Any) -> dict[str, str]:
    """The name of the column for each part of a date."""
    found: dict[str, str] = {}
    for name in names:
        free = (part for part in _PARTS if part not in found)
        if part := next((k for k in free if re.fullmatch(_PARTS[k], name, re.I)), None):
            found[part] = name
    return found


def time_columns(table: Any) -> list[str]:
    texts = [name for name in table.columns if table[name].dtype.kind != "f"]
    clocks = [name for name in texts if _CLOCK.fullmatch(table[name].iloc[0].strip())]
    roles = roles_of(table.columns)
    of_day = clocks[:1] or [roles[part] for part in ("hour", "minute") if part in roles]
    for name in texts:
        try:
            if re.search(r"\d", table[name].iloc[0]) and len(as_times(table[name].to_numpy()[:20])):
                return [name, *of_day]
        except ValueError:
            continue
    if "year" in roles:
        # A day with no month may be that of a maximum, which does not matter.
        return [name for part, name in roles.items() if part != "day" or "month" in roles]
    for name in table.columns:
        if re.match(r"t$|time|date|day|hour|yyyymm", name, re.I):
            return [name, *(other for other in of_day if other != name)]
    raise ValueError(f"no column holds dates. Name it with --times, out of {list(table.columns)}.")


def times_in(columns: Any) -> np.ndarray:
    """From a date with perhaps its time of day, or from the parts of one."""
    names, roles = list(columns.columns), roles_of(columns.columns)
    if columns.isna().any(axis=None):
        raise ValueError(f"a row has a value, but no time in {names}.")
    if len(names) == 1:
        return as_times(columns.iloc[:, 0].to_numpy(), packed=True)
    whole = [name for name in names if name not in roles.values()]
    if len(whole) == 2 and columns[whole[1]].dtype.kind != "f":
        dates = as_times(columns[whole[0]].to_numpy(), packed=True).astype("datetime64[D]")
        texts = [
            f"{date} {clock or '00:00'}"
            for date, clock in zip(dates, columns[whole[1]], strict=True)
        ]
        return as_times(np.array(texts, object))
    if len(whole) == 1:
        dates = as_times(columns[whole[0]].to_numpy(), packed=True)
    else:
        dates = np.zeros(0) if whole or "year" not in roles else _days(columns, roles)
    if dates.dtype.kind != "M":
        raise ValueError(
            f"the columns {names} spell no date. Name them year, month, day, hour and minute, or "
            "give a date and a time."
        )
    for part, seconds in (("hour", 3600), ("minute", 60)):
        if part in roles:
            dates = dates + (columns[roles[part]].to_numpy(float) * seconds).astype("m8[s]")
    return dates


def _days(columns: Any, roles: dict[str, str]) -> np.ndarray:
    pandas, parts = imported("pandas", "data"), {"month": 1, "day": 1}
    parts |= {part: columns[roles[part]] for part in ("year", "month", "day") if part in roles}
    if "month" in roles and columns[roles["month"]].dtype.kind != "f":
        parts["month"] = columns[roles["month"]].str.strip().str[:3].str.lower().map(_MONTHS)
    year, now = columns[roles["year"]], np.datetime64("today", "Y").astype(int) + 1970
    parts["year"] = year.where(year >= 100, now - (now - year) % 100)
    dates = pandas.to_datetime(pandas.DataFrame(parts), errors="coerce").to_numpy()
    if np.isnat(dates).any():
        raise ValueError(f"{columns.iloc[np.isnat(dates).argmax()].to_dict()} is no date.")
    if "day of the year" in roles:
        return dates + (columns[roles["day of the year"]].to_numpy() - 1).astype("m8[D]")
    return dates
