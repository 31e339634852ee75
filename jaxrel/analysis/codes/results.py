"""Partial factors for one problem, and for a set of load cases."""

import abc
import functools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel import _html
from jaxrel._compile import is_traced
from jaxrel._result import AbstractResult, Reasons
from jaxrel.estimators import Estimate
from jaxrel.estimators.design_points.starts import DesignDetails
from jaxrel.estimators.status import NAMES
from jaxrel.problems.standard import Table

# Below this share the other design points move beta by less than about 0.03.
_NOTABLE = 0.1
_MOST_ROWS = 40


class _AbstractFactors(AbstractResult[Bool[Array, "*batch"]], eqx.Module):
    design_values: eqx.AbstractVar[Table]
    characteristic_values: eqx.AbstractVar[Table]

    @property
    @abc.abstractmethod
    def beta(self) -> Float[Array, "*batch"]: ...

    @property
    @abc.abstractmethod
    def n_calls(self) -> Any: ...

    @abc.abstractmethod
    def _faults(self) -> list[tuple[str, Any]]:
        """Each status but "ok" with where it holds, the gravest first."""

    @abc.abstractmethod
    def _cautions(self, reasons: Reasons) -> list[str]:
        """What makes these factors mislead, as far as that is known outside `jit`."""

    @property
    def factors(self) -> Table:
        """Design over characteristic value, for each input that has a fractile."""
        return {k: self.design_values[k] / v for k, v in self.characteristic_values.items()}

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the factors exist and stand for the whole of Pf."""
        return ~functools.reduce(jnp.logical_or, (holds for _, holds in self._faults()))

    @property
    def status(self) -> Any:
        """The text "ok" or the fault, or an array of them. Inside `jit`, read `ok`."""
        names, holds = zip(*self._faults(), strict=True)
        found = np.select([np.asarray(h) for h in holds], names, "ok")
        return found if found.ndim else str(found)

    def _columns(self) -> dict[str, Table]:
        return {
            "design": self.design_values,
            "characteristic": self.characteristic_values,
            "factor": self.factors,
        }

    def _notes(self) -> list[str]:
        return self._cautions({})

    def _printed(self) -> _html.Printed:
        if is_traced(self) or not all(map(eqx.is_array, self.design_values.values())):
            return None
        # Printing must work inside a function that is being traced, too.
        with jax.ensure_compile_time_eval():
            if np.ndim(self.beta):
                return None
            title = f"beta = {self.beta:.3f}, {self.n_calls:,} calls, {self.status}"
            columns = self._columns()
        tables = [{k: np.asarray(v) for k, v in table.items()} for table in columns.values()]
        rows = [
            (f"{k}{list(index) or ''}", *(f"{t[k][index]:#.4g}" if k in t else "" for t in tables))
            for k, values in tables[0].items()
            for index in np.ndindex(values.shape)
        ]
        return title, [("", *columns), *rows[:_MOST_ROWS], *[("...",)] * (len(rows) > _MOST_ROWS)]


@final
class PartialFactors(_AbstractFactors):
    """The design point of one problem, as `factors` on characteristic values.

    `status` is "ok", "several_points", the estimate's own fault, or "undefined" for a bad fractile
    or characteristic value that `jit` kept from raising.

    Attributes:
        design_values: Every input and latent variable at the nearest design point.
        characteristic_values: The quantile of each that has a fractile.
        estimate: The estimate that found the point. Its `details` carry no derivatives.
        other_share: The share of Pf that other design points add.
    """

    design_values: Table
    characteristic_values: Table
    estimate: Estimate[DesignDetails]
    other_share: Float[Array, "*batch"]

    @property
    def beta(self) -> Float[Array, "*batch"]:
        """The reliability index to which these factors belong."""
        return self.estimate.beta

    @property
    def n_calls(self) -> Any:
        """Evaluations of `g`."""
        return self.estimate.n_calls

    def _faults(self) -> list[tuple[str, Any]]:
        batch = self.other_share.shape
        flat = [values.reshape(*batch, -1) for values in self.characteristic_values.values()]
        return [
            *((name, self.estimate.status == name) for name in NAMES if name != "ok"),
            ("undefined", ~jnp.isfinite(jnp.concatenate(flat, axis=-1)).all(axis=-1)),
            ("several_points", self.other_share > _NOTABLE),
        ]

    def _cautions(self, reasons: Reasons) -> list[str]:
        if is_traced(self.other_share) or not (share := np.max(self.other_share)) > _NOTABLE:
            return []
        return [
            f"Other design points hold {share:.0%} of Pf, and the factors of the nearest do not "
            "guard against them. Find factors for each failure mode, or use calibrate."
        ]


@final
class LoadCaseFactors(_AbstractFactors):
    """One set of `factors` for several load cases.

    `status` is "ok", the fault of a case, or "opposing_roles".

    Attributes:
        design_values: A variable load's comes from the case that it leads, and any other input's
            from the case in which its factor is most unfavourable.
        characteristic_values: From the same case. A variable load's is a quantile of its maximum.
        combination_factors: For each variable load, its largest design value as a companion over
            its design value as leader.
        cases: The result of each case, by its leading load.
        opposing: For the other inputs with a fractile, whether each acts as a load in one case and
            as a resistance in another, so that no one factor serves.
    """

    design_values: Table
    characteristic_values: Table
    combination_factors: Table
    cases: dict[str, PartialFactors]
    opposing: dict[str, Bool[Array, "*batch"]]

    @property
    def beta(self) -> Float[Array, "*batch"]:
        """The least reliability index among the cases."""
        return jnp.stack([case.beta for case in self.cases.values()]).min(axis=0)

    @property
    def n_calls(self) -> Any:
        """Evaluations of `g` in all the cases."""
        return sum(case.n_calls for case in self.cases.values())

    def _faults(self) -> list[tuple[str, Any]]:
        each = zip(*(case._faults() for case in self.cases.values()), strict=True)
        own = [("opposing_roles", holds) for holds in self.opposing.values()]
        return [fault for alike in each for fault in alike] + own

    def _cautions(self, reasons: Reasons) -> list[str]:
        return [
            f"When {name} leads: {caution}"
            for name, case in self.cases.items()
            for caution in case._cautions(reasons)
        ] + [
            f"{name} acts as a load in one case and as a resistance in another, so it needs an "
            "upper and a lower factor. Read them from cases."
            for name, holds in self.opposing.items()
            if not is_traced(holds) and np.any(holds)
        ]

    def _columns(self) -> dict[str, Table]:
        return super()._columns() | {"combination": self.combination_factors}

    def _notes(self) -> list[str]:
        betas = ", ".join(f"{case.beta:.3f} when {k} leads" for k, case in self.cases.items())
        return [f"Beta is {betas}.", *self._cautions({})]
