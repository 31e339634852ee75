"""Read a table of runs as people save it, and refuse what could be misread."""

import contextlib
import difflib
import itertools
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel import errors
from jaxrel._checks import count
from jaxrel._extras import imported
from jaxrel.io.body import Body, holds_something, misfit
from jaxrel.io.cells import GAPS, MARKS, SAMPLE, Column, Row, is_quantity
from jaxrel.io.header import Header, as_name, find_header, is_comment
from jaxrel.io.missing import Marks, Missing, denies_marks, in_rows
from jaxrel.io.sources import first_rows, opened
from jaxrel.io.summaries import refuse_totals

if TYPE_CHECKING:
    from pandas import DataFrame


class Parsed(NamedTuple):
    """A table, and what to tell its user.

    Attributes:
        skipped: The rows that are no runs, in words.
        missing: By the column's name, which of its values are missing, in words.
        suspect: The same for the values that only look like marks of that.
    """

    table: "DataFrame"
    skipped: list[str]
    missing: dict[str, str]
    suspect: dict[str, str]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Missing = None,
) -> Any:
    """Read a table from a text file or an xlsx workbook of up to 4 GiB.

    The text may hold comma-separated or tab-separated values (CSV or TSV). Choose it for runs or
    measurements as people save them. It needs the extra `data`.

    Titles, comments, rows of units or formats, empty rows and closing text are passed over. A cell
    that is empty, no number or ambiguous is a `ValueError` that names its row and column. A number
    that looks like the mark of a missing value, such as -9999, gives a `ReliabilityWarning`.

    Args:
        path: The file.
        columns: The names of the columns to read. The others may hold anything.
        sheet: The name of a workbook's sheet, if several hold numbers.
        header: The number of the row of names, counting from 1.
        delimiter: What separates the cells; " " for any run of spaces.
        decimal: The decimal mark, "." or ",".
        encoding: Such as "cp1250". Like the three before it, it is found out by default.
        missing: The numbers or texts that mark a missing value, such as `[-9999, "NA", ""]`, or a
            dict of those for some columns. They become NaN, as do marks that the file declares.
            `[]` says that no value is a mark.

    Returns:
        A pandas DataFrame. A column is of floats, or of text if none of its cells is a number. The
        units are in `attrs["units"]`, and `attrs["notes"]` says what was skipped or is missing.

    Example:
        >>> with open("tests.csv", "w") as file:
        ...     print("load;sway", "kN;mm", "10,5;2,1", "12,5;2,6", sep="\\n", file=file)
        >>> table = rel.read_table("tests.csv")
        >>> print(table["load"].mean(), table.attrs["units"])
        11.5 {'load': 'kN', 'sway': 'mm'}
    """
    found = parsed(path, columns, sheet, header, delimiter, decimal, encoding, missing)
    if found.suspect and not denies_marks(missing):
        errors.warn(
            f"In {path}, {'; '.join(found.suspect.values())}. Name such marks with missing=, which "
            "makes them NaN. If they are data, give missing=[]."
        )
    found.table.attrs["notes"] = [*found.skipped, *found.missing.values()]
    return found.table


def parsed(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Missing = None,
    gaps: bool = False,
    needed: str | None = None,
) -> Parsed:
    """As `read_table`. With `gaps`, as in a time series, an empty cell or a mark such as NA is NaN.

    If one column is `needed`, any other that cannot be read is dropped.
    """
    if decimal not in (None, *MARKS):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    delimiter = "\t" if delimiter == "\\t" else delimiter
    if not (delimiter is None or (isinstance(delimiter, str) and len(delimiter) == 1)):
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if columns is not None and not _are_names(columns):
        raise TypeError(f"columns must be a list of one or more names, not {columns!r}.")
    pandas, told = imported("pandas", "data"), None if header is None else count("header", header)
    try:
        with opened(Path(path).expanduser(), sheet, delimiter, encoding) as source:
            first = _first(rows := filter(holds_something, source.rows))
            found = find_header(first, told)
            names = found.names if columns is None else _picked(found.names, columns)
            marks = _marks(
                missing, first[: found.place], list(found.names.values()), names.values()
            )
            others = GAPS if gaps else frozenset[str]()
            read = {i: Column(marks[name].texts | others) for i, name in names.items()}
            body = Body(source, found, read, min(_picked(names, [needed])) if needed else None)
            body.read(itertools.chain(first[found.start :], rows))
        values = _all_values(body, decimal)
        refuse_totals(body.numbers[-1][-1], values.values())
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error.__cause__
    absent, suspect = {}, {}
    for name, column in values.items():
        if not isinstance(column, np.ndarray):
            continue
        if likely := marks[name].removed_from(column):
            suspect[name] = (
                f"column {name!r} has {' or '.join(f'{mark:.12g}' for mark in likely)} in "
                f"{in_rows(np.isin(column, likely), body.numbers)}, far from its other values, "
                "which looks like the mark of a missing value"
            )
        if (none := np.isnan(column)).any():
            absent[name] = f"column {name!r} has no value in {in_rows(none, body.numbers)}"
    table = pandas.DataFrame(values, copy=False)
    table.attrs["units"] = {names[i]: found.units[i] for i in read if found.units.get(i)}
    return Parsed(table, _skipped(first, found, body), absent, suspect)


