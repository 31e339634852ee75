"""Find the names, the units and the first run among the first rows of a file."""

import collections
import re
import unicodedata
from typing import NamedTuple

from jaxrel.io.cells import Row, cleaned, is_number, is_quantity

_SYMBOL = (
    r"(?:[GMkcmµμun]?(?:Nm|Pa|Wh|Hz|[NmgsWJVAKt])|deg[CF]?|rad|rpm|h|min|bar|psi|ksi|kips?|lbf?|ft"
    r"|in|units?|kn|knots|tonnes|tons|°[CF]?|%|-+|\u2013|1)\^?-?[\d²³]?"
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(?:\s*[/*·. -]\s*{_SYMBOL})*")

_MISSING = re.compile(
    r"[-+]?(?:nan|inf(?:inity)?)|n/?a|#[a-z/0]+[!?]|#n/a|null|none|error|failed|diverged|\?", re.I
)


class Header(NamedTuple):
    """By the place of each column in a row.

    Attributes:
        numeric: The columns that hold numbers.
        start: The index of the first row that is a run.
        commented: Whether a row that starts with "# " is a comment, as it is unless most do.
    """

    names: dict[int, str]
    units: dict[int, str]
    numeric: list[int]
    start: int
    commented: bool


def as_name(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cleaned(cell)).split())


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ")


def find_header(rows: list[Row], told: int | None) -> Header:
    """From rows that are not empty. `told` is the number of the row of names, if that is known."""
    if len(rows) < 2:
        raise ValueError("it needs a row of names, and rows of numbers below that.")
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    counts = collections.Counter(i for cells in body for i, c in enumerate(cells) if _numeric(c))
    numeric = sorted(i for i, count in counts.items() if 2 * count >= len(body))
    width = collections.Counter(map(len, body)).most_common(1)[0][0]
    if not numeric:
        number, cells = rows[len(rows) // 2]
        raise ValueError(f"no column holds numbers. Row {number} reads {cells!r:.80}.")

    def cells_at(index: int) -> list[str]:
        cells = rows[index][1]
        return [cleaned(cells[i]).removeprefix("# ") if i < len(cells) else "" for i in numeric]

    def is_names(index: int) -> bool:
        """One column may lack a name, as an index does."""
        words = sum(bool(cell) and not is_number(cell) for cell in cells_at(index))
        return 2 * words > len(numeric) or (words == 1 and cells_at(index)[0] == "")

    def is_units(index: int) -> bool:
        cells = [cell for cell in cells_at(index) if cell not in ("", "1")]
        if not cells or any(map(is_number, cells)):
            return False
        if "1" in cells_at(index) and not "".join(cells).strip("-\u2013"):
            return False
        return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells)

    def is_run(index: int) -> bool:
        return 2 * sum(map(_numeric, cells_at(index))) > len(numeric) and not is_units(index)

    if told is None:
        indices = range(len(rows))
        first = next((i for i in indices if is_names(i)), len(rows))
        if first == len(rows) and len(rows[0][1]) > 1 and not any(map(_numeric, rows[0][1])):
            # Too few names, which reading the first run will report.
            first = 0
        run = next((i for i in indices[first + 1 :] if is_run(i)), None)
        if run is None or sum(map(is_run, indices[:first])) > max(len(rows) - run, 20):
            raise ValueError(
                f"row {rows[0][0]} and those after it hold no names for the columns. Add a row of "
                "names, or give its number as the header."
            )
        # A row with a number in it is a spoiled run, which must be reported and not skipped.
        above = [i for i in indices[first:run] if is_names(i) and not _spoiled(cells_at(i))]
        plain = [i for i in above if not is_comment(rows[i][1]) and len(rows[i][1]) == width]
        above = [i for i in above if i in plain or not (plain and is_comment(rows[i][1]))]
        place = above[-1] if above else first
        place = above[-2] if len(above) > 1 and is_units(place) else place
    else:
        place = next((i for i, (number, _) in enumerate(rows[:-1]) if number == told), None)
        if place is None:
            raise ValueError(f"row {told} is empty, too far down, or has no rows below it.")
    united = place + 1 < len(rows) and is_units(place + 1)
    start = place + 1 + united
    while start < len(rows) and re.fullmatch(r"[-=_:+\s]*", "".join(rows[start][1])):
        start += 1
    units = dict(enumerate(map(as_name, rows[place + 1][1]))) if united else {}
    commented = 2 * sum(map(is_comment, body)) <= len(body)
    return Header(_names(rows[place], numeric), units, numeric, start, commented)


def _numeric(cell: str) -> bool:
    return is_number(cell) or is_quantity(cell)


def _spoiled(cells: list[str]) -> bool:
    return any((is_number(cell) and cell != "1") or _MISSING.fullmatch(cell) for cell in cells)


def _names(row: Row, numeric: list[int]) -> dict[int, str]:
    number, cells = row
    names = {i: name for i, cell in enumerate(cells) if (name := as_name(cell))}
    if 0 in names:
        names[0] = names[0].removeprefix("# ")
    elif 0 in numeric:
        names = {0: "index"} | names
    seen: dict[str, int] = {}
    for i, name in names.items():
        if seen.setdefault(name, i) != i:
            raise ValueError(
                f"row {number} names both column {seen[name] + 1} and column {i + 1} {name!r}. "
                "Rename one; or if the names are in another row, give its number as the header."
            )
    return names
