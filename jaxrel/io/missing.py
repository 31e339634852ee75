"""The marks of missing values in a table: those that the user or the file names, and others."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrel.distributions.marks import is_usual, likely_marks
from jaxrel.io.cells import MARKS, Row, number

Missing = float | str | Sequence[float | str] | None

# As in "# Missing values are -9999" or "NODATA_value -9999".
_DECLARED = re.compile(
    r"(?:missing|no[ _-]?data|fill[ _]?value)(?:[ _](?:data|values?|code|flag|mark|are|is|as|by"
    r"|given|written|marked|coded|denoted|indicated|with))*[\s:=,;\"']+(-?\d+(?:\.\d+)?)(?![\d%-])",
    re.I,
)
# The standard files of buoys and weather stations, which write MM or nines for what is missing.
_STATION = re.compile(r"#?Y{2,4} MM DD hh\b")
_MOST_ROWS = 5


class Marks(NamedTuple):
    """What is certain to stand for a missing value.

    Attributes:
        texts: In lower case.
        nines: Whether a usual mark does, if it lies far from the rest of its column.
    """

    texts: frozenset[str]
    numbers: frozenset[float]
    nines: bool = False

    @staticmethod
    def given(missing: Missing) -> "Marks":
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

    def with_those_of(self, above: Iterable[Row], names: Iterable[str]) -> "Marks":
        """With the marks that the text above a table declares, or that its names imply."""
        declared = _DECLARED.findall("\n".join(" ".join(cells) for _, cells in above))
        # Any other number may well be a count of the missing values.
        numbers = {value for value in map(float, declared) if value < 0 or is_usual(value)}
        station = bool(_STATION.match(" ".join(names)))
        return Marks(self.texts | ({"mm"} if station else set()), self.numbers | numbers, station)

    def removed_from(self, values: Float[np.ndarray, " n"]) -> list[float]:
        """Put NaN in their places, and return the other likely marks."""
        for mark in self.numbers:
            values[values == mark] = np.nan
        likely = likely_marks(values)
        if not self.nines:
            return likely
        constant = [values[0]] if not np.ptp(values) else []
        certain = [mark for mark in likely + constant if is_usual(mark)]
        values[np.isin(values, certain)] = np.nan
        return [mark for mark in likely if mark not in certain]


def in_rows(chosen: Bool[np.ndarray, " n"], numbers: Iterable[Sequence[int]]) -> str:
    """Such as "3 rows (7, 12, 40)". The rows' numbers come in parts."""
    rows = np.concatenate(list(numbers))[chosen]
    listed = ", ".join(map(str, rows[:_MOST_ROWS])) + ", ..." * (len(rows) > _MOST_ROWS)
    return f"row {listed}" if len(rows) == 1 else f"{len(rows):,} rows ({listed})"
