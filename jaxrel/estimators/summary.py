"""An estimate in words, for a terminal and for a notebook."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxrel import _html
from jaxrel._checks import concrete
from jaxrel.estimators.status import NAMES

if TYPE_CHECKING:
    from jaxrel.estimators.result import Estimate

_MOST_ROWS, _END_ROWS = 12, 5


class _Row(NamedTuple):
    pf: float
    low: float
    high: float
    beta: float
    cov: float
    calls: int
    code: int

    def line(self, approximate: bool, first: bool) -> str:
        ending = f"{self.calls:,} calls, {NAMES[self.code]}"
        if approximate:
            return f"Pf = {self.pf:.3e}, beta = {self.beta:.3f}, {ending}"
        if np.isnan(self.pf):
            return f"Pf = nan, {ending}"
        if self.pf == 0:
            return f"Pf < {self.high:.3e} (95% interval from 0), {ending}"
        return (
            f"Pf = {self.pf:.3e} (95% interval {self.low:.3e} to {self.high:.3e}), "
            f"beta = {self.beta:.3f}, CoV = {_percent(self.cov)}"
            f"{' (coefficient of variation)' * first}, {ending}"
        )

    def cells(self, approximate: bool) -> list[str]:
        errors = [f"{self.low:.3e} to {self.high:.3e}", _percent(self.cov)]
        errors = ["not known"] * 2 if approximate else errors
        return [f"{self.pf:.3e}", *errors, f"{self.beta:.3f}", f"{self.calls:,}", NAMES[self.code]]


def _percent(share: float) -> str:
    return f"{100 * share:{',.0f' if 9.995 <= share < 1e4 else '.3g'}}%"


def text(result: "Estimate[eqx.Module]") -> str:
    if not _is_known(result):
        return "Estimate(<traced>)"
    rows = _rows(result)
    first = next((row for row in rows if row and row.pf > 0), None)
    bare = result.approximate and result.fit_cov is None
    lines = ["..." if row is None else row.line(bare, row is first) for row in rows]
    if shape := np.shape(result.pf):
        lines = [f"Estimates of shape {shape}:", *(f"  {line}" for line in lines)]
    return "\n".join(lines + _notes(result))


def html(result: "Estimate[eqx.Module]") -> str | None:
    if not _is_known(result):
        return None
    bare = result.approximate and result.fit_cov is None
    rows = (["..."] if row is None else row.cells(bare) for row in _rows(result))
    return _html.table(
        ("Pf", "95% interval", "coefficient of variation (CoV)", "beta", "calls", "status"),
        rows,
        _notes(result),
    )


def cautions(result: "Estimate[eqx.Module]") -> list[str]:
    """On a fitted model, what its diagnostics have found, a sentence each."""
    lines, diagnosis = [], result.diagnosis
    for shares, rest in (
        (result.extrapolated, "comes from outside the model's data"),
        (diagnosis and diagnosis.cut_off, "lies past the end of the fitted tail"),
    ):
        if shares is not None and np.any((np.asarray(shares) >= 0.005) & _positive(result)):
            lines.append(f"{_most(result, shares, '.0%').capitalize()} of Pf {rest}.")
    if diagnosis is not None and np.any(diagnosis.miscalibrated):
        lines.append("The model failed its check on held-out runs.")
    return lines


def _is_known(result: "Estimate[eqx.Module]") -> bool:
    leaves = jax.tree.leaves((result.pf, result.cov, result.error))
    return all(eqx.is_array(leaf) and concrete(leaf) is not None for leaf in leaves)


def every_row(result: "Estimate[eqx.Module]") -> list[_Row]:
    # Printing must work inside a function that is being traced, too.
    with jax.ensure_compile_time_eval():
        fields = (result.pf, *result.interval(), result.beta, result.cov)
    columns = np.broadcast_arrays(*map(np.asarray, (*fields, result.n_calls, result.status.code)))
    return [*map(_Row, *(column.ravel() for column in columns))]


def _rows(result: "Estimate[eqx.Module]") -> list[_Row | None]:
    """None stands for those that are left out."""
    rows: list[_Row | None] = [*every_row(result)]
    return rows if len(rows) <= _MOST_ROWS else [*rows[:_END_ROWS], None, *rows[-_END_ROWS:]]


def _notes(result: "Estimate[eqx.Module]") -> list[str]:
    lines = ["This is an approximation, and its error is not known."] * result.approximate
    if result.fit_cov is not None and result.approximate:
        lines.append("The interval covers only the error of the model's fit.")
    elif result.fit_cov is not None and np.any(_positive(result)):
        with jax.ensure_compile_time_eval():
            covs = (result.fit_cov, result.sampling_cov)
        fit, sampling = (_most(result, 100 * np.asarray(cov), ".3g") for cov in covs)
        lines.append(f"The CoV is {fit}% from the model's fit and {sampling}% from sampling.")
    if result.extrapolated is not None and result.fit_cov is None:
        lines.append("The interval covers sampling only, not the error of the model's fit.")
    lines += cautions(result) + ([] if result.parts is None else result.parts.lines())
    return lines + result._remarks()


def _positive(result: "Estimate[eqx.Module]") -> np.ndarray:
    return np.asarray(result.pf) > 0


def _most(result: "Estimate[eqx.Module]", values: Any, form: str) -> str:
    positive = _positive(result)
    return "up to " * bool(positive.ndim) + format(np.nanmax(np.asarray(values)[positive]), form)
