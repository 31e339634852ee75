"""The generalised lambda distribution, in the FKML form (Freimer et al., 1988).

Everything is computed from t = logit(u), which keeps both tails accurate.
"""

import math
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrel._checks import as_float, common_shape, finite, positive, real, require, show
from jaxrel._compile import jit
from jaxrel._roots import solve
from jaxrel._signatures import by_name
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.special import LOG_HALF, log1mexp, log_ndtr

# Stands for an infinite logit outside a bounded support, so that no infinity meets a derivative.
_OUTSIDE = 1e30


def _held(log_u: Array, shape: Array, log_open: Array) -> Array:
    """log u, but no further than where an opened tail starts."""
    return jnp.where((shape > 0) & (log_u < log_open), log_open, log_u)


def _arm(log_u: Array, shape: Array, log_open: Array) -> tuple[Array, Array]:
    """(u^shape - 1) / shape, and the log of its derivative in log u."""
    held = _held(log_u, shape, log_open)
    power = shape * held
    small = jnp.abs(power) < (1e-3 if power.dtype == jnp.float64 else 0.1)
    p = jnp.where(small, power, 0.0)
    series = held * (1 + p / 2 * (1 + p / 3 * (1 + p / 4 * (1 + p / 5))))
    less_one = jnp.expm1(power)
    value = jnp.where(small, series, less_one / jnp.where(small, 1.0, shape))
    return value + jnp.exp(power) * (log_u - held), power


def _arm_inverse(value: Array, shape: Array, log_open: Array) -> Array:
    """The log u at which `_arm` has this value; -inf beyond a bounded end."""
    product = jnp.maximum(shape * value, -1.0)
    log_u = jnp.where(jnp.abs(product) < 1e-30, value, jnp.log1p(product) / shape)
    edge = jnp.maximum(log_open, -_OUTSIDE)
    at_edge, power = _arm(edge, shape, edge)
    opened = (shape > 0) & (log_u < log_open)
    return jnp.where(opened, edge + (value - at_edge) * jnp.exp(-power), log_u)


def _log_tails(t: Array) -> tuple[Array, Array]:
    near = -jnp.log1p(jnp.exp(jnp.where(t < 0, t, -t)))
    return jnp.where(t < 0, t + near, near), jnp.where(t < 0, near, near - t)


def _standard(t: Array, left: Array, right: Array, log_open: Array) -> tuple[Array, Array]:
    """The quantile at logit t for lambda1 = 0 and lambda2 = 1, and its derivative in t."""
    log_u, log_v = _log_tails(t)
    lower, lower_power = _arm(log_u, left, log_open)
    upper, upper_power = _arm(log_v, right, log_open)
    return lower - upper, jnp.exp(lower_power + log_v) + jnp.exp(upper_power + log_u)


@jax.custom_jvp
def _logit(s: Array, left: Array, right: Array, log_open: Array) -> Array:
    """Invert `_standard` by Newton steps that stay inside a bracket."""
    half = jnp.full_like(s, LOG_HALF)
    left_half, right_half = _arm(half, left, log_open)[0], _arm(half, right, log_open)[0]
    # Mirror the upper half onto the lower, where the other arm lies between its middle and zero.
    upper = s > left_half - right_half
    s = jnp.where(upper, -s, s)
    near, far = jnp.where(upper, right, left), jnp.where(upper, left, right)
    ends = jnp.stack([s + jnp.where(upper, left_half, right_half), s])
    ends = jnp.minimum(_arm_inverse(jnp.minimum(ends, 0.0), near, log_open), LOG_HALF)
    low, high = ends - log1mexp(ends)
    outside = high < -_OUTSIDE
    high = jnp.where(outside, 0.0, high)
    low = jnp.where(outside, 0.0, jnp.maximum(low, high - 800))
    eps = jnp.finfo(s.dtype).eps

    def gap(t: Array) -> tuple[Array, Array]:
        """In units of t, since the quantile hardly moves near a bounded end."""
        value, slope = _standard(t, near, far, log_open)
        met = jnp.abs(value - s) <= eps * jnp.abs(s)
        return jnp.where(met, 0.0, (value - s) / slope), jnp.ones_like(t)

    t = solve(gap, low, high, high, math.sqrt(eps) * (1 - high))
    t = jnp.where(outside, -_OUTSIDE, t)
    return jnp.where(upper, -t, t)


