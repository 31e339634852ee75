"""Estimate a failure probability by any method."""

from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxrel._devices import as_mesh
from jaxrel._signatures import needs_key
from jaxrel.estimators.capabilities import as_method, target_of
from jaxrel.estimators.fit_error import with_fit_error
from jaxrel.estimators.method import AbstractMethod, Outcome
from jaxrel.estimators.outcome import raise_if_invalid, warn_if_short, with_outage
from jaxrel.estimators.result import Estimate
from jaxrel.problems.arguments import as_key
from jaxrel.problems.contexts import unmarked
from jaxrel.problems.kinds import AbstractProblem, NoisyProblem, check_problem
from jaxrel.problems.standard import StandardLimitState


@needs_key
def estimate(
    problem: AbstractProblem,
    method: AbstractMethod | None = None,
    *,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Estimate[Any]:
    """Estimate the failure probability Pf, the probability that `g <= 0`.

    Choose it if `g` can be called thousands of times, or with `FORM()` hundreds of times. For a
    slower simulator, pass a learning strategy such as `SUR()`, which gives what `learn` does.

    If `g` or a likelihood calls fitted models, the interval and the status include their errors.

    A result that falls short warns, and an invalid one raises `ReliabilityError`. Under `jax.jit`
    (compilation) or `jax.vmap` (many problems at once) neither can happen: read `ok` and `status`;
    an invalid `pf` is NaN.

    Args:
        problem: A `Problem` or a `StochasticProblem`; with a strategy, a `NoisyProblem` too.
        method: The method with its settings, such as `FORM()` or `MonteCarlo(n=10_000)`. The
            default is `Auto()`.
        key: A JAX random key, such as `jax.random.key(0)`. It is the seed: the same key gives the
            same result. FORM and SORM (the second-order method) need none.
        mesh: A `jax.sharding.Mesh`, over whose devices the samples are split. The result is the
            same with any mesh or none, but for rounding.

    Returns:
        An `Estimate`, with `pf`, the reliability index `beta`, the coefficient of variation `cov`,
        `interval()`, `n_calls` and `ok`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.estimate(problem, key=key)
        >>> print(f"{result.beta:.1f}", result.status)
        3.0 ok
    """
    call = "problem" if method is None else "problem, method"
    method = as_method(method, "one Pf")
    if method._learns:
        if mesh is not None:
            raise ValueError("A learning strategy runs on no mesh. Leave out mesh=.")
        return method._learned(problem, method._key(key, "estimate", call))
    check_estimable(problem)
    result = quietly(problem, method, method._key(key, "estimate", call), mesh)
    warn_if_short(result, problem=problem)
    return result


def quietly(
    problem: AbstractProblem,
    method: AbstractMethod | None,
    key: PRNGKeyArray,
    mesh: Mesh | None = None,
    *,
    fit: bool = True,
) -> Estimate[Any]:
    """`estimate` without its warnings. Unless `fit`, it may lack the error of fitted models."""
    check_estimable(problem)
    limit_state, method = target_of(problem, as_method(method), as_mesh(mesh))
    with limit_state.recording() as log:
        outcome = unmarked(_solved, method, limit_state, as_key(key), fit, split=mesh is not None)
        log.raise_if_all_crashed()
        raise_if_invalid(outcome, limit_state.space)
    return with_outage(outcome.result, log, problem.on_nan)


def _solved(
    method: AbstractMethod, limit_state: StandardLimitState, key: PRNGKeyArray, fit: bool
) -> Outcome:
    outcome = method._solve(limit_state, key)
    # A method that follows gradients is chosen for its few calls, which a search would multiply.
    result, failures = outcome.result, outcome.failures if method._differentiates else None
    result = with_fit_error(result, limit_state, key, failures) if fit else result
    return outcome._replace(result=result, failures=None)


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
