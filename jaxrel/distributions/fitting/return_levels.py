"""What a fit to the extremes of a record says of longer periods."""

from typing import Any, final

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from jaxrel._checks import concrete, positive, require, show
from jaxrel._result import AbstractResult, Reasons
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.fitting import forms, likelihood
from jaxrel.distributions.fitting.predictive import Predictive
from jaxrel.distributions.fitting.records import Record, years_in_words
from jaxrel.distributions.fitting.result import MarginalFit
from jaxrel.distributions.foreign.generic import stacked
from jaxrel.distributions.marginals.extreme import GEV
from jaxrel.distributions.marginals.hazard import expm1_ratio
from jaxrel.distributions.marginals.pareto import GeneralizedPareto
from jaxrel.distributions.marginals.tabulated import Axis, tabulate

_SHOWN_YEARS = (10, 50, 100)
_RATES = 5
_SHORT = {
    "poor_fit": (
        "The extremes do not follow their fitted distribution, so even the intervals may be wrong. "
        "See plot.return_levels(fit), and try a higher threshold or longer blocks."
    ),
    "short_record": (
        "The record has under three years, or mostly lacks a season, so it may miss the conditions "
        "that give the extremes. Even the intervals may be wrong."
    ),
}


@final
class ExtremesFit(AbstractResult[bool], eqx.Module):
    """A distribution fitted to the extremes of a time series, as `fit_extremes` returns it.

    Attributes:
        marginal: The `MarginalFit` of the maxima, or of the peaks' excesses over the threshold.
        threshold: The level that the peaks exceed, or None for block maxima.
        window: In years, the length of a block, or the pause that separates two peaks.
        years: How long the record was observed, without its gaps.
        rate: The number of blocks or peaks a year.
        record: The series, with its `values` and its `times` in years.
        rows: The places of the extremes in the record.
        status: "ok"; "poor_fit" if the extremes do not follow the distribution; or "short_record"
            if there are under three years, or if a season is mostly missing.
    """

    marginal: MarginalFit
    threshold: float | None
    window: float
    years: float
    rate: float
    record: Record
    rows: Int[np.ndarray, " k"]
    status: str = eqx.field(static=True)

    @property
    def extremes(self) -> Float[np.ndarray, " k"]:
        """The maxima or the peaks, in their order."""
        return self.record.values[self.rows]

    @property
    def parameters(self) -> dict[str, float]:
        """A dict of `scale` and `shape`, and for maxima `loc`. A positive shape is a heavy tail.

        There is no `shape` if `family` held it at zero.
        """
        return self.marginal.native_parameters or self.marginal.parameters

    @property
    def standard_errors(self) -> dict[str, float]:
        """A dict of the standard error of each of `parameters`."""
        return self.marginal.native_errors or self.marginal.standard_errors

    @property
    def log_likelihood(self) -> float:
        """The log likelihood of the extremes, at its maximum."""
        return self.marginal.log_likelihood

    @property
    def distribution(self) -> AbstractDistribution:
        """The `GEV` of one block's maximum, or the `GeneralizedPareto` of one peak."""
        loc, scale, shape = self._tail(self.parameters)
        kind = GEV if self.threshold is None else GeneralizedPareto
        return kind(loc=loc, scale=scale, shape=shape)

    def return_level(self, years: Values) -> "ExtremeLevel":
        """The level that a block or a peak exceeds once in so many years, on average.

        Args:
            years: The return period, or several. Each must exceed the mean time between extremes.

        Returns:
            An `ExtremeLevel`, which has a `value` and an `interval()`.
        """
        years = positive("years", years)
        message = (
            f"years must be above the {1 / self.rate:.3g} between extremes, got {show(years)}."
        )
        years = require(years * self.rate > 1, years, message)
        return ExtremeLevel(years, self.distribution.isf(1 / (self.rate * years)), self)

    def maximum(self, years: Values, *, predictive: bool = False) -> AbstractDistribution:
        """The distribution of the largest value in so many years, as an input.

        From peaks it holds only above the threshold.

        Args:
            years: The reference period.
            predictive: Also allow for the error of the fit, which can raise Pf many times over.

        Returns:
            A generalised extreme value distribution, `GEV`; or with `predictive=True`, a tabulated
            distribution.
        """
        years, (loc, scale, shape) = positive("years", years), self._tail(self.parameters)
        log_n = jnp.log(self.rate * years)
        shift = log_n * expm1_ratio(shape * log_n)
        best = GEV(loc=loc + scale * shift, scale=scale * jnp.exp(shape * log_n), shape=shape)
        if not predictive:
            return best
        if years.ndim or concrete(years) is None:
            raise TypeError(
                "With predictive=True, years must be one number that JAX does not trace."
            )
        (loc, scale, shape), weights = self._draws
        log_n, centre, width = float(log_n), float(best.loc), float(best.scale)
        loc, scale = loc + scale * _growth(shape, log_n), scale * np.exp(shape * log_n)
        points = np.stack(
            np.broadcast_arrays((loc - centre) / width, np.log(scale / width), shape), 1
        )

        def log_density(x: np.ndarray) -> np.ndarray:
            t = (x - centre) / width
            return likelihood.log_predictive(forms.EXTREME, points, weights, t) - np.log(width)

        name = f"the predictive distribution of the maximum in {float(years):g} years"
        with jax.core.eval_context(), np.errstate(all="ignore"):
            table = tabulate(log_density, Axis(None, None, centre, width), name, panels=192)
            return Predictive(stacked([table], ()), best)

    def _tail(self, found: dict[str, Any]) -> tuple[Any, Any, Any]:
        return found.get("loc", self.threshold), found["scale"], found.get("shape", 0.0)

    @property
    def _draws(self) -> tuple[tuple[Any, Any, Any], np.ndarray]:
        found, weights = self.marginal._draws
        return self._tail(found), weights

    def _heading(self) -> list[str]:
        n, window = len(self.rows), years_in_words(self.window)
        if self.threshold is None:
            picked = f"{n:,} maxima of blocks of {window}"
        else:
            picked = f"{n:,} peaks over {self.threshold:.4g}"
            picked += f", with pauses of over {window} between them" * (self.window > 0)
        errors = self.standard_errors
        return [
            f"{self.marginal.family}, fitted to {picked}: {self.status}",
            f"The record has {self.years:.3g} years, without its gaps. Its largest value is "
            f"{self.record.values.max():.4g}.",
            ", ".join(
                f"{k} = {v:.4g} (standard error {errors[k]:.2g})"
                for k, v in self.parameters.items()
            ),
        ]

    def _reasons(self) -> Reasons:
        return _SHORT

    def __repr__(self) -> str:
        shown = [years for years in _SHOWN_YEARS if years * self.rate > 1]
        return "\n".join(self._heading() + [repr(self.return_level(shown))] * bool(shown))


