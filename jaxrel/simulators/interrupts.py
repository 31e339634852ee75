"""Let the runs under way end before Ctrl-C takes effect."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator

_MESSAGE = "Stopping when the runs under way have ended. Press Ctrl-C again to abandon them."
_presses: list[threading.Timer] = []


def count() -> int:
    """How often Ctrl-C has been pressed under `deferring`."""
    return len(_presses)


def _handle(*_: object) -> None:
    _presses.append(notice := threading.Timer(1.0, logging.getLogger("jaxrel").warning, [_MESSAGE]))
    if count() > 1:
        raise KeyboardInterrupt
    notice.start()


@contextlib.contextmanager
def deferring() -> Iterator[None]:
    """A first Ctrl-C is only counted, until the end. A program's own handler is left alone."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, _handle)
    try:
        yield
        if count():
            raise KeyboardInterrupt
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        while _presses:
            _presses.pop().cancel()
