"""The likelihood and the distributions of a generalised lambda model."""

import math
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.distributions.marginals.gld import GLD, standard_log_probs
from jaxrel.surrogates.polynomials.emulator import AbstractFamily, Parameters
from jaxrel.surrogates.polynomials.likelihood import AbstractDensity

# The shape and the scale, 1 / lambda2, at which the distribution is closest to a standard normal.
NORMAL_SHAPE, NORMAL_SCALE = 0.135, 0.683
# Shapes stay above -1/2, where the variance ends, and reach past 1, which is uniform.
_MIDDLE, _HALF_WIDTH = 0.4, 0.89
_OFFSET, _SHARP = math.atanh((NORMAL_SHAPE - _MIDDLE) / _HALF_WIDTH), 40.0


def shape(predictor: Float[Array, "..."]) -> Float[Array, "..."]:
    """A tail's shape, which is that of a normal distribution where its predictor is zero."""
    return _MIDDLE + _HALF_WIDTH * jnp.tanh(predictor + _OFFSET)


def limited(predictors: Float[Array, "4 ..."], bend: Array | float) -> Float[Array, "4 ..."]:
    """Under a logarithm, with no shape below zero in the tail that it shortens.

    A shape of zero already gives the response a power tail. With less it would have no moments.
    """
    least = math.atanh(-_MIDDLE / _HALF_WIDTH) - _OFFSET
    location, log_scale, *shapes = predictors
    held = (
        jnp.where(side * bend > 0, least + jax.nn.softplus(_SHARP * (s - least)) / _SHARP, s)
        for side, s in zip((-1, 1), shapes, strict=True)
    )
    return jnp.stack([location, log_scale, *held])


@final
class LambdaDensity(AbstractDensity):
    """The predictors are the location, the log scale and the two shapes.

    Opened tails give every run a finite likelihood, so a fit never leaves its feasible set.
    """

    open_tails: Float[Array, ""]
    bend: Float[Array, ""]

    def __call__(
        self, predictors: Float[Array, "4 n"], y: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        location, log_scale, left, right = limited(predictors, self.bend)
        s = (y - location) * jnp.exp(-log_scale)
        log_open = jnp.log(self.open_tails)
        return standard_log_probs(s, shape(left), shape(right), log_open)[0] - log_scale

    def prior_stds(self) -> Float[np.ndarray, " 4"]:
        return np.array([10.0, 3.0, 0.3, 0.3])


@final
class LambdaFamily(AbstractFamily):
    """The parameters are the predictors of `LambdaDensity`."""

    open_tails: Float[Array, ""]

    def distribution(
        self, parameters: Parameters, centre: Array | float = 0.0, spread: Array | float = 1.0
    ) -> GLD:
        location, log_scale, left, right = parameters
        return GLD(
            lambda1=centre + spread * location,
            lambda2=jnp.exp(-log_scale) / spread,
            lambda3=shape(left),
            lambda4=shape(right),
            open_tails=self.open_tails,
        )

    def gains(self, parameters: Parameters) -> Parameters:
        return jnp.ones_like(parameters).at[0].set(jnp.exp(-parameters[1]))

    def cut_off(self, parameters: Parameters, log_s: Array, above: bool) -> Array:
        power = shape(parameters[3 if above else 2])
        depth = jnp.minimum(log_s - jnp.log(self.open_tails), 0.0)
        # Both tails have the same value and slope where they part. The other arm is flat there.
        closed = jnp.log1p(jnp.maximum(power * depth, -1.0)) / power
        return jnp.where(power > 0, -jnp.expm1(closed - depth), 0.0)