@final
class ExtremeLevel(AbstractResult[bool], eqx.Module):
    """The return level of a record, as `ExtremesFit.return_level` returns it.

    Attributes:
        years: The return period, or several.
        value: The maximum likelihood level for each period.
        fit: The `ExtremesFit` that it comes from.
    """

    years: Float[Array, "*periods"]
    value: Float[Array, "*periods"]
    fit: ExtremesFit

    @property
    def status(self) -> str:
        """The status of the fit: "ok", "poor_fit" or "short_record"."""
        return self.fit.status

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The posterior interval under a flat prior. It reaches further up than down.

        Args:
            level: The probability inside the interval.

        Returns:
            The pair `(low, high)`, each with the shape of `years`.
        """
        fit, ((loc, scale, shape), weights) = self.fit, self.fit._draws
        rates = np.full((1, 1), fit.rate)
        if fit.threshold is not None:
            # The number of peaks is a Poisson count, so their rate is uncertain too.
            nodes, shares = np.polynomial.hermite_e.hermegauss(_RATES)
            rates = fit.rate * np.exp(nodes[:, None] / np.sqrt(len(fit.rows)))
            weights = shares[:, None] * weights

        def ends(years: float) -> tuple[float, float]:
            p = 1 / (rates * years)
            log_n = -np.log(-np.log1p(-p) if fit.threshold is None else p)
            return likelihood.quantiles(loc + scale * _growth(shape, log_n), weights, level)

        low, high = np.vectorize(ends)(np.asarray(self.years, float))
        return low[()], high[()]

    def _reasons(self) -> Reasons:
        return _SHORT

    def __repr__(self) -> str:
        if concrete(self.value) is None:
            return "ExtremeLevel(...)"
        rows = zip(*map(np.ravel, (self.years, self.value, *self.interval())), strict=True)
        form = "{:g}-year level: {:.4g} (95% interval {:.4g} to {:.4g})"
        return "\n".join(form.format(*row) + f", {self.status}" * (not self.ok) for row in rows)


def _growth(shape: Any, log_n: Any) -> Any:
    """(n^shape - 1) / shape."""
    return log_n * scipy.special.exprel(shape * log_n)
