"""Numbers that stand for a missing value, such as 99.00, -9999 or -1, and would pass for data."""

import re

import numpy as np
from jaxtyping import Float

# Nines or eights alone; the ends of 16 bits; and the huge fill values of programs and of netCDF.
_USUAL = re.compile(r"-?99[9.]*|-9[9.]*|-?888[8.]*|-?3276[78]|65535|-?[\d.]+e\+[2-9]\d+")
# With fewer distinct values, a column may hold the levels of a design, which can lie anywhere.
_LEAST_DISTINCT = 10
# The gap to the nearest other value must be so many times the range of all the others for any
# number, and so many times that of the nearest few for a usual mark.
_FAR, _APART = 10.0, 1.5
_MOST_MARKS = 3


def is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{value:.12g}"))


def likely_marks(values: Float[np.ndarray, " n"]) -> list[float]:
    """The values at either end that lie far from the rest, and are repeated or are usual marks.

    Real ties, such as days of no rain or loads at a limiter, have other values close by.
    """
    missing = np.isnan(values)
    rest, marks = values[~missing] if missing.any() else values, []
    for sign in (1, -1):
        for _ in range(_MOST_MARKS):
            if not len(rest) or not _stands_out(
                rest, end := rest.max() if sign > 0 else rest.min()
            ):
                break
            marks.append(float(end))
            rest = rest[rest != end]
    return marks


def _stands_out(values: Float[np.ndarray, " n"], end: float) -> bool:
    count, usual = np.count_nonzero(values == end), is_usual(end)
    if count == len(values) or not (usual or end == -1 or count > 2):
        return False
    others = values[values != end]
    # A second mark must not hide the first.
    for extreme in (others.min(), others.max()):
        others = others[others != extreme] if is_usual(extreme) and np.ptp(others) else others
    distances = np.abs(others - end)
    gap, width = distances.min(), np.ptp(distances)
    if not (usual or end == -1 or gap > _FAR * width):
        return False
    nearest, counts = (a[:_LEAST_DISTINCT] for a in np.unique(distances, return_counts=True))
    few = len(nearest) < _LEAST_DISTINCT
    if not (usual or end == -1):
        return not few
    # The only negative value, and not the next in a series of whole numbers or of coded levels.
    follows = end == -1 and (few or gap < _APART * np.diff(nearest).min())
    alone = end < 0 <= others.min() and not follows
    if few:
        far = usual and gap > _FAR * width and len(nearest) > 1
        return bool((count > 1 and (alone or (abs(end) >= 999 and gap > _FAR / 2 * width))) or far)
    # A limit may well be 99 or 99.9 percent, but hardly 999.
    apart = gap > _APART * np.ptp(nearest) or (abs(end) >= 999 and count > 5 * counts.max())
    return bool((alone or apart) if count > 1 else apart and (alone or gap > width))
