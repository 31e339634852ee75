"""The gradient that a black box returns beside its margin."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrel.distributions.table import unmasked

_FORM = 'With gradient=True, fn returns the margin and a dict, as in (r - s, {"R": 1, "S": -1}).'


def split(
    result: Any, layouts: Sequence[Sequence[tuple[str, tuple[int, ...]]]], n: int, vectorized: bool
) -> tuple[Any, Float[np.ndarray, "n values"]]:
    """The margin as it came, and the derivatives in the order of a row's values."""
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"fn returned {result!r:.60}. {_FORM}")
    margin, gradient = result
    if not isinstance(gradient, Mapping):
        raise TypeError(f"fn returned the gradient {gradient!r:.60}. {_FORM}")
    entries, columns = [entry for layout in layouts for entry in layout], []
    if len(dict(entries)) < len(entries):
        raise ValueError("With gradient=True, no latent variable may have the name of an input.")
    if missing := [name for name, _ in entries if name not in gradient]:
        raise ValueError(
            f"fn returned no derivative for {missing}. Give one for every input: 0 if it has no "
            "effect."
        )
    for name, shape in entries:
        values, batch = unmasked(gradient[name]), (n,) * vectorized
        zero = values.shape == () and values == 0
        if values.dtype.kind not in "fiu" or not (zero or values.shape in (shape, batch + shape)):
            raise ValueError(
                f"The derivative for {name!r} must be real numbers of shape {batch + shape}, but "
                f"fn returned {gradient[name]!r:.60}."
            )
        columns.append(np.broadcast_to(values, batch + shape).reshape(n, -1))
    return margin, np.hstack(columns, dtype=float)
