"""The rows of an xlsx workbook's sheets, as lists of text."""

import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jaxrel._extras import imported
from jaxrel.io.cells import SAMPLE, UNSAVED, Row, is_number, refuse_if_large

# Strict Open XML differs in its namespaces, and in dates, which are text to a table of runs.
_STRICT = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": (
        b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    ),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


class Workbook:
    def __init__(self, file: BinaryIO) -> None:
        load = imported("openpyxl", "data").load_workbook
        with _reporting():
            archive = zipfile.ZipFile(file)
        refuse_if_large(sum(part.file_size for part in archive.infolist()))
        with _reporting():
            parts = [name for name in archive.namelist() if name.endswith((".xml", ".rels"))]
            if any(strict in archive.read("_rels/.rels") for strict in _STRICT):
                archive = zipfile.ZipFile(file := _transitional(archive, parts))
            self.values, self.formulas = load(file, read_only=True, data_only=True), None
            if any(_FORMULA.search(archive.read(name)) for name in parts if "sheet" in name):
                self.formulas = load(file, read_only=True)
                # Some programs save a zero for each formula, and ask the next one to calculate.
                names = [name for name in parts if name.endswith("workbook.xml")]
                asks = rb'fullCalcOnLoad="(?:1|true)"'
                self.stale = any(re.search(asks, archive.read(name)) for name in names)
        if not self.values.worksheets:
            raise ValueError("it is damaged, or has no sheet of cells.")

    def chosen(self, name: str | None) -> str:
        sheets = [sheet.title for sheet in self.values.worksheets]
        if name is not None and name not in sheets:
            raise ValueError(f"it has no sheet {name!r}; its sheets are {sheets}.")
        if name is None and len(sheets := self.numeric_sheets() or sheets[:1]) > 1:
            raise ValueError(f"the sheets {sheets} all hold numbers. Name one as the sheet.")
        return name or sheets[0]

    def numeric_sheets(self) -> list[str]:
        """The names of the visible sheets that hold numbers."""

        def has_numbers(name: str) -> bool:
            rows = itertools.islice(self.rows(name), SAMPLE)
            return sum(any(map(is_number, cells)) for _, cells in rows) > 2

        visible = [s.title for s in self.values.worksheets if s.sheet_state == "visible"]
        return list(filter(has_numbers, visible))

    def rows(self, name: str) -> Iterator[Row]:
        with _reporting():
            sheets = [book[name] for book in (self.values, self.formulas) if book is not None]
            for sheet in sheets:
                # Some programs record a wrong size, which would cut the table short.
                sheet.reset_dimensions()
            rows = zip(*(s.iter_rows(values_only=len(sheets) == 1) for s in sheets), strict=True)
            for number, cells in enumerate(rows, start=1):
                yield number, list(map(_as_text if len(cells) == 1 else self._saved, *cells))

    def _saved(self, cell: Any, formula: Any) -> str:
        missing = cell.value is None and cell.data_type != "str"
        if formula.data_type == "f" and (missing or (self.stale and cell.value == 0)):
            return UNSAVED
        return _as_text(cell.value)


@contextlib.contextmanager
def workbook(path: Path) -> Iterator[Workbook]:
    # Its warnings are about styles and extensions, which say nothing of the values.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        yield Workbook(file)


@contextlib.contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise ValueError(f"it is damaged, or is no xlsx workbook ({error!r:.100}).") from error


def _transitional(archive: zipfile.ZipFile, parts: list[str]) -> BinaryIO:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in parts:
            content = archive.read(name)
            for strict, usual in _STRICT.items():
                content = content.replace(strict, usual)
            copy.writestr(name, content)
    return file


def _as_text(value: Any) -> str:
    """A number is written exactly and with no decimal mark, so as to imply none for text cells."""
    if isinstance(value, float) and "e" in (text := f"{value:.16e}"):
        digits, exponent = text.split("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}"
    return "" if value is None else str(value)