@_logit.defjvp
def _logit_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    t = _logit(*primals)
    outside = jnp.abs(t) >= _OUTSIDE
    safe, log_open = jnp.where(outside, 0.0, t), primals[3]
    (_, slope), (moved, _) = jax.jvp(
        lambda left, right: _standard(safe, left, right, log_open), primals[1:3], tangents[1:3]
    )
    return t, jnp.where(outside, 0.0, 1 / slope) * (tangents[0] - moved)


def standard_log_probs(
    s: Array, left: Array, right: Array, log_open: Array
) -> tuple[Array, Array, Array]:
    """Log density, log CDF and log survival function for lambda1 = 0 and lambda2 = 1."""
    s, left, right = jnp.broadcast_arrays(s, left, right)
    end = jnp.isinf(s)
    t = _logit(jnp.where(end, 0.0, s), left, right, jax.lax.stop_gradient(log_open))
    t = jnp.where(end, jnp.sign(s) * _OUTSIDE, t)
    outside = jnp.abs(t) >= _OUTSIDE
    log_u, log_v = _log_tails(jnp.where(outside, 0.0, t))
    log_density = -jnp.logaddexp(
        left * _held(log_u, left, log_open) - log_u, right * _held(log_v, right, log_open) - log_v
    )
    return (
        jnp.where(outside, -jnp.inf, log_density),
        jnp.where(outside, jnp.where(t < 0, -jnp.inf, 0.0), log_u),
        jnp.where(outside, jnp.where(t > 0, -jnp.inf, 0.0), log_v),
    )


