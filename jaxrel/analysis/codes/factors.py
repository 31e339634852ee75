"""Partial factors by the design value method."""

from collections.abc import Mapping
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import real, require, show
from jaxrel._compile import filter_jit, jit
from jaxrel._signatures import needs_key
from jaxrel.analysis.codes import design_point
from jaxrel.analysis.codes.results import LoadCaseFactors, PartialFactors
from jaxrel.distributions import AbstractDistribution, RandomField
from jaxrel.estimators import FORM, SORM, estimate
from jaxrel.estimators.capabilities import as_method
from jaxrel.estimators.derivatives.rules import held_constant
from jaxrel.estimators.estimation import check_estimable
from jaxrel.estimators.methods.form import smooth
from jaxrel.problems import AbstractProblem
from jaxrel.problems.posterior import prior_of
from jaxrel.problems.standard import StandardLimitState, Table

# An influence below this is within the tolerance of the search, so its sign means nothing.
_NO_INFLUENCE = 0.02


@overload
def partial_factors(
    problem: AbstractProblem,
    fractiles: Mapping[str, Any],
    *,
    key: PRNGKeyArray | None = None,
    method: FORM | SORM | None = None,
) -> PartialFactors: ...
@overload
def partial_factors(
    problem: Mapping[str, AbstractProblem],
    fractiles: Mapping[str, Any],
    *,
    key: PRNGKeyArray | None = None,
    method: FORM | SORM | None = None,
) -> LoadCaseFactors: ...
@needs_key
def partial_factors(
    problem: AbstractProblem | Mapping[str, AbstractProblem],
    fractiles: Mapping[str, Any],
    *,
    key: PRNGKeyArray | None = None,
    method: FORM | SORM | None = None,
) -> PartialFactors | LoadCaseFactors:
    """Each input's design value over its characteristic value (Ditlevsen and Madsen, 1996).

    The design values are FORM's design point, so the factors belong to the beta that the problem
    has: design it to the target first, as `calibrate` does. A resistance's factor multiplies too,
    so the Eurocodes' gamma_M is its inverse. Suits one structure with one failure mode. For a class
    of structures, use `calibrate`.

    It works under `jit` and `vmap`, and under `grad` if `g` has second derivatives. A result that
    is not `ok` warns, as when other design points hold over a tenth of Pf.

    Args:
        problem: A problem, or a dict from leading load to problem, as `turkstra` gives.
        fractiles: For each input that gets a factor, the probability below its characteristic
            value, as in `{"R": 0.05, "Q": 0.98}`. A vector input takes one, or one a component.
        key: A JAX random key. None is needed.
        method: `FORM()`, the default, or the second-order `SORM()`, which has the same factors and
            a better beta.

    Returns:
        `PartialFactors`, with `design_values`, `characteristic_values` and `factors`, each a dict
        by input, and `beta`, `ok` and `status`. For load cases it is `LoadCaseFactors`, which also
        has `combination_factors` and `cases`.

    Example:
        >>> R, Q = rel.LogNormal(mean=3.0, cov=0.1), rel.Gumbel(mean=1.0, cov=0.25)
        >>> problem = rel.Problem(lambda x: x["R"] - x["Q"], rel.Inputs({"R": R, "Q": Q}))
        >>> result = rel.partial_factors(problem, {"R": 0.05, "Q": 0.98})
        >>> print(f"{result.beta:.1f} {result.factors['R']:.2f} {result.factors['Q']:.2f}")
        3.9 1.04 1.60
    """
    method = FORM() if method is None else method
    if not isinstance(method, FORM | SORM):
        raise TypeError(
            f"Partial factors come from a design point, so method must be FORM() or SORM(), not "
            f"{type(method).__name__}. For factors by sampling, use calibrate."
        )
    if not isinstance(fractiles, Mapping) or not fractiles:
        raise TypeError(f'fractiles must be a dict such as {{"R": 0.05}}, not {fractiles!r}.')
    if isinstance(problem, Mapping):
        result = _of_cases(problem, fractiles, method, key)
    else:
        entries = _entries(problem)
        result = _of_one(problem, entries, fractiles, method, key)[0]
    result._announce()
    return result


def _entries(problem: AbstractProblem) -> dict[str, Any]:
    """Each variable's entry, by the name that it has in a design point."""
    check_estimable(problem)
    as_method(FORM(), inputs=problem.inputs)
    inputs, latent = prior_of(problem.inputs), problem.latent
    if names := inputs._discrete + (latent._discrete if latent else []):
        raise ValueError(
            f"Partial factors come from a design point, which the discrete inputs {names} do not "
            "have. Fix each as a Constant, or use calibrate with method=Auto()."
        )
    entries = {name: inputs[name] for name in inputs}
    if latent is not None:
        entries |= {f"latent {name}" if name in entries else name: latent[name] for name in latent}
    return entries


