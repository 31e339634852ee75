"""A failure probability with its uncertainty."""

import dataclasses
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import concrete
from jaxrel._compile import jit
from jaxrel.distributions.special import ndtri_exp
from jaxrel.estimators.interval import ErrorModel, bounds, tail_of, widened
from jaxrel.estimators.status import Status
from jaxrel.problems.emulated import Diagnosis, FitError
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
        fit_cov: On a fitted model, the part of `cov` that comes from the fit.
        sampled_cov: There, the exact value behind `sampling_cov`, which a far larger `fit_cov`
            would round away.
        diagnosis: On a polynomial model, further reasons to distrust `pf`.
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
    sampled_cov: Float[Array, "*batch"] | None = None
    diagnosis: Diagnosis | None = None

    def with_fit(self, fit: FitError) -> "Estimate[Details]":
        """The estimate whose CoV and interval include the error of its model."""
        result = eqx.tree_at(lambda r: r.error.slack, self, self.error.slack + fit.slack)
        outside = self.extrapolated
        if outside is not None and fit.diagnosis is not None:
            outside = jnp.maximum(outside, fit.diagnosis.isolated)
        return dataclasses.replace(
            result,
            cov=jnp.hypot(self.cov, fit.cov),
            extrapolated=outside,
            fit_cov=fit.cov,
            sampled_cov=self.cov,
            diagnosis=fit.diagnosis,
        )

    @property
    def sampling_cov(self) -> Float[Array, "*batch"]:
        """The part of `cov` that comes from sampling. Its square and `fit_cov`'s add up."""
        if self.fit_cov is None:
            return self.cov
        if self.sampled_cov is not None:
            return self.sampled_cov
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
        tail = tail_of(level)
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
        if self.fit_cov is not None and np.any(columns[0] > 0):
            parts = (self._most(100 * np.asarray(cov), ".3g") for cov in (self.fit_cov, sampling))
            lines.append(
                "The CoV is {}% from the model's fit and {}% from sampling.".format(*parts)
            )
        if self.extrapolated is not None and self.fit_cov is None:
            lines.append("The interval covers sampling only, not the error of the model's fit.")
        return "\n".join(lines + self.cautions())

    def cautions(self) -> list[str]:
        """On a fitted model, what its diagnostics have found, a sentence each."""
        lines, diagnosis = [], self.diagnosis
        for shares, rest in (
            (self.extrapolated, "comes from outside the model's data"),
            (diagnosis and diagnosis.cut_off, "lies past the end of the fitted tail"),
        ):
            if shares is not None and np.any((np.asarray(shares) >= 0.005) & self._positive):
                lines.append(f"{self._most(shares, '.0%').capitalize()} of Pf {rest}.")
        if diagnosis is not None and np.any(diagnosis.miscalibrated):
            lines.append("The model failed its check on held-out runs.")
        return lines

    @property
    def _positive(self) -> np.ndarray:
        return np.asarray(self.pf) > 0

    def _most(self, values: Any, form: str) -> str:
        largest = np.nanmax(np.asarray(values)[self._positive])
        return "up to " * bool(self._positive.ndim) + format(largest, form)


@jit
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
