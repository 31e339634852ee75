"""The probability of having failed by each time step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxrel._checks import concrete, real, require, show
from jaxrel._compile import is_traced
from jaxrel._devices import as_mesh
from jaxrel._signatures import needs_key
from jaxrel.analysis.passage.fitted import with_evidence_error, with_fit_error
from jaxrel.analysis.passage.horizons import Horizons
from jaxrel.analysis.passage.ladder import climb
from jaxrel.analysis.passage.result import FirstPassage
from jaxrel.analysis.passage.slopes import factors
from jaxrel.distributions import Inputs
from jaxrel.distributions.base import Values
from jaxrel.estimators import AbstractMethod, Auto, GradientSampling
from jaxrel.estimators.capabilities import as_sampling_method, is_weighted, target_of
from jaxrel.estimators.derivatives.gradients import with_gradient
from jaxrel.estimators.derivatives.rules import held_constant
from jaxrel.estimators.outcome import raise_if_invalid, warn_if_short, with_outage
from jaxrel.estimators.status import SHORT
from jaxrel.estimators.updating.failure import posterior_of
from jaxrel.problems.arguments import as_key
from jaxrel.problems.contexts import unmarked
from jaxrel.problems.kinds import OnNan
from jaxrel.problems.posterior import AbstractPosterior, as_inputs


@needs_key
def first_passage(
    g: Callable[..., Any],
    inputs: Inputs | AbstractPosterior,
    method: AbstractMethod | None = None,
    *,
    key: PRNGKeyArray,
    times: Values | None = None,
    least_pf: float = 1e-12,
    on_nan: OnNan = "raise",
    mesh: Mesh | None = None,
) -> FirstPassage:
    """The probability of having failed by each time step.

    It suits loads that vary in time and resistances that decay. For one period, `estimate` on the
    least margin is enough. The last step meets the method's target coefficient of variation, and an
    earlier one is `ok` within twice that. Each factor of 16 by which Pf rises takes a little more
    than one estimate.

    Args:
        g: `g(x)` returns one margin for each step. Failure is a margin of zero or less.
        inputs: The distribution of `x`, or a posterior. A load process is a `RandomField` over the
            steps.
        method: Any that draws points from a proposal. The default is `GradientSampling()` if `g`
            has a gradient, and else `Auto()`, which outside `jit` also takes over if that fails.
        key: A JAX random key, such as `jax.random.key(0)`.
        times: The time of each step, for the rate and the plot. The default is 0, 1, 2 and so on.
        least_pf: Early steps whose Pf is below this get only an upper bound.
        on_nan: What a NaN margin counts as: an error (`"raise"`), `"fail"` or `"safe"`.
        mesh: The devices over which the samples are split, as in `estimate`.

    Returns:
        A `FirstPassage`: an `Estimate` whose `pf` has one entry for each step, with a `rate`.
        `jax.grad` and `jax.jacobian` can differentiate `pf`, for the price of one more estimate for
        each step that they read.

    Example:
        >>> inputs, years = rel.catalog.linear_rs().problem.inputs, np.arange(3.0)
        >>> g = lambda x: x["R"] - 0.5 * years - x["S"]  # beta starts at 3, and loses 0.5 a year
        >>> method = rel.GradientSampling(target_cov=0.01)
        >>> result = rel.first_passage(g, inputs, method, key=key, times=years)
        >>> print(np.round(result.beta, 1))
        [3.  2.5 2. ]
    """
    key, mesh, known = as_key(key), as_mesh(mesh), _checked_times(times)
    least = real("least_pf", least_pf)
    message = f"least_pf must be a probability above 0, such as 1e-12, not {show(least)}."
    least = require((least.ndim == 0) & (least > 0) & (least < 1), least, message)
    if method is not None:
        method = as_sampling_method(method, "first_passage", inputs)
    inputs = inputs if is_weighted(inputs, method or Auto()) else as_inputs(inputs)
    horizons = Horizons.of(g, inputs, on_nan, None if known is None else len(known))
    fixed = held_constant(horizons)
    whole, chosen = target_of(fixed.problem(horizons.steps - 1), method or Auto(), mesh)
    plain = whole.posterior is None and not whole.space.inputs._atoms
    if method is None and plain and with_gradient(whole).gradient is not None:
        chosen = GradientSampling()

    def climbed(method: AbstractMethod) -> Any:
        settings = held_constant((method, least))
        return unmarked(climb, fixed, *settings, key, mesh, split=mesh is not None)

    with whole.recording() as log:
        outcome = climbed(chosen)
        lost = concrete(outcome.result.status._unbounded)
        if method is None and isinstance(chosen, GradientSampling) and np.any(lost):
            spent, outcome = outcome.result.n_calls, climbed(chosen := Auto())
            calls = outcome.result.calls.add(spent)
            outcome = outcome._replace(result=dataclasses.replace(outcome.result, calls=calls))
        log.raise_if_all_crashed()
        if log.names is not None and horizons.opaque and len(log.names) != horizons.steps:
            raise ValueError(
                f"fn returned {len(log.names)} margins, but there are {horizons.steps} times."
            )
        result = outcome.result
        # Whatever voids one step voids them all.
        last = dataclasses.replace(result, status=jax.tree.map(lambda a: a[-1], result.status))
        raise_if_invalid(outcome._replace(result=last), whole.space)
        if whole.posterior is not None:
            result = with_evidence_error(result, posterior_of(whole))
        if whole.uncertain:
            result = unmarked(
                with_fit_error,
                result,
                fixed,
                held_constant(chosen),
                key,
                mesh,
                split=mesh is not None,
            )
    result = with_outage(result, log, on_nan)
    warn_if_short(result, {k: why for k, why in SHORT.items() if k != "negligible"}, problem=g)
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    if is_traced(horizons):
        own = jax.random.fold_in(key, horizons.steps)
        fields["pf"] = result.pf * factors(horizons, result.pf, held_constant(chosen), own, mesh)
    steps = np.arange(horizons.steps, dtype=float) if known is None else known
    return FirstPassage(**fields, _times=tuple(steps.tolist()))


def _checked_times(times: Values | None) -> np.ndarray | None:
    if times is None:
        return None
    if concrete(real("times", times)) is None:
        raise TypeError("times must be known before JAX traces, so make them with NumPy.")
    known = np.asarray(times, float)
    if known.ndim != 1 or not (np.isfinite(known).all() and (np.diff(known) > 0).all()):
        raise ValueError(f"times must be a vector of finite numbers that rise, not {show(known)}.")
    return known
