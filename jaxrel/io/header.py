"""Find the names, the units and the first run among the first rows of a file."""

import collections
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

from jaxrel.io.cells import Row, body_of, cleaned, is_number, is_quantity

_SYMBOL = (
    r"(?:[GMhkcmµμun]?(?:Nm|Pa|Wh|Hz|[NmgsWJVAKt])|deg ?[CFT]?|rad|rpm|h|min|m?bar|psi|ksi"
    r"|kips?|lbf?|ft|in|units?|kn|knots|mph|cfs|tonnes|tons|[Vv]olts|met(?:er|re)s|seconds?|°[CF]?"
    r"|%|-+|\u2013|1)\^?-?[\d²³]?"
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(?:\s*[/*·. -]\s*{_SYMBOL})*")
# How a column is stored, as the widths and types of an RDB file.
_FORMAT = re.compile(r"\d+[sdn]|%[\d.]*[a-z]|[FIE]\d+\.\d+|(?:float|int)\d*|double")
_TITLE = re.compile(r"(?:result|data|table|output|report|summary|sheet|run|test)s?\d*|.*:", re.I)
_FAILURE = re.compile(r"fail|fault|killed|error|[cd](?:on|i)verg|abort|crash|time[d ]*out", re.I)
_DATE = re.compile(r"\d{4}[-/]\d\d?\b|\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d\d")
_MISSING = re.compile(
    r"[-+]?(?:nan|inf(?:inity)?)|n/?a|#[a-z/0]+[!?]|#n/a|null|none|error|failed|diverged|aborted|crashed|timeout|\?",
    re.I,
)


class Header(NamedTuple):
    """By the place of each column in a row.

    Attributes:
        numeric: The columns that hold numbers.
        run: The cells of one run.
        place: The index of the row of names.
        start: That of the first row that is a run.
        commented: Whether a row that starts with "# " is a comment, as it is unless most do.
    """

    names: dict[int, str]
    units: dict[int, str]
    numeric: list[int]
    run: list[str]
    place: int
    start: int
    commented: bool


def is_text(cells: list[str], header: Header, apart: bool) -> bool:
    """Whether a row is a sentence or a rule, as no run is, not even one that crashed.

    It is `apart` if an empty row lies between it and the runs.
    """
    filled, text = [cell for cell in cells if cell.strip()], " ".join(cells)
    if _FAILURE.search(text) or is_number(filled[0]) or _is_labelled(cells, header.run, ()):
        return False
    numbers = sum(_numeric(cells[i]) for i in header.numeric if 0 < i < len(cells))
    if 2 * numbers >= len(header.numeric) or _MISSING.fullmatch(filled[0].strip()):
        return False
    if len(cells) != len(header.run):
        return bool(re.search(r"[^\W\d]{2}|^[-=_`~\s]{3,}$", text))
    # A spreadsheet pads a line of text with empty cells.
    padded = len(filled) == 1 < len(cells) and 0 in header.numeric
    return (apart or padded) and len(re.findall(r"[^\W\d]{2,}", text)) > 1


def _is_labelled(cells: list[str], run: list[str], numeric: Collection[int]) -> bool:
    """Whether a cell is like a run's date or id, but for its digits."""
    pairs = (pair for i, pair in enumerate(zip(cells, run, strict=False)) if i not in numeric)
    return any(
        _shape(cell) == _shape(other) != cell and not is_number(cell) for cell, other in pairs
    )


def as_name(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cleaned(cell)).split())


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") or cells == ["#"]


def find_header(rows: list[Row], told: int | None) -> Header:
    """From rows that are not empty. `told` is the number of the row of names, if that is known."""
    if len(rows) < 2:
        raise ValueError("it needs a row of names, and rows of numbers below that.")
    later = body_of([cells for _, cells in rows])
    body = [rows[i][1] for i in later]
    counts = collections.Counter(i for cells in body for i, c in enumerate(cells) if _numeric(c))
    numeric = sorted(i for i, count in counts.items() if 2 * count >= len(body))
    width = collections.Counter(map(len, body)).most_common(1)[0][0]
    if not numeric:
        number, cells = rows[later[0]]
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
        units = sum(bool(_UNIT.fullmatch(cell.removeprefix("#"))) for cell in cells)
        # Names do not repeat, and one that is a unit does not stand over a row of formats.
        doubtful = len(set(cells)) < len(cells) or (index + 1 < len(rows) and is_formats(index + 1))
        return not is_labelled(index) and (2 * units >= len(cells) or (units > 0 and doubtful))

    def is_formats(index: int) -> bool:
        """Or the words of a data logger, such as Avg, over the columns but for its own two."""
        cells = list(map(cleaned, rows[index][1]))
        if len(cells) > 2 and cells[:2] == ["", ""] and body[0][0] and body[0][1]:
            return all(cell.isalpha() for cell in cells[2:]) and not is_spoiled(index)
        return len(cells) > 1 and all(map(_FORMAT.fullmatch, cells)) and index not in later

    def is_labelled(index: int) -> bool:
        digits = any(re.search(r"\d", cell) for cell in cells_at(index))
        return not digits and _is_labelled(rows[index][1], body[0], numeric)

    def describes(index: int) -> bool:
        return is_formats(index) or is_units(index)

    def is_spoiled(index: int) -> bool:
        """A run with words for its numbers must be reported, and not be taken for the names."""
        return is_labelled(index) or any(
            (is_number(cell) and cell != "1") or _MISSING.fullmatch(cell)
            for cell in cells_at(index)
        )

    def is_run(index: int) -> bool:
        return 2 * sum(map(_numeric, cells_at(index))) > len(numeric) and not describes(index)

    if told is None:
        indices = range(len(rows))
        # A comment above the last few may hold anything.
        comments = next((i for i in indices if not is_comment(rows[i][1])), 0)
        indices = indices[max(comments - 4, 0) :]
        first = next((i for i in indices if is_names(i)), len(rows))
        if first == len(rows) and len(rows[0][1]) > 1 and not any(map(_numeric, rows[0][1])):
            # Too few names, which reading the first run will report.
            first = 0
        run = next((i for i in indices if i > first and is_run(i)), None)
        if run is None or sum(map(is_run, range(indices[0], first))) > max(len(rows) - run, 20):
            raise ValueError(
                f"row {rows[0][0]} and those after it hold no names for the columns. Add a row of "
                "names, or give its number as the header."
            )
        above = [i for i in range(first, run) if is_names(i) and not is_spoiled(i)]
        plain = [i for i in above if not is_comment(rows[i][1]) and len(rows[i][1]) == width]
        above = [i for i in above if i in plain or not (plain and is_comment(rows[i][1]))]
        while len(above) > 1 and describes(above[-1]):
            above.pop()
        place = above[-1] if above else first
        if width == 1 and place - 1 in above:
            _refuse_two_names(*rows[place - 1 : place + 1])
    else:
        place = next((i for i, (number, _) in enumerate(rows[:-1]) if number == told), None)
        if place is None:
            raise ValueError(f"row {told} is empty, too far down, or has no rows below it.")
    start, units = place + 1, dict[int, str]()
    while start < min(place + 4, len(rows)) and describes(start):
        if not (units or is_formats(start)):
            units = {i: as_name(cell).lstrip("# ") for i, cell in enumerate(rows[start][1])}
        start += 1
    while start < len(rows) and re.fullmatch(r"[-=_:+\s]*", "".join(rows[start][1])):
        start += 1
    commented = 2 * sum(map(is_comment, body)) <= len(body)
    return Header(
        _names(rows[place], numeric, body[0]), units, numeric, body[0], place, start, commented
    )


def _refuse_two_names(upper: Row, lower: Row) -> None:
    """Over a lone column, two words may be a title and a name, or a name and a value."""
    words = all(len(cells[0].split()) == 1 for _, cells in (upper, lower))
    if words and lower[0] == upper[0] + 1 and not _TITLE.fullmatch(upper[1][0].strip()):
        raise ValueError(
            f"row {lower[0]} holds {lower[1][0]!r:.40}, which is not a number. If that is the "
            f"column's name, and {upper[1][0]!r:.40} a title, give {lower[0]} as the header."
        )


def _numeric(cell: str) -> bool:
    return is_number(cell) or is_quantity(cell)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "\0", cell)


def _names(row: Row, numeric: list[int], run: list[str]) -> dict[int, str]:
    number, cells = row
    names = {i: name for i, cell in enumerate(cells) if (name := as_name(cell))}
    if 0 in names:
        names[0] = names[0].removeprefix("# ")
    elif 0 in numeric:
        names = {0: "index"} | names
    elif _DATE.match(run[0]) and "date" not in names.values():
        names = {0: "date"} | names
    seen: dict[str, int] = {}
    for i, name in names.items():
        if seen.setdefault(name, i) != i:
            raise ValueError(
                f"row {number} names both column {seen[name] + 1} and column {i + 1} {name!r}. "
                "Rename one; or if the names are in another row, give its number as the header."
            )
    return names
