"""The emulators with default settings, against exact values.

    python benchmarks/emulators.py accuracy                 # R-S and beam; N = 500 and 5,000
    python benchmarks/emulators.py accuracy --sizes 50000 --seeds 5
    python benchmarks/emulators.py accuracy --problems ar_bs skewed bimodal wind_turbine
    python benchmarks/emulators.py derivative
    python benchmarks/emulators.py time
    python benchmarks/emulators.py modes

Error is the median over the seeds of |estimate / exact - 1|. Scatter is the standard deviation of
Pf over the seeds, as a share of that of counting failures among N independent runs.
"""

import argparse
import itertools
import subprocess
import sys
import time
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxrel as rel

SURROGATES = {"Ensemble": rel.Ensemble(), "GLaM": rel.GLaM(), "SPCE": rel.SPCE()}
EXACT_SLOPE = -6.7053e-3


def fitted(name: str, problem: Any, n: int, seed: int) -> tuple[Any, jax.Array]:
    """A model of `n` fresh runs, and a key that it has not used."""
    run_key, fit_key, key = jax.random.split(jax.random.key(seed), 3)
    x, y = rel.simulate(problem, n, key=run_key)
    return rel.fit(SURROGATES[name], x, y, inputs=problem.inputs, key=fit_key), key


def accuracy(arguments: argparse.Namespace) -> None:
    print(f"{'':28}{'N':>8}{'error':>8}{'median':>8}{'least':>8}{'most':>8}{'scatter':>9}")
    for problem, n, name in itertools.product(arguments.problems, arguments.sizes, arguments.only):
        entry, ratios = getattr(rel.catalog, problem)(), []
        for seed in range(arguments.seeds):
            model, key = fitted(name, entry.problem, n, seed)
            ratios.append(float(rel.estimate(model.problem(), key=key).pf) / entry.pf)
        scatter = np.std(ratios, ddof=1) / np.sqrt((1 - entry.pf) / (n * entry.pf))
        print(
            f"{problem:19}{name:9}{n:8,}{np.median(np.abs(np.subtract(ratios, 1))):8.1%}"
            f"{np.median(ratios):8.3f}{min(ratios):8.3f}{max(ratios):8.3f}{scatter:9.2f}",
            flush=True,
        )


@eqx.filter_jit
def slopes(model: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """dPf/d(mean of R) by autodiff, and by a central difference of the same estimate."""

    def pf(mean: jax.Array) -> jax.Array:
        design = model.inputs.replace({"R": rel.LogNormal(mean=mean, std=0.8)})
        return rel.estimate(model.problem(inputs=design), key=key).pf

    low, high = jax.lax.map(pf, 5.0 + np.array([-1e-5, 1e-5]))
    return jax.grad(pf)(5.0), (high - low) / 2e-5


def derivative(arguments: argparse.Namespace) -> None:
    problem = rel.catalog.stochastic_rs().problem
    for name in arguments.only:
        pairs = [slopes(*fitted(name, problem, 5_000, seed)) for seed in range(arguments.seeds)]
        autodiff, difference = np.transpose(pairs)
        print(
            f"{name}: error {np.median(np.abs(autodiff / EXACT_SLOPE - 1)):.1%}, largest gap to "
            f"a finite difference {np.abs(autodiff / difference - 1).max():.1e}"
        )


def one_time(arguments: argparse.Namespace) -> None:
    (name,), (problem,), (n,) = arguments.only, arguments.problems, arguments.sizes
    entry, seconds = getattr(rel.catalog, problem)(), []
    for key in jax.random.split(jax.random.key(0)):
        x, y = jax.block_until_ready(rel.simulate(entry.problem, n, key=key))
        start = time.perf_counter()
        rel.fit(SURROGATES[name], x, y, inputs=entry.problem.inputs, key=key)
        seconds.append(time.perf_counter() - start)
    print(f"{problem:19}{name:9}{n:8,}  first fit {seconds[0]:.1f} s, second {seconds[1]:.1f} s")


def fit_times(arguments: argparse.Namespace) -> None:
    """Each in a new process, so that the first fit includes all compilation."""
    for problem, name, n in itertools.product(arguments.problems, arguments.only, (5_000, 50_000)):
        flags = ["--problems", problem, "--only", name, "--sizes", str(n)]
        subprocess.run([sys.executable, __file__, "one-time", *flags], check=True)


def modes(arguments: argparse.Namespace) -> None:
    """At x = 0.1 the exact density has peaks at 0.382 - 1.6 and 0.382 + 1.6."""
    entry, load = rel.catalog.bimodal(limit=0.0), np.linspace(-4.0, 5.0, 901)
    held_out = rel.simulate(entry.problem, 20_000, key=jax.random.key(10**6))
    for seed, name in itertools.product(range(arguments.seeds), arguments.only):
        model, _ = fitted(name, entry.problem, 2_000, seed)
        density = np.exp(model({"x": 0.1}).log_prob(-load))
        inner = density[1:-1]
        peaks = load[1:-1][(inner > density[:-2]) & (inner > density[2:]) & (inner > 0.02)]
        print(f"seed {seed} {name}: score {model.score(*held_out):.3f}, peaks at {peaks.round(2)}")


def main() -> None:
    studies = {"accuracy": accuracy, "derivative": derivative, "modes": modes}
    studies |= {"time": fit_times, "one-time": one_time}
    parser = argparse.ArgumentParser(description="Accuracy and cost of the emulators.")
    parser.add_argument("study", choices=studies)
    parser.add_argument("--problems", nargs="+", default=["stochastic_rs", "stochastic_beam"])
    parser.add_argument("--sizes", nargs="+", type=int, default=[500, 5_000])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=SURROGATES, default=list(SURROGATES))
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
