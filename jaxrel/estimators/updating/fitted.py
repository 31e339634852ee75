"""The error that fitted models leave in the evidence of an update."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrel._compile import bound, jit
from jaxrel.estimators.drivers import Driver, drive
from jaxrel.estimators.result import _MEANINGLESS, faults_of
from jaxrel.estimators.status import Status
from jaxrel.estimators.updating.failure import posterior_of
from jaxrel.estimators.variations import MAX_STD, per_point, spread_of, under_variations, with_atoms
from jaxrel.problems.emulated import FitError, Spread
from jaxrel.problems.realisations import Draw, Probe
from jaxrel.problems.standard import StandardLimitState

_POINTS = 2048


def of_the_evidence(limit_state: StandardLimitState, key: PRNGKeyArray) -> tuple[Array, Status]:
    """The standard error of its posterior's log evidence, and the faults behind that.

    It comes from fitted models, and from the samples of a loaded posterior that was updated again.
    """
    inputs, unknown = limit_state.space.inputs, limit_state.opaque and limit_state.has_models
    unknown = unknown or not limit_state.follows_its_models
    zero = jnp.zeros(())
    error = FitError(zero, zero, Spread(zero, zero), {"unknown_fit": jnp.asarray(unknown)})
    if limit_state.has_models and not unknown:
        error = drive(_of_the_evidence, limit_state, key)
    if inputs._atoms:
        error = bound(with_atoms, inputs)(error, posterior_of(limit_state)._samples, jnp.ones(()))
    stds = jnp.stack(jax.tree.leaves(error.spread))
    stds = jnp.where(jnp.isnan(stds), jnp.inf, stds)
    return stds.max(), faults_of(error, stds.sum() > _MEANINGLESS)


def _of_the_evidence(driver: Driver) -> FitError:
    limit_state = driver.limit_state
    sample = per_point(posterior_of(limit_state)._proposed(driver.draw(_POINTS)))
    probes, draws = (
        limit_state.bound(under_variations, limit_state, kind)(sample.u, None)[1]
        for kind in (Probe, Draw)
    )
    return _evidence_spread(sample.log_weights, probes, draws)


@jit
def _evidence_spread(log_weights: Array, probes: Array, draws: Array) -> FitError:
    """It is that of a Pf where all fails, scaled down so that no draw passes one."""
    failing, scale = ((-jnp.ones_like(a), a) for a in (probes, draws)), jnp.exp(-MAX_STD)
    return spread_of(log_weights - MAX_STD, next(failing), next(failing), 0.0, scale)[0]
