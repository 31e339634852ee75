"""The one learning loop: fit, assess, and stop or choose the next runs."""

import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from jaxrel.learning.course import AbstractCourse
from jaxrel.learning.emulator_course import EmulatorCourse
from jaxrel.learning.gp_course import GPCourse
from jaxrel.learning.result import History, Learned
from jaxrel.learning.strategy import AbstractStrategy
from jaxrel.learning.sur import SUR
from jaxrel.problems import NoisyProblem, Problem, StochasticProblem
from jaxrel.problems.arguments import as_count, as_generator
from jaxrel.problems.kinds import check_problem


def learn(
    problem: Problem | NoisyProblem | StochasticProblem,
    strategy: AbstractStrategy | None = None,
    *,
    key: PRNGKeyArray,
    max_calls: int = 1000,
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
    """
    check_problem(problem)
    if not isinstance(strategy, AbstractStrategy | None):
        raise TypeError(f"strategy must be an instance such as SUR() or AK(), not {strategy!r}.")
    kind = EmulatorCourse if isinstance(problem, StochasticProblem) else GPCourse
    course = kind(problem, strategy or SUR(), as_count(max_calls, "max_calls"), as_generator(key))
    study = course.runs
    try:
        with study.threads:
            result = _follow(course)
    except BaseException as error:
        if len(study.y):
            vars(error).update(zip("xy", study.table(), strict=True))
            error.add_note(f"This exception holds the {len(study.y):,} runs so far as x and y.")
        raise
    course.warn(result)
    return result


def _follow(course: AbstractCourse) -> Learned:
    course.start()
    rows, ending = [], None
    with tqdm(total=course.max_calls, unit="call", disable=None, leave=False) as bar:
        while ending is None:
            rows.append(row := course.assess())
            bar.set_postfix_str(f"Pf {row.pf:.3e}, CoV {row.cov:.1%}", False)
            bar.update(row.n_calls - bar.n)
            ending = course.advance()
    return course.result(ending, History(*map(np.array, zip(*rows, strict=True))))
