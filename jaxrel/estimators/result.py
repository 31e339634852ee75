"""A failure probability with its uncertainty."""

import dataclasses
import math
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrel._checks import as_float
from jaxrel._compile import is_traced, jit
from jaxrel._result import AbstractResult, Reasons
from jaxrel.distributions.special import ndtri_exp
from jaxrel.estimators import summary
from jaxrel.estimators.counters import Count
from jaxrel.estimators.interval import ErrorModel, bounds, tail_of, widened
from jaxrel.estimators.parts import Parts
from jaxrel.estimators.status import SHORT, Status
from jaxrel.problems.emulated import Diagnosis, FitError, Spread
from jaxrel.problems.realisations import CHECKS

Details = TypeVar("Details", bound=eqx.Module, covariant=True)

# In standard errors of log Pf: a 95% interval that spans three powers of ten.
_MEANINGLESS = math.log(1e3) / 1.96
# The share of Pf that may come from where a check finds fault. A model is meant to be used a little
# beyond its runs, and a tenth is twice the default CoV.
MOSTLY = 0.5
_TOLERATED: dict[str, float] = dict.fromkeys(("outside", "isolated", "cut_off"), MOSTLY)
_TOLERATED |= dict.fromkeys(("contradicted_here", "few_levels", "clipped"), 0.1)


class AbstractCountedResult(AbstractResult[Bool[Array, "*batch"]]):
    """A result of one run of a driver, whose status and count pass through `jit`."""

    calls: Count

    @property
    def n_calls(self) -> int | np.ndarray | Array:
        """The number of points at which the user's functions, or a model, were evaluated."""
        return self.calls.value


