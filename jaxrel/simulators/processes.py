"""End every process of a run, wherever a wrapper has put it, and even if its study is killed.

A run's environment holds marks, which all that it starts inherit: the run's own, and one for each
Python process that it serves. As a script, this file waits for such a process to end, and then
kills whatever bears its mark.
"""

import contextlib
import functools
import os
import subprocess
import sys
import threading
import time
import uuid

VARIABLE = "JAXREL_RUN"
_lock = threading.Lock()
_marks: dict[int, str] = {}


def own_mark() -> str:
    """That of this process, whose watcher starts at the first call."""
    with _lock:
        if os.getpid() not in _marks:
            _marks[os.getpid()] = mark = uuid.uuid4().hex
            _watch(os.getpid(), mark)
        return _marks[os.getpid()]


@functools.cache
def _watch(pid: int, mark: str) -> subprocess.Popen[bytes]:
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-P", __file__, str(pid), mark]
    return subprocess.Popen(
        command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
    )


def kill_own() -> None:
    if os.getpid() in _marks:
        kill(_marks[os.getpid()])


def kill(mark: str) -> None:
    """The processes with this mark, and their descendants, which may have cleared it."""
    import psutil

    for _ in range(10):
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if mark in process.environ().get(VARIABLE, ""):
                    found += [process, *process.children(recursive=True)]
        for process in found:
            with contextlib.suppress(psutil.Error):
                process.kill()
        if not found:
            return
        time.sleep(0.01)


def _wait_and_kill(pid: int, mark: str) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        owner = psutil.Process(pid)
        while owner.is_running() and owner.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    # A worker that has outlived its study may be just starting a run.
    for _ in range(5):
        kill(mark)
        time.sleep(0.2)


if __name__ == "__main__":
    _wait_and_kill(int(sys.argv[1]), sys.argv[2])
