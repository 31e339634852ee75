"""Read the runs below a table's header, and pass over comments and closing text."""

import io
import itertools
import math
from collections.abc import Iterator, Sequence

from jaxrel.io.bulk import add_block
from jaxrel.io.cells import SAMPLE, UNSAVED, Cell, Column, Row, cleaned, is_number
from jaxrel.io.header import Header, is_comment, is_text
from jaxrel.io.sources import Source
from jaxrel.io.summaries import refuse_labelled

_CHUNK_CELLS = 2**15


class Body:
    """The columns that are read, and which rows went into them.

    Attributes:
        columns: By their places in a row. If there is a `needed` one, any other that cannot be read
            is dropped.
        numbers: Those of the runs' rows, in parts.
        comments: Those of the comments among them.
        closing: The rows of text since the last run.
    """

    def __init__(
        self, source: Source, header: Header, columns: dict[int, Column], needed: int | None
    ) -> None:
        self.source, self.header, self.columns, self.needed = source, header, columns, needed
        self.width = max(header.names) + 1
        self.numbers: list[Sequence[int]] = []
        self.comments: set[int] = set()
        self.closing: list[Row] = []
        self._last: list[Row] = []

    def read(self, rows: Iterator[Row]) -> None:
        """The first `rows`, and then the source's blocks."""
        self._add(rows)
        source, in_bulk = self.source, None
        for lines, text in source.blocks:
            named = {i: self.columns.get(i) for i in self.header.names}
            if not self.closing and add_block(text, lines, source.delimiter or "", named):
                self.numbers.append(lines)
                self._refuse_misfits()
                in_bulk = lines, text
            else:
                self._last += self._ending(in_bulk)
                self._add(source.rows_of(lines.start, text))
                in_bulk = None
        if not (last := (self._last + self._ending(in_bulk))[-SAMPLE:]):
            raise ValueError("it has names, but no rows below them.")
        refuse_labelled(last)

    def _add(self, rows: Iterator[Row]) -> None:
        runs = map(self._fitted, self._runs(rows))
        unnamed = [i for i in range(self.width) if i not in self.header.names]
        while chunk := list(itertools.islice(runs, max(_CHUNK_CELLS // self.width, 1))):
            numbers, lines = zip(*chunk, strict=True)
            cells, self._last = list(zip(*lines, strict=True)), (self._last + chunk)[-SAMPLE:]
            self.numbers.append(numbers)
            for i in unnamed:
                for number, cell in zip(numbers, cells[i], strict=True):
                    if is_number(cell):
                        raise _unnamed(number, i, cell)
            for i, column in self.columns.items():
                if UNSAVED in cells[i]:
                    cell = Cell(numbers[cells[i].index(UNSAVED)], UNSAVED)
                    raise misfit(self.header.names[i], cell)
                column.add(cells[i], numbers)
            self._refuse_misfits()

    def _runs(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Text is held back, and counts as a faulty run if another run follows it."""
        header, probe = self.header, self.header.numeric[0]
        last = self.numbers[-1][-1] if self.numbers else math.inf
        for number, cells in filter(holds_something, rows):
            plain = len(cells) == self.width and cells[probe][-1:].isdigit()
            if is_comment(cells) and (header.commented or not any(map(is_number, cells))):
                self.comments.add(number)
            elif not plain and is_text(cells, header, bool(self.closing) or number > last + 1):
                self.closing.append((number, cells))
            else:
                while self.closing:
                    yield self.closing.pop(0)
                yield (last := number), cells

    def _fitted(self, row: Row) -> Row:
        """With one cell for each column."""
        (number, cells), header, delimiter = row, self.header, self.source.delimiter
        if len(cells) == self.width:
            return row
        for i in range(self.width, len(cells)):
            if cleaned(cells[i]):
                raise _unnamed(number, i, cells[i])
        # Between spaces, or under a name that is only a comment's mark, a missing cell may be any.
        shifts = delimiter == " " or header.names.get(0) == "#"
        for i, name in header.names.items():
            if delimiter and i >= len(cells) and (shifts or i in header.numeric):
                raise ValueError(
                    f"row {number}, column {name!r} is empty: the row has {len(cells)} cells for "
                    f"{self.width} names, so it is cut off or shifted. Correct it, or remove it."
                )
        return number, (cells + [""] * self.width)[: self.width]

    def _refuse_misfits(self) -> None:
        for i, column in list(self.columns.items()):
            if not column.readings and column.texts is None:
                if self.needed in (None, i):
                    raise misfit(self.header.names[i], max(column.misfits.values()))
                del self.columns[i]

    def _ending(self, block: tuple[range, str] | None) -> list[Row]:
        """The last runs of a block that was read in bulk, in which each line is a row."""
        if block is None:
            return []
        lines = io.StringIO(block[1], newline="").readlines()[-SAMPLE:]
        rows = self.source.rows_of(block[0].stop - len(lines), "".join(lines))
        return list(map(self._fitted, filter(holds_something, rows)))


def holds_something(row: Row) -> bool:
    """Neither an empty row, nor the mark that ends a DOS file."""
    return bool("".join(row[1]).strip(" \t\r\n\x1a\u00a0\ufeff"))


def _unnamed(number: int, place: int, cell: str) -> ValueError:
    return ValueError(
        f"row {number}, column {place + 1} holds {cell!r:.40}, but that column has no name. If "
        "commas are both the delimiter and inside the numbers, save the file with semicolons."
    )


def misfit(name: str, cell: Cell) -> ValueError:
    if cell.text == UNSAVED:
        return ValueError(
            f"row {cell.row}, column {name!r} is a formula with no saved value. Open the workbook "
            "in a spreadsheet program and save it again, or leave the column out."
        )
    fault = "is empty" if not cell.text else f"holds {cell.text!r:.40}, which is not a number"
    fault += " like those above it" * is_number(cell.text)
    return ValueError(
        f"row {cell.row}, column {name!r} {fault}. Correct it, remove the row, leave the "
        "column out, or name the mark with missing= or --missing. If the run crashed because the "
        "design failed, give it a response that fails: removing it would lower Pf."
    )