class Estimate(AbstractCountedResult, eqx.Module, Generic[Details]):
    """A failure probability with its uncertainty, as `estimate` returns it.

    Print it for a summary. Its numbers are JAX arrays, which `float` and `np.asarray` convert. They
    have an entry for each estimate if there are several, as from `jax.vmap` or `exceedance`.

    Attributes:
        pf: The failure probability. It is NaN if the status is invalid.
        cov: The coefficient of variation (CoV): the standard error of `pf` as a share of it. It is
            infinite if nothing failed.
        status: How the run ended. Compare it with a name, as in `status == "no_failure"`.
        calls: The exact counter behind `n_calls`.
        error: What `interval` needs besides `pf` and `cov`.
        details: What is particular to the method, such as FORM's `design_point` and `importance`.
        extrapolated: On a fitted model, the share of `pf` that comes from outside its data.
        approximate: Whether `pf` is an approximation whose own error is not in `cov`.
        fit_cov: On a fitted model, the part of `cov` that comes from the fit.
        sampled_cov: On a fitted model, the exact value behind `sampling_cov`, which a far larger
            `fit_cov` would round away.
        diagnosis: On a fitted model, further reasons to distrust `pf`.
        fit_spread: On a fitted model, the error of the fit below `pf` and above it.
        parts: For a problem with `system=`, each component's and each cut set's share of `pf`.

    Example:
        >>> result = rel.estimate(rel.catalog.linear_rs().problem, rel.FORM())
        >>> print(f"{result.pf:.2e} {result.beta:.2f}", result.ok, result.approximate)
        1.35e-03 3.00 True True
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
    fit_spread: Spread | None = None
    parts: Parts | None = None

    _lead: ClassVar[str] = "The estimate falls short: "

    def with_fit(self, fit: FitError) -> "Estimate[Details]":
        """Add the error of a fitted model. `estimate` does this itself.

        Args:
            fit: The error of Pf that comes from the model's fit.

        Returns:
            A copy whose `cov` and interval include that error, and whose status has its faults.
        """
        found, holds = _findings(fit)
        # A method that has averaged s(x) knows the first share from more points.
        outside = found["outside"] if self.extrapolated is None else self.extrapolated
        outside = jnp.fmax(outside, found["isolated"])
        diagnosis = Diagnosis(
            *(found[name].astype(float) for name in ("isolated", "cut_off")),
            *(
                holds[name]
                for name in ("miscalibrated", "contradicted", "short_record", "few_levels")
            ),
        )
        # An error that could not be found must not count as none.
        lost = jnp.isnan(sum(jax.tree.leaves((fit.cov, fit.slack, fit.spread))))
        cov, spread = jax.tree.map(lambda a: jnp.where(lost, jnp.inf, a), (fit.cov, fit.spread))
        slack = self.error.slack + jnp.nan_to_num(fit.slack)
        result = dataclasses.replace(
            eqx.tree_at(lambda r: r.error.slack, self, slack),
            cov=jnp.hypot(self.cov, cov),
            extrapolated=outside,
            fit_cov=cov,
            sampled_cov=self.cov,
            diagnosis=diagnosis,
            fit_spread=spread,
        )
        fit = fit.having({"outside": outside, "unknown_fit": holds["unknown_fit"] | lost})
        faults = faults_of(fit, sum(result._fit_stds()) > _MEANINGLESS)
        return dataclasses.replace(result, status=self.status.or_else(faults))

    def _fit_stds(self) -> tuple[Array, Array]:
        if self.fit_spread is not None:
            return self.fit_spread.down, self.fit_spread.up
        assert self.fit_cov is not None
        std = jnp.sqrt(jnp.log1p(self.fit_cov**2))
        return std, std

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
        """The reliability index, -Phi^-1(pf), where Phi is the standard normal distribution."""
        if is_traced(self.pf):
            return _beta(self.pf)
        return as_float(-scipy.special.ndtri(np.asarray(self.pf, float)))

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        """A two-sided confidence interval for `pf`, from the errors that `cov` covers.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and the upper end.
        """
        tail = tail_of(level)
        ends = bounds(self.error, self.pf, self.sampling_cov, tail)
        return ends if self.fit_cov is None else widened(self.pf, ends, self._fit_stds(), tail)

    def _reasons(self) -> Reasons:
        return SHORT

    def _remarks(self) -> list[str]:
        """What a subclass adds to the summary."""
        return []

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str | None:
        return summary.html(self)


def _findings(fit: FitError) -> tuple[dict[str, Array], dict[str, Array]]:
    """What each check has found, and whether that is a fault."""
    none = jnp.zeros(jnp.shape(fit.cov))
    found = {name: fit.findings.get(name, none) for name in (*CHECKS, "rough_posterior")}
    holds = {name: value > _TOLERATED.get(name, 0.0) for name, value in found.items()}
    holds["few_levels"] |= holds["missing_level"]
    holds["contradicted"] |= holds["contradicted_here"]
    return found, holds


def faults_of(fit: FitError, meaningless: ArrayLike) -> Status:
    """The gravest of a fit's faults. `meaningless` is whether its error is too large to use."""
    holds = _findings(fit)[1]
    return Status.first_of(
        ("unknown_fit", holds["unknown_fit"]),
        ("few_levels", holds["few_levels"]),
        ("contradicted", holds["contradicted"]),
        ("miscalibrated", holds["miscalibrated"]),
        ("short_record", holds["short_record"]),
        ("clipped", holds["clipped"]),
        ("rough_posterior", holds["rough_posterior"]),
        ("beyond_data", meaningless),
        ("outside_data", holds["outside"] | holds["isolated"]),
        ("cut_off", holds["cut_off"]),
        ("unconverged_fit", holds["unconverged"]),
    )


class Run(NamedTuple):
    """What a method returns.

    Attributes:
        failures: A `Sample` of the failure region, if the driver keeps one.
        extra: What else the method itself needs of the run.
        point: For an error to name, a point in standard normal space and the code of a cause.
    """

    result: Estimate[Any]
    failures: Any
    extra: Any = None
    point: Any = None


@jit
def _beta(pf: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    return -ndtri_exp(jnp.log(pf))
