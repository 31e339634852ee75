"""A fitted marginal, and the uncertainty that its few values leave."""

import functools
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrel import _html
from jaxrel._result import AbstractResult, Reasons
from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.fitting import likelihood
from jaxrel.distributions.fitting.families import FAMILIES, Change, Family
from jaxrel.distributions.fitting.predictive import Predictive
from jaxrel.distributions.foreign.generic import listed, stacked
from jaxrel.distributions.marginals.tabulated import Axis, Tabulated, tabulate

_SHOWN = 5


class Setup(NamedTuple):
    """A family's likelihood for some values."""

    family: Family
    change: Change
    sample: likelihood.Sample

    @staticmethod
    def of(name: str, data: np.ndarray, sides: np.ndarray, fixed: dict[str, float]) -> "Setup":
        family = FAMILIES[name]
        change = family.change(data, {**family.bounds, **fixed})
        sides = sides * int(np.sign(change.spread))
        # For a count, at least k is more than k - 1.
        t = change(data) - (name == "Poisson") * (sides > 0)
        return Setup(family, change, likelihood.Sample.of(t, sides))

    def parameters(self, points: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.family.parameters(self.change, *points.T)


@final
class MarginalFit(AbstractResult[bool], eqx.Module):
    """A distribution fitted to measurements, as `fit_marginal` returns it.

    Attributes:
        family: The name of the family.
        distribution: The member of the family with the greatest likelihood.
        parameters: The fitted arguments of the family's constructor, by name.
        standard_errors: The standard error of each of `parameters`.
        native_parameters: The arguments of its other constructor, such as a Weibull's shape and
            scale.
        native_errors: The standard error of each of `native_parameters`.
        log_likelihood: The log likelihood at its maximum, in the units of the data.
        aic: Akaike's information criterion, corrected for a small sample. Less is better.
        weight: Its Akaike weight among the families that were fitted.
        anderson_darling: How far the values are from the distribution, with stress on the tails.
        status: "ok"; "poor_fit" if they are too far for chance; or "families_left_out" if a
            family that was asked for could not be fitted.
        data: The values that were fitted.
        sides: For each value, 1 if it is censored, -1 if it is left-censored, and otherwise 0.
        fixed: The bounds of the support that were given.
        rivals: The fits of the other families, the best first.
        left_out: For each family that could not be fitted, the reason.
    """

    family: str = eqx.field(static=True)
    distribution: AbstractDistribution
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    native_parameters: dict[str, float]
    native_errors: dict[str, float]
    log_likelihood: float
    aic: float
    anderson_darling: float
    status: str = eqx.field(static=True)
    data: Float[np.ndarray, " n"]
    sides: Int[np.ndarray, " n"]
    fixed: dict[str, float]
    weight: float = 1.0
    rivals: tuple["MarginalFit", ...] = ()
    left_out: dict[str, str] = eqx.field(default_factory=dict)

    @property
    def ranking(self) -> tuple["MarginalFit", ...]:
        """The `MarginalFit` of each family, the best first."""
        return (self, *self.rivals)

    @property
    def predictive(self) -> AbstractDistribution:
        """The distribution of a further value, which allows for the error of the parameters.

        Use it as the input, so that Pf knows how small the sample was. For a normal variable it is
        Student's t. It takes the family as known.
        """
        table = _predictive(*self._key)
        if not isinstance(table, Tabulated):
            return table
        setup, points, weights = _posterior(*self._key)
        with jax.core.eval_context():
            return Predictive.of(table, self.distribution, setup.change, points, weights)

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The posterior interval of each parameter, which holds for a small sample too.

        Args:
            level: The probability inside the interval.

        Returns:
            A dict from the name of each parameter, the native ones too, to `(low, high)`.
        """
        found, weights = self._draws
        return {k: likelihood.quantiles(values, weights, level) for k, values in found.items()}

    @property
    def _draws(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        setup, points, weights = _posterior(*self._key)
        own, native = setup.parameters(points)
        return own | native, weights

    @property
    def _key(self) -> tuple[Any, ...]:
        arrays = (np.asarray(self.data, float).tobytes(), np.asarray(self.sides, np.int8).tobytes())
        return self.family, *arrays, tuple(self.fixed.items()), jnp.result_type(float)

    def _reasons(self) -> Reasons:
        return {
            "poor_fit": (
                f"The values do not follow the {self.family} that fits them best: the "
                f"Anderson-Darling statistic is {self.anderson_darling:.2g}. Its tails may be far "
                "off. See plot.probability(fit), and try other families, or a Mixture for two "
                "populations."
            ),
            "families_left_out": (
                f"{list(self.left_out)} are left out of the ranking. "
                + " ".join(self.left_out.values())
            ),
        }

    def _printed(self) -> _html.Printed:
        censored = f", {np.count_nonzero(self.sides):,} of them censored" * bool(self.sides.any())
        errors = self.standard_errors | self.native_errors
        named = (self.parameters | self.native_parameters).items()
        lines = [
            f"{self.family}, fitted to {len(self.data):,} values{censored}: {self.status}",
            ", ".join(f"{k} = {v:.5g} (standard error {errors[k]:.2g})" for k, v in named),
        ]
        rows: list[tuple[str, ...]] = [
            ("family", "log likelihood", "AIC", "weight", "0.1% quantile", "99.9% quantile")
        ]
        for fit in self.ranking[:_SHOWN]:
            ends = np.asarray(fit.distribution.from_normal(np.array([-3.0902, 3.0902])))
            numbers = (fit.log_likelihood, fit.aic, fit.weight, *ends)
            rows.append((fit.family, *map(format, numbers, (".2f", ".2f", ".2f", ".4g", ".4g"))))
        return "\n".join(lines), rows


@functools.lru_cache(maxsize=16)
def _posterior(name: str, data: bytes, sides: bytes, fixed: Any, _: Any) -> tuple[Any, ...]:
    setup = Setup.of(name, np.frombuffer(data), np.frombuffer(sides, np.int8), dict(fixed))
    with jax.core.eval_context():
        best = likelihood.maximum(setup.family.form, setup.sample)
        assert best is not None
        return setup, *likelihood.posterior(setup.family.form, setup.sample, best)


@functools.lru_cache(maxsize=16)
def _predictive(name: str, data: bytes, *rest: Any) -> AbstractDistribution:
    (family, change, _), points, weights = _posterior(name, data, *rest)
    first, median, third = np.quantile(x := np.frombuffer(data), [0.25, 0.5, 0.75])

    def log_density(x: np.ndarray) -> np.ndarray:
        logs = likelihood.log_predictive(family.form, points, weights, change(x))
        return logs + change.log_slope(x)

    label = f"the predictive distribution of a {name} fit to {len(x):,} values"
    with jax.core.eval_context(), np.errstate(all="ignore"):
        if name == "Poisson":
            return listed(log_density, 0.0, np.inf, round(median), label)
        centre = median if median != change.low else x.mean()
        axis = Axis(change.low, change.high, centre, (third - first) / 2 or x.std())
        return stacked([tabulate(log_density, axis, label, panels=192)], ())
