"""Numbers as people write them, under both readings of the point and the comma."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The number of a row as an editor or a spreadsheet shows it, and its cells.
Row = tuple[int, list[str]]

MARKS = (".", ",")
MAX_BYTES = 4 * 2**30
SAMPLE, _SURE_ROWS = 400, 100
UNSAVED = "<a formula with no saved value>"
GAPS = frozenset(("", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "mm"))
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_SPACES = dict.fromkeys(map(ord, "\u00a0\u2009\u202f"), " ")
_PLAIN = _INVISIBLE | _SPACES | {0x2212: "-", 0x2019: "'"}


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    # Nobody separates thousands before an exponent.
    groups = rf"[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*(?![eEdD])"
    number = rf"(?:(?:\d+|{groups})(?:[{mark}]\d*)?|[{mark}]\d+)"
    return re.compile(rf"[+-]?{number}(?:[eEdD][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_SIMPLE = {mark: re.compile(rf"[-+\deE{mark} \t]*", re.ASCII) for mark in MARKS}
# Lines that may be numbers, which spares a column of labels or dates a look at each cell.
_NUMERAL = re.compile(r"\n([-+]?[\d.,' ]++(?:[eEdD][-+]?\d+)?)(?=\n)", re.ASCII)
_QUANTITY = re.compile(r"[-+($€£<>~' ]*\d[\d.,' ]*(e[-+]?\d+)?\s*[^\d\s:-]{0,12}\d?\)?", re.I)
_DOTTED_DATE = re.compile(r"[0-3]?\d\. ?[01]?\d\. ?(\d\d)?\d\d\.?|\d{4}\.[01]?\d\.[0-3]?\d")


def refuse_if_large(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it holds {size / 2**30:.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB. Keep "
            "only the columns that you need, or a random share of the rows."
        )


def cleaned(cell: str) -> str:
    return cell.translate(_PLAIN).strip()


def number(cell: str, mark: str) -> float | None:
    """The finite value of a cell, if `mark` is the decimal one."""
    text = cleaned(cell)
    if not (match := _GRAMMARS[mark].fullmatch(text)):
        return None
    text = text.replace(match["gap"], "") if match["gap"] else text
    value = float(text.replace(",", ".").lower().replace("d", "e"))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in MARKS)


def is_quantity(cell: str) -> bool:
    """Whether it is a number with a unit or a sign about it, such as 12 kN or 5%."""
    return bool(_QUANTITY.fullmatch(text := cleaned(cell))) and not _DOTTED_DATE.fullmatch(text)


def body_of(rows: Sequence[list[str]]) -> list[int]:
    """The indices of some rows that are surely runs, among the first rows of a file.

    They are the later half of those that hold a digit, below any block of comments.
    """
    digits = [i for i, cells in enumerate(rows) if re.search(r"\d", "".join(cells))]
    below = next((i for i in digits if not rows[i][0].startswith("#")), 0)
    digits = [i for i in digits if i >= below] or list(range(len(rows)))
    return digits[len(digits) // 2 :][-_SURE_ROWS:]


class Cell(NamedTuple):
    row: int
    text: str


class Column:
    """A column that arrives in chunks. A cell that is among the `gaps`, in lower case, is NaN.

    Attributes:
        readings: Its values so far, under each decimal mark that has suited every cell.
        misfits: For each other mark, the first cell that it did not suit.
        ambiguous: The first cell whose value depends on the mark.
        texts: Its cells, while none has been a number.
    """

    def __init__(self, gaps: frozenset[str] = frozenset()) -> None:
        self.gaps = gaps
        self.readings: dict[str, list[np.ndarray]] = {mark: [] for mark in MARKS}
        self.misfits: dict[str, Cell] = {}
        self.ambiguous: Cell | None = None
        self.texts: list[str] | None = []

    def add(self, cells: Sequence[str], rows: Sequence[int]) -> None:
        gaps = np.array(
            [cell.strip().lower() in self.gaps for cell in cells] if self.gaps else [], bool
        )
        given = cells
        if gaps.any():
            cells = ["0" if gap else cell for gap, cell in zip(gaps, cells, strict=True)]
        joined, found = "".join(cells), {}
        for mark in list(self.readings):
            shared = found and not any(m in joined for m in MARKS)
            values = found["."] if shared else _values(cells, joined, mark)
            if isinstance(values, int):
                self.misfits[mark] = Cell(rows[values], cleaned(cells[values]))
                del self.readings[mark]
            else:
                self.readings[mark].append(found.setdefault(mark, values))
        if len(found) == 2 and self.ambiguous is None:
            for i in map(int, np.flatnonzero(found["."] != found[","])[:1]):
                self.ambiguous = Cell(rows[i], cleaned(cells[i]))
        for values in found.values() if gaps.any() else ():
            values[gaps] = np.nan
        if self.texts is not None:
            texts = list(map(str.strip if joined.isascii() else cleaned, given))
            if found or any(map(is_number, _NUMERAL.findall("\n".join(["", *texts, ""])))):
                self.texts = None
            else:
                self.texts += texts


def _values(cells: Sequence[str], joined: str, mark: str) -> np.ndarray | int:
    """The numbers, or the place of the first cell that is none."""
    if _SIMPLE[mark].fullmatch(joined):
        plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
        try:
            if np.isfinite(values := np.fromiter(map(float, plain), float, len(cells))).all():
                return values
        except ValueError:
            pass
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        if (value := number(cell, mark)) is None:
            return i
        values[i] = value
    return values
