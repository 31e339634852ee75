"""The error of axes that were chosen from the runs, as part of a GP's covariance.

The principal axes of a GP's own gradients confirm themselves. A steep mode that few runs have met
can so keep a wrong direction, of which the GP is sure. To first order, a mean m along other axes is
m(z + B z) = m(z) + grad m(z) . B z. With independent normal entries in B, the second term is itself
a GP. Its variance is largest where the margin is steep, and only runs there can cut it.
"""

import dataclasses
from typing import cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxrel._compile import filter_jit
from jaxrel.surrogates.gp.kernel import Covariance
from jaxrel.surrogates.gp.posterior import Posterior, dot, factorise, runs_covariance

# The prior standard deviation of an entry of B, in radians. Wrong axes are up to this far off.
_ANGLE = 0.3


@final
class _Tilted(eqx.Module):
    """Stands in for the `Covariance` of a GP whose axes are taken as known."""

    known: Posterior

    @property
    def variance(self) -> Float[Array, ""]:
        return self.known.covariance.variance

    def __call__(self, a: Float[Array, "m dim"], b: Float[Array, "n dim"]) -> Float[Array, "m n"]:
        return self.known.covariance(a, b) + dot(self._slopes(a), self._slopes(b).T) * dot(a, b.T)

    def diagonal(self, a: Float[Array, "n dim"]) -> Float[Array, " n"]:
        added = jnp.sum(self._slopes(a) ** 2, axis=1) * jnp.sum(a**2, axis=1)
        return self.known.covariance.diagonal(a) + added

    def _slopes(self, z: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
        return mean_gradients(self.known, z) * (_ANGLE / self.known.design.scale)


@filter_jit
def mean_gradients(posterior: Posterior, z: Float[ArrayLike, "n dim"]) -> Float[Array, "n dim"]:
    return jax.grad(lambda z: posterior.mean(z).sum())(z)


@filter_jit
def tilted(known: Posterior) -> Posterior:
    """The GP of the same exact runs, with the error of its axes."""
    covariance, design = cast(Covariance, _Tilted(known)), known.design
    matrix = runs_covariance(covariance, jnp.asarray(design.noise), design)
    factors = factorise(matrix, design, known.polynomials or known.trend)
    return dataclasses.replace(known, covariance=covariance, factors=factors)
