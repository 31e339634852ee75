"""The derivative of Pf in every parameter of the inputs."""

import dataclasses
import functools
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrel import _html
from jaxrel._checks import concrete, count
from jaxrel._signatures import needs_key
from jaxrel.analysis.derivative import AbstractRepeated, repeated
from jaxrel.distributions import (
    GLD,
    AbstractDistribution,
    Constant,
    Empirical,
    Inputs,
    Mixture,
    RandomField,
)
from jaxrel.distributions.fitting.predictive import Predictive
from jaxrel.distributions.marginals.tabulated import Tabulated
from jaxrel.estimators import AbstractMethod, Estimate
from jaxrel.estimators.capabilities import as_method, is_weighted
from jaxrel.estimators.estimation import check_estimable
from jaxrel.estimators.outcome import warn_if_short
from jaxrel.problems import AbstractEmulatedLimitState, AbstractProblem
from jaxrel.problems.posterior import AbstractPosterior, prior_of

Parameters = dict[str, dict[str, Array]]


@final
class Sensitivity(AbstractRepeated, eqx.Module):
    """Derivatives of Pf, from `sensitivity`. Each table is read as `table[input][parameter]`.

    Attributes:
        parameters: The parameters' values.
        derivative: dPf / d(parameter), with the input's other parameters fixed.
        standard_error: The error of that, from sampling and from any fitted model.
        estimates: The independent runs that these come from.
    """

    parameters: Parameters
    derivative: Parameters
    standard_error: Parameters
    estimates: Estimate[Any]

    @property
    def elasticity(self) -> Parameters:
        """The change in Pf, in percent, for one percent more of each parameter."""
        return jax.tree.map(lambda d, p: d * p / self.pf, self.derivative, self.parameters)

    def _rows(self) -> list[tuple[Any, ...]]:
        """Each parameter's label, value, derivative, error and elasticity, the largest first."""
        tables = (self.parameters, self.derivative, self.standard_error, self.elasticity)
        tables = jax.tree.map(np.asarray, tables)
        rows = [
            (f"{name}{list(index) or ''} {parameter}", *(t[name][parameter][index] for t in tables))
            for name, parameters in self.parameters.items()
            for parameter, values in parameters.items()
            for index in np.ndindex(values.shape)
        ]
        return sorted(rows, key=lambda row: -abs(row[-1]))

    def _printed(self) -> _html.Printed:
        if concrete(self.pf) is None or self.pf.ndim:
            return None
        rows = [tuple(map(format, row, ("", ".4g", ".3e", ".1e", ".3g"))) for row in self._rows()]
        header = ("", "value", "dPf", "std. error", "elasticity")
        return f"Pf = {self.pf:.3e}, {self.n_calls:,} calls", [header, *rows]


@needs_key
def sensitivity(
    problem: AbstractProblem,
    method: AbstractMethod | None = None,
    *,
    key: PRNGKeyArray | None = None,
    repeats: int = 10,
) -> Sensitivity:
    """The derivative of Pf in each parameter of each input, with standard errors and elasticities.

    Choose it to see which mean or standard deviation moves Pf most. For shares of the variance, use
    `sobol_indices`.

    Latent variables count as inputs, and a field has the parameters of its marginal. A `predictive`
    distribution has those of its fit, and a posterior those of its prior. Conditional
    and empirical inputs have none to list. For the values that a conditional input's function uses,
    and for a kernel, a copula or `g` itself, use `derivative`.

    Args:
        problem: A `Problem` or a `StochasticProblem`.
        method: The method that estimates Pf. The default is `Auto()`.
        key: A JAX random key, such as `jax.random.key(0)`. `FORM` and `SORM` need none.
        repeats: Independent runs of the method, whose scatter gives the standard errors.

    Returns:
        A `Sensitivity`, whose `derivative`, `standard_error` and `elasticity` are each read as
        `table[input][parameter]`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.sensitivity(problem, rel.FORM())
        >>> print(f"{result.derivative['R']['mean']:.2e}")  # minus the normal density at 3
        -4.43e-03
    """
    check_estimable(problem)
    method = as_method(method)
    keys = jax.random.split(method._key(key, "sensitivity"), count("repeats", repeats, 2))
    # A posterior's samples do not show what a constant did to its evidence.
    unseen = isinstance(problem.inputs, AbstractPosterior) and not is_weighted(
        problem.inputs, method
    )
    parameters = {
        label: found
        for (_, _, label), dist in _entries(problem).items()
        if (found := _parameters(dist)) and not (unseen and isinstance(dist, Constant))
    }
    if not parameters:
        raise ValueError("No input has parameters of its own. Use jax.grad for those of g.")
    found = repeated(functools.partial(_moved, problem), parameters, method, keys)
    warn_if_short(found.estimates, problem=problem)
    return Sensitivity(parameters, found.value, found.standard_error, found.estimates)


