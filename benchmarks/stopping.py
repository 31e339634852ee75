"""Stop a study of an external solver at random moments, resume it, and count what was lost.

python benchmarks/stopping.py --trials 10
"""

import argparse
import contextlib
import os
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

STUDY = Path(__file__).parents[1] / "tests" / "simulators" / "study.py"


def lines(path: Path) -> list[str]:
    return path.read_text().split() if path.exists() else []


def stop_once(folder: Path, kind: str, number: int, delay: float) -> int:
    """Returns the solvers that still run a second after the study has gone."""
    before, command = len(lines(folder / "started")), [sys.executable, STUDY, folder, kind, "999"]
    study = subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True)
    while len(lines(folder / "started")) == before and study.poll() is None:
        time.sleep(0.01)
    time.sleep(delay)
    (os.killpg if number == signal.SIGINT else os.kill)(study.pid, number)
    study.wait(60)
    for _ in range(20):
        found = (p.info["cmdline"] or () for p in psutil.process_iter(["cmdline"]))
        if not (left := sum({str(folder), "-c"} <= set(words) for words in found)):
            break
        time.sleep(0.05)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(study.pid, signal.SIGKILL)
    return left


def main() -> None:
    parser = argparse.ArgumentParser(description="Runs that are lost when a study is stopped.")
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=["threads", "processes", "dask"])
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    for kind in arguments.only:
        for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
            with tempfile.TemporaryDirectory() as name:
                (folder := Path(name)).joinpath("seconds").write_text("0.5")
                delays = rng.uniform(0, 1, arguments.trials)
                left = sum(stop_once(folder, kind, number, delay) for delay in delays)
                with contextlib.closing(sqlite3.connect(folder / "journal")) as file:
                    kept = {row[0][1:-1] for row in file.execute("SELECT point FROM runs")}
                ended = lines(folder / "ended")
            print(
                f"{kind:10}{number.name:8} {len(ended):3} runs ended, {len(set(ended) - kept)} are "
                f"missing, {len(ended) - len(set(ended))} were repeated, {left} solvers were left",
                flush=True,
            )


if __name__ == "__main__":
    main()
