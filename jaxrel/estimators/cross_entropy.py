"""The cross-entropy method with a Gaussian mixture."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel.estimators.adaptive import AbstractAdaptive, Batch
from jaxrel.estimators.budget import MAX_CALLS, Budget, as_level_probability
from jaxrel.estimators.proposal import Mixture
from jaxrel.estimators.stacking import half_size, stacked
from jaxrel.problems.arguments import as_count


@final
class CrossEntropy(AbstractAdaptive):
    """Importance sampling from a Gaussian mixture fitted level by level (Kurtz and Song, 2013).

    Suits up to some 20 inputs and several failure regions, if `g` falls towards them. Needs no
    gradient. Held-out samples choose the number of components.

    Args:
        n: Samples a level, and the least in the final sample.
        level_probability: Share of each level's samples to which the next proposal is fitted.
        target_cov: The CoV at which the final sample ends.
        max_calls: The most calls to spend.
    """

    n: int = eqx.field(static=True)
    level_probability: float = eqx.field(static=True)
    budget: Budget

    def __init__(
        self,
        n: int = 4_000,
        *,
        level_probability: float = 0.1,
        target_cov: float = 0.05,
        max_calls: int = MAX_CALLS,
    ) -> None:
        self.n = as_count(n, "n")
        self.level_probability = as_level_probability(level_probability, self.n, kept=2)
        self.budget = Budget(None, target_cov, max_calls)

    def _start(self, nothing: Batch) -> tuple[Mixture, None]:
        shapes = jax.eval_shape(self._refit, None, nothing, jnp.zeros(()))[0]
        zeros = jax.tree.map(jnp.zeros_like, shapes)
        identity = None if zeros.factors is None else zeros.factors + jnp.eye(nothing.u.shape[1])
        return Mixture(zeros.shares.at[0].set(1.0), zeros.means, identity, identity), None

    def _refit(self, memory: None, batch: Batch, limit: Float[Array, ""]) -> tuple[Mixture, None]:
        size, even = half_size(batch.u.shape[1]), self.n - self.n % 2
        halves = jax.tree.map(lambda a: jnp.stack([a[0:even:2], a[1::2]]), batch.below(limit))
        return stacked(jax.vmap(lambda half: half.resampled(size, 0.5))(halves))[0], None
