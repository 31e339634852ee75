"""Estimate a failure probability by any method."""

from typing import Any

from jaxtyping import Array, PRNGKeyArray

from jaxrel.estimators.auto import Auto
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.outcome import raise_if_invalid, void_if_invalid, warn_if_short
from jaxrel.estimators.result import Estimate
from jaxrel.problems.arguments import as_key
from jaxrel.problems.cache import fresh_jit
from jaxrel.problems.kinds import AbstractProblem, NoisyProblem, check_problem
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import NanTally


def estimate(
    problem: AbstractProblem, method: AbstractMethod | None = None, *, key: PRNGKeyArray
) -> Estimate[Any]:
    """Estimate the probability that `g <= 0`.

    A result that falls short warns, and an invalid one raises `ReliabilityError`. Under `jit` or
    `vmap` neither can happen: read `ok` and `status`; an invalid `pf` is NaN.

    Args:
        problem: A `Problem` or a `StochasticProblem`.
        method: The default is Monte Carlo to a CoV of 5%, or on an emulator 2^18 Sobol points.
        key: A PRNG key.
    """
    check_problem(problem)
    if isinstance(problem, NoisyProblem):
        raise TypeError(
            "estimate cannot take a NoisyProblem: its Pf is that of the noise-free function, and "
            "counting noisy runs gives another number. Remove the noise with a surrogate: fit one "
            "to runs from simulate (or let learn choose them), then estimate model.problem(). If "
            "the randomness is real and should count, use StochasticProblem(problem.g, inputs)."
        )
    limit_state = StandardLimitState(problem)
    if method is None:
        method = Auto()
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"method must be an instance such as MonteCarlo(n=10_000), not {method!r}.")
    result, nans, point = _run(limit_state, method, as_key(key))
    raise_if_invalid(result, nans, point, limit_state)
    warn_if_short(result)
    return result


@fresh_jit
def _run(
    limit_state: StandardLimitState, method: AbstractMethod, key: PRNGKeyArray
) -> tuple[Estimate[Any], NanTally, list[Array]]:
    result, nans = method.run(limit_state, key)
    return void_if_invalid(result, nans), nans, nans.point(limit_state)
