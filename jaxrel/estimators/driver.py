"""Estimate a failure probability by any method."""

from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrel._compile import is_outermost
from jaxrel._devices import as_mesh, gathered
from jaxrel.estimators.auto import Auto
from jaxrel.estimators.method import AbstractMethod, Run, with_fit_error
from jaxrel.estimators.outcome import raise_if_invalid, void_if_invalid, warn_if_short
from jaxrel.estimators.result import Estimate
from jaxrel.problems.arguments import as_key
from jaxrel.problems.cache import fresh_jit
from jaxrel.problems.kinds import AbstractProblem, NoisyProblem, check_problem
from jaxrel.problems.log import finished, watching
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import warn_of_outage


def estimate(
    problem: AbstractProblem,
    method: AbstractMethod | None = None,
    *,
    key: PRNGKeyArray,
    mesh: Mesh | None = None,
) -> Estimate[Any]:
    """Estimate the probability that `g <= 0`.

    A result that falls short warns, and an invalid one raises `ReliabilityError`. Under `jit` or
    `vmap` neither can happen: read `ok` and `status`; an invalid `pf` is NaN.

    Args:
        problem: A `Problem` or a `StochasticProblem`.
        method: The default is `Auto()`.
        key: A PRNG key.
        mesh: A `jax.sharding.Mesh`, over whose devices the samples are split. The result is the
            same with any mesh or none, but for rounding.
    """
    result = quietly(problem, method, key, mesh)
    warn_if_short(result)
    return result


def quietly(
    problem: AbstractProblem,
    method: AbstractMethod | None,
    key: PRNGKeyArray,
    mesh: Mesh | None = None,
) -> Estimate[Any]:
    """`estimate` without its warnings."""
    check_estimable(problem)
    limit_state, method = StandardLimitState(problem, mesh=as_mesh(mesh)), as_method(method)
    with watching(problem) as log:
        # Outside a transformation, what is not needed need not be compiled.
        quick = method.first_try(limit_state) if is_outermost() else None
        run, point = finished(_run(limit_state, quick or method, as_key(key)))
        if quick and not run.result.status._sampled:
            run, point = finished(_run(limit_state, method, as_key(key)))
    raise_if_invalid(run, point, limit_state, log)
    warn_of_outage(log, problem.on_nan, 3)
    return run.result


def check_estimable(problem: object) -> None:
    """Refuse all but the problems whose failed runs may be counted."""
    check_problem(problem)
    if isinstance(problem, NoisyProblem):
        raise TypeError(
            "estimate cannot take a NoisyProblem: its Pf is that of the noise-free function, and "
            "counting noisy runs gives another number. A surrogate must learn that function: use "
            "learn(problem, key=key), or fit a GP() to runs and estimate model.problem(). If the "
            "randomness is real and should count, use StochasticProblem(problem.g, inputs)."
        )


def as_method(method: object) -> AbstractMethod:
    """A checked method, which for None is the default."""
    if not isinstance(method, AbstractMethod | None):
        raise TypeError(f"method must be an instance such as MonteCarlo(n=10_000), not {method!r}.")
    return Auto() if method is None else method


@fresh_jit
def _run(
    limit_state: StandardLimitState, method: AbstractMethod, key: PRNGKeyArray
) -> tuple[Run, list[Array]]:
    run = method.run(limit_state.inspected(), key)
    result = with_fit_error(run.result, limit_state.problem, key)._judged()
    run = run._replace(result=void_if_invalid(result, run.nans))
    return gathered((run, run.nans.point(limit_state)), limit_state.mesh)