def _logit_rule(log_open: Array) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on |t| < 24, in panels that end where the tails open."""
    nodes, weights = map(as_float, np.polynomial.legendre.leggauss(24))
    edge = jnp.minimum(log1mexp(log_open) - log_open, 24.0)
    ends = jnp.stack([-24.0, -edge, 0.0, edge, 24.0])[:, None]
    half = (ends[1:] - ends[:-1]) / 2
    return (ends[:-1] + half * (nodes + 1)).ravel(), (half * weights).ravel()


@final
class GLD(AbstractDistribution):
    """The generalised lambda distribution (GLD), which approximates most others with one mode.

    Choose it to set the two tails separately. It is also the distribution that `GLaM` fits. Its
    quantile function is (Freimer et al., 1988)

        Q(u) = lambda1 + ((u^lambda3 - 1) / lambda3 - ((1 - u)^lambda4 - 1) / lambda4) / lambda2.

    SciPy has only the case of equal shapes, as
    `tukeylambda(lambda3, loc=lambda1, scale=1 / lambda2)`.

    Args:
        lambda1: The location.
        lambda2: The inverse of the scale, above zero.
        lambda3: The shape of the lower tail: heavy if negative, bounded if positive.
        lambda4: The shape of the upper tail, likewise.
        open_tails: A probability, below 0.5, beyond which a bounded tail goes on as an exponential
            one, with a continuous density. Zero keeps the bounds.

    Example:
        >>> skewed = rel.GLD(lambda1=10.0, lambda2=2.0, lambda3=0.2, lambda4=-0.1)
        >>> print(f"{skewed.quantile(0.99):.2f}")
        12.92
    """

    lambda1: Float[Array, "..."]
    lambda2: Float[Array, "..."]
    lambda3: Float[Array, "..."]
    lambda4: Float[Array, "..."]
    open_tails: Float[Array, ""]

    @by_name
    def __init__(
        self,
        *,
        lambda1: Values,
        lambda2: Values,
        lambda3: Values,
        lambda4: Values,
        open_tails: ArrayLike = 0.0,
    ) -> None:
        self.lambda1, self.lambda2 = finite("lambda1", lambda1), positive("lambda2", lambda2)
        self.lambda3, self.lambda4 = finite("lambda3", lambda3), finite("lambda4", lambda4)
        common_shape(
            lambda1=self.lambda1, lambda2=self.lambda2, lambda3=self.lambda3, lambda4=self.lambda4
        )
        p = real("open_tails", open_tails)
        message = f"open_tails must be one probability in [0, 0.5), got {show(p)}."
        self.open_tails = require((p >= 0) & (p < 0.5) & (p.ndim == 0), p, message)

    @property
    def shape(self) -> tuple[int, ...]:
        lambdas = (self.lambda1, self.lambda2, self.lambda3, self.lambda4)
        return jnp.broadcast_shapes(*(value.shape for value in lambdas))

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self._moments()[0]

    @property
    def std(self) -> Float[Array, "*shape"]:
        return self._moments()[1]

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return self._log_probs(as_float(x))[0] + jnp.log(self.lambda2)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return self._log_probs(as_float(x))[1]

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return self._log_probs(as_float(x))[2]

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return self._from_normal(as_float(u))

    def _log_open(self) -> Array:
        return jnp.log(jax.lax.stop_gradient(self.open_tails))

    @jit
    def _log_probs(self, x: Array) -> tuple[Array, Array, Array]:
        end = jnp.isinf(x)
        s = jnp.where(end, x, (jnp.where(end, 0.0, x) - self.lambda1) * self.lambda2)
        return standard_log_probs(s, self.lambda3, self.lambda4, self._log_open())

    @jit
    def _from_normal(self, u: Array) -> Array:
        def arm(u: Array, shape: Array) -> Array:
            end = u == -jnp.inf
            bounded = (shape > 0) & (self.open_tails == 0)
            limit = jnp.where(bounded, -1 / jnp.where(bounded, shape, 1.0), -jnp.inf)
            value = _arm(log_ndtr(jnp.where(end, 0.0, u)), shape, self._log_open())[0]
            return jnp.where(end, limit, value)

        return self.lambda1 + (arm(u, self.lambda3) - arm(-u, self.lambda4)) / self.lambda2

    @jit
    def _moments(self) -> tuple[Array, Array]:
        def arm_moments(shape: Array) -> tuple[Array, Array]:
            # An opened tail is exponential in -log u, so its moments are in closed form too.
            has_mean, has_variance = shape > -1, shape > -0.5
            a, b = jnp.where(has_mean, shape, 0.0), jnp.where(has_variance, shape, 0.0)
            opened = (shape > 0) & (self.open_tails > 0)
            edge = jnp.where(opened, self._log_open(), 0.0)
            value, power = _arm(edge, b, edge)
            slope, mass = jnp.exp(power), jnp.where(opened, self.open_tails, 0.0)
            first = -(1 + mass * slope * a) / (1 + a)
            lost = b * (3 + 2 * b) * slope / (1 + 2 * b) - b * value
            second = 2 / (1 + b) * (1 / (1 + 2 * b) + mass * slope * lost)
            return jnp.where(has_mean, first, -jnp.inf), jnp.where(has_variance, second, jnp.inf)

        (lower, lower_square), (upper, upper_square) = map(
            arm_moments, (self.lambda3, self.lambda4)
        )
        t, weights = _logit_rule(self._log_open())
        log_u, log_v = _log_tails(t)
        left, right = (
            jnp.maximum(shape, -0.5)[..., None] for shape in (self.lambda3, self.lambda4)
        )
        arms = _arm(log_u, left, self._log_open())[0] * _arm(log_v, right, self._log_open())[0]
        cross = jnp.sum(weights * arms * jnp.exp(log_u + log_v), axis=-1)
        square = lower_square + upper_square
        variance = jnp.where(jnp.isinf(square), square, square - 2 * cross - (lower - upper) ** 2)
        mean = self.lambda1 + (lower - upper) / self.lambda2
        return mean, jnp.broadcast_to(jnp.sqrt(variance) / self.lambda2, mean.shape)
