"""Learning with a simulator that the library can call."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxrel import _progress
from jaxrel._signatures import needs_key
from jaxrel._threads import BlasThreads
from jaxrel.learning.derivative import separated, with_derivative
from jaxrel.learning.design import ExperimentalDesign, Setting
from jaxrel.learning.emulator.loop import EmulatorLoop
from jaxrel.learning.gp.loop import GPLoop
from jaxrel.learning.loop import AbstractLoop
from jaxrel.learning.result import Learned
from jaxrel.learning.resuming import Earlier
from jaxrel.learning.simulator import Simulator
from jaxrel.learning.strategies.base import AbstractStrategy
from jaxrel.learning.strategies.sur import SUR
from jaxrel.problems import NoisyProblem, Problem, StochasticProblem
from jaxrel.problems.arguments import as_count, as_generator
from jaxrel.problems.kinds import check_problem
from jaxrel.problems.systems import System


@needs_key
def learn(
    problem: Problem | NoisyProblem | StochasticProblem,
    strategy: AbstractStrategy | None = None,
    *,
    key: PRNGKeyArray,
    max_calls: int = 1000,
    x: Any = None,
    y: Any = None,
    gradients: bool = False,
) -> Learned:
    """Estimate Pf in few calls of `g`, by fitting a surrogate to well-chosen runs.

    This is active learning. Choose it if a call takes so long that `estimate` cannot be afforded.
    The coefficient of variation (CoV) and the interval cover the surrogate's error as well as
    sampling. If an error or an interrupt ends the loop, the exception holds the runs made so far as
    `x` and `y`.

    It cannot run under `jax.jit` or `jax.vmap`. Under `jax.grad`, `pf` has the derivative of the
    learned model's Pf in the parameters of the inputs' distributions, for no further call of `g`.

    Args:
        problem: A `Problem`, or a `NoisyProblem`, whose Pf is that of the noise-free function. Both
            get a Gaussian process (GP), and a system one for each margin. A `StochasticProblem`
            gets an emulator.
        strategy: How to choose runs and when to stop. The default is `SUR()`, stepwise uncertainty
            reduction. `AK()` (adaptive kriging) and `VbAGP()` (variance-based active GP) are
            published methods for a GP.
        key: A JAX random key, such as `jax.random.key(0)`.
        max_calls: The most calls of `g`, the first design included.
        x: The inputs of runs that you already have, as a table. They stand for the first design, or
            for part of it, and count neither towards `max_calls` nor in `n_calls`.
        y: Their values of `g`.
        gradients: Fit the GP to the gradient of each run too, which takes about half the calls. It
            comes from JAX, or from a `BlackBox(fn, gradient=True)`. The pair is one call.

    Returns:
        A `Learned`: an `Estimate` that also has the `model`, the runs `x` and `y`, the `history`,
        and the `search` for failure modes that no run has shown.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, key=key)
        >>> print(f"{result.beta:.1f}", result.n_calls < 50)
        3.0 True
    """
    check_problem(problem)
    problem, moving = separated(problem, key)
    strategy, max_calls = as_strategy(strategy), as_count(max_calls, "max_calls")
    if not isinstance(gradients, bool):
        raise TypeError(f"gradients must be True or False, not {gradients!r}.")
    if gradients and not isinstance(problem, Problem):
        raise TypeError("gradients=True needs a Problem: those of a random g are random too.")
    structure = problem.g.structure if isinstance(problem.g, System) else None

    setting = Setting.of(problem)
    problem = eqx.tree_at(lambda p: p.inputs, problem, setting.inputs)

    def new_design() -> ExperimentalDesign:
        design = ExperimentalDesign(setting, as_generator(key), structure, gradients)
        design.give(None if x is None and y is None else design.checked(x, y))
        return design

    design = new_design()
    loop, simulator = new_loop(design, strategy, max_calls), Simulator(problem, design)
    earlier = Earlier(simulator, max_calls)
    try:
        with BlasThreads() as threads, _progress.showing("Learning", "calls", max_calls):
            while (request := loop.ask()) is not None:
                if earlier.are_missed(request):
                    design = simulator.design = new_design()
                    design.add(earlier.runs())
                    design.given = len(design.y)
                    loop = new_loop(design, strategy, max_calls)
                    continue
                for row in loop.rows[-1:]:
                    _progress.advance("calls", 0, f"Pf {row.pf:.3e}, CoV {row.cov:.1%}")
                with threads.released():
                    runs = simulator(request)
                loop.tell(request, runs)
                _progress.advance("calls", len(runs.y))
            result = loop.concluded()
        if simulator.limit_state.has_models:
            # The runs are of those models' fits, and every draw of them would need runs of its own.
            result = dataclasses.replace(result, status=result.status.unless("unknown_fit", True))
        if moving is not None:
            result = with_derivative(result, moving, key)
    except BaseException as error:
        if len(design.y):
            vars(error).update(zip("xy", design.table(), strict=True))
            error.add_note(f"This exception holds the {len(design.y):,} runs so far as x and y.")
        raise
    loop.warn(result)
    return result


def as_strategy(strategy: object) -> AbstractStrategy:
    if not isinstance(strategy, AbstractStrategy | None):
        raise TypeError(f"strategy must be an instance such as SUR() or AK(), not {strategy!r}.")
    return strategy or SUR()


def new_loop(
    design: ExperimentalDesign, strategy: AbstractStrategy, max_calls: int
) -> AbstractLoop:
    return (EmulatorLoop if design.kind == "stochastic" else GPLoop)(design, strategy, max_calls)
