"""Subset simulation."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrel.estimators.budget import as_level_probability
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.levels import descend
from jaxrel.estimators.method import AbstractSampler
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import Status
from jaxrel.problems.arguments import as_count
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger, NanTally

# With fewer independent lines of descent, the CoV is itself a guess.
_ENOUGH_FAMILIES = 3.0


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
class SubsetSimulation(AbstractSampler):
    """Reach a rare event through a chain of likelier ones (Au and Beck, 2001).

    Suits many inputs and unknown failure regions, if `g` falls towards them. Needs no gradient.
    The CoV comes from the failed samples' ancestry (Chan and Lai, 2013), so it allows for
    correlation both within chains and between levels.

    Args:
        n: Samples a level, rounded up to whole chains.
        level_probability: Share of each level's samples that seeds the next, rounded to one over
            a whole number.
    """

    n: int = eqx.field(static=True)
    level_probability: float = eqx.field(static=True)

    def __init__(self, n: int = 10_000, *, level_probability: float = 0.1) -> None:
        self.n = as_count(n, "n")
        self.level_probability = as_level_probability(level_probability, self.n, kept=1)

    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[SubsetDetails], NanTally, Failures]:
        length = round(1 / self.level_probability)
        chains = -(-self.n // length)
        n, ledger = chains * length, Ledger.empty(limit_state.dim)
        run = descend(limit_state, key, ledger, chains=chains, length=length)
        none, counted = run.pf == 0, run.levels == 1
        families = jnp.where(none, 0.0, run.families)
        variance = jnp.maximum(1 - families / n, 0.0) / jnp.maximum(families - ~counted, 0.5)
        # Later levels bound only the region that the chains went to. The first bounds them all.
        trials = jnp.where(none | counted, n, 0.0)
        status = Status.first_of(
            ("no_failure", none), ("few_effective_samples", families < _ENOUGH_FAMILIES)
        )
        result = Estimate(
            run.pf,
            jnp.where(none, jnp.inf, jnp.sqrt(variance)),
            status,
            run.ledger.calls,
            ErrorModel(trials=trials, dof=jnp.maximum(families - 1, 1.0)),
            SubsetDetails(run.levels, families),
        )
        return result, run.ledger.nans, run.failures
