"""Stop a batch of runs at Ctrl-C or SIGTERM without losing any that has ended.

At a first Ctrl-C the runs under way may end. At a second, or SIGTERM, their programs are killed.
"""

import contextlib
import logging
import os
import signal
import threading
from collections.abc import Iterator

from jaxrel.simulators import processes

_MESSAGE = "Stopping when the runs under way have ended. Press Ctrl-C again to abandon them."
# After SIGTERM, the seconds in which the runs that have ended are recorded.
_GRACE = 3.0
_USUAL = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_received: list[tuple[int, threading.Timer]] = []


def count() -> int:
    """How many of these signals have come under `deferring`."""
    return len(_received)


def _handle(number: int, _: object) -> None:
    timer = threading.Timer(1.0, logging.getLogger("jaxrel").warning, [_MESSAGE])
    if number == signal.SIGTERM:
        timer = threading.Timer(_GRACE, os._exit, [128 + number])
    _received.append((number, timer))
    timer.start()
    if number == signal.SIGTERM or count() > 1:
        processes.kill_own()
    if number == signal.SIGINT and count() > 1:
        raise KeyboardInterrupt


@contextlib.contextmanager
def deferring() -> Iterator[None]:
    """A signal takes effect at the end. One for which the program has a handler is left alone."""
    main = threading.current_thread() is threading.main_thread()
    taken = [n for n, usual in _USUAL.items() if main and signal.getsignal(n) is usual]
    for number in taken:
        signal.signal(number, _handle)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, _USUAL[number])
        numbers = set()
        while taken and _received:
            number, timer = _received.pop()
            numbers.add(number)
            timer.cancel()
        if signal.SIGTERM in numbers:
            signal.raise_signal(signal.SIGTERM)
    if numbers:
        raise KeyboardInterrupt
