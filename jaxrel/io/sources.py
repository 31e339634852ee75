"""The rows of a text file or of a workbook, as lists of text."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel._extras import imported
from jaxrel.io.cells import SAMPLE, Row, body_of, is_number, refuse_if_large
from jaxrel.io.workbooks import workbook

_BLOCK, _LONGEST_LINE = 2**21, 2**22
_MOST_COMMENTS, _HEADER_ROWS = 100_000, 4
_LONE_RETURN = re.compile(r"\r(?!\n)")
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
    """The first rows, and what separates their cells, which for a workbook is None.

    Attributes:
        blocks: The rest of a text file, as whole lines, each block with their numbers.
    """

    rows: Iterator[Row]
    delimiter: str | None
    blocks: Iterator[tuple[range, str]]

    def rows_of(self, first: int, text: str) -> Iterator[Row]:
        lines = _lines(io.StringIO(text, newline=""))
        return _split(lines, self.delimiter or "", True, first - 1)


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
        with workbook(path) as book:
            yield Source(book.rows(book.chosen(sheet)), None, iter(()))
        return
    if sheet is not None:
        raise ValueError("it is a text file, which has no sheets.")
    encoding = encoding or _encoding(path, head)
    try:
        with path.open(encoding=encoding, newline="") as text:
            blocks = _blocks(text)
            first = list(_lines(io.StringIO(next(blocks, (1, ""))[1], newline="")))
            # Excel's own way to name the delimiter.
            if hint := re.fullmatch(r'"?sep=(.)"?\s*', first[0] if first else ""):
                delimiter, first[0] = delimiter or hint[1], "\n"
            comments = next((i for i, line in enumerate(first) if line[0] not in "#\r\n"), 0)
            # A quotation mark in a comment opens no cell. The last comments may be the names.
            above = max(comments - _HEADER_ROWS, 0)
            first[:above] = [line.replace('"', "") for line in first[:above]]
            delimiter = delimiter or _delimiter(first[above : comments + SAMPLE])
            yield Source(_split(first, delimiter, True), delimiter, blocks)
    except UnicodeError:
        raise ValueError(f"it is not text in {encoding}. Name its encoding.") from None


def _encoding(path: Path, head: bytes) -> str:
    for mark, name in _MARKED.items():
        if head.startswith(mark):
            return name
    zeros = [head[i::4].count(0) > len(head) / 8 for i in range(4)]
    if zeros[1] and zeros[2] and zeros[0] != zeros[3]:
        return "utf-32-be" if zeros[0] else "utf-32-le"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            try:
                decoder.decode(
                    block[-4:] if block.isascii() and not decoder.getstate()[0] else block
                )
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


def _blocks(text: Any) -> Iterator[tuple[range, str]]:
    """The first holds enough rows to find the names. None ends inside a quoted cell."""

    def start() -> Iterator[str]:
        lines = _lines(text)
        for line in itertools.islice(lines, _MOST_COMMENTS):
            yield line
            if line[0] not in "#\r\n":
                break
        for _ in range(2 * SAMPLE):
            for line in lines:
                yield line
                if line.strip("\r\n\t ,;|"):
                    break

    number, block = 1, "".join(start())
    while block:
        parts = [block]
        inside = '"' in block and block.count('"') % 2
        for line in itertools.islice(_lines(text), SAMPLE * inside):
            parts.append(line)
            if line.count('"') % 2:
                break
        block = "".join(parts)
        ends = block.count("\n") + (len(_LONE_RETURN.findall(block)) if "\r" in block else 0)
        yield range(number, number + ends + (block[-1] not in "\r\n")), block
        number += ends
        if "\0" in (block := text.read(_BLOCK) + next(_lines(text), "")):
            raise ValueError("it is not a table in CSV, TSV or xlsx.")


def _lines(text: Any) -> Iterator[str]:
    for line in iter(lambda: text.readline(_LONGEST_LINE), ""):
        if len(line) == _LONGEST_LINE or "\0" in line:
            raise ValueError("it is not a table in CSV, TSV or xlsx.")
        yield line


def _split(
    lines: Iterable[str], delimiter: str, strict: bool = False, above: int = 0
) -> Iterator[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, last = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if strict and reader.line_num > last + 1 and _swallows_runs(cells, delimiter):
                raise csv.Error("it takes in the rows below it")
            if delimiter == " " and len(cells) > 1 and cells[0] == "#":
                cells = [f"# {cells[1]}", *cells[2:]]
            yield above + last + 1, cells
            last = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"row {above + last + 1} has a quotation mark left open ({error})."
        ) from None


def _swallows_runs(cells: list[str], delimiter: str) -> bool:
    """Whether the later lines of a quoted cell read as rows of numbers, and not as a note."""
    rows = (line.split(delimiter) for cell in cells for line in cell.splitlines()[1:])
    return any(len(row) > 1 and any(map(is_number, row)) for row in rows)


def _delimiter(lines: list[str]) -> str:
    """The first that splits the later lines evenly, into the largest share of numbers."""

    def merit(delimiter: str) -> tuple[float, ...]:
        rows = [cells for _, cells in _split(lines, delimiter) if any(cells)]
        indices = body_of(rows)
        body, above = [rows[i] for i in indices], rows[: min(indices, default=0)]
        cells = [cell for row in body for cell in row if cell.strip()]
        split = sum(len(row) > 1 for row in body) > len(body) / 2
        # Decimal commas split a row into numbers too, but leave the names whole.
        named = any(len(row) > 1 and not any(map(is_number, row)) for row in above)
        numbers = sum(map(is_number, cells)) / max(len(cells), 1)
        return split and named and numbers > 0, split and numbers > 0 and delimiter != " ", numbers

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    for delimiter in _DELIMITERS[:2]:
        if merits[delimiter][0]:
            return delimiter
    best = max(_DELIMITERS, key=lambda delimiter: merits[delimiter])
    return best if any(merits[best][:2]) else ";"


def first_rows(path: Path, sheets: Sequence[str]) -> dict[str, list[Row]]:
    """Of these sheets of a workbook, or of all that hold numbers. Any other file has none."""
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return {}
    with workbook(path) as book:
        names = map(book.chosen, sheets or book.numeric_sheets())
        return {name: list(itertools.islice(book.rows(name), SAMPLE)) for name in names}
