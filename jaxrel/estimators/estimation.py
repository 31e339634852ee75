"""Estimate a failure probability by any method."""

from typing import Any

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxrel._devices import as_mesh
from jaxrel._signatures import needs_key
from jaxrel.estimators.method import AbstractMethod, AbstractSamplingMethod
from jaxrel.estimators.methods.auto import Auto
from jaxrel.estimators.outcome import raise_if_invalid, warn_if_short, with_outage
from jaxrel.estimators.result import Estimate
from jaxrel.problems.arguments import as_key
from jaxrel.problems.contexts import unmarked
from jaxrel.problems.kinds import AbstractPosterior, AbstractProblem, NoisyProblem, check_problem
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
    method = as_method(method, learning=True)
    if method._learns:
        if mesh is not None:
            raise ValueError("A learning strategy runs on no mesh. Leave out mesh=.")
        return method._learned(problem, method._key(key, "estimate", call))
    check_estimable(problem, updated=True)
    result = quietly(problem, method, method._key(key, "estimate", call), mesh)
    warn_if_short(result)
    return result


def quietly(
    problem: AbstractProblem,
    method: AbstractMethod | None,
    key: PRNGKeyArray,
    mesh: Mesh | None = None,
) -> Estimate[Any]:
    """`estimate` without its warnings."""
    check_estimable(problem, updated=True)
    method, key = as_method(method), as_key(key)
    if isinstance(posterior := problem.inputs, AbstractPosterior):
        method = as_method(posterior._method(method))
        problem = eqx.tree_at(lambda p: p.inputs, problem, posterior.prior)
    limit_state = method._carrier(StandardLimitState.of(problem, as_mesh(mesh)))
    with limit_state.recording() as log:
        outcome = unmarked(type(method)._solve, method, limit_state, key, split=mesh is not None)
        log.raise_if_all_crashed()
        raise_if_invalid(outcome, limit_state.space)
    return with_outage(outcome.result, log, problem.on_nan)


def check_estimable(problem: object, *, updated: bool = False) -> None:
    """Refuse all but the problems whose failed runs may be counted."""
    check_problem(problem, updated=updated)
    if isinstance(problem, NoisyProblem):
        raise TypeError(
            "estimate cannot take a NoisyProblem: its Pf is that of the noise-free function, and "
            "counting noisy runs gives another number. A surrogate must learn that function: use "
            "learn(problem, key=key), or fit a GP() to runs and estimate model.problem(). If the "
            "randomness is real and should count, use StochasticProblem(problem.g, inputs)."
        )


def as_method(method: object, *, learning: bool = False) -> AbstractMethod:
    """A checked method, which for None is the default. `learning` admits a strategy."""
    if not isinstance(method, AbstractMethod | None):
        raise TypeError(f"method must be an instance such as MonteCarlo(n=10_000), not {method!r}.")
    if method is not None and method._learns and not learning:
        name = type(method).__name__
        raise TypeError(
            f"{name} is a learning strategy, which gives one Pf, and only estimate and learn take "
            f"it. Learn first, by result = learn(problem, {name}(), key=key), and then pass "
            "result.model.problem() with a method that samples, such as Auto()."
        )
    return Auto() if method is None else method


def as_sampling_method(method: object, user: str) -> AbstractSamplingMethod:
    """A checked method whose proposal `user` is going to sample."""
    if not isinstance(method := as_method(method), AbstractSamplingMethod):
        raise TypeError(
            f"{user} takes a method that draws points from a proposal, such as Auto(), "
            f"MonteCarlo() or ImportanceSampling(), not {type(method).__name__}."
        )
    if getattr(method, "sobol", False):
        raise ValueError(f"{user} draws independent points, so leave out sobol=True.")
    return method
