"""Non-parametric adaptive importance sampling."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float

from jaxrel._checks import filled
from jaxrel.estimators.budget import Budget, as_level_probability
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.method import AbstractSamplingMethod
from jaxrel.estimators.sampling.adaptive import Family, capped, level_by_level
from jaxrel.estimators.sampling.guide import Guide
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, AbstractProposal, picked
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.problems.arguments import as_count

_KERNELS = 256
# Kernels of unit width get this share. Narrower ones alone leave weights of infinite variance.
_WIDE_SHARE = 0.25


@final
class Kernels(AbstractProposal):
    """The standard normal, unit normals on the centres, and narrow ones, by `shares`."""

    shares: Float[Array, " 3"]
    centres: Float[Array, "k dim"]
    bandwidth: Float[Array, " dim"]

    def points(self, drawn: Draws) -> Float[Array, "n dim"]:
        part, noise = picked(self.shares, drawn.uniform)[:, None], drawn.u
        centres = self.centres[(ndtr(drawn.normal) * len(self.centres)).astype(jnp.int32)]
        return jnp.where(part > 0, centres, 0.0) + jnp.where(part > 1, self.bandwidth, 1.0) * noise

    def log_weight(self, u: Float[Array, "n dim"]) -> Float[Array, " n"]:
        def log_density(width: Array) -> Array:
            squares = jnp.sum(((u.T - self.centres[..., None]) / width[:, None]) ** 2, axis=1)
            return logsumexp(-squares / 2, axis=0, b=1 / len(self.centres)) - jnp.log(width).sum()

        plain = -jnp.sum(u**2, axis=1) / 2
        parts = [plain, log_density(jnp.ones_like(self.bandwidth)), log_density(self.bandwidth)]
        return plain - logsumexp(jnp.stack(parts) + jnp.log(self.shares)[:, None], axis=0)


@final
class NAIS(AbstractSamplingMethod):
    """Non-parametric adaptive importance sampling (Morio, 2011; Menz et al., 2020).

    It samples from a kernel density that moves towards failure level by level. It suits failure
    regions of any shape, with up to some 6 inputs, and needs no gradient. The kernels sit on the
    weighted samples of all levels so far, with Silverman's diagonal bandwidth.

    Args:
        n: The number of samples in each level, and the least in the final sample.
        level_probability: The share of each level's samples that sets the next level.
        target_cov: The coefficient of variation at which the final sample ends.
        max_calls: The most calls to spend.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.estimate(problem, rel.NAIS(target_cov=0.03), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    n: int = eqx.field(static=True)
    level_probability: float = eqx.field(static=True)
    budget: Budget

    def __init__(
        self,
        n: int = 2_000,
        *,
        level_probability: float = 0.1,
        target_cov: float = 0.05,
        max_calls: int = 1_000_000,
    ) -> None:
        self.n = as_count(n, "n")
        self.level_probability = as_level_probability(level_probability, self.n, kept=2)
        self.budget = Budget(None, target_cov, max_calls)

    def adapt(self, driver: Driver) -> Guide:
        return level_by_level(driver, _FAMILY, self.n, self.level_probability, self.budget)


def _start(n: int, dim: int) -> tuple[Kernels, Sample]:
    shares: Any = filled(3) + (np.arange(3) == 0)
    nothing = Sample(filled((n, dim)), filled(n, -np.inf), None, filled(n))
    return Kernels(shares, filled((_KERNELS, dim)), filled(dim, 1)), nothing


def _refit(memory: Sample, sample: Sample, limit: Float[Array, ""]) -> tuple[Kernels, Sample]:
    pooled = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), memory, sample)
    kept, (n, dim) = capped(pooled, limit), sample.u.shape
    weights, size = kept.weights, jnp.clip(kept.effective, 1.0, _KERNELS)
    # One pseudo-sample of unit variance keeps the width from collapsing on a single point.
    variance = weights @ (kept.u - weights @ kept.u) ** 2 + 1 / size**2
    bandwidth = jnp.sqrt(variance) * (4 / (dim + 2) / size) ** (1 / (dim + 4))
    shares = jnp.array([PLAIN_SHARE, _WIDE_SHARE, 1 - PLAIN_SHARE - _WIDE_SHARE], float)
    # The levels so far are remembered by a sample of their points, with their whole weight.
    memory = kept._replace(margins=pooled.margins).resampled(n)
    memory = memory._replace(log_weights=jnp.full(n, logsumexp(kept.log_weights, b=1 / n)))
    return Kernels(shares, kept.resampled(_KERNELS).u, bandwidth), memory


_FAMILY = Family(_start, _refit)
