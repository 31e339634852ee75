"""What a result says: its numbers, and the warnings that its status stands for."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxrel import _html
from jaxrel._checks import show
from jaxrel._result import AbstractResult
from jaxrel.analysis.passage.result import FirstPassage
from jaxrel.analysis.sensitivity import Sensitivity
from jaxrel.estimators import Estimate, summary
from jaxrel.estimators.design_points.starts import DesignDetails
from jaxrel.estimators.status import NAMES, Status
from jaxrel.reporting import markup
from jaxrel.surrogates.base import AbstractModel
from jaxrel.surrogates.level import ReturnLevel

_INVALID = "there is no valid result. Run it outside jit and vmap for an error that tells why."
_MOST_ROWS = 200


def numbers(result: Any) -> list[str]:
    """The result as a notebook shows it, but with every row of an array."""
    if isinstance(result, Estimate) and np.ndim(result.pf) and not hasattr(result, "levels"):
        return [_every_row(result)]
    own = result._repr_html_() if hasattr(result, "_repr_html_") else None
    parts = [markup.tag("pre", repr(result)) if own is None else markup.cleaned(own)]
    if rows := design_rows(result):
        header = ("variable", "design point", "importance factor")
        cells = [(k, show(x), f"{np.sum(a):.1%}") for k, x, a in rows]
        betas = result.details.betas[: int(result.details.count)]
        more = f"This is the nearest of {len(betas)} design points, at beta = {show(betas)}."
        parts += [markup.tag("h3", "Design point")]
        parts += [_html.table(header, cells, [more] * (len(betas) > 1))]
    return parts


def _every_row(result: Estimate[Any]) -> str:
    rows, shape = summary.every_row(result), np.shape(result.pf)
    timed = isinstance(result, FirstPassage) and len(shape) == 1
    labels = [f"{t:g}" for t in result.times] if timed else [*map(list, np.ndindex(shape))]  # pyright: ignore
    shown = np.unique(
        np.linspace(0, len(rows) - 1, _MOST_ROWS // 8 if timed else _MOST_ROWS).round()
    )
    notes = [f"These are {len(shown)} of the {len(rows):,} rows."] * (len(shown) < len(rows))
    header = ("Pf", "95% interval", "CoV", "beta", "calls in all" if timed else "calls", "status")
    return _html.table(
        ("by the time" if timed else "index", *header),
        ([str(labels[i]), *rows[i].cells(result.approximate)] for i in shown.astype(int)),
        notes + summary._notes(result),
    )


def design_rows(result: Any) -> list[tuple[str, Any, Any]]:
    """Each variable's label, value and importance at the nearest design point, by importance."""
    details = getattr(result, "details", None)
    if not isinstance(details, DesignDetails) or np.ndim(details.count) or not details.count:
        return []
    rows, (points, shares) = (
        [],
        jax.tree.map(np.asarray, (details.design_point, details.importance)),
    )
    for name, point in points.items():
        if point.shape != shares[name].shape or point.size > _MOST_ROWS // 10:
            rows.append((name, point, shares[name]))
        else:
            places = np.ndindex(point.shape)
            rows += [(f"{name}{list(i) or ''}", point[i], shares[name][i]) for i in places]
    return sorted(rows, key=lambda row: -np.sum(row[2]))


def warnings_of(result: Any) -> list[str]:
    """A sentence for each reason to distrust a result, or an estimate that it holds."""
    lines, status = [], getattr(result, "status", None)
    reasons = result._reasons() if isinstance(result, AbstractResult) else {}
    # The estimates that such a result holds speak for themselves.
    if isinstance(status, Status) and not isinstance(result, Sensitivity | ReturnLevel):
        codes, counts = np.unique(np.asarray(status.code), return_counts=True)
        for name, count in zip((NAMES[code] for code in codes), counts, strict=True):
            # On a fragility curve, levels with no failure are normal, unless all are such.
            normal = name == "no_failure" and hasattr(result, "levels") and len(codes) > 1
            if name != "ok" and not normal:
                where = f" at {count:,} of {counts.sum():,} entries" * bool(np.ndim(status.code))
                lines.append(f"The status is {name}{where}: {reasons.get(name, _INVALID)}")
    elif isinstance(status, str) and status != "ok":
        lines.append(f"The status is {status}. {reasons.get(status, '')}")
    if isinstance(result, AbstractModel):
        lines += result._faults()
    lines += [line for part in _estimates_in(result) for line in warnings_of(part)]
    if not lines and status is None and not np.all(getattr(result, "ok", True)):
        lines.append("The result is not ok: the method did not do all that was asked.")
    return list(dict.fromkeys(lines))


def _estimates_in(result: Any) -> list[Estimate[Any]]:
    fields = dataclasses.fields(result) if dataclasses.is_dataclass(result) else ()
    # A return level's band reaches far past the data on purpose.
    values = (getattr(result, field.name) for field in fields if field.name != "band")
    parts = (part for value in values for part in (value if type(value) is tuple else [value]))
    return [part for part in parts if isinstance(part, Estimate)]
