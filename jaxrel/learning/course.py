"""The one learning loop, and what it asks of a kind of surrogate."""

import abc
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ReliabilityError
from jaxrel.estimators.status import Name
from jaxrel.learning.predictor import Points
from jaxrel.learning.result import History, Learned
from jaxrel.learning.study import Asking, Study


class Row(NamedTuple):
    """The estimate after one fit, as `History` holds it."""

    n_calls: int
    pf: float
    cov: float
    fit_cov: float
    sampling_cov: float


class AbstractCourse(abc.ABC):
    """One run of learning: its runs, its latest fit, and what to do next.

    Attributes:
        initial: The first design, in which runs that the study was given take the first places.
        least_runs: The runs with a value that a fit needs.
        rows: The estimate after each fit.
    """

    def __init__(self, study: Study, initial: Points, least_runs: int, max_calls: int) -> None:
        if len(initial) - study.given > max_calls:
            raise ValueError(
                f"max_calls={max_calls} is less than the first design's "
                f"{len(initial) - study.given} runs. Raise it, or lower the strategy's n_initial."
            )
        self.runs, self.initial, self.least_runs = study, initial, least_runs
        self.max_calls, self.rng, self.rows = max_calls, study.rng, list[Row]()

    @property
    def room(self) -> int:
        return max(self.max_calls - self.runs.calls, 0)

    @property
    def history(self) -> History:
        return History(*map(np.array, zip(*self.rows, strict=True)))

    def follow(self) -> Asking[Learned]:
        """Fit, assess, and stop or choose the next runs."""
        yield from self._start()
        while True:
            self.rows.append(self.assess())
            if ending := (yield from self.advance()):
                return self.result(ending)

    def _start(self) -> Asking[None]:
        """Run the first design, and more if too few of its runs gave a value."""
        study, least = self.runs, self.least_runs
        if study.given < len(self.initial):
            yield from study.run(self.initial[study.given :])
        while study.valued.sum() < least:
            if not self.room or study.calls > 5 * max(least, len(self.initial)):
                raise ReliabilityError(
                    f"only {study.valued.sum()} of {len(study.y)} runs gave a finite value, and "
                    f"the surrogate needs {least}."
                )
            yield from study.run(self.rng.standard_normal((1, study.dim)))

    @abc.abstractmethod
    def assess(self) -> Row:
        """Fit to the runs so far, and find Pf and its errors."""

    @abc.abstractmethod
    def advance(self) -> Asking[Name | None]:
        """Make the next runs, or say how the loop ends."""

    @abc.abstractmethod
    def result(self, ending: Name) -> Learned:
        """What the last fit gives."""

    @abc.abstractmethod
    def warn(self, result: Learned) -> None:
        """Tell the caller of `learn` how the result falls short."""
