"""A return level with its uncertainty."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxrel._checks import concrete
from jaxrel.estimators import Estimate, summary
from jaxrel.estimators.interval import tail_of

Values = Float[Array, "*batch"]


@final
class ReturnLevel(eqx.Module):
    """The errors of the log of the exceedance curve, carried along its slope to the response.

    Attributes:
        value: The response that is exceeded with each `probability`.
        exceedance: The estimate of that probability, with its status and diagnostics.
        scale: How far the level moves when the probability changes by a factor of e.
    """

    value: Values
    probability: Values
    exceedance: Estimate[Any]
    scale: Values

    @property
    def fit_std(self) -> Values:
        """The standard error from the model's fit."""
        return self._along(self.exceedance.fit_cov)

    @property
    def sampling_std(self) -> Values:
        """The standard error from sampling."""
        return self._along(self.exceedance.sampling_cov)

    @property
    def std(self) -> Values:
        """The standard error from both."""
        return jnp.hypot(self.fit_std, self.sampling_std)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the points resolve so small a probability."""
        return self.exceedance.ok

    def interval(self, level: float = 0.95) -> tuple[Values, Values]:
        """A two-sided confidence interval for `value`."""
        reach = -ndtri(tail_of(level)) * self.std
        return self.value - reach, self.value + reach

    def _along(self, cov: Any) -> Values:
        return self.scale * jnp.sqrt(jnp.log1p(cov**2))

    def __repr__(self) -> str:
        if concrete(jax.lax.stop_gradient(self.value)) is None or concrete(self.scale) is None:
            return "ReturnLevel(<traced>)"
        with jax.ensure_compile_time_eval():
            fields = (self.probability, self.value, *self.interval())
            fields += (self.fit_std, self.sampling_std)
        line = (
            "Level at {:.3g}: {:.5g} (95% interval {:.5g} to {:.5g}); standard error {:.3g} from "
            "the model's fit and {:.3g} from sampling"
        )
        lines = [line.format(*row) for row in zip(*map(np.ravel, fields), strict=True)]
        if not np.all(self.ok):
            lines.append("The points do not resolve every probability. Raise n.")
        return "\n".join(lines + summary.cautions(self.exceedance))
