"""Monte Carlo on the oscillator in float64: throughput beside NumPy, and peak memory.

    python benchmarks/monte_carlo.py            # 2^23 samples; memory at 1e7 and 1e9
    python benchmarks/monte_carlo.py --quick    # small sizes, to check that it runs

Both versions draw the samples, evaluate g, look for NaN and count failures, chunk by chunk. NumPy
gets the fastest of several chunk sizes. It uses one core and XLA may use more, so CPU seconds are
printed too; `taskset -c 0` holds both to one.
"""

import argparse
import functools
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxrel as rel

CHUNKS = (2**12, 2**14, 2**16)


def with_jaxrel(problem: rel.Problem, n: int, seed: int) -> float:
    return float(rel.estimate(problem, rel.MonteCarlo(n=n), key=jax.random.key(seed)).pf)


def with_numpy(moments: np.ndarray, n: int, chunk: int, seed: int) -> float:
    rng, failed = np.random.default_rng(seed), 0
    mean, std = moments[:, :, None]
    for start in range(0, n, chunk):
        x = rng.standard_normal((len(mean), min(chunk, n - start)))
        x *= std
        x += mean
        c1, c2, mass, r, duration, force = x
        stiffness = c1 + c2
        g = 3 * r - np.abs(2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2))
        if np.isnan(g).any():
            raise ValueError("g returned NaN.")
        failed += np.count_nonzero(g <= 0)
    return float(failed / n)


def timed(run: Callable[[int], float], seed: int) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and Pf."""
    wall, cpu = time.perf_counter(), time.process_time()
    pf = run(seed)
    return time.perf_counter() - wall, time.process_time() - cpu, pf


def check(name: str, pf: float, exact: float, n: int) -> None:
    if abs(pf - exact) > 5 * np.sqrt(exact / n):
        sys.exit(f"{name} gave Pf = {pf:.5e}, but the reference value is {exact:.5e}.")


def throughput(n: int, repeats: int) -> None:
    entry = rel.catalog.oscillator()
    marginals = [entry.problem.inputs[name] for name in ("C1", "C2", "M", "R", "T1", "F1")]
    moments = np.array([[d.mean for d in marginals], [d.std for d in marginals]])
    runs = {"jaxrel": functools.partial(with_jaxrel, entry.problem, n)}
    runs |= {
        f"NumPy, chunks of {c:,}": functools.partial(with_numpy, moments, n, c) for c in CHUNKS
    }
    first_call = timed(runs["jaxrel"], 0)[0]
    # The versions take turns, so that a change in the machine's load falls on all alike.
    rounds = [[timed(run, seed) for run in runs.values()] for seed in range(1, repeats + 1)]

    print(f"{n:,} samples, median of {repeats} runs; reference Pf {entry.pf:.4e}")
    print(f"{'':24}{'wall s':>9}{'CPU s':>9}{'samples/s':>12}{'Pf':>12}")
    walls = []
    for name, results in zip(runs, zip(*rounds, strict=True), strict=True):
        wall, cpu, pf = map(statistics.median, zip(*results, strict=True))
        check(name, pf, entry.pf, n)
        print(f"{name:24}{wall:9.3f}{cpu:9.3f}{n / wall:12.3g}{pf:12.4e}")
        walls.append(wall)
    print(f"Throughput after compilation: {min(walls[1:]) / walls[0]:.2f}x the fastest NumPy")
    print(f"First call, with compilation: {first_call:.2f} s")


def peak_memory(n: int) -> None:
    entry = rel.catalog.oscillator()
    pf = with_jaxrel(entry.problem, n, 0)
    check("jaxrel", pf, entry.pf, n)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"Peak RSS at {n:.0e} samples: {peak / 2**20:.0f} MiB (Pf {pf:.4e})")


def main() -> None:
    parser = argparse.ArgumentParser(description="Monte Carlo throughput and peak memory.")
    parser.add_argument("--quick", action="store_true", help="use small sizes")
    parser.add_argument("--only", choices=("throughput", "memory"), help="run one part")
    parser.add_argument("--memory-at", type=int, metavar="N", help="peak RSS of one run of N")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.memory_at:
        peak_memory(arguments.memory_at)
        return
    versions = f"jax {jax.__version__}, NumPy {np.__version__}"
    print(f"{platform.machine()}, {os.cpu_count()} cores, {versions}", flush=True)
    # A child's peak starts at the size of its parent, so these run while that is still small.
    if arguments.only != "throughput":
        for n in (10**5, 10**6) if arguments.quick else (10**7, 10**9):
            subprocess.run([sys.executable, __file__, "--memory-at", str(n)], check=True)
    if arguments.only != "memory":
        throughput(*((2**16, 3) if arguments.quick else (2**23, 7)))


if __name__ == "__main__":
    main()
