"""Let a black box see Ctrl-C.

Compiled code calls a black box from another thread, while the main thread, the only one in which
Python handles signals, waits. So the signal is read from Python's wake-up socket instead.
"""

import contextlib
import logging
import os
import select
import signal
import socket
import threading
from collections.abc import Iterator

_MESSAGE = "Stopping when the runs under way have ended. Press Ctrl-C again to abandon them."


class _Listener:
    def __init__(self) -> None:
        self.reader, self.writer = socket.socketpair()
        self.reader.setblocking(False)
        self.writer.setblocking(False)
        self.seen, self.lock = b"", threading.Lock()

    def count(self) -> int:
        with self.lock, contextlib.suppress(OSError):
            self.seen += self.reader.recv(256)
        return self.seen.count(signal.SIGINT)

    def announce(self, done: threading.Event) -> None:
        while not done.is_set() and not self.count():
            select.select([self.reader], [], [], 1.0)
        if not done.wait(1.0):
            logging.getLogger("jaxrel").warning(_MESSAGE)


_listeners: list[_Listener] = []
_batches: list[None] = []


def count() -> int:
    """How often Ctrl-C has been pressed under `listening`."""
    return sum(listener.count() for listener in _listeners)


@contextlib.contextmanager
def deferring() -> Iterator[None]:
    """Within it, a first Ctrl-C is only counted, so that the runs under way can end."""
    _batches.append(None)
    try:
        yield
    finally:
        _batches.pop()


def _handle(*_: object) -> None:
    if not _batches or count() != 1:
        raise KeyboardInterrupt


@contextlib.contextmanager
def listening() -> Iterator[None]:
    """It does nothing if the program has its own handler for Ctrl-C."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if _listeners or not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    listener, done = _Listener(), threading.Event()
    thread = threading.Thread(target=listener.announce, args=(done,), daemon=True)
    thread.start()
    earlier = signal.set_wakeup_fd(listener.writer.fileno())
    _listeners.append(listener)
    signal.signal(signal.SIGINT, _handle)
    try:
        yield
        if listener.count():
            raise KeyboardInterrupt
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.set_wakeup_fd(earlier)
        _listeners.clear()
        done.set()
        listener.count()
        listener.writer.close()
        thread.join()
        listener.reader.close()
        if earlier >= 0 and listener.seen:
            # An event loop that was listening must still hear of its signals.
            with contextlib.suppress(OSError):
                os.write(earlier, listener.seen)
