"""Real simulators and real files.

    python benchmarks/workflow.py kills      # SIGKILL at 10 random moments of a learning run
    python benchmarks/workflow.py workers    # the speed-up of 8 workers on a simulator that sleeps
    python benchmarks/workflow.py tables     # time and memory of read_table

Every study is synthetic, and works in a temporary folder.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

KILLS, PAUSE, BATCH = 10, 0.25, 64


def library() -> tuple[Any, Any]:
    """Imported late, so that the workers, which import this file, do without it."""
    import jax

    import jaxrel

    jax.config.update("jax_enable_x64", True)
    return jaxrel, jax.random.key(0)


def study(folder: Path) -> None:
    rel, key = library()

    def four_branch(x: dict[str, float]) -> float:
        a, b = x.values()
        print("start", flush=True)
        time.sleep(0.1)
        with open(folder / "finished", "a") as file:
            print(a, b, file=file)
        return min(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 6 / 2**0.5 - abs(a - b))

    box = rel.BlackBox(four_branch, journal=folder / "journal")
    result = rel.learn(rel.Problem(box, rel.catalog.four_branch().problem.inputs), key=key)
    print(float(result.pf), float(result.cov), result.n_calls)


def kills(folder: Path) -> None:
    def started(name: str) -> subprocess.Popen[str]:
        (folder / name).mkdir(exist_ok=True)
        command = [sys.executable, __file__, "study", "--folder", str(folder / name)]
        cache = {"JAX_COMPILATION_CACHE_DIR": str(folder / "compiled")}
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | cache)

    unbroken, rng = started("unbroken").communicate()[0].splitlines()[-1], np.random.default_rng(0)
    for _ in range(KILLS):
        with started("broken") as process:
            process.stdout.readline()
            time.sleep(rng.uniform(0.0, 0.6))
            process.kill()
        assert process.returncode == -9
    broken = started("broken").communicate()[0].splitlines()[-1]
    runs = (folder / "broken" / "finished").read_text().splitlines()
    print(f"Pf, CoV and calls: unbroken {unbroken}; after {KILLS} kills {broken}")
    print(f"{len(runs)} runs finished, of which {len(runs) - len(set(runs))} were repeats")


def sleeper(x: dict[str, float]) -> float:
    time.sleep(PAUSE)
    return x["R"] - x["S"]


def workers(folder: Path) -> None:
    from distributed import Client, LocalCluster

    rel, key = library()

    def seconds(executor: Any, calls: int) -> list[float]:
        box, found = rel.BlackBox(sleeper, executor=executor), []
        problem = rel.Problem(box, rel.catalog.linear_rs().problem.inputs)
        for _ in range(calls):
            start = time.perf_counter()
            rel.simulate(problem, BATCH, key=key)
            found.append(time.perf_counter() - start)
        return found

    cluster = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    for name, make in {
        "threads": lambda: ThreadPoolExecutor(8),
        "processes": lambda: ProcessPoolExecutor(8, multiprocessing.get_context("spawn")),
        "Dask": lambda: Client(LocalCluster(n_workers=8, **cluster)),
    }.items():
        with make() as executor:
            first, later = (BATCH * PAUSE / s for s in seconds(executor, 2))
        print(f"{name}: {later:.1f} times the runs' total time; {first:.1f} in the first call")


def read(folder: Path) -> None:
    import pandas  # noqa: F401

    rel, _ = library()
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    table = rel.read_table(folder / "table.csv")
    seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    size = (folder / "table.csv").stat().st_size / 2**20
    print(
        f"{len(table):,} rows, {size:.0f} MiB: {seconds:.1f} s, {(after - before) / 1024:.0f} MiB"
    )


def tables(folder: Path) -> None:
    values = np.random.default_rng(0).normal(size=(10_000, 8)).tolist()
    block = "".join(";".join(map(repr, row)).replace(".", ",") + "\n" for row in values)
    for blocks in (10, 100):
        with open(folder / "table.csv", "w") as file:
            file.writelines(["a;b;c;d;e;f;g;h\n", *[block] * blocks])
        subprocess.run([sys.executable, __file__, "read", "--folder", folder], check=True)


def main() -> None:
    studies = {f.__name__: f for f in (kills, workers, tables, study, read)}
    parser = argparse.ArgumentParser(description="Journals, executors and tables.")
    parser.add_argument("study", choices=studies)
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ResourceWarning)
    with tempfile.TemporaryDirectory() as folder:
        studies[arguments.study](arguments.folder or Path(folder))


if __name__ == "__main__":
    main()
