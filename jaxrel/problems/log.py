"""What black boxes did during one call of the library. Compiled code can carry only numbers."""

import contextlib
import dataclasses
import logging
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import numpy as np
from jaxtyping import Bool

from jaxrel import _progress
from jaxrel._compile import is_outermost
from jaxrel.problems import interrupts
from jaxrel.problems.journal import landmarks

_T = TypeVar("_T")


class Crash(NamedTuple):
    """A user's exception, and the point at which it was raised."""

    error: Exception
    point: str


@dataclasses.dataclass(eq=False)
class Log:
    """The runs of black boxes while they were watched.

    Attributes:
        landmarks: Points by which a journal knows the distribution of the inputs.
        streak: The crashes since the last good run, and `longest` the most there have been.
        fatal: An error that is no crashed run, and ends the work whatever `on_nan` says.
    """

    landmarks: np.ndarray | None = None
    runs: int = 0
    crashes: int = 0
    streak: int = 0
    longest: int = 0
    first: Crash | None = None
    fatal: BaseException | None = None


logs: list[Log] = []
# A `g` may call any black box, so those that exist decide what watching takes.
boxes: "weakref.WeakSet[Any]" = weakref.WeakSet()


@contextlib.contextmanager
def watching(problem: Any) -> Iterator[Log]:
    """Record the crashes of black boxes, and let an error that stopped one out as it was."""
    log, running = Log(), bool(boxes)
    if running and is_outermost() and any(box.journal for box in boxes):
        log.landmarks = landmarks(problem.inputs, problem.latent)
    with contextlib.ExitStack() as stack:
        if running:
            stack.enter_context(_progress.showing("Simulator", "runs"))
            stack.enter_context(interrupts.listening())
            # JAX would print the traceback of an error that is about to be raised here.
            logger = logging.getLogger("jax._src.callback")
            logger.addFilter(quiet := lambda _: log.fatal is None)
            stack.callback(logger.removeFilter, quiet)
        logs.append(log)
        try:
            yield log
        except Exception:
            if log.fatal is not None:
                raise log.fatal from log.fatal.__cause__
            raise
        finally:
            logs.remove(log)


def finished(result: _T) -> _T:
    """The result of compiled code, once that has run, unless it is being traced."""
    leaves = jax.tree.leaves(result)
    jax.block_until_ready([leaf for leaf in leaves if not isinstance(leaf, jax.core.Tracer)])
    return result


def record(crashed: Bool[np.ndarray, " runs"], crashes: list[Crash]) -> None:
    good = np.flatnonzero(~crashed)
    for log in logs:
        streaks = np.diff(good, prepend=-1 - log.streak, append=len(crashed)) - 1
        log.streak, log.longest = int(streaks[-1]), max(log.longest, int(streaks.max()))
        log.runs += len(crashed)
        log.crashes += len(crashes)
        log.first = log.first or next(iter(crashes), None)
    # Under the user's own jit, nothing is left to raise them.
    for crash in [] if logs else crashes:
        logging.getLogger("jaxrel").warning("A black box raised %r at %s", *crash)
