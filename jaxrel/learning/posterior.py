"""Learning under a posterior.

The runs are chosen under its normal approximation, since that has a smooth map with an inverse. Pf
and its error then come from the learned model under the posterior itself.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from jaxrel.estimators import Auto, Estimate
from jaxrel.estimators.estimation import quietly
from jaxrel.learning.points import key_of
from jaxrel.learning.result import Learned
from jaxrel.problems.emulated import Spread
from jaxrel.problems.posterior import AbstractPosterior

# Calls of a model are cheap, so sampling may add less to the error than the fit does.
_TARGET_COV = 0.03


def under_posterior(
    learned: Learned, posterior: AbstractPosterior, seed: UInt32[np.ndarray, " 2"]
) -> Learned:
    """From the result under the approximation."""
    model = dataclasses.replace(learned.model, inputs=posterior)
    found = quietly(model.problem(), Auto(_TARGET_COV), key_of(seed))
    assert found.fit_cov is not None and learned.fit_cov is not None
    # The loop has tested its fits against later runs, and may know them to be too sure.
    least = jnp.where(learned.pf > 0, learned.fit_cov, 0.0)
    fit_cov = jnp.fmax(found.fit_cov, least)
    stds = jnp.where(learned.pf > 0, jnp.stack(learned._fit_stds()), 0.0)
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(Estimate)}
    fields |= {
        "cov": jnp.hypot(found.sampling_cov, fit_cov),
        "fit_cov": fit_cov,
        "fit_spread": Spread(*jnp.fmax(jnp.stack(found._fit_stds()), stds)),
        "error": eqx.tree_at(
            lambda e: e.slack, found.error, found.error.slack + learned.error.slack
        ),
        "status": learned.status.or_else(found.status),
        "calls": learned.calls,
    }
    return dataclasses.replace(learned, **fields, model=model)
