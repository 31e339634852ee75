"""What the learning loop asks of a kind of surrogate."""

import abc
from typing import NamedTuple

from jaxrel.errors import ReliabilityError
from jaxrel.estimators.status import Name
from jaxrel.learning.predictor import Points
from jaxrel.learning.result import History, Learned
from jaxrel.learning.study import Study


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
        initial: The first design.
        least_runs: The runs with a value that a fit needs.
    """

    def __init__(self, study: Study, initial: Points, least_runs: int, max_calls: int) -> None:
        if len(initial) > max_calls:
            raise ValueError(
                f"max_calls={max_calls} is less than the first design's {len(initial)} runs. "
                "Raise it, or lower the strategy's n_initial."
            )
        self.runs, self.initial, self.least_runs = study, initial, least_runs
        self.max_calls, self.rng = max_calls, study.rng

    @property
    def room(self) -> int:
        return self.max_calls - len(self.runs.y)

    def start(self) -> None:
        """Run the first design, and more if too few of its runs gave a value."""
        study, least = self.runs, self.least_runs
        study.run(self.initial)
        while study.valued.sum() < least:
            if not self.room or len(study.y) > 5 * max(least, len(self.initial)):
                raise ReliabilityError(
                    f"only {study.valued.sum()} of {len(study.y)} runs gave a finite value, and "
                    f"the surrogate needs {least}."
                )
            study.run(self.rng.standard_normal((1, study.dim)))

    @abc.abstractmethod
    def assess(self) -> Row:
        """Fit to the runs so far, and find Pf and its errors."""

    @abc.abstractmethod
    def advance(self) -> Name | None:
        """Make the next runs, or say how the loop ends."""

    @abc.abstractmethod
    def result(self, ending: Name, history: History) -> Learned:
        """What the last fit gives."""

    @abc.abstractmethod
    def warn(self, result: Learned) -> None:
        """Tell the caller of `learn` how the result falls short."""
