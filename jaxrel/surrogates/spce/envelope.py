"""Bounds on where a stochastic polynomial chaos may put its probability.

The likelihood hardly minds where a share goes that is too small to hold a run. So terms of high
degree in the latent variable can improve the body by sending such a share anywhere, above all at
inputs with few runs, and a warp then takes the exponential of that. Here no node lies much further
from the mean, in units of the local scatter, than some run does, unless it is rarer than one run.
"""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel.surrogates.polynomials.expansion import Expansion, expansion, products
from jaxrel.surrogates.polynomials.start import Start

# The most extreme run may fall short of its expected place by this factor. Far from the runs, the
# scatter stays within the other factor, in logs, of its range among them.
_MARGIN, _SCALE_REACH = 1.15, 1.0


@final
class Envelope(eqx.Module):
    """`reach` is how far each node may lie below and above the mean, in standard deviations."""

    log_std: Expansion
    limits: Float[Array, " 2"]
    reach: Float[Array, "2 nodes"]

    @staticmethod
    def of(
        start: Start, mean: Float[np.ndarray, " n"], log_weights: Float[np.ndarray, " nodes"]
    ) -> "Envelope":
        """With the scatter of the first fit, which owes nothing to those terms."""
        fit, weights = start.log_std, np.exp(log_weights)
        log_std = fit.coefficients @ products(start.basis.tables[1], fit.indices)
        residuals = (start.y - mean) * np.exp(-log_std)
        rarity = np.minimum(np.cumsum(weights), np.cumsum(weights[::-1])[::-1]) - weights / 2
        further = scipy.special.ndtri(rarity) / scipy.special.ndtri(1 / (len(mean) + 1))
        reach = np.outer([residuals.min(), residuals.max()], _MARGIN * np.maximum(further, 1))
        tables = np.ones(len(fit.indices), int)
        return Envelope(
            expansion(start.basis.polynomials, fit.indices, fit.coefficients[:, None], tables),
            as_float([log_std.min() - _SCALE_REACH, log_std.max() + _SCALE_REACH]),
            as_float(reach),
        )

    def __call__(self, x: Float[Array, "*batch dim"]) -> tuple[Array, Array]:
        """The least and the greatest gap between each node and the mean, at each point."""
        std = jnp.exp(jnp.clip(self.log_std(x)[0], *self.limits))[..., None]
        return std * self.reach[0], std * self.reach[1]
