"""A study to be stopped: `study.py folder executor [runs]`. Each run is a wrapper around a solver.

The solver has a process group of its own, and notes in the folder when it starts and when it ends.
"""

import contextlib
import multiprocessing
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax

import jaxrel as rel

SOLVER = 'echo "$1" >> "$0/started"; sleep "$(cat "$0/seconds")"; echo "$1" >> "$0/ended"'


def zero(folder):
    return 0.0


def main(folder, kind, runs=12):
    # A job in the background starts with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        if kind == "dask":
            from distributed import Client

            settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
            pool = Client(n_workers=1, threads_per_worker=2, processes=False, **settings)
        elif kind == "processes":
            pool = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        else:
            pool = ThreadPoolExecutor(2)
        wrapper = ["bash", "-c", 'set -m; sh -c "$@" & wait $!', "wrapper", SOLVER, folder, "{{X}}"]
        command = rel.Command(wrapper, parse=zero, folder=Path(folder) / "runs")
        box = rel.BlackBox(command, executor=stack.enter_context(pool), journal=f"{folder}/journal")
        problem = rel.Problem(box, rel.Inputs({"X": rel.Normal(mean=0.0, std=1.0)}))
        rel.simulate(problem, int(runs), key=jax.random.key(0))


if __name__ == "__main__":
    main(*sys.argv[1:])
