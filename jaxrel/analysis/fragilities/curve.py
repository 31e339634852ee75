"""Estimate Pf at each level of an intensity."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrel._checks import concrete, finite, real, require, show
from jaxrel._compile import is_eager
from jaxrel._signatures import needs_key
from jaxrel.analysis.fragilities.conditioning import given
from jaxrel.analysis.fragilities.result import Fragility
from jaxrel.analysis.fragilities.total import CERTAIN
from jaxrel.distributions.base import Values
from jaxrel.errors import ReliabilityError
from jaxrel.estimators import AbstractMethod, Estimate
from jaxrel.estimators.capabilities import as_method, target_of
from jaxrel.estimators.derivatives import rules
from jaxrel.estimators.estimation import check_estimable, quietly
from jaxrel.estimators.outcome import warn_if_short
from jaxrel.estimators.status import SHORT
from jaxrel.problems import AbstractProblem
from jaxrel.surrogates.base import AbstractModel


@needs_key
def fragility(
    problem: AbstractProblem | Callable[[Array], AbstractProblem],
    levels: Values,
    *,
    intensity: str | None = None,
    key: PRNGKeyArray | None = None,
    method: AbstractMethod | None = None,
) -> Fragility:
    """A fragility curve: Pf given each level of an intensity (Kennedy et al., 1980).

    Choose it to keep the structure apart from the hazard, so that one curve serves many sites. For
    one hazard alone, `estimate` with the intensity as a random input takes fewer calls.

    Args:
        problem: A problem, which may be `model.problem(...)` of a fitted model; or a function from
            a level to a problem.
        levels: Two or more rising levels of the intensity.
        intensity: For a problem, the name of the scalar input that takes those levels. Inputs that
            depend on it follow their distribution given the level.
        key: A JAX random key, such as `jax.random.key(0)`. Each level gets its own from it. `FORM`
            and `SORM` need none.
        method: The method at each level. The default is `Auto()`.

    Returns:
        A `Fragility`: an `Estimate` with an entry for each of its `levels`. Its `integrate(hazard)`
        gives the total Pf or the yearly rate of failure. Where Pf is 0 or 1, the derivative counts
        as zero.

    Example:
        >>> R, S = rel.LogNormal(mean=1.0, cov=0.3), rel.Gumbel(mean=0.3, std=0.1)
        >>> problem = rel.Problem(lambda x: x["R"] - x["S"], rel.Inputs({"R": R, "S": S}))
        >>> curve = rel.fragility(problem, [0.5, 1.0, 2.0], intensity="S", method=rel.FORM())
        >>> print(np.round(curve.pf, 3))
        [0.013 0.558 0.994]
    """
    method, levels = as_method(method), _checked(levels)
    problem_of = _family(problem, intensity)
    keys = jax.random.split(method._key(key, "fragility", "problem, levels"), len(levels))
    check_estimable(first := problem_of(levels[0]))
    if is_eager((target_of(first, method), method, levels, keys)):
        # All are built first, so that a level that is refused costs no run.
        problems = [first, *map(problem_of, levels[1:])]
        runs = map(functools.partial(_at, method), problems, levels, keys)
        found = jax.tree.map(lambda *a: jnp.asarray(np.stack(a)), *runs)
    else:
        found = jax.lax.map(
            lambda row: _traced(rules.lift(lambda: quietly(problem_of(row[0]), method, row[1]))),
            (levels, keys),
        )
    fields = {field.name: getattr(found, field.name) for field in dataclasses.fields(Estimate)}
    curve = Fragility(**fields, levels=levels, intensity=intensity)
    # No failure is to be expected at low levels, though not at all of them.
    none = concrete(curve.status == "no_failure")
    expected = () if none is None or none.all() else ("no_failure",)
    warn_if_short(curve, {name: why for name, why in SHORT.items() if name not in expected})
    return curve


def _checked(levels: Values) -> Array:
    values = real("levels", levels)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"levels must be a list of two numbers or more, got {show(values)}.")
    rising = (values[1:] > values[:-1]).all()
    return require(rising, finite("levels", values), f"levels must rise, got {show(values)}.")


def _family(problem: Any, intensity: str | None) -> Callable[[Array], AbstractProblem]:
    # A fitted model can be called too, but with a point and not a level.
    if not callable(problem) or isinstance(problem, AbstractModel):
        return _conditioned(problem, intensity)
    if intensity is not None:
        raise TypeError("intensity names an input of a problem. A function of the level has none.")
    return problem  # pyright: ignore[reportReturnType]


def _conditioned(problem: Any, intensity: str | None) -> Callable[[Array], AbstractProblem]:
    check_estimable(problem)
    if intensity is None:
        raise TypeError(
            f"Say which of the inputs {list(problem.inputs)} takes the levels, as in "
            f"intensity={problem.inputs.names[-1]!r}."
        )
    return functools.partial(given, problem, intensity)


def _at(
    method: AbstractMethod, problem: Any, level: Array, key: PRNGKeyArray
) -> Estimate[eqx.Module]:
    try:
        return quietly(problem, method, key)
    except ReliabilityError as error:
        error.add_note(f"That is at the level {show(level)}.")
        raise


@eqx.filter_custom_jvp
def _traced(run: Callable[[], Estimate[eqx.Module]]) -> Estimate[eqx.Module]:
    """Where none fail or all do, the derivative is NaN, which a weight of zero would spread."""
    return run()


@_traced.def_jvp
def _traced_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    moving, rest = rules._split(primals[0], tangents[0])

    def pf(moving: Any) -> tuple[Array, Estimate[eqx.Module]]:
        result = eqx.combine(moving, rest)()
        return result.pf, result

    gradient, result = jax.grad(pf, has_aux=True)(moving)
    flat = (result.pf == 0) | (result.pf >= CERTAIN)
    gradient = [jnp.where(flat, 0.0, part) for part in jax.tree.leaves(gradient)]
    slope = rules._along(gradient, jax.tree.leaves(tangents[0]))
    still = jax.tree.map(lambda _: None, result)
    return result, dataclasses.replace(still, pf=slope)
