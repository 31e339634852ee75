"""The derivative of log Pf in the inputs' parameters, with no call of `g` at all.

It is the mean, over the failed samples, of the derivative of the inputs' log density (Rubinstein,
1986). That misses what a moving bound of the support sweeps in, so it serves only the families
whose support is fixed. It is noisier than the flow through the boundary, but costs a black box
nothing, and holds however `g` uses its key.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel import distributions
from jaxrel.distributions import Inputs
from jaxrel.distributions.copula import GaussianDependence
from jaxrel.estimators.derivative import Moving, Slope, held_constant
from jaxrel.estimators.failures import Failures
from jaxrel.problems.standard import StandardLimitState

_FIXED_SUPPORT = (
    distributions.Normal,
    distributions.LogNormal,
    distributions.Gumbel,
    distributions.Weibull,
    distributions.Gamma,
    distributions.Exponential,
    distributions.Rayleigh,
)


def _scored(inputs: Inputs) -> list[str]:
    if not isinstance(inputs.dependence, GaussianDependence | None):
        return []
    return [name for name in inputs if isinstance(inputs[name], _FIXED_SUPPORT)]


def without_scored(limit_state: StandardLimitState) -> StandardLimitState:
    """The limit state with the parameters that the score serves held constant."""

    def held(inputs: Inputs) -> Inputs:
        entries = tuple(
            held_constant(entry) if name in _scored(inputs) else entry
            for name, entry in zip(inputs.names, inputs.entries, strict=True)
        )
        inputs = eqx.tree_at(lambda i: i.entries, inputs, entries)
        if isinstance(inputs.dependence, GaussianDependence):
            return eqx.tree_at(lambda i: i.dependence, inputs, replace_fn=held_constant)
        return inputs

    limit_state = eqx.tree_at(lambda s: s.problem.inputs, limit_state, replace_fn=held)
    if limit_state.problem.latent is None:
        return limit_state
    return eqx.tree_at(lambda s: s.problem.latent, limit_state, replace_fn=held)


def log_density(limit_state: StandardLimitState, u: Float[Array, " dim"]) -> Float[Array, ""]:
    """The log density of the physical point at `u`, less terms that the score does not serve."""
    inputs, latent = limit_state.problem.inputs, limit_state.problem.latent
    total = _log_density(inputs, u[: inputs.dim])
    return total if latent is None else total + _log_density(latent, u[inputs.dim :])


def _log_density(inputs: Inputs, u: Float[Array, " dim"]) -> Float[Array, ""]:
    x = jax.lax.stop_gradient(held_constant(inputs).from_normal(u))
    dependence, names = inputs.dependence, _scored(inputs)
    z = u if dependence is None else held_constant(dependence).correlate(u)
    total, start = jnp.zeros(()), 0
    for name in inputs:
        law: Any = inputs[name]
        if name in names:
            total += law.log_prob(x[name]).sum()
            if dependence is not None:
                z = z.at[start : start + x[name].size].set(law.to_normal(x[name]).ravel())
        start += x[name].size
    if isinstance(dependence, GaussianDependence):
        squares = jnp.sum(z**2) - jnp.sum(dependence.decorrelate(z) ** 2)
        total += squares / 2 - jnp.log(jnp.diag(dependence.factor)).sum()
    return total


def mean_score(density: Moving, failures: Failures) -> Slope:
    """The gradient of log Pf in all that `density`, which is `log_density`, reads."""
    u = jnp.where(failures.weights[:, None] > 0, failures.u, 0.0)
    _, pull_back = density.vjp(lambda f: jax.vmap(f)(u))
    return Slope(pull_back(failures.weights)[0], failures.count > 0, jnp.int32(0))
