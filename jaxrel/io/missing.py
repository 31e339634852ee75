"""The marks of missing values in a table: those that the user or the file names, and others."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrel.distributions.marks import is_usual, likely_marks
from jaxrel.io.cells import MARKS, Row, number

_Marks = float | str | Sequence[float | str]
Missing = _Marks | Mapping[str, _Marks] | None

# As in "# Missing values are -9999" or "NODATA_value -9999".
_DECLARED = re.compile(
    r"(?:missing|no[ _-]?data|fill[ _]?value)(?:[ _](?:data|values?|code|flag|mark|are|is|as|by"
    r"|given|written|marked|coded|denoted|indicated|with))*[\s:=,;\"']+"
    r"(-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![\d%-])",
    re.I,
)
# The standard files of buoys and weather stations, which write MM or nines for what is missing.
_STATION = re.compile(r"#?Y{2,4} MM DD hh\b")
_MOST_ROWS = 5


class Marks(NamedTuple):
    """What stands for a missing value in one column.

    Attributes:
        texts: In lower case.
        declared: The numbers that the file names, which count only where they lie apart.
        station: Whether it is a buoy's, in which nines above the rest of a column count.
    """

    texts: frozenset[str]
    numbers: frozenset[float]
    declared: frozenset[float] = frozenset()
    station: bool = False

    @staticmethod
    def given(missing: _Marks | None) -> "Marks":
        if isinstance(missing, str) or not isinstance(missing, Iterable):
            missing = [] if missing is None else [missing]
        texts, numbers = set[str](), set[float]()
        for mark in missing:
            if isinstance(mark, bool) or not isinstance(mark, str | int | float | np.number):
                raise TypeError(
                    f"missing must be a number, a text or a list of those, not {missing!r}."
                )
            values = [v for point in MARKS if (v := number(str(mark), point)) is not None]
            numbers.update(values[:1])
            texts.update([] if values else [str(mark).strip().lower()])
        return Marks(frozenset(texts), frozenset(numbers))

    def with_those_of(self, above: Iterable[Row], names: Iterable[str], name: str) -> "Marks":
        """With the marks that the text above a table declares, or that its names imply."""
        found = _DECLARED.findall("\n".join(" ".join(cells) for _, cells in above))
        declared = frozenset(float(text.replace(",", ".")) for text in found)
        dated = _STATION.match(" ".join(names))
        station = dated is not None and name not in dated[0].split()
        return Marks(self.texts | ({"mm"} if station else set()), self.numbers, declared, station)

    def removed_from(self, values: Float[np.ndarray, " n"]) -> list[float]:
        """Put NaN in their places, and return the other likely marks."""
        for mark in self.numbers:
            values[values == mark] = np.nan
        likely = likely_marks(values)
        if not (self.declared or self.station):
            return likely
        known = values[~np.isnan(values)]
        outlying = {*likely, *(known[:1] if len(known) and not np.ptp(known) else ())}
        lone = {mark for mark in self.declared if mark < 0 and np.all(known[known < 0] == mark)}
        certain = self.declared & (outlying | lone) | {m for m in self.declared if m <= -999}
        if self.station:
            certain |= {mark for mark in outlying if is_usual(mark) and mark >= np.median(known)}
            # A low pressure of 999.0 is real, since its mark is 9999.0.
            likely = [mark for mark in likely if mark < 0 or not is_usual(mark)]
        values[np.isin(values, list(certain))] = np.nan
        return [mark for mark in likely if mark not in certain]


def denies_marks(missing: Missing) -> bool:
    """Whether the user says that no value is a mark."""
    return isinstance(missing, list | tuple) and not missing


def in_rows(chosen: Bool[np.ndarray, " n"], numbers: Iterable[Sequence[int]]) -> str:
    """Such as "3 rows (7, 12, 40)". The rows' numbers come in parts."""
    rows = np.concatenate(list(numbers))[chosen]
    listed = ", ".join(map(str, rows[:_MOST_ROWS])) + ", ..." * (len(rows) > _MOST_ROWS)
    return f"row {listed}" if len(rows) == 1 else f"{len(rows):,} rows ({listed})"
