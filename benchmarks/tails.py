"""Emulators on generated simulators: the error of Pf far in the tail, and whether it is admitted.

    python benchmarks/tails.py fit --runs 3000 --only Ensemble GLaM SPCE
    python benchmarks/tails.py learn --seeds 30
    python benchmarks/tails.py deterministic --runs 10 40 --only PCE PCK GP

Seeds below 1,000 are for development. Report on others, and once one of those has led to a change,
move on. Error is the median factor between the estimate and the exact Pf. Width is the median
ratio of the ends of the 95% interval. A result is trusted if it is `ok` and nothing warned.
"""

import argparse
import itertools
import json
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from simulators import Simulator

import jaxrel as rel

TARGETS = (1e-3, 1e-5)
# The error of a fit is far larger, and a finer target would mostly add time to compile.
METHOD = rel.Auto(target_cov=0.15)


def row(result: Any, exact: float, caught: list[Any], **more: Any) -> dict[str, Any]:
    pf, low, high = (max(float(a), 1e-300) / exact for a in (result.pf, *result.interval()))
    warned = [str(w.message)[:60] for w in caught if w.category is rel.ReliabilityWarning]
    return dict(pf=pf, low=low, high=high, status=str(result.status), warned=warned, **more)


def fit(simulator: Simulator, arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    key, inputs = jax.random.key(simulator.seed), simulator.inputs
    limits = {target: simulator.threshold(target) for target in TARGETS}
    for n in arguments.runs:
        for name in arguments.only:
            start = time.perf_counter()
            with warnings.catch_warnings(record=True, action="always") as of_fit:
                model = rel.fit(getattr(rel, name)(), *simulator.runs(n), inputs=inputs, key=key)
            seconds = time.perf_counter() - start
            for target, (limit, exact) in limits.items():
                with warnings.catch_warnings(record=True, action="always") as caught:
                    result = rel.estimate(model.problem(**{simulator.side: limit}), METHOD, key=key)
                yield row(result, exact, of_fit + caught, case=f"{name} {n} {target:g}", s=seconds)


def deterministic(simulator: Simulator, arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Without the scatter, and with so many runs for each input."""
    simulator, key = Simulator(simulator.seed, noise=0.0), jax.random.key(simulator.seed)
    (limit, exact), inputs = simulator.threshold(1e-2), simulator.inputs
    for n, name in itertools.product(arguments.runs, arguments.only):
        start, runs = time.perf_counter(), simulator.runs(n * (simulator.dim + 1))
        surrogate = rel.GP(trend=rel.PCE()) if name == "PCK" else getattr(rel, name)()
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = rel.fit(surrogate, *runs, inputs=inputs, key=key)
            result = rel.exceedance(model, limit, key=key, below=simulator.side == "below")
        yield row(result, exact, caught, case=f"{name} {n}", s=time.perf_counter() - start)


def learn(simulator: Simulator, arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    limit, exact = simulator.threshold(TARGETS[-1])
    sign, key = 1 if simulator.side == "below" else -1, jax.random.key(simulator.seed)
    for name in arguments.only:
        start, rng = time.perf_counter(), np.random.default_rng(simulator.seed)
        strategy = rel.SUR(surrogate=getattr(rel, name)())
        learner = rel.Learner(
            simulator.inputs, strategy, key=key, kind="stochastic", max_calls=arguments.calls
        )
        while not learner.done:
            x = learner.ask()
            learner.tell(x, sign * (simulator(x, rng) - limit))
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = learner.result()
        yield row(result, exact, caught, case=f"{name} learn", s=time.perf_counter() - start)


def summary(rows: list[dict[str, Any]]) -> str:
    lines = []
    for case in sorted({row["case"] for row in rows}):
        some = [row for row in rows if row["case"] == case]
        pf, low, high, seconds = (
            np.array([r[k] for r in some]) for k in ("pf", "low", "high", "s")
        )
        covers = (low <= 1) & (high >= 1)
        trusted = np.array([r["status"] == "ok" and not r["warned"] for r in some])
        lines.append(
            f"{case}: {len(some)} simulators, error {np.exp(np.median(np.abs(np.log(pf)))):.2f}, "
            f"covers {covers.mean():.0%}, width {np.median(high / low):.3g}, trusted "
            f"{trusted.mean():.0%}, trusted and misses {np.mean(trusted & ~covers):.0%}, "
            f"{np.median(seconds):.1f} s"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="Emulators on generated simulators.")
    studies = {study.__name__: study for study in (fit, deterministic, learn)}
    parser.add_argument("study", choices=studies)
    parser.add_argument("--only", nargs="+", default=["Ensemble"])
    parser.add_argument("--runs", nargs="+", type=int, default=[3_000])
    parser.add_argument("--calls", type=int, default=2_000)
    parser.add_argument("--seeds", type=int, default=108)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    simulators = map(Simulator, range(arguments.first, arguments.first + arguments.seeds))
    rows, dim = [], 0
    for simulator in sorted(simulators, key=lambda simulator: simulator.dim):
        if simulator.dim != dim:
            # Compiled code is shared within one number of inputs, and would otherwise pile up.
            dim = simulator.dim
            jax.clear_caches()
        for found in studies[arguments.study](simulator, arguments):
            rows.append(found | {"seed": simulator.seed, "simulator": repr(simulator)})
            print(json.dumps(rows[-1]), flush=True)
    print(summary(rows))


if __name__ == "__main__":
    main()
