"""What black boxes did during one call of the library, in the thread that made it."""

import contextlib
import contextvars
import dataclasses
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxrel import _progress, errors
from jaxrel.errors import ReliabilityError
from jaxrel.simulators.structure import Name

# So many crashes in a row come by chance once in 70,000, even where four runs in five crash.
_OUTAGE = 50


class Crash(NamedTuple):
    """A user's exception, and the point at which it was raised."""

    error: Exception
    point: str


@dataclasses.dataclass(eq=False)
class Log:
    """The runs of black boxes.

    Attributes:
        landmarks: Gives the points by which a journal knows the distribution of the inputs.
        learning: Whether the runs are those of `learn`, which a journal notes.
        seeds: For runs that are read back from a journal, the seeds that they had.
        names: Those of a system's margins, in the order of the first run.
        streak: The crashes since the last good run, and `longest` the most there have been.
        crash: The one that ended a batch, or else the first.
    """

    landmarks: Callable[[], np.ndarray] | None = None
    learning: bool = False
    seeds: np.ndarray | None = None
    names: tuple[Name, ...] | None = None
    runs: int = 0
    crashes: int = 0
    streak: int = 0
    longest: int = 0
    crash: Crash | None = None

    def record(self, crashed: Bool[np.ndarray, " runs"], crashes: list[Crash], halt: bool) -> None:
        streaks = np.diff(np.flatnonzero(~crashed), prepend=-1 - self.streak, append=len(crashed))
        self.streak, self.longest = int(streaks[-1] - 1), max(self.longest, int(streaks.max() - 1))
        self.runs += len(crashed)
        self.crashes += len(crashes)
        self.crash = crashes[-1] if halt else self.crash or next(iter(crashes), None)
        # In compiled code, nothing is left to raise them.
        for crash in crashes if _current.get() is None else []:
            logging.getLogger("jaxrel").warning("A black box raised %r at %s", *crash)

    def raise_if_all_crashed(self) -> None:
        """A black box that never ran is broken, whatever `on_nan` says."""
        if self.crash is not None and self.crashes == self.runs > 1:
            raise ReliabilityError(
                f"the black box crashed in all {self.runs:,} runs. It raised {self.crash.error!r} "
                f"at {self.crash.point}. Mend that; on_nan is for some runs only."
            ) from self.crash.error

    def warn_of_outage(self, on_nan: str) -> bool:
        """Whether there was one. Crashes that the inputs cause are scattered among good runs."""
        if outage := on_nan != "raise" and self.longest >= max(_OUTAGE, self.runs / 10):
            errors.warn(
                f"The black box crashed in {self.longest:,} runs in a row, and in {self.crashes:,} "
                f'of all {self.runs:,}, which on_nan counts as "{on_nan}". If that was an outage '
                "and not the design, Pf is wrong. Run it again, with retry=True if it has a "
                "journal."
            )
        return outage


_current = contextvars.ContextVar[Log | None]("log", default=None)


def current() -> Log:
    return _current.get() or Log()


@contextlib.contextmanager
def recording(landmarks: Callable[[], np.ndarray] | None, progress: bool) -> Iterator[Log]:
    token = _current.set(log := Log(landmarks))
    try:
        with _progress.showing("Simulator", "runs") if progress else contextlib.nullcontext():
            yield log
    finally:
        _current.reset(token)
