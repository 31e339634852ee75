"""Read a block of plain rows with NumPy's parser. Whatever is not plain is left to the slow way."""

import warnings
from collections.abc import Mapping

import numpy as np

from jaxrel.io.cells import Column


def add_block(
    text: str, first: int, delimiter: str, named: Mapping[int, Column | None], width: int
) -> bool:
    """Whether the rows, of which the first has this number, could be added to their columns.

    `named` has a column, or None if it is not read, for each place that has a name.
    """
    # A column whose decimal mark is settled is parsed here. The others must see their cells.
    marks = {i: next(iter(c.readings)) for i, c in named.items() if c and len(c.readings) == 1}
    texts = [i for i, column in named.items() if column and i not in marks]
    if "# " in text or len(set(marks.values())) > 1 or (delimiter == " " and not text.isascii()):
        return False

    def parsed(text: str, kinds: Mapping[int, object]) -> np.ndarray | None:
        lines = text.rstrip("\r\n").split("\n")
        dtype = [(str(i), kinds.get(i, "U1")) for i in range(width)]
        settings = {"delimiter": delimiter.strip(" ") or None, "comments": None, "quotechar": '"'}
        try:
            with warnings.catch_warnings(action="error"):
                rows = np.loadtxt(lines, dtype, ndmin=1, **settings)  # pyright: ignore
        except (ValueError, TypeError, Warning):
            return None
        return rows if len(rows) == len(lines) else None

    floats, objects = dict.fromkeys(marks, float), dict.fromkeys(texts, object)
    if "," not in marks.values():
        numbers = cells = parsed(text, floats | objects)
    else:
        # The marks change places, so a point that separates thousands is no number here.
        numbers = parsed(text.replace(".", "\x01").replace(",", "."), floats)
        cells = parsed(text, objects) if texts else numbers
    if numbers is None or cells is None or ' "' in text:
        return False
    unnamed = (numbers[str(i)] != "" for i in range(width) if i not in named)
    if any(a.any() for a in unnamed) or not all(np.isfinite(numbers[str(i)]).all() for i in marks):
        return False
    # With no column of numbers to refuse it, an empty row would pass for a run.
    if not marks and not all(map(str.strip, cells[str(texts[0])])):
        return False
    for i, column in named.items():
        if column and i in marks:
            column.readings[marks[i]].append(numbers[str(i)].copy())
        elif column:
            column.add(cells[str(i)].tolist(), range(first, first + len(cells)))
    return True
