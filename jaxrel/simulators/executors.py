"""Make the calls of one batch, in turn or on an executor, and stop without losing any."""

import collections
import concurrent.futures
import pickle
import queue
import signal
import uuid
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


def checked_executor(executor: Any, fn: Callable[..., Any]) -> Any:
    if hasattr(executor, "get_executor"):
        return executor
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


def in_parallel(fn: Callable[..., Any], work: Work, parts: list[np.ndarray], executor: Any) -> None:
    """After an error or a signal, the calls under way are still waited for and settled."""
    pool = _Dask(executor, fn) if hasattr(executor, "get_executor") else _Pool(executor, fn)
    waiting, ended = collections.deque(parts), queue.SimpleQueue()
    running: dict[concurrent.futures.Future[Any], np.ndarray] = {}
    stop: BaseException | None = None
    while running or (waiting and stop is None):
        future = None
        try:
            while waiting and not (stop or interrupts.count()) and len(running) < pool.window:
                if work.wanted(part := waiting.popleft()):
                    running[submitted := _submitted(pool, work.arguments(part))] = part
                    submitted.add_done_callback(ended.put)
            future = _next(ended, running) if running else None
            if future in running:
                part = running.pop(future)
                _raise_if_lost(future)
                # That is what a call returns which found the batch stopped.
                if future.exception() or future.result() is not NotImplemented:
                    waiting.extendleft(work.settle(part, future.result))
        except BaseException as error:
            if stop is not None and future is None:
                break
            stop = stop or error
        if interrupts.count():
            stop = stop if isinstance(stop, KeyboardInterrupt) else KeyboardInterrupt()
        if stop is not None or (running and not work.wanted(next(reversed(running.values())))):
            for future, part in list(running.items()):
                if (stop is not None or not work.wanted(part)) and pool.withdraw(future, stop):
                    del running[future]
        if interrupts.count() > 1:
            break
    if stop is not None:
        raise stop


class _Pool:
    """A `concurrent.futures.Executor`."""

    def __init__(self, executor: Any, fn: Callable[..., Any]) -> None:
        self.executor, self.fn = executor, fn
        self.apart = isinstance(executor, concurrent.futures.ProcessPoolExecutor)
        # A process pool cannot take back the calls that it has queued, so it gets none.
        self.window = getattr(executor, "_max_workers", _WINDOW) if self.apart else _WINDOW

    def submit(self, arguments: list[Any]) -> concurrent.futures.Future[Any]:
        if isinstance(self.executor, concurrent.futures.ThreadPoolExecutor):
            return self.executor.submit(_in_a_thread, self.fn, *arguments)
        if not self.apart:
            return self.executor.submit(self.fn, *arguments)
        # A terminal sends Ctrl-C to the workers too. One that starts here is born with it blocked.
        block = getattr(signal, "pthread_sigmask", None)
        earlier = block and block(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            return self.executor.submit(_in_a_worker, self.fn, *arguments)
        finally:
            if block:
                block(signal.SIG_SETMASK, earlier)

    def withdraw(self, future: concurrent.futures.Future[Any], stop: object) -> bool:
        return future.cancel()


def _in_a_thread(fn: Callable[..., Any], *arguments: Any) -> Any:
    return NotImplemented if interrupts.count() else fn(*arguments)


def _in_a_worker(fn: Callable[..., Any], *arguments: Any) -> Any:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        return fn(*arguments)
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            # It would break the pool on its way back, as one with two arguments does.
            raise RuntimeError(f"{type(error).__name__}: {error}") from error
        raise


class _Dask:
    """A Dask client. It would cancel a run under way, so a flag stops those that are not."""

    window = _WINDOW

    def __init__(self, client: Any, fn: Callable[..., Any]) -> None:
        from distributed import Event

        name, self.stopped = f"jaxrel-{uuid.uuid4().hex}", False
        self.executor, self.flag = client.get_executor(pure=False), Event(name, client)

        # It is sent by value, as the workers may lack this library.
        def run(*arguments: Any) -> Any:
            return NotImplemented if Event(name).is_set() else fn(*arguments)

        self.run = run

    def submit(self, arguments: list[Any]) -> concurrent.futures.Future[Any]:
        return self.executor.submit(self.run, *arguments)

    def withdraw(self, future: concurrent.futures.Future[Any], stop: object) -> bool:
        if stop is not None and not self.stopped:
            self.stopped = True
            self.flag.set()
        return stop is None and future.cancel()


def _submitted(pool: _Pool | _Dask, arguments: list[Any]) -> concurrent.futures.Future[Any]:
    try:
        return pool.submit(arguments)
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