def _marks(
    missing: Missing, above: list[Row], names: list[str], read: Iterable[str]
) -> dict[str, Marks]:
    if isinstance(missing, Mapping):
        own = {matching(name, names): marks for name, marks in missing.items()}
    else:
        own = dict.fromkeys(names, missing)
    marks = {name: Marks.given(own.get(name)) for name in read}
    if denies_marks(missing):
        return marks
    return {name: each.with_those_of(above, names, name) for name, each in marks.items()}


def _first(rows: Iterator[Row]) -> list[Row]:
    """Enough to find the header, below any number of comments."""
    first = []
    for row in rows:
        first.append(row)
        if not is_comment(row[1]):
            break
    return first + list(itertools.islice(rows, SAMPLE - 1))


def _skipped(first: list[Row], header: Header, body: Body) -> list[str]:
    parts = {
        "above the names": first[: header.place],
        "of units or formats": first[header.place + 1 : header.start],
        "of closing text": body.closing,
    }
    found = [
        f"skipped row {rows[0][0]} {what}: {' '.join(rows[0][1]).strip()!r:.60}"
        if len(rows) == 1
        else f"skipped rows {rows[0][0]} to {rows[-1][0]} {what}"
        + f", from {' '.join(rows[0][1]).strip()!r:.60}" * (rows is body.closing)
        for what, rows in parts.items()
        if rows
    ]
    if comments := sorted(body.comments):
        found.append(f"skipped comments in {in_rows(np.ones(len(comments), bool), [comments])}")
    return found


def _all_values(body: Body, decimal: str | None) -> dict[str, np.ndarray | list[str]]:
    mark, values = decimal or _shown_mark(body.columns.values(), body.source.delimiter), {}
    for i, column in list(body.columns.items()):
        try:
            name = body.header.names[i]
            values[name] = _values(name, column, mark, bool(decimal))
        except ValueError:
            if body.needed in (None, i):
                raise
            del body.columns[i]
        # Its parts would double the memory.
        column.readings.clear()
    return values


def sheet_columns(path: Path, sheets: Sequence[str], header: int | None) -> dict[str, list[str]]:
    """The names of the columns on some sheets of a workbook, or on all that hold a table."""
    try:
        tops, found = first_rows(path.expanduser(), sheets), {}
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error.__cause__
    for sheet, rows in tops.items():
        with contextlib.suppress(ValueError):
            names = find_header(list(filter(holds_something, rows)), header).names
            found[sheet] = list(names.values())
    return found


def matching(name: str, known: Sequence[str]) -> str:
    """The one column that a user's name means, whatever its spaces and its case."""
    for form in (as_name, lambda text: as_name(text).replace(" ", "").lstrip("#").casefold()):
        if len(found := [other for other in known if form(other) == form(name)]) == 1:
            return found[0]
    close = [other for other in known if name.casefold() in other.casefold()]
    close = close or difflib.get_close_matches(name, known)
    listed = f"Did you mean one of {close[:6]}?" if close else f"The columns are {list(known)}."
    raise ValueError(f"there is no column {name!r}. {listed}")


def _are_names(columns: Any) -> bool:
    listed = not isinstance(columns, str) and len(columns) > 0
    return listed and all(isinstance(name, str) for name in columns)


def _picked(names: dict[int, str], wanted: Sequence[str]) -> dict[int, str]:
    places = {name: i for i, name in names.items()}
    return {places[name]: name for name in (matching(one, list(places)) for one in wanted)}


def _shown_mark(columns: Collection[Column], delimiter: str | None) -> str | None:
    """The decimal mark of all the columns that can be read in one way only, if they agree."""
    marks = {next(iter(column.readings)) for column in columns if len(column.readings) == 1}
    commas = any(column.ambiguous and "," in column.ambiguous.text for column in columns)
    if not marks and not commas and delimiter in (",", " "):
        return "."
    return marks.pop() if len(marks) == 1 else None


def _values(name: str, column: Column, mark: str | None, forced: bool) -> Any:
    if column.texts is not None:
        if 2 * sum(map(is_quantity, column.texts[:SAMPLE])) > len(column.texts[:SAMPLE]):
            raise misfit(name, min(column.misfits.values()))
        return column.texts
    if forced and mark in column.misfits:
        raise misfit(name, column.misfits[mark])
    if column.ambiguous is None or len(column.readings) == 1:
        return np.concatenate(next(iter(column.readings.values())))
    if mark not in MARKS:
        raise ValueError(
            f"row {column.ambiguous.row}, column {name!r} holds {column.ambiguous.text}, whose "
            "mark may be the decimal one or separate thousands. Name the decimal mark."
        )
    return np.concatenate(column.readings[mark])
