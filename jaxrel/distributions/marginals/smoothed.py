"""An `Empirical` input as the design-point methods see it."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.inputs import Inputs
from jaxrel.distributions.marginals.empirical import Empirical

# In normal scores. Failure spreads over about this much of an input, so finer detail averages out.
_WIDTH, _REACH = 0.8, 8.0
_SCORES = np.linspace(-14, 14, 561)


@final
class Smoothed(AbstractDistribution):
    """Its map from normal scores is smoothed, since the slope between two observations is noise."""

    dist: Empirical

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        u, dist = as_float(u), self.dist
        nodes = jnp.moveaxis(dist.from_normal(_SCORES.reshape(-1, *[1] * len(self.shape))), 0, -1)
        positive, inside = dist.data[0] > 0, jnp.clip(u, -_REACH, _REACH)
        nodes = jnp.where(positive[..., None], jnp.log(jnp.where(nodes > 0, nodes, 1e-30)), nodes)
        squares = ((inside[..., None] - as_float(_SCORES)) / _WIDTH) ** 2
        # A kernel of fourth order, which leaves a parabola as it is.
        weights = (3 - squares) * jnp.exp(-squares / 2)
        smooth = jnp.sum(weights * nodes, axis=-1) / weights.sum(axis=-1)
        smooth = jnp.where(positive, jnp.exp(jnp.where(positive, smooth, 0.0)), smooth)
        # The far tails are smooth already, and discrete data must stay so.
        discrete = (dist.data[1:] > dist.data[:-1]).sum(axis=0) < int(len(dist.data) ** 0.5)
        return jnp.where(discrete | (u != inside), dist.from_normal(u), smooth)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dist.shape

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self.dist.mean

    @property
    def std(self) -> Float[Array, "*shape"]:
        return self.dist.std

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return self.dist.log_prob(x)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return self.dist.log_cdf(x)

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return self.dist.log_sf(x)


def smoothed(inputs: Inputs) -> Inputs:
    if not any(isinstance(entry, Empirical) for entry in inputs.entries):
        return inputs
    entries = tuple(Smoothed(e) if isinstance(e, Empirical) else e for e in inputs.entries)
    return eqx.tree_at(lambda i: i.entries, inputs, entries)
