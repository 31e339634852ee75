"""Read a block of plain rows with pandas' parser. Whatever is not plain is left to the slow way."""

import io
import warnings
from collections.abc import Mapping

import numpy as np

from jaxrel._extras import imported
from jaxrel.io.cells import Column


def add_block(text: str, rows: range, delimiter: str, named: Mapping[int, Column | None]) -> bool:
    """Whether the lines, which have these numbers, could be added to their columns.

    `named` has a column, or None if it is not read, for each place that has a name.
    """
    pandas = imported("pandas", "data")
    # A column whose decimal mark is settled is parsed here. The others must see their cells.
    marks = {i: next(iter(c.readings)) for i, c in named.items() if c and len(c.readings) == 1}
    texts, last = [i for i, column in named.items() if column and i not in marks], max(named)
    commented = "#" in text and "# " in text
    if commented or len(set(marks.values())) > 1 or not (text.isascii() or delimiter != " "):
        return False
    kinds = dict.fromkeys(range(last + 2), "S1") | dict.fromkeys(texts, object)
    # Before 3.1, pandas rounds the last digit wrongly unless it is told not to.
    old = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
    try:
        with warnings.catch_warnings(action="error", category=pandas.errors.ParserWarning):
            table = pandas.read_csv(
                io.BytesIO(text.encode()),
                sep=r"\s+" if delimiter == " " else delimiter,
                decimal=next(iter(marks.values()), "."),
                dtype=kinds | dict.fromkeys(marks, float),
                header=None,
                engine="c",
                na_filter=False,
                low_memory=False,
                skipinitialspace=True,
                **({"float_precision": "round_trip"} if old else {}),
            )
    except (ValueError, TypeError, OverflowError, Warning):
        return False
    cells = {i: column.to_numpy() for i, column in table.items()}
    if len(table) != len(rows) or last not in cells:
        return False
    # A row that is cut off has an empty last cell, and a cell with no name must be empty.
    if last not in marks and not cells[last].astype(bool).all():
        return False
    if any(values.astype(bool).any() for i, values in cells.items() if i not in named):
        return False
    # Pandas takes a column of True and False for numbers.
    flags = any(np.isin(cells[i][:9], (0, 1)).all() for i in marks)
    if flags and ("true" in text.lower() or "false" in text.lower()):
        return False
    if not all(np.isfinite(cells[i]).all() for i in marks):
        return False
    for i, column in named.items():
        if column and i in marks:
            column.readings[marks[i]].append(cells[i])
        elif column:
            column.add(cells[i].tolist(), rows)
    return True
