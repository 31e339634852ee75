"""A draw from one of several distributions."""

from collections.abc import Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel._checks import as_float, common_shape, show
from jaxrel._roots import root
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.foreign import checked_distribution
from jaxrel.distributions.marginals.constant import Constant
from jaxrel.distributions.marginals.discrete import checked_shares, middle_score, safe_log
from jaxrel.distributions.special import LOG_HALF, log1mexp, log_ndtr


@final
class Mixture(AbstractDistribution):
    """A draw from one of `dists`, such as the wind of two kinds of storm.

    Its density is the weighted sum of theirs, as in `scipy.stats.Mixture`. Choose it for values
    that come from several populations.

    Args:
        dists: The distributions. A `Constant` among them is a value with a probability of its own,
            such as no snow at all.
        weights: The probability of each, with a sum of one. By default they are equal.

    Example:
        >>> winter = rel.Normal(mean=1.0, std=0.25)
        >>> snow = rel.Mixture([rel.Constant(0.0), winter], weights=[0.6, 0.4])
        >>> print(f"{snow.sf(1.5):.4f}")
        0.0091
    """

    dists: tuple[AbstractDistribution, ...]
    weights: Float[Array, " k"]

    def __init__(self, dists: Sequence[Any], weights: Values | None = None) -> None:
        if not isinstance(dists, Sequence) or not dists:
            raise TypeError(f"dists must be a list of distributions, got {dists!r}.")
        self.dists = tuple(checked_distribution(f"dists[{i}]", d) for i, d in enumerate(dists))
        common_shape(**{f"dists[{i}]": jnp.empty(d.shape) for i, d in enumerate(self.dists)})
        self.weights = checked_shares("weights", weights, len(dists))

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(dist.shape for dist in self.dists))

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self._average([dist.mean for dist in self.dists])

    @property
    def std(self) -> Float[Array, "*shape"]:
        mean = self.mean
        return jnp.sqrt(self._average([d.std**2 + (d.mean - mean) ** 2 for d in self.dists]))

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        density = self._log_average([dist.log_prob(x) for dist in self.dists])
        mass = self._log_mass(as_float(x))
        return jnp.where(mass > -jnp.inf, mass, density)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return _log_tails(self, as_float(x))[0]

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return _log_tails(self, as_float(x))[1]

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return _from_normal(self, as_float(u))

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return middle_score(self, as_float(x))

    @property
    def _discrete(self) -> bool:
        return any(dist._discrete or isinstance(dist, Constant) for dist in self.dists)

    def _log_mass(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._log_average([dist._log_mass(x) for dist in self.dists])

    def _average(self, values: list[Array]) -> Array:
        stacked = jnp.stack(jnp.broadcast_arrays(*values), axis=-1)
        return jnp.sum(self.weights * stacked, axis=-1) / self.weights.sum()

    def _log_average(self, logs: list[Array]) -> Array:
        stacked = jnp.stack(jnp.broadcast_arrays(*logs), axis=-1)
        top = jax.lax.stop_gradient(stacked.max(axis=-1))
        top = jnp.where(jnp.isinf(top), 0.0, top)
        return top + safe_log(self._average([jnp.exp(log - top) for log in logs]))

    def __repr__(self) -> str:
        return f"Mixture({list(self.dists)}, weights={show(self.weights)})"


@jax.jit
def _log_tails(self: Mixture, x: Array) -> tuple[Array, Array]:
    below = self._log_average([dist.log_cdf(x) for dist in self.dists])
    above = self._log_average([dist.log_sf(x) for dist in self.dists])
    lower = below < LOG_HALF
    near = jnp.where(lower, below, above)
    return jnp.where(lower, near, log1mexp(near)), jnp.where(lower, log1mexp(near), near)


@jax.jit
def _from_normal(self: Mixture, u: Array) -> Array:
    # The components' own quantiles bracket the mixture's.
    each = jnp.stack(jnp.broadcast_arrays(*(dist.from_normal(u) for dist in self.dists)))
    low, high, sign = each.min(axis=0), each.max(axis=0), jnp.where(u > 0, -1.0, 1.0)
    end = jnp.isinf(u)

    def tail(x: Array) -> Array:
        below, above = _log_tails(self, x)
        return jnp.where(u > 0, -above, below)

    x = root(tail, sign * log_ndtr(sign * u), *(jnp.where(end, 0.0, a) for a in (low, high)))
    for dist in self.dists:
        if dist._discrete or isinstance(dist, Constant):
            # A value with a probability of its own moves with its component, and not with u.
            fixed = jax.lax.stop_gradient(x)
            own = dist.from_normal(jax.lax.stop_gradient(dist.to_normal(fixed)))
            x = jnp.where(dist._log_mass(fixed) > -jnp.inf, own, x)
    x = jnp.where(end, jnp.where(u > 0, high, low), x)
    return jnp.where(jnp.isnan(self.weights.sum()), jnp.nan, x)
