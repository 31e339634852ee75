"""Make the calls of one batch, in turn or on an executor, and stop without losing any."""

import collections
import concurrent.futures
import pickle
import queue
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from jaxrel.errors import ReliabilityError
from jaxrel.simulators import interrupts

# The most calls that an executor holds at once.
_WINDOW = 4096


class Work(Protocol):
    """Calls, each for some rows of a batch."""

    def wanted(self, part: np.ndarray) -> bool: ...

    def arguments(self, part: np.ndarray) -> list[Any]: ...

    def settle(self, part: np.ndarray, call: Callable[[], Any]) -> list[np.ndarray]:
        """Take the result of a call, or its exception. Returns the parts to try in its place."""
        ...


def as_executor(executor: Any, fn: Callable[..., Any]) -> concurrent.futures.Executor | None:
    """A checked executor, or the one that a Dask client offers."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not (executor is None or hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}."
        )
    if isinstance(executor, concurrent.futures.ProcessPoolExecutor):
        try:
            pickle.dumps(fn)
        except Exception as error:
            raise TypeError(
                f"A process pool cannot be sent this fn ({error}). Define it at the top level of a "
                "module, or use a ThreadPoolExecutor."
            ) from None
    return executor


def in_turn(fn: Callable[..., Any], work: Work, parts: list[np.ndarray]) -> None:
    waiting = collections.deque(parts)
    while waiting:
        if interrupts.count():
            raise KeyboardInterrupt
        if work.wanted(part := waiting.popleft()):
            arguments = work.arguments(part)
            waiting.extendleft(work.settle(part, lambda: fn(*arguments))[::-1])  # noqa: B023


def in_parallel(
    fn: Callable[..., Any],
    work: Work,
    parts: list[np.ndarray],
    executor: concurrent.futures.Executor,
) -> None:
    """After an error or a Ctrl-C, the calls under way are still waited for and settled."""
    waiting, ended = collections.deque(parts), queue.SimpleQueue()
    running: dict[concurrent.futures.Future[Any], np.ndarray] = {}
    stop: BaseException | None = None
    while running or (waiting and stop is None):
        future = None
        try:
            while waiting and stop is None and len(running) < _WINDOW:
                if work.wanted(part := waiting.popleft()):
                    running[submitted := _submitted(executor, fn, work.arguments(part))] = part
                    submitted.add_done_callback(ended.put)
            future = _next(ended, running) if running else None
            if future in running:
                part = running.pop(future)
                _raise_if_lost(future)
                waiting.extendleft(work.settle(part, future.result))
        except BaseException as error:
            if stop is not None and future is None:
                break
            stop = stop or error
        if interrupts.count():
            stop = stop or KeyboardInterrupt()
        if stop is not None or (running and not work.wanted(next(reversed(running.values())))):
            for future, part in list(running.items()):
                if (stop is not None or not work.wanted(part)) and future.cancel():
                    del running[future]
        if interrupts.count() > 1:
            break
    if stop is not None:
        raise stop


def _submitted(
    executor: concurrent.futures.Executor, fn: Callable[..., Any], arguments: list[Any]
) -> concurrent.futures.Future[Any]:
    try:
        return executor.submit(fn, *arguments)
    except RuntimeError as error:
        raise ReliabilityError(f"the executor takes no more runs: {error}.") from error


def _next(ended: queue.SimpleQueue[Any], running: Iterable[concurrent.futures.Future[Any]]) -> Any:
    try:
        return ended.get(timeout=0.1)
    except queue.Empty:
        # An interrupt may have come between taking a future from the queue and settling it.
        return next((future for future in running if future.done()), None)


def _raise_if_lost(future: concurrent.futures.Future[Any]) -> None:
    """A failure of the executor says nothing of the design, so `on_nan` must not count it."""
    error = concurrent.futures.CancelledError() if future.cancelled() else future.exception()
    lost = (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError)
    from_dask = type(error).__module__.startswith("distributed")
    if isinstance(error, (*lost, pickle.PickleError)) or from_dask:
        raise ReliabilityError(
            f"the executor lost a run ({error!r}), which says nothing of the design. With a journal"
            ", run the script again to carry on. If fn can take its process down, use a Command."
        ) from error
