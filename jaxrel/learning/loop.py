"""Learning with a simulator that the library can call."""

from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrel import _progress
from jaxrel._calls import needs_key
from jaxrel.learning.course import AbstractCourse
from jaxrel.learning.emulator_course import EmulatorCourse
from jaxrel.learning.gp_course import GPCourse
from jaxrel.learning.gp_study import GPStudy
from jaxrel.learning.result import Learned
from jaxrel.learning.resuming import Earlier
from jaxrel.learning.simulator import simulated
from jaxrel.learning.strategy import AbstractStrategy
from jaxrel.learning.study import Setting, Study, Told
from jaxrel.learning.sur import SUR
from jaxrel.learning.threads import BlasThreads
from jaxrel.problems import AbstractProblem, NoisyProblem, Problem, StochasticProblem
from jaxrel.problems.arguments import as_count, as_generator
from jaxrel.problems.kinds import check_problem


@needs_key
def learn(
    problem: Problem | NoisyProblem | StochasticProblem,
    strategy: AbstractStrategy | None = None,
    *,
    key: PRNGKeyArray,
    max_calls: int = 1000,
    x: Any = None,
    y: Any = None,
) -> Learned:
    """Estimate Pf in few calls of `g`, by fitting a surrogate to well-chosen runs.

    The CoV and the interval cover the surrogate's error as well as sampling. If an error or an
    interrupt ends the loop, the exception holds the runs made so far as `x` and `y`.

    Args:
        problem: A `Problem`, or a `NoisyProblem`, whose Pf is that of the noise-free function.
            Both get a Gaussian process. A `StochasticProblem` gets an emulator.
        strategy: The default is `SUR()`. `AK()` and `VbAGP()` are published methods for a GP.
        key: A PRNG key.
        max_calls: The most calls of `g`, the first design included.
        x: The inputs of runs that you already have, as a table. They stand for the first design,
            or for part of it, and count neither towards `max_calls` nor in `n_calls`.
        y: Their values of `g`.
    """
    check_problem(problem)
    study = new_study(Setting.of(problem), as_generator(key))
    given = None if x is None and y is None else study.checked(x, y)
    strategy, max_calls = as_strategy(strategy), as_count(max_calls, "max_calls")
    course, earlier = (
        new_course(study, strategy, max_calls, given),
        Earlier(problem, study, max_calls),
    )
    try:
        if (result := _drive(course, problem, earlier)) is None:
            told, study = earlier.told(), new_study(Setting.of(problem), as_generator(key))
            study.resumed = len(told.y)
            given = Told(*map(np.concatenate, zip(*filter(None, (given, told)), strict=True)))
            course = new_course(study, strategy, max_calls, given)
            result = _drive(course, problem, None)
    except BaseException as error:
        if len(study.y):
            vars(error).update(zip("xy", study.table(), strict=True))
            error.add_note(f"This exception holds the {len(study.y):,} runs so far as x and y.")
        raise
    assert result is not None
    course.warn(result)
    return result


def as_strategy(strategy: object) -> AbstractStrategy:
    if not isinstance(strategy, AbstractStrategy | None):
        raise TypeError(f"strategy must be an instance such as SUR() or AK(), not {strategy!r}.")
    return strategy or SUR()


def new_study(setting: Setting, rng: np.random.Generator) -> Study:
    return (Study if setting.kind == "stochastic" else GPStudy)(setting, rng)


def new_course(
    study: Study, strategy: AbstractStrategy, max_calls: int, given: Told | None
) -> AbstractCourse:
    if given is not None and len(given.y):
        study.given = len(study.add(given).y)
    if isinstance(study, GPStudy):
        return GPCourse(study, strategy, max_calls)
    return EmulatorCourse(study, strategy, max_calls)


def _drive(
    course: AbstractCourse, problem: AbstractProblem, earlier: Earlier | None
) -> Learned | None:
    """None if the course is to begin anew from the `earlier` runs."""
    steps, told = course.follow(), None
    with BlasThreads() as threads, _progress.showing("Learning", "calls", course.max_calls):
        while True:
            try:
                request = next(steps) if told is None else steps.send(told)
            except StopIteration as end:
                return end.value
            if earlier is not None and earlier.are_missed(request):
                return None
            for row in course.rows[-1:]:
                _progress.advance("calls", 0, f"Pf {row.pf:.3e}, CoV {row.cov:.1%}")
            with threads.released():
                told = simulated(problem, course.runs, request)
            _progress.advance("calls", len(told.y))
