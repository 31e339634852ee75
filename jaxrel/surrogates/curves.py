"""The exceedance curve of a model's response, and its inverse."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import concrete, finite, real, require, show
from jaxrel.distributions import AbstractDistribution, Inputs
from jaxrel.distributions.base import Values
from jaxrel.distributions.special import ndtri_exp
from jaxrel.errors import ReliabilityError
from jaxrel.estimators import Estimate, derivative
from jaxrel.estimators.outcome import void_if_invalid, warn_if_short
from jaxrel.estimators.wide import WideSample
from jaxrel.problems.arguments import as_count, as_key
from jaxrel.problems.cache import fresh_jit
from jaxrel.surrogates.base import AbstractModel
from jaxrel.surrogates.emulator import AbstractEmulator

_T = TypeVar("_T")

_BATCH = 16
_NO_DERIVATIVE = (
    "The curve of a deterministic model is a count of samples, whose derivative would be zero. "
    "Differentiate estimate(model.problem(above=threshold)).pf instead."
)


def exceedance(
    model: AbstractModel,
    thresholds: Values,
    *,
    key: PRNGKeyArray,
    inputs: Inputs | None = None,
    n: int = 2**15,
) -> Estimate[Any]:
    """The probability that the response is above each threshold, as an `Estimate` of arrays.

    All thresholds share their points, so the curve never rises. On an emulator it is smooth, and
    differentiable in the thresholds and in the parameters of the inputs.

    Args:
        model: A fitted model.
        thresholds: One number or an array of them.
        key: A PRNG key.
        inputs: Other distributions for the model's inputs.
        n: The least number of points to average over.
    """
    inputs = _checked(model)._inputs(inputs)
    thresholds = finite("thresholds", thresholds)
    result = _exceedance(model, inputs, thresholds, as_count(n, "n"), as_key(key))
    _report(result)
    return result


def return_level(
    model: AbstractModel,
    probability: Values,
    *,
    key: PRNGKeyArray,
    inputs: Inputs | None = None,
    n: int = 2**15,
) -> Float[Array, "..."]:
    """The response that one run exceeds with each probability: the inverse of `exceedance`.

    For the 50-year level of a 10-minute maximum, the probability is 10 minutes over 50 years.
    The other arguments, the warnings and the derivatives are those of `exceedance`.
    """
    inputs = _checked(model)._inputs(inputs)
    p = real("probability", probability)
    p = require((p > 0) & (p < 1), p, f"probability must lie between 0 and 1, got {show(p)}.")
    levels, result = _return_level(model, inputs, p, as_count(n, "n"), as_key(key))
    _report(result)
    return levels


def _checked(model: object) -> AbstractModel:
    if not isinstance(model, AbstractModel):
        raise TypeError(f"model must be what fit returns, got {type(model).__name__}.")
    return model


def _report(result: Estimate[Any]) -> None:
    invalid = concrete(result.status.invalid)
    if invalid is not None and invalid.any():
        raise ReliabilityError(
            "the inputs or the model gave NaN at points that matter. Check that each conditional "
            "input has valid parameters wherever the inputs before it can fall."
        )
    warn_if_short(result, stacklevel=4)


class _Curve(eqx.Module):
    model: AbstractModel
    sample: WideSample

    def over_points(self, function: Callable[[AbstractDistribution], _T]) -> _T:
        return self.sample.map(
            lambda x: function(self.model._response(self.model.domain.matrix(x)))
        )

    def at(self, threshold: Float[Array, ""]) -> Estimate[Any]:
        outside = self.sample.map(lambda x: self.model._outside_data(x))
        log_s = self.over_points(lambda response: response.log_sf(threshold))
        return void_if_invalid(*self.sample.estimate(log_s, outside))

    def log_exceedance(self, threshold: Float[Array, ""]) -> Float[Array, ""]:
        return self.sample.log_mean(self.over_points(lambda response: response.log_sf(threshold)))

    def inverse(self, p: Float[Array, ""]) -> tuple[Float[Array, ""], Estimate[Any]]:
        fixed, log_p = derivative.held_constant((self, jnp.log(p)))
        level, slope = fixed._solve(log_p)
        result = self.at(level)
        if isinstance(self.model, AbstractEmulator):
            # This is zero, with the derivative that the implicit function theorem gives.
            gap = jnp.log(result.pf) - jnp.log(p)
            level = level - (gap - jax.lax.stop_gradient(gap)) / slope
        return jnp.where(result.status.invalid, jnp.nan, level), result

    def _solve(self, log_p: Float[Array, ""]) -> tuple[Array, Array]:
        """Newton steps inside a bracket, which is the range of the points' own levels."""
        own = self.over_points(lambda response: response.from_normal(-ndtri_exp(log_p)))
        low, high = jnp.nanmin(own), jnp.nanmax(own)
        tolerance = 100 * jnp.finfo(own.dtype).eps

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            level, low, high, _, _, count = state
            value, slope = jax.jvp(self.log_exceedance, (level,), (jnp.ones_like(level),))
            gap = value - log_p
            low, high = jnp.where(gap > 0, level, low), jnp.where(gap > 0, high, level)
            newton = level - gap / slope
            following = jnp.where((newton > low) & (newton < high), newton, 0.5 * (low + high))
            more = (jnp.abs(gap) > tolerance) & (high - low > tolerance * jnp.abs(level))
            return jnp.where(more, following, level), low, high, slope, more, count + 1

        start = (jnp.nanmean(own), low, high, jnp.zeros_like(low), jnp.array(True), jnp.array(0))
        level, _, _, slope, _, _ = jax.lax.while_loop(lambda s: s[4] & (s[5] < 60), step, start)
        return level, slope


def _for_each(
    method: Callable[[_Curve, Array], _T],
    model: AbstractModel,
    inputs: Inputs,
    values: Array,
    n: int,
    key: PRNGKeyArray,
) -> _T:
    def run() -> _T:
        curve = _Curve(model, WideSample(inputs, n, key))
        # Whole batches only, since a remainder would be compiled a second time.
        width = -(-values.size // -(-values.size // _BATCH))
        batches = jnp.resize(values, (-(-values.size // width), width))
        found = jax.lax.map(jax.vmap(lambda value: method(curve, value)), batches)
        return jax.tree.map(lambda a: a.ravel()[: values.size].reshape(values.shape), found)

    if not np.size(values):
        raise ValueError("The array of thresholds or probabilities is empty.")
    if isinstance(model, AbstractEmulator):
        return run()
    return derivative.refusing(derivative.lift(run), _NO_DERIVATIVE)()


@fresh_jit
def _exceedance(
    model: AbstractModel, inputs: Inputs, thresholds: Array, n: int, key: PRNGKeyArray
) -> Estimate[Any]:
    return _for_each(_Curve.at, model, inputs, thresholds, n, key)


@fresh_jit
def _return_level(
    model: AbstractModel, inputs: Inputs, p: Array, n: int, key: PRNGKeyArray
) -> tuple[Array, Estimate[Any]]:
    return _for_each(_Curve.inverse, model, inputs, p, n, key)
