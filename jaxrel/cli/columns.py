"""Which columns of a user's table are the inputs."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_ID = re.compile(
    r"(?:.*[ _.-])?(?:id|uuid|seed)|#|(?:run|case|job|row|sample|sim|test)?"
    r"[ _.-]*(?:id|idx|index|no|nr|num|number|#)?\.?|unnamed: ?\d+",
    re.I,
)


def input_columns(
    table: Any, response: str, named: Sequence[str] | None, apart: dict[str, str]
) -> tuple[list[str], dict[str, str]]:
    """The inputs, and the reason for each column left out. One that is `named` is no id.

    The columns `apart` are left out for the reasons given there.
    """
    if response in apart:
        raise ValueError(f"{response!r} is the response, so it cannot be {apart[response]} too.")
    if response in (named or ()):
        raise ValueError(f"{response!r} is the response, so it cannot be an input too.")
    inputs, left_out = [], dict(apart)
    for name in [
        response,
        *(name for name in named or table.columns if name not in (response, *apart)),
    ]:
        column = table[name].to_numpy()
        text, distinct = column.dtype.kind != "f", table[name].nunique()
        if name != response and distinct <= 1:
            left_out[name] = "empty" if not distinct or (text and not column[0]) else "constant"
        elif name != response and not named and _holds_ids(name, column, distinct):
            left_out[name] = "an id"
        elif text:
            example = next(filter(None, column), "")
            remedy = "" if named or name == response else " Name the inputs with --inputs."
            raise ValueError(f"the column {name!r} holds text, such as {example!r:.40}.{remedy}")
        elif name != response:
            inputs.append(name)
    if not inputs:
        raise ValueError(f"no column is left as an input; these are left out: {left_out}.")
    return inputs, left_out


def is_id(name: str) -> bool:
    """Whether a column has a name such as id, run or seed."""
    return bool(_ID.fullmatch(name))


def _holds_ids(name: str, column: np.ndarray, distinct: int) -> bool:
    if column.dtype.kind != "f":
        return distinct == len(column)
    # A run's number may happen to be the mark of a missing value.
    rows, column = len(column), column[~np.isnan(column)]
    if np.any(column % 1):
        return False
    counts_rows = distinct == len(column) and column.min() in (0, 1) and np.ptp(column) < rows
    return bool(counts_rows or is_id(name))
