"""How much of a margin's variance is error of the fitted models in it."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrel._compile import jit
from jaxrel.estimators.derivatives.rules import held_constant
from jaxrel.estimators.drivers import Driver, drive
from jaxrel.estimators.result import faults_of
from jaxrel.estimators.status import Status
from jaxrel.estimators.variations import moved_by_probes, under_variations
from jaxrel.problems.emulated import FitError
from jaxrel.problems.realisations import CHECKS, Draw, Probe
from jaxrel.problems.standard import StandardLimitState

# So few that a black box beside a model can afford them.
_POINTS = 512


def of_the_margin(limit_state: StandardLimitState, key: PRNGKeyArray) -> tuple[Array, Status]:
    """The share of the margin's variance that is error of the models, and their faults."""
    if not limit_state.follows_its_models:
        return jnp.zeros(()), Status.first_of(("unknown_fit", True))

    return drive(_of_the_margin, held_constant(limit_state), key)


def _of_the_margin(driver: Driver) -> tuple[Array, Status]:
    limit_state, drawn = driver.limit_state, driver.draw(_POINTS)
    probes, draws = (
        limit_state.bound(under_variations, limit_state, kind)(drawn.u, drawn.seeds)[0]
        for kind in (Probe, Draw)
    )
    return _unexplained(probes, draws)


@jit
def _unexplained(probes: Array, draws: Array) -> tuple[Array, Status]:
    own = probes[:, -1:]
    share = jnp.nanmean((draws - own) ** 2) / jnp.nanvar(own)
    moved = moved_by_probes(probes).any(axis=2).mean(axis=0)
    found = FitError(*jnp.zeros(2), findings=dict(zip(CHECKS, moved, strict=True)))
    # A plateau or a tail that the runs contradict says little of a variance.
    found = found.having(dict.fromkeys(("clipped", "contradicted", "contradicted_here"), 0 * share))
    # An error of half the standard deviation leaves little of the model.
    return share, faults_of(found, ~(share <= 0.25))
