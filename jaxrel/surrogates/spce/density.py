"""The likelihood, the distributions and the quadrature of a stochastic polynomial chaos."""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxrel.distributions.special import LOG_SQRT_2PI
from jaxrel.surrogates.mixture import NormalMixture
from jaxrel.surrogates.polynomials.emulator import AbstractFamily, Parameters
from jaxrel.surrogates.polynomials.likelihood import AbstractDensity

# Runs say little about a normal latent variable beyond this, so polynomials above the second
# degree go on along their tangents.
_LATENT_REACH = 3.5
# Normal kernels this many sigmas apart leave a ripple of 1.4% in the density.
_MAX_GAP = 2.0


def quadrature(
    latent: str, nodes: int, degree: int
) -> tuple[Float[np.ndarray, "nodes degrees"], Float[np.ndarray, " nodes"]]:
    """The latent variable's orthonormal polynomials at the nodes, and the log weights.

    A Gauss-Hermite rule spends most of its nodes on negligible weights. The middle quarter of a
    rule four times the size is twice as fine: 48 nodes reach 5.3 sigma, and 96 reach 7.6.
    """
    k = np.arange(degree + 1)
    if latent == "uniform":
        z, weights = scipy.special.roots_legendre(nodes)
        values = scipy.special.eval_legendre(k, z[:, None]) * np.sqrt(2 * k + 1)
    else:
        middle = slice(3 * nodes // 2, 5 * nodes // 2)
        z, weights = (part[middle] for part in scipy.special.roots_hermitenorm(4 * nodes))
        held = np.where(k > 2, np.clip(z, -_LATENT_REACH, _LATENT_REACH)[:, None], z[:, None])
        slopes = k * scipy.special.eval_hermitenorm(np.maximum(k - 1, 0), held)
        values = scipy.special.eval_hermitenorm(k, held) + slopes * (z[:, None] - held)
        values = values / np.sqrt(scipy.special.factorial(k))
    return values, np.log(weights / weights.sum())


@final
class MixtureDensity(AbstractDensity):
    """Predictor k multiplies the latent variable's polynomial of degree k."""

    latent_values: Float[Array, "nodes k"]
    log_weights: Float[Array, " nodes"]
    sigma: Float[Array, ""]

    def __call__(
        self, predictors: Float[Array, "k n"], y: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        z = (y - jnp.matmul(self.latent_values, predictors, precision="highest")) / self.sigma
        total = jax.scipy.special.logsumexp(self.log_weights[:, None] - 0.5 * z * z, axis=0)
        return total - jnp.log(self.sigma) - LOG_SQRT_2PI

    def prior_stds(self) -> Float[np.ndarray, " k"]:
        return np.full(self.latent_values.shape[1], 10.0)


@final
class MixtureFamily(AbstractFamily):
    """The parameters are the predictors of `MixtureDensity`, and a change of log sigma."""

    latent_values: Float[Array, "nodes k"]
    log_weights: Float[Array, " nodes"]
    sigma: Float[Array, ""]

    def distribution(
        self, parameters: Parameters, bounds: tuple[Array, Array] | None = None
    ) -> NormalMixture:
        predictors = jnp.moveaxis(parameters[:-1], 0, -1)
        means = jnp.matmul(predictors, self.latent_values.T, precision="highest")
        gaps = jnp.matmul(predictors, jnp.asarray(jnp.gradient(self.latent_values, axis=0)).T)
        if bounds is not None:
            low, high = (predictors[..., :1] + bound for bound in bounds)
            # A kernel must not reach far past the bounds either.
            room = jnp.maximum(jnp.minimum(means - low, high - means), 0.0)
            means, gaps = jnp.clip(means, low, high), jnp.minimum(jnp.abs(gaps), room)
        # Far out the nodes can drift apart; wider kernels keep the density from becoming a comb.
        stds = jnp.maximum(
            self.sigma * jnp.exp(parameters[-1, ..., None]), jnp.abs(gaps) / _MAX_GAP
        )
        return NormalMixture(means, stds, self.log_weights)

    def gains(self, parameters: Parameters) -> Parameters:
        variance = self.sigma**2 + jnp.sum(parameters[1:-1] ** 2, axis=0)
        slope = jnp.where(
            jnp.abs(parameters[1]) > 0.1 * self.sigma, parameters[1], 0.1 * self.sigma
        )
        # For a normal response, the score of degree j is (slope / std)^j times a fixed polynomial.
        # Others are less steep in j.
        powers = np.arange(len(parameters) - 1).reshape(-1, *[1] * variance.ndim)
        gains = (slope * variance**-0.5) ** np.minimum(powers, 2 - powers % 2) * variance**-0.5
        return jnp.concatenate([gains, (self.sigma**2 / variance)[None]])
