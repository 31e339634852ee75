"""Active learning against exact values: its calls, its errors and its time.

    python benchmarks/learning.py calls        # the default, VbAGP and AK on Menz et al.'s problems
    python benchmarks/learning.py gradients    # the same with gradients, the frame, and a system
    python benchmarks/learning.py noisy        # the default and UN, on 600 added noisy runs
    python benchmarks/learning.py frame        # the default on the noisy frame
    python benchmarks/learning.py generated    # the default on generated, rotated problems
    python benchmarks/learning.py safeguards   # the same, with each safeguard off in turn

`--only` keeps the rows whose label holds one of its words. Figures are over all the seeds, whether
or not a run was `ok`. A missed branch of a four-branch function would cost 5% of Pf or more.
"""

import argparse
import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import failure_modes
import jax
import numpy as np

import jaxrel as rel
from jaxrel import catalog
from jaxrel.learning.gp import fitting, loop, safeguards

# A label, the problem's entry, the strategy and the most calls.
Row = tuple[str, Callable[[], catalog.Entry], Any, int]

PUBLISHED = {
    "four_branch": (catalog.four_branch, 16, rel.MonteCarlo),
    "oscillator_1": (catalog.oscillator, 12, rel.MonteCarlo),
    "rare_four_branch": (catalog.rare_four_branch, 12, rel.NAIS),
    "oscillator_2": (functools.partial(catalog.oscillator, 2), 12, rel.NAIS),
}


def searching_or_not(name: str, make: Callable[[], catalog.Entry]) -> Iterator[Row]:
    yield f"default {name}", make, None, 1000
    yield f"no-search {name}", make, rel.SUR(explore=1), 1000


def published() -> Iterator[Row]:
    for name, (make, n, estimator) in PUBLISHED.items():
        yield from searching_or_not(name, make)
        yield f"VbAGP {name}", make, rel.VbAGP(estimator=estimator(), n_initial=n), 1000
        if estimator is rel.MonteCarlo:
            for criterion in (rel.U(), rel.EFF()):
                label = f"AK-{type(criterion).__name__} {name}"
                yield label, make, rel.AK(criterion, n_initial=n), 1000
    yield from searching_or_not("four_branch system", four_margins)


def four_margins() -> catalog.Entry:
    def margins(x: Any) -> Any:
        along, across = (x["x1"] + x["x2"]) / 2**0.5, x["x1"] - x["x2"]
        curved, straight = 3 + 0.1 * across**2, 6 / 2**0.5
        return [curved - along, curved + along, straight + across, straight - across]

    entry = catalog.four_branch()
    problem = rel.Problem(margins, entry.problem.inputs, system="series")
    return catalog.Entry(problem, entry.pf, entry.source)


def with_gradients() -> Iterator[Row]:
    for name, (make, *_) in (PUBLISHED | {"frame": (catalog.frame,)}).items():
        yield from searching_or_not(name, make)


def noisy() -> Iterator[Row]:
    for name in ("four_branch", "hat"):
        make = getattr(catalog, f"noisy_{name}")
        for batch in (1, 3, 10):
            yield f"default {name} batch={batch:02}", make, rel.SUR(batch=batch, n_initial=10), 610
            yield f"UN {name} batch={batch:02}", make, rel.AK(batch=batch, n_initial=10), 610


def frame() -> Iterator[Row]:
    yield "default frame", catalog.noisy_frame, None, 1150


def branches_seen(result: Any) -> int:
    """How many of a four-branch function's regions the model fails in."""
    a, b = 6 / 2**0.5 * np.array([[1, -1, 1, -1], [1, -1, -1, 1]])
    return int(np.sum(result.model(dict(zip(result.x, (a, b), strict=True))).quantile(0.5) < 0))


def measure(row: Row, seeds: int, gradients: bool) -> None:
    label, make, strategy, max_calls = row
    entry, results, seconds = make(), [], []
    for seed in range(seeds):
        start, key = time.perf_counter(), jax.random.key(seed)
        settings = {"key": key, "max_calls": max_calls, "gradients": gradients}
        results.append(rel.learn(entry.problem, strategy, **settings))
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


def generated(label: str, strategy: Any, arguments: argparse.Namespace) -> None:
    rows, settings = [], {"max_calls": arguments.max_calls, "gradients": arguments.gradients}
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        entry = failure_modes.generated(seed)
        if entry.problem.inputs.dim > arguments.most_inputs:
            continue
        result = rel.learn(entry.problem, strategy, key=jax.random.key(seed), **settings)
        (low, high), ratio = result.interval(), float(result.pf) / entry.pf
        covers, far = low <= entry.pf <= high, result.ok and abs(ratio - 1) > 0.3
        rows.append(
            (result.n_calls, result.search and result.search.n_calls, covers, result.ok, far)
        )
        print(
            f"  {seed:5} {entry.source:36}{ratio:8.3f} of Pf, CoV {float(result.cov):6.1%}, "
            f"{result.n_calls:4} calls, {result.status}{', misses' * (not covers)}",
            flush=True,
        )
    calls, search, covers, ok, far = np.nan_to_num(np.array(rows, float)).T
    print(
        f"{label}: {len(rows)} problems, median {np.median(calls):.0f} calls (mean "
        f"{calls.mean():.0f}), {np.median(search):.0f} of them on the search; {covers.sum():.0f} "
        f"cover, {ok.sum():.0f} are ok, and {far.sum():.0f} are ok and 30% off"
    )


def safeguards_off() -> Iterator[tuple[str, Any, Any]]:
    """A label, the strategy, and a context in which one safeguard is off."""
    nothing = contextlib.nullcontext()
    yield "all", None, nothing
    yield "no-search", rel.SUR(explore=1), nothing
    yield "no-transform", rel.SUR(surrogate=rel.GP()), nothing
    yield "no-axes", None, mock.patch.object(fitting, "_PRICE", np.inf)
    yield "no-tilt", None, mock.patch.object(fitting, "tilted", lambda known: known)
    yield "no-common-error", None, mock.patch.object(loop, "SHARED", 0.0)
    yield "no-errors", None, mock.patch.object(safeguards, "_GREATEST_ERROR", 1.0)
    yield "no-inflation", None, mock.patch.object(safeguards, "_INFLATIONS", (1.0, 1.0))
    yield (
        "no-confirmation",
        None,
        mock.patch.multiple(safeguards, _CONFIRMATIONS=(0, 0), _INPUTS_A_RUN=99),
    )


def main() -> None:
    studies = {"calls": published, "gradients": with_gradients, "noisy": noisy, "frame": frame}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*studies, "generated", "safeguards"])
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--first", type=int, default=1000, help="the first generated problem")
    parser.add_argument("--max-calls", type=int, default=400, help="for each generated problem")
    parser.add_argument("--most-inputs", type=int, default=20, help="leaves out larger ones")
    parser.add_argument("--gradients", action="store_true", help="on generated problems")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    if arguments.study not in studies:
        arguments.seeds, only = arguments.seeds or 60, arguments.only
        for label, strategy, context in safeguards_off():
            if any(word in label for word in (["all"] if arguments.study == "generated" else only)):
                with context:
                    generated(label, strategy, arguments)
        return
    seeds = arguments.seeds or (6 if arguments.study == "frame" else 20)
    print(
        f"{f'{seeds} seeds':30}  calls   RMSE  median  worst   bias    CoV covers  ok missed"
        "  first s  later s"
    )
    for row in studies[arguments.study]():
        if any(word in row[0] for word in arguments.only):
            measure(row, seeds, arguments.study == "gradients")


if __name__ == "__main__":
    main()