def _entries(problem: AbstractProblem) -> dict[tuple[str, str, str], Any]:
    """Each entry by the field that holds it, its name, and its label in the result."""
    inputs = prior_of(problem.inputs)
    entries = {("inputs", name, name): inputs[name] for name in inputs}
    if problem.latent is not None and not isinstance(problem.g, AbstractEmulatedLimitState):
        for name in problem.latent:
            label = f"latent {name}" if name in inputs.names else name
            entries["latent", name, label] = problem.latent[name]
    return entries


def _paths(dist: Any) -> dict[str, tuple[Any, ...]]:
    """The attributes that lead to each parameter. That of a truncated one is `dist.mean`, say."""
    if isinstance(dist, RandomField):
        return {label: ("marginal", *path) for label, path in _paths(dist.marginal).items()}
    if isinstance(dist, Predictive):
        return {label: ("fitted", *path) for label, path in _paths(dist.fitted).items()}
    if not isinstance(dist, AbstractDistribution) or isinstance(dist, Empirical | Tabulated):
        return {}
    if isinstance(dist, Mixture):
        inner = ((k, item) for k, part in enumerate(dist.dists) for item in _paths(part).items())
        own = {f"dists[{k}].{label}": ("dists", k, *path) for k, (label, path) in inner}
        return {"weights": ("weights",)} | own
    paths = {}
    for field in dataclasses.fields(dist):
        value, label = getattr(dist, field.name), field.name.lstrip("_")
        if eqx.is_inexact_array(value) and not (isinstance(dist, GLD) and label == "open_tails"):
            paths[label] = (field.name,)
        paths |= {f"{label}.{inner}": (field.name, *path) for inner, path in _paths(value).items()}
    return paths


def _follow(node: Any, path: tuple[Any, ...]) -> Any:
    for step in path:
        node = node[step] if isinstance(step, int) else getattr(node, step)
    return node


def _parameters(dist: Any) -> dict[str, Array]:
    return {label: _follow(dist, path) for label, path in _paths(dist).items()}


def _with(dist: Any, values: dict[str, Array]) -> Any:
    paths = _paths(dist)
    dist = eqx.tree_at(lambda d: [_follow(d, paths[k]) for k in values], dist, [*values.values()])
    return jax.tree.map(
        lambda d: dataclasses.replace(d, following=True) if isinstance(d, Predictive) else d,
        dist,
        is_leaf=lambda d: isinstance(d, Predictive),
    )


def _moved(problem: AbstractProblem, parameters: Parameters) -> AbstractProblem:
    changed: dict[str, dict[str, Any]] = {}
    for (field, name, label), dist in _entries(problem).items():
        if label in parameters:
            changed.setdefault(field, {})[name] = _with(dist, parameters[label])

    def moved(
        old: Inputs | AbstractPosterior, entries: dict[str, Any]
    ) -> Inputs | AbstractPosterior:
        # Through `replace`, so that a copula given by Pearson's correlation follows the marginals.
        new = prior_of(old)._before_updates.replace(entries)
        return (
            old._with_prior(new)
            if isinstance(old, AbstractPosterior)
            else new._with_updates(old._updates or ())
        )

    inputs = [moved(getattr(problem, field), entries) for field, entries in changed.items()]
    return eqx.tree_at(lambda p: [getattr(p, field) for field in changed], problem, inputs)
