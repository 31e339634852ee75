"""Counts, and choices among a few values."""

import abc
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float, finite, positive, real, require, show
from jaxrel._signatures import by_name
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.marginals.incomplete import GAMMA, log_tails
from jaxrel.distributions.special import log_ndtr, normal_score

_MAX_STEPS = 64


class _AbstractDiscrete(AbstractDistribution):
    @abc.abstractmethod
    def _log_tails(self, x: Array) -> tuple[Array, Array]: ...

    @property
    def _discrete(self) -> bool:
        return True

    def _log_mass(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.log_prob(x)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return self._log_tails(as_float(x))[0]

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return self._log_tails(as_float(x))[1]

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return middle_score(self, as_float(x))


@final
class Poisson(_AbstractDiscrete):
    """The number of independent events, of which `mean` are expected.

    It suits counts, such as the storms of a year or the flaws in a weld. In SciPy it is
    `poisson(mean)`.

    Draws are whole numbers, as floats. `log_prob` is the log of a value's probability, and
    `to_normal` gives the middle of its share of the probability.

    Args:
        mean: The expected number of events, above zero.

    Example:
        >>> storms = rel.Poisson(mean=2.0)
        >>> print(f"{storms.pdf(0):.4f}")  # the probability of none
        0.1353
    """

    _mean: Float[Array, "..."]

    @by_name
    def __init__(self, *, mean: Values) -> None:
        self._mean = positive("mean", mean)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._mean.shape

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self._mean

    @property
    def std(self) -> Float[Array, "*shape"]:
        return jnp.sqrt(self._mean)

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        x = jax.lax.stop_gradient(as_float(x))
        outside = (x < 0) | (x > jnp.floor(x)) | jnp.isinf(x)
        a = jnp.where(outside, 0.0, x) + 1
        value = GAMMA.log_density(jnp.log(self._mean / a), a) - jnp.log(self._mean)
        return jnp.where(outside, -jnp.inf, value)

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return _count(*jax.lax.stop_gradient((as_float(u), self._mean)))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return _poisson_tails(jnp.floor(jax.lax.stop_gradient(x)), self._mean)


def _poisson_tails(k: Array, mean: Array) -> tuple[Array, Array]:
    a = jnp.where((k < 0) | jnp.isinf(k), 0.0, k) + 1
    s = jnp.where(k < 0, jnp.inf, jnp.where(k == jnp.inf, -jnp.inf, jnp.log(mean / a)))
    above, below = log_tails(GAMMA, s, a)
    return below, above


@jax.jit
def _count(u: Array, mean: Array) -> Array:
    """The least k that has Phi(u) at or below it, from a start that is seldom off (Giles, 2016)."""
    inner = jnp.clip(u, -37.0, 37.0)
    w = inner / jnp.sqrt(mean)
    ratio = series = jnp.maximum(1 + jnp.maximum(w, -2) * (1 + jnp.maximum(w, -2) / 6), 1e-3)
    for _ in range(5):
        deviance = 1 - ratio + ratio * jnp.log(ratio)
        signed = jnp.sign(w) * jnp.sqrt(2 * deviance)
        ratio = jnp.maximum(ratio - (signed - w) * signed / jnp.log(ratio), 1e-3 * ratio)
    start = jnp.floor(mean * jnp.where(jnp.abs(w) < 0.1, series, ratio) + 1 / 3)
    tail = log_ndtr(-jnp.abs(inner))
    # Rounding must not move a probability that is exactly a step's to the next one.
    tail += jnp.sign(u - 1e-30) * _slack(tail)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        i, k, _ = state
        below, above = _poisson_tails(jnp.stack([k - 1, k]), mean)
        enough = jnp.where(u > 0, above <= tail, below >= tail)
        move = jnp.where(enough[0], -1.0, jnp.where(enough[1] | jnp.isnan(k), 0.0, 1.0))
        return i + 1, k + move, move.any()

    state = (jnp.int32(0), jnp.nan_to_num(start) + 0 * w, jnp.asarray(True))
    k = jax.lax.while_loop(lambda s: s[2] & (s[0] < _MAX_STEPS), step, state)[1]
    return jnp.where(u == jnp.inf, u, jnp.where(u == -jnp.inf, 0.0, k))


@final
class Categorical(_AbstractDiscrete):
    """One of some numbers, each with its probability.

    It suits a choice among a few cases, such as soil classes. In SciPy it is
    `rv_discrete(values=(values, probabilities))`.

    `log_prob` is the log of a value's probability, and `to_normal` gives the middle of its share of
    the probability.

    Args:
        values: The numbers, in any order. For named cases, use 0, 1, 2 and so on.
        probabilities: One for each value, with a sum of one. By default they are equal.

    Example:
        >>> lanes = rel.Categorical([1, 2, 3], [0.7, 0.2, 0.1])
        >>> print(f"{lanes.mean:.2f}")
        1.40
    """

    values: Float[Array, " k"]
    probabilities: Float[Array, " k"]

    def __init__(self, values: Values, probabilities: Values | None = None) -> None:
        values = finite("values", values)
        if values.ndim != 1 or not len(values):
            raise ValueError(f"values must be a list of numbers, but has shape {values.shape}.")
        shares, order = (
            checked_shares("probabilities", probabilities, len(values)),
            values.argsort(),
        )
        self.values, self.probabilities = values[order], shares[order]

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def mean(self) -> Float[Array, ""]:
        return jnp.sum(self._shares * self.values)

    @property
    def std(self) -> Float[Array, ""]:
        return jnp.sqrt(jnp.sum(self._shares * (self.values - self.mean) ** 2))

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        x, values = as_float(x), self.values
        # A value may be listed more than once.
        masses = jnp.zeros_like(values).at[jnp.searchsorted(values, values)].add(self._shares)
        place = jnp.minimum(jnp.searchsorted(values, x), len(values) - 1)
        return safe_log(jnp.where(values[place] == x, masses[place], 0.0) + _nan(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        u, (below, above) = as_float(u), self._cumulated
        log_tail = log_ndtr(-jnp.abs(jax.lax.stop_gradient(u)))
        tail = jnp.exp(log_tail + jnp.sign(u - 1e-30) * _slack(log_tail))
        lower = jnp.searchsorted(below[1:], jnp.maximum(tail, jnp.finfo(u.dtype).tiny))
        place = jnp.where(u > 0, jnp.searchsorted(-above[1:], -tail), lower)
        return self.values[jnp.minimum(place, len(below) - 2)] + _nan(u) + _nan(below[-1])

    @property
    def _shares(self) -> Float[Array, " k"]:
        return self.probabilities / self.probabilities.sum()

    @property
    def _cumulated(self) -> tuple[Array, Array]:
        """The probability of the first j values and of the rest, for each j from zero."""
        below, above = jnp.cumsum(self._shares), jnp.cumsum(self._shares[::-1])[::-1]
        return jnp.pad(below, (1, 0)), jnp.pad(above, (0, 1))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        place = jnp.searchsorted(self.values, x, side="right")
        below, above = (sums[place] + _nan(x) for sums in self._cumulated)
        small = jnp.where(below < above, below, above)
        near, far = safe_log(small), jnp.log1p(-small)
        return jnp.where(below < above, near, far), jnp.where(below < above, far, near)


def checked_shares(name: str, shares: Values | None, n: int) -> Float[Array, " n"]:
    """Probabilities that sum to one."""
    found = real(name, np.full(n, 1 / n) if shares is None else shares)
    if found.shape != (n,):
        raise ValueError(f"{name} must hold {n} numbers, but has shape {found.shape}.")
    fine = (found >= 0).all() & (abs(found.sum() - 1) < 1e-4)
    return require(fine, found, f"{name} must sum to 1, with none negative, got {show(found)}.")


def middle_score(dist: AbstractDistribution, x: Array) -> Array:
    """The normal score of the middle of the share that `x` holds."""
    half, below, above = dist._log_mass(x) - np.log(2).item(), dist.log_cdf(x), dist.log_sf(x)
    none = half == -jnp.inf
    half, whole = jnp.where(none, -1.0, half), jnp.where(none, 0.0, below)
    lower = jnp.where(none, below, whole + jnp.log1p(-jnp.exp(half - whole)))
    return normal_score(lower, jnp.where(none, above, jnp.logaddexp(above, half)))


def safe_log(p: Array) -> Array:
    """With a derivative of zero at zero."""
    return jnp.where(p == 0, -jnp.inf, jnp.log(jnp.where(p == 0, 1.0, p)))


def _slack(log_tail: Array) -> Array:
    return 16 * jnp.finfo(log_tail.dtype).eps * jnp.clip(-log_tail, 1.0, 1e3)


def _nan(x: Array) -> Array:
    return jnp.where(jnp.isnan(x), jnp.nan, 0.0)
