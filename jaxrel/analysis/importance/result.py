"""Sobol indices with their errors."""

from typing import Any, ClassVar, Literal, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrel import _html
from jaxrel._checks import concrete
from jaxrel._result import Reasons
from jaxrel.distributions.table import by_component
from jaxrel.estimators import Estimate
from jaxrel.estimators.counters import Count
from jaxrel.estimators.interval import tail_of
from jaxrel.estimators.result import AbstractCountedResult
from jaxrel.estimators.status import SHORT, Status

Table = dict[str, Array]
OWN = "(own randomness)"
_SHORT = {
    "budget_spent": (
        "target_error is not met. Raise max_calls, unless the margin has so heavy a tail that its "
        "variance may be infinite."
    ),
    "few_effective_samples": (
        "the samples leave an error above 0.05. Lower the method's target_cov. If Pf is near one, "
        "use -g, whose indices of failure are the same."
    ),
    "beyond_data": (
        "the model explains little of the response, or most of the inputs lie outside its runs. "
        "Add runs and fit again."
    ),
    "miscalibrated": "the emulator is poorly calibrated.",
}


@final
class SobolIndices(AbstractCountedResult, eqx.Module):
    """Shares of the variance of the margin or of failure. Each table is read as `table[name]`.

    Attributes:
        first: The share that knowing the input would remove, on average.
        total: The share that would remain if all else were known. NaN if it was not asked for.
        first_error: The standard error of `first`, from sampling and from a model's fit.
        total_error: The same for `total`.
        own: For a stochastic simulator or an emulator, the share that would remain if all the
            inputs were known; else zero.
        own_error: Its standard error.
        status: How the run ended, as in an `Estimate`.
        calls: The exact counter behind `n_calls`, which includes the estimate's.
        estimate: For indices of failure, the estimate whose samples they come from.
    """

    first: Table
    total: Table
    first_error: Table
    total_error: Table
    own: Float[Array, "*batch"]
    own_error: Float[Array, "*batch"]
    status: Status
    calls: Count
    estimate: Estimate[Any] | None
    _dof: int = eqx.field(static=True)

    _lead: ClassVar[str] = "The Sobol indices fall short: "

    def interval(
        self, which: Literal["first", "total"] = "first", level: float = 0.95
    ) -> dict[str, tuple[Array, Array]]:
        """A two-sided confidence interval for each of these indices."""
        if which not in ("first", "total"):
            raise ValueError(f'which must be "first" or "total", not {which!r}.')
        reach = -scipy.special.stdtrit(self._dof, float(tail_of(level))).item()
        values, errors = getattr(self, which), getattr(self, f"{which}_error")
        return {
            name: (
                jnp.maximum(v - reach * errors[name], 0),
                jnp.minimum(v + reach * errors[name], 1),
            )
            for name, v in values.items()
        }

    def _reasons(self) -> Reasons:
        return SHORT | _SHORT if self.estimate is None or self.estimate.ok else SHORT

    def _rows(self) -> list[tuple[Any, ...]]:
        """Each label, with the first-order index, its error, the total and its error."""
        rows = list(by_component(self.first, self.first_error, self.total, self.total_error))
        rows.sort(key=lambda row: -np.fmax(row[1], row[3]))
        own = (OWN, np.nan, np.nan, float(self.own), float(self.own_error))
        return rows + [own] * bool(self.own > 0)

    def _printed(self) -> _html.Printed:
        if concrete(self.own) is None or np.ndim(self.own):
            return None
        of = "the margin" if self.estimate is None else "failure"
        title = f"Sobol indices of {of}, {self.n_calls:,} calls, {self.status}"
        title += "" if self.estimate is None else f"\n{self.estimate}"
        rows = [(k, *("" if np.isnan(v) else f"{v:.3f}" for v in row)) for k, *row in self._rows()]
        return title, [("", "first", "std. error", "total", "std. error"), *rows]
