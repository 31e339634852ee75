"""A failure probability with its uncertainty."""

from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import concrete, real, require
from jaxrel.distributions.special import ndtri_exp
from jaxrel.estimators.interval import ErrorModel, bounds, widened
from jaxrel.estimators.status import Status
from jaxrel.problems.tally import Count

Details = TypeVar("Details", bound=eqx.Module, covariant=True)


class Estimate(eqx.Module, Generic[Details]):
    """A failure probability and how far to trust it; or an array of them, as `vmap` gives.

    Attributes:
        pf: The failure probability. It is NaN if the status is invalid.
        cov: The standard error of `pf` as a share of it; infinite if nothing failed.
        status: How the run ended.
        calls: The exact counter behind `n_calls`.
        error: What `interval` needs besides `pf` and `cov`.
        details: What is particular to the method.
        extrapolated: On a fitted model, the share of `pf` that comes from outside its data.
        approximate: Whether `pf` is an approximation that has no error bar, so `cov` is zero.
        fit_cov: On a model that knows its own error, the part of `cov` that comes from the fit.
    """

    pf: Float[Array, "*batch"]
    cov: Float[Array, "*batch"]
    status: Status
    calls: Count
    error: ErrorModel
    details: Details
    extrapolated: Float[Array, "*batch"] | None = None
    approximate: bool = eqx.field(static=True, default=False)
    fit_cov: Float[Array, "*batch"] | None = None

    @property
    def sampling_cov(self) -> Float[Array, "*batch"]:
        """The part of `cov` that comes from sampling. Its square and `fit_cov`'s add up."""
        if self.fit_cov is None:
            return self.cov
        return jnp.sqrt(jnp.maximum((self.cov - self.fit_cov) * (self.cov + self.fit_cov), 0.0))

    @property
    def beta(self) -> Float[Array, "*batch"]:
        """The reliability index, -Phi^-1(pf)."""
        return _beta(self.pf)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the method did all that was asked."""
        return self.status == "ok"

    @property
    def n_calls(self) -> int | np.ndarray | Array:
        """Evaluations of `g`, which on an emulator is the emulator."""
        return self.calls.value

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """A two-sided confidence interval for `pf`, from the errors that `cov` covers."""
        value = real("level", level)
        message = f"level must lie between 0 and 1, such as 0.95, not {level}."
        tail = require((value > 0) & (value < 1), (1 - value) / 2, message)
        ends = bounds(self.error, self.pf, self.sampling_cov, tail)
        return ends if self.fit_cov is None else widened(self.pf, ends, self.fit_cov, tail)

    def __repr__(self) -> str:
        if not all(_is_known(leaf) for leaf in jax.tree.leaves((self.pf, self.cov, self.error))):
            return "Estimate(<traced>)"
        # Printing must work inside a function that is being traced, too.
        with jax.ensure_compile_time_eval():
            beta, (low, high) = self.beta, self.interval()
            sampling = np.asarray(self.sampling_cov)
        fields = (self.pf, low, high, beta, self.cov, self.n_calls, self.status.code)
        columns = np.broadcast_arrays(*map(np.asarray, fields))
        rows = list(zip(*(column.ravel() for column in columns), strict=True))
        line = _approximate_line if self.approximate else _line
        lines = [line(*row) for row in (rows if len(rows) <= 12 else rows[:5] + rows[-5:])]
        if len(rows) > 12:
            lines.insert(5, "...")
        if columns[0].ndim:
            lines = [f"Estimates of shape {columns[0].shape}:", *(f"  {line}" for line in lines)]
        if self.approximate:
            lines.append("This is an approximation, and its error is not known.")
        if self.fit_cov is not None and columns[0].ndim == 0 and columns[0] > 0:
            parts = f"{100 * float(self.fit_cov):.3g}%", f"{100 * sampling:.3g}%"
            lines.append("The CoV is {} from the model's fit and {} from sampling.".format(*parts))
        if self.extrapolated is not None:
            if self.fit_cov is None:
                lines.append("The interval covers sampling only, not the error of the model's fit.")
            share = np.nan_to_num(np.asarray(self.extrapolated)).max(initial=0.0)
            if share >= 0.005:
                amount = f"Up to {share:.0%}" if columns[0].ndim else f"{share:.0%}"
                lines.append(f"{amount} of Pf comes from outside the model's data.")
        return "\n".join(lines)


@jax.jit
def _beta(pf: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    return -ndtri_exp(jnp.log(pf))


def _is_known(leaf: Any) -> bool:
    return eqx.is_array(leaf) and concrete(leaf) is not None


def _approximate_line(
    pf: float, low: float, high: float, beta: float, cov: float, n: int, code: Any
) -> str:
    return f"Pf = {pf:.3e}, beta = {beta:.3f}, {n:,} calls, {Status(code)}"


def _line(pf: float, low: float, high: float, beta: float, cov: float, n: int, code: Any) -> str:
    ending = f"{n:,} calls, {Status(code)}"
    if np.isnan(pf):
        return f"Pf = nan, {ending}"
    if pf == 0:
        return f"Pf < {high:.3e} (95% interval from 0), {ending}"
    return (
        f"Pf = {pf:.3e} (95% interval {low:.3e} to {high:.3e}), "
        f"beta = {beta:.3f}, CoV = {100 * cov:.3g}%, {ending}"
    )
