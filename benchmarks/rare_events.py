"""The estimators with default settings, against exact values.

    python benchmarks/rare_events.py catalog     # Auto, once on every problem
    python benchmarks/rare_events.py coverage    # each sampler, where it is recommended
    python benchmarks/rare_events.py calls       # Auto beside subset simulation
    python benchmarks/rare_events.py generated   # Auto, once on each of many generated problems
    python benchmarks/rare_events.py shapes      # Auto on a sum, a shell and many parts

Bias, scatter and coverage are over all the seeds, whether or not a run was `ok`.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import limit_states
import numpy as np

import jaxrel as rel
from jaxrel import catalog

PLANES = {f"plane_{dim}": functools.partial(catalog.plane, dim) for dim in (2, 10, 100)}
NAMES = [name for name in catalog.__all__ if name.islower() and not name.startswith("nois")]
PROBLEMS = {name: getattr(catalog, name) for name in NAMES}
PROBLEMS |= PLANES | {"oscillator_2": functools.partial(catalog.oscillator, 2)}
del PROBLEMS["plane"]

RARE = ["rare_four_branch", "oscillator_2", "plane_10"]
RECOMMENDED = {
    "Auto": [*RARE, "plane_100", "hat", "stochastic_beam"],
    "MonteCarlo": ["four_branch", "oscillator", "stochastic_rs"],
    "SubsetSimulation": [*RARE, "plane_100"],
    "CrossEntropy": [*RARE, "hat"],
    "NAIS": ["rare_four_branch", "oscillator_2", "hat", "island"],
    "ImportanceSampling": [*RARE, "plane_100"],
    "LineSampling": ["rare_four_branch", "oscillator_2", "ar_bs"],
}


def runs(problem: Any, method: Any, seeds: int) -> tuple[Any, float, float]:
    """The estimates, the seconds of the first call, and those of a later one."""
    results, seconds = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        results.append(rel.estimate(problem, method, key=jax.random.key(seed)))
        seconds.append(time.perf_counter() - start)
    return jax.tree.map(lambda *a: np.stack(a), *results), seconds[0], np.median(seconds[1:])


def whole_catalog(arguments: argparse.Namespace) -> None:
    print(
        f"{'':20}{'Pf':>11}{'exact':>11}{'z':>7}{'CoV':>7}{'calls':>9}{'first s':>9}{'later s':>9}"
    )
    for name, make in PROBLEMS.items():
        entry = make()
        results, first, later = runs(entry.problem, None, 3)
        pf, cov, calls = results.pf[0], results.cov[0], results.n_calls[0]
        print(
            f"{name:20}{pf:11.3e}{entry.pf:11.3e}{(pf - entry.pf) / (cov * pf):7.2f}{cov:7.1%}"
            f"{calls:9,}{first:9.1f}{later:9.3f}",
            flush=True,
        )


def coverage(arguments: argparse.Namespace) -> None:
    print(f"{'':38}{'covers':>8}{'bias':>8}{'scatter':>9}{'calls':>10}{'ok':>6}")
    for method in arguments.only:
        for name in RECOMMENDED[method]:
            entry = PROBLEMS[name]()
            results = runs(entry.problem, getattr(rel, method)(), arguments.seeds)[0]
            (low, high), ratios = results.interval(), results.pf / entry.pf
            print(
                f"{method:20}{name:18}{np.mean((low <= entry.pf) & (entry.pf <= high)):8.1%}"
                f"{ratios.mean() - 1:+8.1%}{ratios.std():9.1%}{results.n_calls.mean():10,.0f}"
                f"{np.mean(results.ok):6.0%}",
                flush=True,
            )


def calls(arguments: argparse.Namespace) -> None:
    """Subset simulation runs near a scatter of 5%, and its calls are scaled to exactly that."""
    for name in RARE:
        entry, found = PROBLEMS[name](), []
        for method in (rel.Auto(), rel.SubsetSimulation(n=50_000)):
            results = runs(entry.problem, method, arguments.seeds)[0]
            found.append((results.n_calls.mean(), np.std(results.pf / entry.pf)))
        (own, scatter), (peer, peer_scatter) = found
        peer *= (peer_scatter / 0.05) ** 2
        print(
            f"{name:18} Auto {own:,.0f} calls at a scatter of {scatter:.1%}; subset simulation "
            f"{peer:,.0f} for 5%; ratio {own / peer:.2f}",
            flush=True,
        )


def generated(arguments: argparse.Namespace) -> None:
    rows = []
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        name, problem, exact = limit_states.generated(seed)
        with warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
            result = rel.estimate(problem, key=jax.random.key(seed))
        (low, high), ratio = result.interval(), float(result.pf) / exact
        rows.append((low <= exact <= high, bool(result.ok), ratio, result.n_calls))
        print(
            f"{seed:6} {name:38}{exact:9.1e}{ratio:7.2f}{result.cov:7.1%}{result.n_calls:11,} "
            f"{result.status}{' MISSES' * (not rows[-1][0])}",
            flush=True,
        )
    covers, ok, ratios, counts = np.array(rows, float).T
    print(
        f"{covers.mean():.1%} cover and {ok.mean():.1%} are ok. Of those, the worst is off by a "
        f"factor of {np.exp(np.abs(np.log(ratios[ok > 0])).max()):.2f}. Calls: median "
        f"{np.median(counts):,.0f}, 90% under {np.quantile(counts, 0.9):,.0f}, mean "
        f"{counts.mean():,.0f}."
    )


def shapes(arguments: argparse.Namespace) -> None:
    for name, (problem, exact) in limit_states.named().items():
        results = runs(problem, None, arguments.seeds)[0]
        (low, high), ratios, counts = results.interval(), results.pf / exact, results.n_calls
        print(
            f"{name:18} covers {np.mean((low <= exact) & (exact <= high)):.0%}, bias "
            f"{ratios.mean() - 1:+.1%}, scatter {ratios.std():.1%}, calls: median "
            f"{np.median(counts):,.0f}, most {counts.max():,}",
            flush=True,
        )


def main() -> None:
    studies: dict[str, Callable[[argparse.Namespace], None]]
    studies = {"catalog": whole_catalog, "coverage": coverage, "calls": calls}
    studies |= {"generated": generated, "shapes": shapes}
    parser = argparse.ArgumentParser(description="Accuracy and cost of the estimators.")
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="seed of a generated problem")
    parser.add_argument("--only", nargs="+", choices=RECOMMENDED, default=list(RECOMMENDED))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
