"""Intervals that include the error of an emulator's fit, and the methods that build on them.

    python benchmarks/uncertainty.py intervals          # R-S and beam; N = 500 and 5,000
    python benchmarks/uncertainty.py intervals --sizes 500 --nuts --only GLaM SPCE
    python benchmarks/uncertainty.py intervals --sizes 1000 --problems wavy two_sided skewed
    python benchmarks/uncertainty.py learn              # beside a Latin hypercube of 500 runs
    python benchmarks/uncertainty.py turbine
    python benchmarks/uncertainty.py importance --seeds 200
    python benchmarks/uncertainty.py chaos

Error is the median of |estimate / exact - 1|. Width is the mean half-width of the 95% interval in
log Pf over the root-mean-square error in log Pf, which is 1.96 for a perfect interval.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from stochastic_held_out import named

import jaxrel as rel

SURROGATES = {"Ensemble": rel.Ensemble, "GLaM": rel.GLaM, "SPCE": rel.SPCE}
# The turbine's load that one run in 100,000 exceeds.
LOAD = 14.049


def seeds(arguments: argparse.Namespace) -> range:
    return range(arguments.first, arguments.first + arguments.seeds)


def fitted(surrogate: Any, problem: Any, n: int, seed: int) -> tuple[Any, jax.Array]:
    """A model of a Latin hypercube of `n` runs, and a key that it has not used."""
    run_key, fit_key, key = jax.random.split(jax.random.key(seed), 3)
    x, y = rel.simulate(problem, n, key=run_key)
    return rel.fit(surrogate, x, y, inputs=problem.inputs, key=fit_key), key


def estimated(surrogate: Any, problem: Any, n: int, seed: int) -> tuple[Any, Any]:
    model, key = fitted(surrogate, problem, n, seed)
    return model, rel.estimate(model.problem(), key=key)


def summary(results: Sequence[Any], exact: float) -> str:
    with np.errstate(divide="ignore"):
        logs = np.log(np.array([(r.pf, *r.interval()) for r in results]) / exact)
    errors, low, high = logs.T
    rms = np.sqrt(np.mean(errors**2))
    return (
        f"error {np.median(np.abs(np.expm1(errors))):.1%}, rms {rms:.3f}, bias "
        f"{errors.mean():+.3f}, covers {np.sum((low <= 0) & (high >= 0))}/{len(logs)}, "
        f"width {np.mean(high - low) / 2 / rms:.2f}"
    )


def intervals(arguments: argparse.Namespace) -> None:
    for problem, n, name in itertools.product(arguments.problems, arguments.sizes, arguments.only):
        entry, start = named(problem), time.perf_counter()
        surrogate = SURROGATES[name](**{"uncertainty": "nuts"} if arguments.nuts else {})
        pairs = [estimated(surrogate, entry.problem, n, seed) for seed in seeds(arguments)]
        models, results = zip(*pairs, strict=True)
        line = f"{problem} {n} {name}: {summary(results, entry.pf)}"
        line += f", miscalibrated {sum(bool(model.held_out.poor) for model in models)}"
        line += f", outside {sum(bool(r.extrapolated > 0.5) for r in results)}"
        line += f", cut off {sum(bool(r.diagnosis.cut_off > 0.5) for r in results)}"
        if arguments.nuts:
            line += f", poor chains {sum(not model.chains.ok for model in models)}"
        print(f"{line}, {time.perf_counter() - start:.0f} s", flush=True)


def learn(arguments: argparse.Namespace) -> None:
    n = arguments.calls or 500
    for problem, name in itertools.product(arguments.problems, arguments.only):
        entry, surrogate, results, seconds = named(problem), SURROGATES[name](), [], []
        for seed in seeds(arguments):
            start, strategy = time.perf_counter(), rel.SUR(surrogate=surrogate)
            results.append(
                rel.learn(entry.problem, strategy, key=jax.random.key(seed), max_calls=n)
            )
            seconds.append(time.perf_counter() - start)
        print(
            f"{problem} {name} learn: {summary(results, entry.pf)}, "
            f"{np.mean([r.n_calls for r in results]):.0f} calls, first {seconds[0]:.0f} s, "
            f"median {np.median(seconds):.1f} s",
            flush=True,
        )
        if not arguments.alone:
            plain = [estimated(surrogate, entry.problem, n, seed)[1] for seed in seeds(arguments)]
            print(f"{problem} {name} hypercube: {summary(plain, entry.pf)}", flush=True)


def turbine(arguments: argparse.Namespace) -> None:
    problem = rel.catalog.wind_turbine(arguments.limit).problem
    for name in arguments.only:
        strategy, rows = rel.SUR(surrogate=SURROGATES[name]()), []
        for key in map(jax.random.key, seeds(arguments)):
            result = rel.learn(problem, strategy, key=key, max_calls=arguments.calls or 2_000)
            margin = rel.estimate_return_level(result.model, 1e-5, key=key, below=True)
            rows.append((arguments.limit - np.array([margin.value, *margin.interval()])) / LOAD - 1)
        errors, high, low = np.transpose(rows)
        print(
            f"{name}: error {np.median(np.abs(errors)):.2%}, worst {np.abs(errors).max():.2%}, "
            f"bias {errors.mean():+.2%}, within 3% {np.sum(np.abs(errors) <= 0.03)}, covers "
            f"{np.sum((low <= 0) & (high >= 0))}/{len(rows)}",
            flush=True,
        )


def importance(arguments: argparse.Namespace) -> None:
    entry, n = rel.catalog.stochastic_rs(), arguments.calls or 10_000
    model, _ = fitted(rel.GLaM(), entry.problem, 500, 0)
    guides = {
        "good": model.problem(),
        "threshold off by 1.5": model.problem(below=1.5),
        "wrong tail": model.problem(above=5.0),
    }
    for label, guide in guides.items():
        method = rel.StochasticImportanceSampling(guide, n=n)
        keys = map(jax.random.key, seeds(arguments))
        results = [rel.estimate(entry.problem, method, key=key) for key in keys]
        ratios = np.array([r.pf for r in results]) / entry.pf
        covers = np.mean([low <= entry.pf <= high for low, high in (r.interval() for r in results)])
        print(
            f"{label}: bias {ratios.mean() - 1:+.2%} (standard error "
            f"{ratios.std(ddof=1) / np.sqrt(len(ratios)):.2%}), covers {covers:.1%}, variance over "
            f"Monte Carlo's {ratios.var(ddof=1) * n * entry.pf / (1 - entry.pf):.4f}",
            flush=True,
        )


def chaos(arguments: argparse.Namespace) -> None:
    cases = {"oscillator": (60,), "four_branch": (100, 500, 3_000), "island": (500,)}
    for problem, n in ((problem, n) for problem, sizes in cases.items() for n in sizes):
        entry = named(problem)
        results = [estimated(rel.PCE(), entry.problem, n, seed)[1] for seed in seeds(arguments)]
        print(f"{problem} {n}: {summary(results, entry.pf)}", flush=True)


def main() -> None:
    studies = {study.__name__: study for study in (intervals, learn, turbine, importance, chaos)}
    parser = argparse.ArgumentParser(description="The error of a fit, and learning that cuts it.")
    parser.add_argument("study", choices=studies)
    parser.add_argument("--problems", nargs="+", default=["stochastic_rs", "stochastic_beam"])
    parser.add_argument("--sizes", nargs="+", type=int, default=[500, 5_000])
    parser.add_argument("--calls", type=int)
    parser.add_argument("--limit", type=float, default=12.8, help="in the turbine's g")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", nargs="+", choices=SURROGATES, default=list(SURROGATES))
    parser.add_argument("--nuts", action="store_true")
    parser.add_argument("--alone", action="store_true", help="learn without the hypercube")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
