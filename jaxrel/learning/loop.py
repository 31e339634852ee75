"""The one learning loop: ask for runs, be told their results, fit, and stop or ask again."""

import abc
from typing import NamedTuple

import numpy as np

from jaxrel.errors import ReliabilityError
from jaxrel.estimators.status import Name
from jaxrel.learning.design import ExperimentalDesign, Request, Runs
from jaxrel.learning.points import Points, seed_of
from jaxrel.learning.posterior import under_posterior
from jaxrel.learning.result import History, Learned
from jaxrel.learning.stopping import Findings, ending_of


class Row(NamedTuple):
    """The estimate after one fit, as `History` holds it."""

    n_calls: int
    pf: float
    cov: float
    fit_cov: float
    sampling_cov: float


class AbstractLoop(abc.ABC):
    """A subclass supplies the steps for one kind of surrogate.

    Attributes:
        initial: The first design, in which runs that were given take the first places.
        least_runs: The runs with a value that a fit needs.
        rows: The estimate after each fit.
        ending: The status with which the loop has ended, once it has.
    """

    def __init__(
        self, design: ExperimentalDesign, initial: Points, least_runs: int, max_calls: int
    ) -> None:
        if len(initial) - design.given > max_calls:
            raise ValueError(
                f"max_calls={max_calls} is less than the first design's "
                f"{len(initial) - design.given} runs. Raise it, or lower the strategy's n_initial."
            )
        self.design, self.initial, self.least_runs = design, initial, least_runs
        self.max_calls, self.rng, self.rows = max_calls, design.rng, list[Row]()
        self.ending: Name | None = None
        self._begun = design.given >= len(initial)

    def ask(self) -> Request | None:
        """The next runs, which `tell` must then answer; or None if the loop has ended."""
        request = self._first_runs() or (self.planned() if self.room else None)
        if request is None:
            self.rows.append(self.fit())
            self.ending = ending_of(self.findings(), spent=not self.room)
            request = None if self.ending else self.choose()
        return request

    def tell(self, request: Request, runs: Runs) -> None:
        """The runs may be at other points than those asked for, and may be more."""
        self.design.add(runs, request)

    def concluded(self) -> Learned:
        """The result, once the loop has ended."""
        assert self.ending is not None
        result, posterior = self.result(self.ending), self.design.posterior
        return (
            result if posterior is None else under_posterior(result, posterior, seed_of(self.rng))
        )

    @property
    def room(self) -> int:
        return max(self.max_calls - self.design.calls, 0)

    @property
    def history(self) -> History:
        return History(*map(np.array, zip(*self.rows, strict=True)))

    def _first_runs(self) -> Request | None:
        """The first design, and more if too few of its runs gave a value."""
        design, least = self.design, self.least_runs
        if not self._begun:
            self._begun = True
            return design.request(self.initial[design.given :])
        if design.fitted.sum() >= least:
            return None
        if not self.room or design.calls > 5 * max(least, len(self.initial)):
            raise ReliabilityError(
                f"only {design.fitted.sum()} of {len(design.y)} runs gave a finite value, and "
                f"the surrogate needs {least}."
            )
        return design.request(self.rng.standard_normal((1, design.dim)))

    @abc.abstractmethod
    def fit(self) -> Row:
        """Fit to the runs so far, and find Pf and its errors."""

    @abc.abstractmethod
    def findings(self) -> Findings:
        """What the last fit says about stopping."""

    @abc.abstractmethod
    def choose(self) -> Request:
        """The first runs after a fit."""

    @abc.abstractmethod
    def planned(self) -> Request | None:
        """Further runs that need no new fit, if there are any."""

    @abc.abstractmethod
    def result(self, ending: Name) -> Learned:
        """What the last fit gives."""

    @abc.abstractmethod
    def warn(self, result: Learned) -> None:
        """Tell the caller of `learn` how the result falls short."""
