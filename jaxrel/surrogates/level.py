"""A return level with its uncertainty."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit, ndtri
from jaxtyping import Array, Bool, Float

from jaxrel._checks import concrete
from jaxrel._compile import jit
from jaxrel._result import AbstractResult
from jaxrel.estimators import Estimate, summary
from jaxrel.estimators.interval import tail_of
from jaxrel.estimators.status import Status

Values = Float[Array, "*batch"]

# The band of the exceedance curve is found where the fit's log odds would change by these.
_STEPS = np.array([0.03, 0.12, 0.35, 0.8, 1.5, 2.4, 3.6, 5.5, 9.0, 16.0, 40.0, 150.0])
RUNGS = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])


@final
class ReturnLevel(AbstractResult[Bool[Array, "*batch"]], eqx.Module):
    """A return level with its uncertainty, as `estimate_return_level` gives it.

    Its errors are those of the exceedance curve at that level.

    Attributes:
        value: The response that is exceeded with each `probability`.
        probability: The probabilities of exceedance that were asked for.
        exceedance: The estimate of that probability, with its status and diagnostics.
        scale: How far the level moves when the probability changes by a factor of e.
        thresholds: On an emulator, levels on both sides of `value`, from the likeliest on.
        band: The exceedance curve at those, whose interval gives that of `value`.
    """

    value: Values
    probability: Values
    exceedance: Estimate[Any]
    scale: Values
    thresholds: Float[Array, "*batch rungs"] | None = None
    band: Estimate[Any] | None = None

    @property
    def fit_std(self) -> Values:
        """The standard error of `value` from the model's fit."""
        return self._along(self.exceedance.fit_cov)

    @property
    def sampling_std(self) -> Values:
        """The standard error of `value` from sampling."""
        return self._along(self.exceedance.sampling_cov)

    @property
    def std(self) -> Values:
        """The standard error of `value` from the fit and from sampling together."""
        return jnp.hypot(self.fit_std, self.sampling_std)

    @property
    def status(self) -> Status:
        """That of `exceedance`: whether the points resolve it, and the runs bear it out."""
        return self.exceedance.status

    def interval(self, level: float = 0.95) -> tuple[Values, Values]:
        """A two-sided confidence interval for `value`.

        On an emulator it holds the levels whose own interval of Pf covers the probability. An end
        is infinite if the runs set no bound on that side.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and the upper end, in the units of the response.
        """
        if self.thresholds is None or self.band is None:
            reach = -ndtri(tail_of(level)) * self.std
            return self.value - reach, self.value + reach
        return _inverted(self.thresholds, self.band.interval(level), self.probability)

    def _along(self, cov: Any) -> Values:
        return self.scale * jnp.sqrt(jnp.log1p(cov**2))

    def __repr__(self) -> str:
        if concrete(jax.lax.stop_gradient(self.value)) is None or concrete(self.scale) is None:
            return "ReturnLevel(<traced>)"
        with jax.ensure_compile_time_eval():
            fields = (self.probability, self.value, *self.interval())
            fields += (self.fit_std, self.sampling_std)
        line = (
            "Level at {:.5g}: {:.5g} (95% interval {:.5g} to {:.5g}); standard error {:.3g} from "
            "the model's fit and {:.3g} from sampling"
        )
        lines = [line.format(*row) for row in zip(*map(np.ravel, fields), strict=True)]
        if not np.all(self.ok):
            names = sorted({*self._names().ravel()} - {"ok"})
            lines.append(f"The estimate of the probability falls short: {', '.join(names)}.")
        return "\n".join(lines + summary.cautions(self.exceedance))


@jit
def _inverted(thresholds: Array, ends: tuple[Array, Array], p: Values) -> tuple[Values, Values]:
    """Going outwards from the level, where each end of the band first passes the probability."""

    def crossing(levels: Array, gaps: Array) -> Array:
        passed = gaps[..., 1:] < 0
        k = jnp.argmax(passed, axis=-1, keepdims=True) + jnp.arange(2)
        (a, b), (before, after) = (
            jnp.moveaxis(jnp.take_along_axis(values, k, -1), -1, 0) for values in (levels, gaps)
        )
        before = jnp.maximum(before, 0.0)
        return jnp.where(passed.any(-1), a + (b - a) * before / (before - after), (b - a) * jnp.inf)

    middle, (low, high) = (
        len(_STEPS),
        (jnp.clip(logit(a) - logit(p[..., None]), -9, 9) for a in ends),
    )
    likelier = crossing(thresholds[..., middle::-1], -low[..., middle::-1])
    rarer = crossing(thresholds[..., middle:], high[..., middle:])
    return jnp.minimum(likelier, rarer), jnp.maximum(likelier, rarer)
