"""Subset simulation."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrel._compile import jit
from jaxrel.estimators.budget import MAX_CALLS, Budget, as_level_probability
from jaxrel.estimators.counters import Count
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.method import AbstractSamplingMethod
from jaxrel.estimators.result import Estimate, Run
from jaxrel.estimators.sampling.guide import Guide
from jaxrel.estimators.sampling.mixture_fit import mixture_of
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, Mixture
from jaxrel.estimators.sampling.subset import Levels, run_levels
from jaxrel.estimators.sampling.weighted import Plan
from jaxrel.estimators.status import Status
from jaxrel.problems.arguments import as_count

# With fewer independent lines of descent, the CoV is itself a guess.
_ENOUGH_FAMILIES = 3.0
# The method names no CoV. The draws from its proposal reach one that leaves other errors visible.
_TARGET_COV = 0.02


@final
class SubsetDetails(eqx.Module):
    """How a subset simulation went.

    Attributes:
        levels: The number of levels, the first included.
        effective_failures: The effective number of first-level samples with failed descendants.
    """

    levels: Int[Array, "*batch"]
    effective_failures: Float[Array, "*batch"]


@final
class SubsetSimulation(AbstractSamplingMethod):
    """Subset simulation: Pf as a product of larger conditional probabilities (Au and Beck, 2001).

    It suits many inputs and unknown failure regions, if `g` falls towards them, and needs no
    gradient. The coefficient of variation comes from the failed samples' ancestry (Chan and Lai,
    2013), so it allows for correlation both within Markov chains and between levels. `learn` and
    `first_passage` need independent points, and draw them from a mixture fitted to those samples.

    Args:
        n: The number of samples in each level, rounded up to whole chains.
        level_probability: The share of each level's samples that seeds the next, rounded to one
            over a whole number.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.estimate(problem, rel.SubsetSimulation(n=50_000), key=key)
        >>> print(f"{result.beta:.1f}", result.details.levels)
        3.0 3
    """

    n: int = eqx.field(static=True)
    level_probability: float = eqx.field(static=True)

    def __init__(self, n: int = 10_000, *, level_probability: float = 0.1) -> None:
        self.n = as_count(n, "n")
        self.level_probability = as_level_probability(level_probability, self.n, kept=1)

    @property
    def budget(self) -> Budget:  # pyright: ignore[reportIncompatibleVariableOverride]
        """That of the draws from the proposal that `adapt` gives."""
        return Budget(None, _TARGET_COV, MAX_CALLS)

    def run(self, driver: Driver) -> Run:
        return _concluded(self._levels(driver, spread_out=False))

    def adapt(self, driver: Driver) -> Guide:
        proposal = _proposal(self._levels(driver, spread_out=True))
        return Guide.of(proposal, Plan.of(self.budget, self.n, PLAIN_SHARE))

    def _levels(self, driver: Driver, spread_out: bool) -> Levels:
        length = round(1 / self.level_probability)
        return run_levels(driver, -(-self.n // length), length, spread_out=spread_out)


@jit
def _proposal(levels: Levels) -> Mixture:
    return mixture_of(levels.failures.take(0))


@jit
def _concluded(levels: Levels) -> Run:
    failures, pf, number = levels.failures.take(0), jnp.exp(levels.log_pf[0]), levels.number[0]
    n, none, counted = len(failures.u), pf == 0, number == 1
    shares = jnp.zeros(n).at[levels.ancestors[0]].add(failures.weights)
    families = jnp.where(none, 0.0, 1 / jnp.sum(shares**2))
    variance = jnp.maximum(1 - families / n, 0.0) / jnp.maximum(families - ~counted, 0.5)
    # Later levels bound only the region that the chains went to. The first bounds them all.
    error = ErrorModel(trials=jnp.where(none | counted, n, 0.0), dof=jnp.maximum(families - 1, 1.0))
    status = Status.first_of(
        ("no_failure", none), ("few_effective_samples", families < _ENOUGH_FAMILIES)
    )
    cov, details = jnp.where(none, jnp.inf, jnp.sqrt(variance)), SubsetDetails(number, families)
    return Run(Estimate(pf, cov, status, Count.of(0), error, details), failures)