def _of_one(
    problem: AbstractProblem, entries: dict[str, Any], fractiles: Any, method: Any, key: Any
) -> tuple[PartialFactors, StandardLimitState]:
    if unknown := [name for name in fractiles if name not in entries]:
        raise ValueError(f"fractiles names {unknown}, but the inputs are {list(entries)}.")
    characteristic = {
        k: _characteristic(k, entries[k], fractiles[k]) for k in entries if k in fractiles
    }
    found = estimate(problem, method, key=key)
    limit_state = smooth(StandardLimitState.of(problem))
    # Under jit a failed search cannot raise, and may still have left a point.
    design = _voided(design_point.design_values(limit_state, found.details), found.status)
    share = design_point.other_share(found.details)
    return PartialFactors(
        {k: design[k] for k in entries}, characteristic, found, share
    ), limit_state


@jit
def _voided(design: Table, status: Any) -> Table:
    return jax.tree.map(lambda value: value * jnp.where(status.invalid, jnp.nan, 1.0), design)


def _characteristic(name: str, entry: Any, fractile: Any) -> Float[Array, "..."]:
    dist = entry.marginal if isinstance(entry, RandomField) else entry
    if not isinstance(dist, AbstractDistribution):
        raise ValueError(
            f"{name!r} is conditional on other inputs, so it has no marginal distribution to take "
            "a fractile of. Leave it out of fractiles, and divide its entry of design_values by a "
            "characteristic value of your own."
        )
    p = real(f"The fractile of {name!r}", fractile)
    if p.shape not in ((), entry.shape):
        raise ValueError(f"{name!r} has shape {entry.shape}, but its fractile has shape {p.shape}.")
    message = f"The fractile of {name!r} must lie between 0 and 1, as 0.05 does, but is {show(p)}."
    value, nonzero = _quantile(dist, require((p > 0) & (p < 1), p, message), entry.shape)
    message = (
        f"The characteristic value of {name!r} is zero or NaN, so no factor on it gives the design "
        "value. Choose another fractile, or leave it out of fractiles and read design_values."
    )
    return require(nonzero, value, message)


@filter_jit
def _quantile(dist: AbstractDistribution, p: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The quantile, and whether it is further from zero than rounding could take it."""
    value, low, high = dist.ppf(jnp.stack([jnp.broadcast_to(q, shape) for q in (p, 0.25, 0.75)]))
    return value, jnp.abs(value) > np.finfo(value.dtype).eps ** 0.6 * (high - low)


def _of_cases(
    problems: Mapping[str, Any], fractiles: Any, method: Any, key: Any
) -> LoadCaseFactors:
    entries = {name: _entries(problem) for name, problem in problems.items()}
    names = list(next(iter(entries.values()), ()))
    if not entries or any(k not in own or set(own) != set(names) for k, own in entries.items()):
        raise ValueError(
            "Load cases must be a dict from leading load to problem, all with the same inputs, as "
            f"turkstra gives. These have { {k: list(own) for k, own in entries.items()} }."
        )
    maxima, cases, influences = {k: own[k] for k, own in entries.items()}, {}, []
    for leader, problem in problems.items():
        case, limit_state = _of_one(problem, entries[leader] | maxima, fractiles, method, key)
        cases[leader], space = case, held_constant(limit_state.space)
        influences.append(design_point.influences(space, case.estimate.details))
    design, characteristic, combination, opposing = _combined(cases, influences)
    return LoadCaseFactors(
        {k: design[k] for k in names},
        {k: characteristic[k] for k in names if k in fractiles},
        combination,
        cases,
        opposing,
    )


@jit
def _combined(cases: dict[str, PartialFactors], influences: list[Table]) -> tuple[Table, ...]:
    """The fields of `LoadCaseFactors`. The order of `influences` does not matter."""
    design, characteristic, combination, opposing = {}, {}, {}, {}
    for name in influences[0]:
        values = jnp.stack([case.design_values[name] for case in cases.values()])
        ones = jnp.ones(values.shape[1:])
        bases = jnp.stack([case.characteristic_values.get(name, ones) for case in cases.values()])
        if name in cases:
            place = list(cases).index(name)
            design[name], characteristic[name] = values[place], bases[place]
            if len(cases) > 1:
                combination[name] = (jnp.delete(values, place, 0) / values[place]).max(axis=0)
            continue
        roles = jnp.stack([influence[name] for influence in influences])
        # A NaN wins argmax, so a case that failed spoils the result and is not passed over.
        worst = jnp.argmax(roles.sum(axis=0) * values / jnp.abs(bases), axis=0, keepdims=True)
        design[name], characteristic[name] = (
            jnp.take_along_axis(a, worst, 0)[0] for a in (values, bases)
        )
        if name in next(iter(cases.values())).characteristic_values:
            both = jnp.minimum(roles.max(axis=0), -roles.min(axis=0))
            opposing[name] = (both > _NO_INFLUENCE).any()
    return design, characteristic, combination, opposing
