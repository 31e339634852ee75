"""The rows of a text file or of a workbook, as lists of text."""

import codecs
import contextlib
import csv
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel._extras import imported
from jaxrel.io.cells import is_number

# The number of a row as an editor or a spreadsheet shows it, and its cells.
Row = tuple[int, list[str]]

MAX_BYTES = 4 * 2**30
SAMPLE = 400
_BLOCK, _LONGEST_LINE = 2**20, 2**22
_DELIMITERS = (";", "\t", ",", "|", " ")
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected Excel workbook",
    b"\x1f\x8b": "compressed",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}


class Source(NamedTuple):
    """With what separates the cells, which for a workbook is None."""

    rows: Iterator[Row]
    delimiter: str | None


def refuse_if_large(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it holds {size / 2**30:.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB. Keep "
            "only the columns that you need, or a random share of the rows."
        )


@contextlib.contextmanager
def opened(
    path: Path, sheet: str | None, delimiter: str | None, encoding: str | None
) -> Iterator[Source]:
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file.")
    refuse_if_large(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(4096)
    for magic, what in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise ValueError(f"it is {what}. Save it as xlsx or as CSV.")
    if head.startswith(b"PK\x03\x04"):
        with _workbook(path) as book:
            yield Source(_sheet_rows(_chosen(book, sheet)), None)
        return
    if sheet is not None:
        raise ValueError("it is a text file, which has no sheets.")
    encoding = encoding or _encoding(path, head)
    try:
        with path.open(encoding=encoding, newline="") as text:
            lines = _lines(text)
            first = list(itertools.islice(lines, SAMPLE))
            # Excel's own way to name the delimiter.
            if hint := re.fullmatch(r'"?sep=(.)"?\s*', first[0] if first else ""):
                delimiter, first[0] = delimiter or hint[1], "\n"
            delimiter = delimiter or _delimiter(first)
            yield Source(_split(itertools.chain(first, lines), delimiter, True), delimiter)
    except UnicodeError:
        raise ValueError(f"it is not text in {encoding}. Name its encoding.") from None


def _encoding(path: Path, head: bytes) -> str:
    for mark, name in _MARKED.items():
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                return _legacy_encoding(block)
    return "utf-8"


def _legacy_encoding(block: bytes) -> str:
    """Only names depend on it. So few letters seldom tell code pages apart: prefer the usual."""
    words = b"\n".join([line for line in block.splitlines() if not line.isascii()][:SAMPLE])
    western = words.decode("cp1252", errors="replace")
    if not re.search(r"\ufffd|[^\x00-\x7f]{3}", western):
        return "cp1252"
    best = imported("charset_normalizer", "data").from_bytes(words).best()
    return "latin-1" if best is None else best.encoding


def _lines(text: Any) -> Iterator[str]:
    for line in iter(lambda: text.readline(_LONGEST_LINE), ""):
        if len(line) == _LONGEST_LINE or "\0" in line:
            raise ValueError("it is not a table in CSV, TSV or xlsx.")
        yield line


def _split(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, last = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if strict and reader.line_num > last + 1 and _swallows_runs(cells, delimiter):
                raise csv.Error("it takes in the rows below it")
            if delimiter == " " and len(cells) > 1 and cells[0] == "#":
                cells = [f"# {cells[1]}", *cells[2:]]
            yield last + 1, cells
            last = reader.line_num
    except csv.Error as error:
        raise ValueError(f"row {last + 1} has a quotation mark left open ({error}).") from None


def _swallows_runs(cells: list[str], delimiter: str) -> bool:
    """Whether the later lines of a quoted cell read as rows of numbers, and not as a note."""
    rows = (line.split(delimiter) for cell in cells for line in cell.splitlines()[1:])
    return any(len(row) > 1 and any(map(is_number, row)) for row in rows)


def _delimiter(lines: list[str]) -> str:
    """The first that splits the later lines evenly, into the largest share of numbers."""

    def merit(delimiter: str) -> tuple[float, ...]:
        rows = [cells for _, cells in _split(lines, delimiter) if any(cells)]
        body = rows[len(rows) // 2 :]
        cells = [cell for row in body for cell in row if cell.strip()]
        split = sum(len(row) > 1 for row in body) > len(body) / 2
        # Decimal commas split a row into numbers too, but leave the names whole.
        named = any(len(row) > 1 and not any(map(is_number, row)) for row in rows[: len(rows) // 2])
        numbers = sum(map(is_number, cells)) / max(len(cells), 1)
        return split and named and numbers > 0, split and numbers > 0 and delimiter != " ", numbers

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    for delimiter in _DELIMITERS[:2]:
        if merits[delimiter][0]:
            return delimiter
    best = max(_DELIMITERS, key=lambda delimiter: merits[delimiter])
    return best if any(merits[best][:2]) else ";"


@contextlib.contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = imported("openpyxl", "data")
    # Its warnings are about styles and extensions, which say nothing of the values.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            refuse_if_large(sum(part.file_size for part in zipfile.ZipFile(file).infolist()))
            yield openpyxl.load_workbook(file, read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, SyntaxError, EOFError, OSError) as error:
            raise ValueError(f"it is damaged, or is no xlsx workbook ({error}).") from error


def _chosen(book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise ValueError(f"it has no sheet {name!r}; its sheets are {list(sheets)}.")
        return sheets[name]

    if len(found := _numeric_sheets(book)) > 1:
        raise ValueError(f"the sheets {found} all hold numbers. Name one as the sheet.")
    return sheets[found[0]] if found else book.worksheets[0]


def _numeric_sheets(book: Any) -> list[str]:
    """The names of the visible sheets that hold numbers."""

    def has_numbers(sheet: Any) -> bool:
        rows = itertools.islice(_sheet_rows(sheet), SAMPLE)
        return sum(any(map(is_number, cells)) for _, cells in rows) > 2

    return [s.title for s in book.worksheets if s.sheet_state == "visible" and has_numbers(s)]


def first_rows(path: Path, sheets: Sequence[str]) -> dict[str, list[Row]]:
    """Of these sheets of a workbook, or of all that hold numbers. Any other file has none."""
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return {}
    with _workbook(path) as book:
        chosen = {name: _chosen(book, name) for name in sheets or _numeric_sheets(book)}
        return {name: list(itertools.islice(_sheet_rows(s), SAMPLE)) for name, s in chosen.items()}


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        yield number, list(map(_as_text, values))


def _as_text(value: Any) -> str:
    """A number is written exactly and with no decimal mark, so as to imply none for text cells."""
    if isinstance(value, float) and "e" in (text := f"{value:.16e}"):
        digits, exponent = text.split("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}"
    return "" if value is None else str(value)
