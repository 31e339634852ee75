"""Rows at the foot of a table that sum up the runs, and would pass for more of them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrel.io.cells import Row, cleaned

_LABEL = re.compile(
    r"(?:grand |sub)?(?:total[es]?|sum(?:me|a)?|somme|gesamt|mean|average|avg|mittelwert|moyenne"
    r"|median|min(?:imum)?|max(?:imum)?|sd|st(?:d|andard)?[. ]*dev(?:iation)?|std|variance)[.:]?",
    re.I,
)
_FOOT = 8
# With fewer rows, the last may be the sum of the others by chance.
_LEAST_SUMMED = 8


def refuse_labelled(rows: list[Row]) -> None:
    """A label that other rows have too is a category of runs."""
    for number, cells in rows[-_FOOT:]:
        for i, cell in enumerate(cells):
            if _LABEL.fullmatch(cleaned(cell)) and sum(row[i] == cell for _, row in rows) == 1:
                raise ValueError(
                    f"row {number}, {cleaned(cell)!r}, is a summary and no run. Remove it."
                )


def refuse_totals(last: int, columns: Iterable[Any]) -> None:
    """`last` is the number of the last row."""
    numeric = [
        a for a in columns if isinstance(a, np.ndarray) and np.count_nonzero(a) > _LEAST_SUMMED
    ]
    if numeric and all(np.isclose(a[-1], a[:-1].sum(), 1e-3, 0) and a[-1] for a in numeric):
        raise ValueError(f"row {last} is the sum of those above it, and no run. Remove it.")
