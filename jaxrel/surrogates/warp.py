"""A shifted logarithm of the response, under which multiplicative scatter is additive."""

import abc
from collections.abc import Callable
from types import ModuleType
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel._compile import jit
from jaxrel.distributions import AbstractDistribution
from jaxrel.distributions.base import Values
from jaxrel.surrogates.mixture import NormalMixture

_SMALL = 1e-2
# In twice the log-likelihood, which passes this by chance once in 70 times.
_PRICE_OF_SHIFT = 6.0


class AbstractWarp(eqx.Module):
    """A rising function of the response."""

    @abc.abstractmethod
    def forward(self, y: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        """The warped value, and the log of its derivative, in JAX or in NumPy."""

    @abc.abstractmethod
    def inverse(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        """The response with this warped value."""


@final
class Warp(AbstractWarp):
    """log(1 + bend s) / bend of the standardised response s, which is s itself for no bend.

    It is the shifted logarithm of Box and Cox (1964). Its pole would bound the response and so
    hide failures, so where 1 + bend s falls below `floor` it goes on as a straight line.
    """

    centre: Any
    spread: Any
    bend: Any
    floor: Any

    @staticmethod
    def fitting(y: Float[np.ndarray, " n"], strength: float) -> "Warp":
        """The warp of these responses whose pole is nearest to them at a strength of 1 or -1."""
        centre, spread = y.mean(), y.std()
        nearest = ((y.min() if strength >= 0 else y.max()) - centre) / spread
        return Warp(centre, spread, np.float64(strength / abs(nearest)), (1 - abs(strength)) / 2)

    def forward(self, y: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        s = (y - self.centre) / self.spread
        t = self.bend * xp.where(xp.isinf(s) & (self.bend == 0), 0.0, s)
        straight, small = t < self.floor - 1, xp.abs(t) < xp.minimum(_SMALL, 1 - self.floor)
        log_held = xp.log1p(xp.where(straight, self.floor - 1, t))
        bent = log_held + xp.where(straight, (1 + t) / self.floor - 1, 0.0)
        # The series keeps the derivatives in the bend right where there is none.
        p = xp.where(small, t, 0.0)
        series = 1 - p * (1 / 2 - p * (1 / 3 - p * (1 / 4 - p * (1 / 5 - p * (1 / 6 - p / 7)))))
        value = xp.where(small, s * series, bent / xp.where(small, 1.0, self.bend))
        return value, -xp.log(self.spread) - log_held

    def inverse(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        bend = jnp.where(self.bend == 0, 1.0, self.bend)
        power, edge = jnp.where(self.bend == 0, 0.0, bend * value), jnp.log(self.floor)
        bent = jnp.where(power < edge, self.floor * (1 + power - edge) - 1, jnp.expm1(power))
        return self.centre + self.spread * jnp.where(self.bend == 0, value, bent / bend)


def likeliest_strength(
    deviance: Callable[[float], float], y: Float[np.ndarray, " n"]
) -> tuple[float, float]:
    """The strength of `Warp.fitting` with the least deviance, and that deviance.

    For a response of one sign, the plain logarithm is taken unless the runs speak against it. A
    shift that is off by its standard error can move the Pf of a product of factors by a third.
    """
    start = min(np.linspace(-3.0, 3.0, 9), key=lambda angle: deviance(np.tanh(angle)))
    found: Any = scipy.optimize.minimize_scalar(
        lambda angle: deviance(np.tanh(angle)),
        bounds=(start - 0.75, start + 0.75),
        options={"xatol": 3e-3},
    )
    if y.min() * y.max() > 0:
        plain = float(np.sign(y[0]) * (1 - np.abs(y).min() / np.abs(y.mean())))
        if (value := deviance(plain)) < found.fun + _PRICE_OF_SHIFT:
            return plain, value
    return float(np.tanh(found.x)), float(found.fun)


@final
class Warped(AbstractDistribution):
    """A response whose warped value has the distribution `base`."""

    base: AbstractDistribution
    warp: AbstractWarp

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self._moments()[0]

    @property
    def std(self) -> Float[Array, "*shape"]:
        return self._moments()[1]

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        value, log_slope = self._forward(as_float(x))
        return self.base.log_prob(value) + log_slope

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return self.base.log_cdf(self._forward(as_float(x))[0])

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return self.base.log_sf(self._forward(as_float(x))[0])

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return _inverse(self.warp, self.base.from_normal(u))

    def _forward(self, x: Array) -> tuple[Array, Array]:
        return _forward(self.warp, x)

    @jit
    def _moments(self) -> tuple[Array, Array]:
        nodes, weights = quadrature(self.base)
        values = self.warp.inverse(nodes)
        mean = jnp.sum(weights * values, axis=-1)
        return mean, jnp.sqrt(jnp.sum(weights * (values - mean[..., None]) ** 2, axis=-1))

    def __repr__(self) -> str:
        return f"Warped({type(self.base).__name__}, shape={self.shape})"


def quadrature(
    distribution: AbstractDistribution,
) -> tuple[Float[Array, "*shape n"], Float[Array, " n"]]:
    """Nodes and weights for a mean. A mixture's quantile function is too steep to integrate."""
    if isinstance(distribution, NormalMixture):
        z, weights = np.polynomial.hermite_e.hermegauss(8)
        nodes = distribution.means[..., None] + distribution.stds[..., None] * as_float(z)
        weights = jnp.exp(distribution.log_weights)[:, None] * as_float(weights / weights.sum())
        return nodes.reshape(*distribution.shape, weights.size), weights.ravel()
    # Only so far, since the exponential of a heavy tail has no mean.
    z = np.linspace(-5.0, 5.0, 81)
    nodes = distribution.from_normal(z.reshape(-1, *[1] * len(distribution.shape)))
    return jnp.moveaxis(nodes, 0, -1), jax.nn.softmax(as_float(-0.5 * z * z))


_forward = jit(lambda warp, y: warp.forward(y))
_inverse = jit(lambda warp, value: warp.inverse(value))
