"""Active learning against exact values: its calls, its errors and its time.

    python benchmarks/learning.py calls        # the default, VbAGP and AK on Menz et al.'s problems
    python benchmarks/learning.py noisy        # the default and UN, on 600 added noisy runs
    python benchmarks/learning.py frame        # the default on the noisy frame
    python benchmarks/learning.py held-out     # the default on problems outside the catalog

`--only` keeps the rows whose label holds one of its words. Figures are over all the seeds, whether
or not a run was `ok`. A missed branch of a four-branch function would cost 5% of Pf or more.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import held_out
import jax
import numpy as np

import jaxrel as rel
from jaxrel import catalog

# A label, the problem's entry, the strategy and the most calls.
Row = tuple[str, Callable[[], catalog.Entry], Any, int]


def published() -> Iterator[Row]:
    problems = {
        "four_branch": (catalog.four_branch, 16, rel.MonteCarlo()),
        "oscillator_1": (catalog.oscillator, 12, rel.MonteCarlo()),
        "rare_four_branch": (catalog.rare_four_branch, 12, rel.NAIS()),
        "oscillator_2": (functools.partial(catalog.oscillator, 2), 12, rel.NAIS()),
    }
    for name, (make, n, estimator) in problems.items():
        yield f"default {name}", make, None, 1000
        yield f"VbAGP {name}", make, rel.VbAGP(estimator=estimator, n_initial=n), 1000
        if isinstance(estimator, rel.MonteCarlo):
            for criterion in (rel.U(), rel.EFF()):
                label = f"AK-{type(criterion).__name__} {name}"
                yield label, make, rel.AK(criterion, n_initial=n), 1000


def noisy() -> Iterator[Row]:
    for name in ("four_branch", "hat"):
        make = getattr(catalog, f"noisy_{name}")
        for batch in (1, 3, 10):
            yield f"default {name} batch={batch:02}", make, rel.SUR(batch=batch, n_initial=10), 610
            yield f"UN {name} batch={batch:02}", make, rel.AK(batch=batch, n_initial=10), 610


def frame() -> Iterator[Row]:
    yield "default frame", catalog.noisy_frame, None, 1150


def others() -> Iterator[Row]:
    for name, make in held_out.PROBLEMS.items():
        yield f"default {name}", make, None, 1000


def branches_seen(result: Any) -> int:
    """How many of a four-branch function's regions the model fails in."""
    a, b = 6 / 2**0.5 * np.array([[1, -1, 1, -1], [1, -1, -1, 1]])
    return int(np.sum(result.model(dict(zip(result.x, (a, b), strict=True))).quantile(0.5) < 0))


def measure(row: Row, seeds: int) -> None:
    label, make, strategy, max_calls = row
    entry, results, seconds = make(), [], []
    for seed in range(seeds):
        start, key = time.perf_counter(), jax.random.key(seed)
        results.append(rel.learn(entry.problem, strategy, key=key, max_calls=max_calls))
        seconds.append(time.perf_counter() - start)
    errors = np.array([result.pf / entry.pf - 1 for result in results])
    low, high = np.array([result.interval() for result in results]).T
    missed = sum(branches_seen(r) < 4 for r in results) if "four_branch" in label else "-"
    print(
        f"{label:30}{np.mean([result.n_calls for result in results]):7.1f}"
        f"{np.sqrt(np.mean(errors**2)):7.1%}{np.median(abs(errors)):8.1%}{abs(errors).max():7.1%}"
        f"{errors.mean():+7.1%}{np.median([result.cov for result in results]):7.1%}"
        f"{np.sum((low <= entry.pf) & (entry.pf <= high)):7}{sum(bool(r.ok) for r in results):4}"
        f"{missed:>7}{seconds[0]:9.1f}{np.median(seconds[1:] or seconds):9.1f}",
        flush=True,
    )


def main() -> None:
    studies = {"calls": published, "noisy": noisy, "frame": frame, "held-out": others}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--only", nargs="+", default=[""])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    seeds = arguments.seeds or (6 if arguments.study == "frame" else 20)
    print(
        f"{f'{seeds} seeds':30}  calls   RMSE  median  worst   bias    CoV covers  ok missed"
        "  first s  later s"
    )
    for row in studies[arguments.study]():
        if any(word in row[0] for word in arguments.only):
            measure(row, seeds)


if __name__ == "__main__":
    main()
