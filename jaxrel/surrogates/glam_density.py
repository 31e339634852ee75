"""The likelihood of a generalised lambda model."""

import math
from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.distributions.gld import standard_log_probs
from jaxrel.surrogates.likelihood import AbstractDensity

# The shape and the scale, 1 / lambda2, at which the distribution is closest to a standard normal.
NORMAL_SHAPE, NORMAL_SCALE = 0.135, 0.683
# Shapes stay above -1/2, where the variance ends, and reach past 1, which is uniform.
_MIDDLE, _HALF_WIDTH = 0.4, 0.89


def shape(predictor: Float[Array, "..."]) -> Float[Array, "..."]:
    """A tail's shape, which is that of a normal distribution where its predictor is zero."""
    offset = math.atanh((NORMAL_SHAPE - _MIDDLE) / _HALF_WIDTH)
    return _MIDDLE + _HALF_WIDTH * jnp.tanh(predictor + offset)


@final
class LambdaDensity(AbstractDensity):
    """The predictors are the location, the log scale and the two shapes.

    Opened tails give every run a finite likelihood, so a fit never leaves its feasible set.
    """

    open_tails: Float[Array, ""]

    def __call__(
        self, predictors: Float[Array, "4 n"], y: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        location, log_scale, left, right = predictors
        s = (y - location) * jnp.exp(-log_scale)
        log_open = jnp.log(self.open_tails)
        return standard_log_probs(s, shape(left), shape(right), log_open)[0] - log_scale

    def prior_stds(self) -> Float[np.ndarray, " 4"]:
        return np.array([10.0, 3.0, 0.3, 0.3])
