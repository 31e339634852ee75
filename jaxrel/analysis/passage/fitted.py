"""The error of each step's Pf that comes from fitted models, or from a posterior."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrel._compile import is_eager, jit
from jaxrel.analysis.passage.horizons import Horizons
from jaxrel.estimators import AbstractMethod, Estimate
from jaxrel.estimators.capabilities import target_of
from jaxrel.estimators.fit_error import realised
from jaxrel.estimators.updating.posterior import Posterior
from jaxrel.problems.emulated import FitError

# The error changes slowly with log Pf. It is found at so many steps, and interpolated between them.
_KNOTS = 4


def with_fit_error(
    result: Estimate[eqx.Module],
    horizons: Horizons,
    method: AbstractMethod,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Estimate[eqx.Module]:
    """For a problem that has such an error. Nothing here may carry a derivative."""

    def at(step: Array) -> tuple[FitError, Array | int]:
        found = realised(target_of(horizons.problem(step), method, mesh)[0], result.pf[step], key)
        return found.error, found.calls

    steps = _knots(result.pf, result.cov)
    if is_eager((horizons, method, key, steps)):
        known = {step: at(step) for step in set(steps.tolist())}
        errors = jax.tree.map(lambda *a: jnp.stack(a), *(known[k][0] for k in steps.tolist()))
        calls = sum(calls for _, calls in known.values())
    else:
        errors, calls = jax.lax.map(at, steps)
    return _interpolated(result, steps, errors, jnp.sum(calls))


@jit
def _knots(pf: Float[Array, " steps"], cov: Float[Array, " steps"]) -> Int[Array, " knots"]:
    """Evenly spaced in log Pf, from the first step that has an error bar to the last step."""
    logs = jnp.log(pf)
    first = jnp.min(jnp.where(jnp.isfinite(cov), logs, logs[-1]))
    levels = first + (logs[-1] - first) * jnp.arange(_KNOTS - 1) / (_KNOTS - 1)
    steps = jnp.minimum(
        jnp.sum(logs < jnp.nan_to_num(levels, nan=jnp.inf)[:, None], axis=1), len(pf) - 1
    )
    return jnp.append(steps, len(pf) - 1).astype(jnp.int32)


@jit
def _interpolated(
    result: Estimate[eqx.Module], steps: Array, errors: FitError, calls: Array
) -> Estimate[eqx.Module]:
    logs = jnp.maximum(jnp.log(result.pf), -1e3)
    error = jax.tree.map(lambda a: jnp.interp(logs, logs[steps], a.astype(float)), errors)
    return dataclasses.replace(result.with_fit(error), calls=result.calls.add(calls))


def with_evidence_error(result: Estimate[eqx.Module], posterior: Posterior) -> Estimate[eqx.Module]:
    """Every step shares the error of the evidence by which it was divided."""
    status = result.status.unless("rough_posterior", ~posterior.status._sampled)
    cov = jnp.hypot(result.cov, posterior._sampling_error)
    return dataclasses.replace(result, cov=cov, status=status)
