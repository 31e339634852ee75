"""Fit any surrogate to a table of runs."""

import dataclasses
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxrel import _progress, errors
from jaxrel._signatures import missing_key, needs_key
from jaxrel.distributions import Inputs
from jaxrel.distributions.table import require_aligned
from jaxrel.estimators.capabilities import require_eager
from jaxrel.problems.posterior import AbstractPosterior, as_inputs
from jaxrel.surrogates.base import AbstractModel, AbstractSurrogate
from jaxrel.surrogates.dependence import arranged
from jaxrel.surrogates.runs import Runs, gather
from jaxrel.surrogates.uncertainty.levels import Levels


@needs_key
def fit(
    surrogate: AbstractSurrogate,
    x: Any,
    y: Any,
    *,
    key: PRNGKeyArray | None = None,
    inputs: Inputs | AbstractPosterior | None = None,
    times: Any = None,
    groups: Any = None,
) -> Any:
    """Fit a surrogate to runs of a simulator, or to measurements.

    Choose it if you already have the runs. To have them chosen for you near failure, use `learn`.

    Args:
        surrogate: For a stochastic simulator or measurements, an emulator, which models the whole
            distribution of the response: `Ensemble()`, `GLaM()` (generalised lambda model) or
            `SPCE()` (stochastic polynomial chaos expansion). For a deterministic or noisy
            simulator, `GP()` (Gaussian process) or `PCE()` (polynomial chaos expansion).
        x: The runs' inputs: a mapping from name to array, or a pandas DataFrame.
        y: One response for each row.
        key: A JAX random key, such as `jax.random.key(0)`. It seeds what is random in the fit, such
            as the folds of a cross-validation. A `GP` and a `PCE` need none.
        inputs: The distribution of the inputs in service, or a posterior, which the runs need not
            follow. Columns of `x` that it does not name are ignored. By default it is inferred from
            all of `x`.
        times: For a time series, a number or a date for each row. Intervals then allow for the
            dependence between rows. Pf is still the probability that one row fails.
        groups: The same for rows that depend on others with their label, such as a batch or a site.

    Returns:
        The fitted model. `model(x)` is the distribution of the response at `x`, and
        `model.problem()` is a problem for `estimate`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> x, y = rel.simulate(problem, 30, key=key)
        >>> model = rel.fit(rel.PCE(), x, y, inputs=problem.inputs)
        >>> print(f"{rel.estimate(model.problem(), rel.FORM()).beta:.2f}")
        3.00
    """
    if not isinstance(surrogate, AbstractSurrogate):
        raise TypeError(
            f"surrogate must be an instance such as Ensemble(), GP() or PCE(): {surrogate!r}."
        )
    require_eager("fit", (x, y, inputs, key), "the model that it gives")
    if key is None and surrogate._random:
        raise missing_key("fit", "surrogate, x, y")
    key, runs = jax.random.key(0) if key is None else key, gather(x, y, as_inputs(inputs))
    for column in (times, groups):
        require_aligned(x, column)
    model = fitted(surrogate, runs._replace(arrangement=arranged(runs.y, times, groups)), key)
    return model if inputs is None else dataclasses.replace(model, inputs=inputs)


def fitted(surrogate: AbstractSurrogate, runs: Runs, key: PRNGKeyArray) -> Any:
    """`fit`, for runs that have been checked."""
    with _progress.showing("Fitting", "trials"):
        model = surrogate._fit(runs, key)._expecting(runs.inputs)
    warn_of_faults(model, runs)
    return model


def warn_of_faults(model: AbstractModel, runs: Runs) -> None:
    """Tell the caller of `fit` what the model's own checks have found."""
    for message in (*(model._levels or Levels.of(runs.x, 1)).faults(runs), *model._faults()):
        errors.warn(message)
