"""Read a table of runs as people save it, and refuse what could be misread."""

import difflib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel._checks import count
from jaxrel._extras import imported
from jaxrel.io.cells import MARKS, Cell, Column, cleaned, is_number, is_quantity
from jaxrel.io.header import Header, as_name, find_header
from jaxrel.io.sources import SAMPLE, Row, opened

_CHUNK_CELLS = 2**15
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median|min|max|std):?", re.I)


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """A CSV, TSV or xlsx file of up to 4 GiB, as a pandas DataFrame. It needs the extra `data`.

    Titles, a row of units and empty rows are passed over. A column is of floats, or of text if
    none of its cells is a number. A cell that is empty, no number or ambiguous is a `ValueError`
    that names its row and column. The units are in `attrs["units"]`.

    Args:
        path: The file.
        columns: The names of the columns to read. The others may hold anything.
        sheet: The name of a workbook's sheet, if several hold numbers.
        header: The number of the row of names, counting from 1.
        delimiter: What separates the cells; " " for any run of spaces.
        decimal: The decimal mark, "." or ",".
        encoding: Such as "cp1250". Like the three before it, it is found out by default.
    """
    if decimal not in (None, *MARKS):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if not (delimiter is None or (isinstance(delimiter, str) and len(delimiter) == 1)):
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if isinstance(columns, str):
        raise TypeError(f"columns must be a list of names, such as [{columns!r}].")
    pandas, told = imported("pandas", "data"), None if header is None else count("header", header)
    try:
        with opened(Path(path).expanduser(), sheet, delimiter, encoding) as source:
            rows = filter(_holds_something, source.rows)
            first = list(itertools.islice(rows, SAMPLE))
            found = find_header(first, told)
            names = found.names if columns is None else _picked(found.names, columns)
            read = _read(itertools.chain(first[found.start :], rows), found, names)
        mark = decimal or _shown_mark(read.values()) or source.decimal
        values = {name: _values(name, read.pop(name), mark, bool(decimal)) for name in list(read)}
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error.__cause__
    table = pandas.DataFrame(values, copy=False)
    table.attrs["units"] = {name: found.units[i] for i, name in names.items() if found.units.get(i)}
    return table


def matching(name: str, known: Sequence[str]) -> str:
    """The one column that a user's name means, whatever its spaces and its case."""
    for form in (as_name, lambda text: as_name(text).replace(" ", "").casefold()):
        if len(found := [other for other in known if form(other) == form(name)]) == 1:
            return found[0]
    close = [other for other in known if name.casefold() in other.casefold()]
    close = close or difflib.get_close_matches(name, known)
    listed = f"Did you mean one of {close[:6]}?" if close else f"The columns are {list(known)}."
    raise ValueError(f"there is no column {name!r}. {listed}")


def _picked(names: dict[int, str], wanted: Sequence[str]) -> dict[int, str]:
    places = {name: i for i, name in names.items()}
    return {places[name]: name for name in (matching(one, list(places)) for one in wanted)}


def _holds_something(row: Row) -> bool:
    """Neither an empty row, nor the mark that ends a DOS file."""
    return bool("".join(row[1]).strip(" \t\r\n\x1a\u00a0\ufeff"))


def _read(rows: Iterator[Row], header: Header, names: dict[int, str]) -> dict[str, Column]:
    width, read = max(header.names) + 1, {name: Column() for name in names.values()}
    unnamed, empty = [i for i in range(width) if i not in header.names], True
    while chunk := list(itertools.islice(rows, max(_CHUNK_CELLS // width, 1))):
        chunk = [row if len(row[1]) == width else _squared(row, width) for row in chunk]
        if not (chunk := [row for row in chunk if not _is_comment(row[1])]):
            continue
        numbers, lines = zip(*chunk, strict=True)
        cells, empty = list(zip(*lines, strict=True)), False
        for i in unnamed:
            for number, cell in zip(numbers, cells[i], strict=True):
                if is_number(cell):
                    raise _unnamed(number, i, cell)
        for i, name in names.items():
            read[name].add(cells[i], numbers)
            if not read[name].readings and read[name].texts is None:
                raise _misfit(name, max(read[name].misfits.values()))
        last = chunk[-6:]
    if empty:
        raise ValueError("it has names, but no rows below them.")
    for number, cells in last:  # pyright: ignore[reportPossiblyUnboundVariable]
        label = cleaned(cells[0])
        if _SUMMARY.fullmatch(label) and sum(row[0] == cells[0] for row in lines) == 1:  # pyright: ignore
            raise ValueError(f"row {number}, {label!r}, is a summary and no run. Remove it.")
    return read


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(map(is_number, cells))


def _squared(row: Row, width: int) -> Row:
    number, cells = row
    for i, cell in enumerate(cells[width:], start=width):
        if cleaned(cell) and not _is_comment(cells):
            raise _unnamed(number, i, cell)
    return number, (cells + [""] * width)[:width]


def _unnamed(number: int, place: int, cell: str) -> ValueError:
    return ValueError(
        f"row {number}, column {place + 1} holds {cell!r:.40}, but that column has no name. If "
        "commas are both the delimiter and inside the numbers, save the file with semicolons."
    )


def _misfit(name: str, cell: Cell) -> ValueError:
    fault = "is empty" if not cell.text else f"holds {cell.text!r:.40}, which is not a number"
    fault += " like those above it" * is_number(cell.text)
    return ValueError(
        f"row {cell.row}, column {name!r} {fault}. Correct it, remove the row, or leave the "
        "column out."
    )


def _shown_mark(columns: Iterable[Column]) -> str | None:
    """The decimal mark of all the columns that can be read in one way only, or "both"."""
    marks = {next(iter(column.readings)) for column in columns if len(column.readings) == 1}
    return marks.pop() if len(marks) == 1 else "both" if marks else None


def _values(name: str, column: Column, mark: str | None, forced: bool) -> Any:
    if column.texts is not None:
        if 2 * sum(map(is_quantity, column.texts[:SAMPLE])) > len(column.texts[:SAMPLE]):
            raise _misfit(name, min(column.misfits.values()))
        return column.texts
    if forced and mark in column.misfits:
        raise _misfit(name, column.misfits[mark])
    if column.doubtful is None or len(column.readings) == 1:
        return np.concatenate(next(iter(column.readings.values())))
    if mark not in MARKS:
        raise ValueError(
            f"row {column.doubtful.row}, column {name!r} holds {column.doubtful.text}, whose mark "
            "may be the decimal one or separate thousands. Name the decimal mark."
        )
    return np.concatenate(column.readings[mark])
