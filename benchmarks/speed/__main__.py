"""jaxrel beside the tools that one would otherwise use, in float64. It needs the `bench` extra,
and for Pystra 2, Python 3.12 or later.

    python benchmarks/speed                # all of it, as `make bench`
    python benchmarks/speed form gp-fit    # the rows whose names start so

Each tool runs in a process of its own, one after another: at full size, and at a tenth of that.
"First" is the first call with its compilation, and "later" the median of the next. Where there is
an error, the ratio is of the times that would give equal errors. JAX takes an accelerator if it
finds one.
"""

import argparse
import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np


class Work(NamedTuple):
    """`tools` are "module.function", the library's first. `seeds` measure an error."""

    tools: tuple[str, ...]
    size: int
    setting: object = None
    seeds: int = 0


RARE = ("ours.rare", "turns.subset", "turns.nais", "turns.cross_entropy", "turns.form_importance")
EVENTS = ("four-branch", "paraboloid-2", "oscillator", "plane", "paraboloid-20")
PREDICT = ("ours.predict", "others.predict", "turns.predict")
WORKS = {
    "monte-carlo": Work(("ours.count", "others.count", "turns.count"), 2**23),
    **{f"rare-{name}": Work(RARE, 0, name, 60) for name in EVENTS},
    "form": Work(("ours.sweep", "turns.sweep", "others.sweep"), 1_000),
    **{f"gp-predict-{runs}": Work(PREDICT, 2**17, runs) for runs in (100, 600)},
    "gp-fit": Work(("ours.train", "others.train"), 1_000),
    "return-level": Work(("ours.level", "ours.its_fit"), 0, 600),
    "gradient": Work(("ours.gradient", "ours.differences"), 200_000, seeds=10),
}
# Later calls end after so many seconds, or when an error is being measured after four times that.
PATIENCE = 2.0


def measure(name: str, tool: str, size: int) -> None:
    """A tool gives its label, and a function from a seed to an error."""
    # After one large array, glibc keeps freed memory, which can double NumPy's speed.
    np.empty(30 * 2**20, np.uint8)
    module, function = tool.split(".")
    work = WORKS[name]
    label, run = getattr(importlib.import_module(module), function)(size, work.setting)
    seconds, errors, patience = [], [], PATIENCE * (4 if work.seeds else 1)
    while len(seconds) <= max(work.seeds, 5) and sum(seconds[1:]) < patience:
        start = time.perf_counter()
        errors.append(float(run(len(seconds))))
        seconds.append(time.perf_counter() - start)
        if seconds[0] > 4 * PATIENCE and module != "ours":
            break
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 2**20 if sys.platform == "darwin" else 2**10
    later, error = statistics.median(seconds[1:] or seconds), np.sqrt(np.mean(np.square(errors)))
    print(json.dumps([label, seconds[0], later, peak, error]))


def in_a_process(*words: object) -> list:
    command = [sys.executable, os.path.dirname(__file__), "--measure", *map(str, words)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def compare(name: str) -> None:
    work, costs = WORKS[name], []
    for tool in work.tools:
        if tool == "others.sweep" and sys.version_info < (3, 12):
            continue
        label, first, later, peak, error = in_a_process(name, tool, work.size)
        costs.append(later * error**2 if work.seeds else later)
        growth = ""
        if work.size:
            _, small_first, small, small_peak, _ = in_a_process(name, tool, work.size // 10)
            growth = f"{first / small_first:7.1f}{later / small:6.1f}{peak / small_peak:6.1f}"
        print(
            f"{name:19}{label:26}{first:8.2f}{later:9.3f}{peak:7.0f}{error:9.2g}"
            f"{costs[-1] / costs[0]:8.3g}{growth}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description="Speed and memory beside other tools.")
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        name, tool, size = arguments.measure
        return measure(name, tool, int(size))
    about = "import jax; print('jax', jax.__version__, 'on', jax.devices()[0].device_kind, end='')"
    subprocess.run([sys.executable, "-c", about], check=True)
    print(f", {os.cpu_count()} cores. The last columns are the growth from a tenth of the size.")
    print(
        f"{'':45}{'first s':>8}{'later s':>9}{'MiB':>7}{'error':>9}{'ratio':>8}  first later   MiB"
    )
    for name in WORKS:
        if name.startswith(tuple(arguments.names)):
            compare(name)
    for name in ("waits", "tables"):
        if name.startswith(tuple(arguments.names)):
            importlib.import_module(name).main()


main()
