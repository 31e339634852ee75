"""GradientSampling, random fields and first passage, against exact values. All are synthetic.

    python benchmarks/gradients.py published   # a quadratic in 100 and 1,000 inputs, and a bar
    python benchmarks/gradients.py peaks       # separate regions, up to hundreds
    python benchmarks/gradients.py histories   # the peaks of ever longer responses
    python benchmarks/gradients.py generated   # once on each of many generated problems
    python benchmarks/gradients.py truncation  # what the number of a field's terms does to Pf
    python benchmarks/gradients.py passage     # first passage, beside the last step alone
    python benchmarks/gradients.py steps       # first passage over independent steps
    python benchmarks/gradients.py jumps       # limit states that jump across zero

Bias, scatter and coverage are over all the seeds, whether or not a run was `ok`.
"""

import argparse
import collections
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import limit_states
import numpy as np
from scipy import integrate, linalg, stats
from scipy.special import ndtr, ndtri
from tinygp import kernels

import jaxrel as rel

CENTRES = (np.arange(512) + 0.5) / 512
LOG_VARIANCE = np.log1p(0.1**2)
TIMES, SHOWN = np.linspace(0, 50, 101), [0, 10, 25, 50, 100]


def on_normals(g: Callable[[Any], Any], dim: int) -> rel.Problem:
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(dim), std=1.0)})
    return rel.Problem(lambda x: g(x["u"]), inputs)


def quadratic(dim: int) -> tuple[rel.Problem, float]:
    exact = integrate.quad(lambda v: ndtr(-4 - 2.5 * v * v) * stats.norm.pdf(v), -5, 5)[0]
    return on_normals(lambda u: 4 + 1.25 * (u[0] - u[1]) ** 2 - u.sum() / dim**0.5, dim), exact


def exact_loadings(correlation: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]


BAR = exact_loadings(np.exp(-np.abs(CENTRES[:, None] - CENTRES) / 0.01))


def stretch(area: Any) -> Any:
    return ((1 - CENTRES) / area).mean(axis=-1)


def bar_pf(loadings: np.ndarray) -> float:
    """By 400,000 points about the linearised design point, in NumPy. The CoV is 0.3%."""
    shift, rng, weights = loadings.T @ (1 - CENTRES), np.random.default_rng(0), []
    shift *= -3.6 / np.linalg.norm(shift)
    for _ in range(40):
        u = rng.normal(size=(10_000, len(shift))) + shift
        area = np.exp(LOG_VARIANCE**0.5 * u @ loadings.T - LOG_VARIANCE / 2)
        weights.append((stretch(area) >= 0.535) * np.exp(shift @ shift / 2 - u @ shift))
    return float(np.mean(weights))


def bar_field(**settings: Any) -> rel.RandomField:
    return rel.RandomField(kernels.Exp(0.01), CENTRES, rel.LogNormal(mean=1, std=0.1), **settings)


def passage_pf(loadings: np.ndarray) -> np.ndarray:
    """The resistance is integrated exactly. Each of 2,000,000 loads is raised at a random step."""
    rng, total = np.random.default_rng(0), np.zeros(len(SHOWN))
    shifts = 2.5 * LOAD[::5, : loadings.shape[1]]
    for _ in range(40):
        u = rng.normal(size=(50_000, loadings.shape[1])) + rng.choice(shifts, 50_000)
        weights = 1 / np.exp(u @ shifts.T - (shifts**2).sum(axis=1) / 2).mean(axis=1)
        peaks = np.maximum.accumulate(3 + 0.5 * u @ loadings.T + 0.01 * TIMES, axis=1)
        total += weights @ ndtr((peaks[:, SHOWN] - 5) / 0.3)
    return total / 2e6


LOAD = exact_loadings(np.exp(-(((TIMES[:, None] - TIMES) / 10) ** 2)))[:, :20]


def load_field() -> rel.RandomField:
    return rel.RandomField(kernels.ExpSquared(10 / 2**0.5), TIMES, rel.Normal(mean=3.0, std=0.5))


def stacked(run: Callable[[Any], Any], arguments: argparse.Namespace) -> Any:
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    return jax.tree.map(lambda *a: np.stack(a), *(run(jax.random.key(seed)) for seed in seeds))


def report(name: str, results: Any, exact: float, place: Any = ...) -> None:
    (low, high), calls = results.interval(), results.n_calls
    ratios, covers = results.pf[place] / exact, (low[place] <= exact) & (exact <= high[place])
    print(
        f"{name:34}{exact:10.3e}  covers {covers.mean():4.0%}"
        f", ok {np.mean(results.ok[place]):4.0%}, bias {ratios.mean() - 1:+6.1%}, scatter "
        f"{ratios.std():5.1%}, calls: mean {calls.mean():,.0f}, most {calls.max():,}",
        flush=True,
    )


def compare(problems: dict[str, tuple[rel.Problem, float]], arguments: argparse.Namespace) -> None:
    for name, (problem, exact) in problems.items():
        run = lambda key: rel.estimate(problem, rel.GradientSampling(), key=key)  # noqa: B023, E731
        report(name, stacked(run, arguments), exact)


def published(arguments: argparse.Namespace) -> None:
    def truncated(u: Any) -> Any:
        return 0.535 - stretch(jnp.exp(LOG_VARIANCE**0.5 * BAR[:, :150] @ u - LOG_VARIANCE / 2))

    problems = {f"quadratic in {dim}": quadratic(dim) for dim in (100, 1000)}
    problems["plane in 100"] = (entry := rel.catalog.plane(100)).problem, entry.pf
    problems["bar, cut off at 150 terms"] = on_normals(truncated, 150), bar_pf(BAR[:, :150])
    whole = bar_pf(BAR)
    for name, settings in {"bar, terms=150": {"terms": 150}, "bar, default": {}}.items():
        inputs = rel.Inputs({"a": bar_field(**settings)})
        problems[name] = rel.Problem(lambda x: 0.535 - stretch(x["a"]), inputs), whole
    compare(problems, arguments)


def peaks(arguments: argparse.Namespace) -> None:
    axes = stats.ortho_group.rvs(500, random_state=0)

    def four_branch(u: Any) -> Any:
        a, b = axes[:2] @ u
        return jnp.minimum(4.5 + 0.2 * a**2 - jnp.abs(b), 2**0.5 * (3 - jnp.abs(a)) + 1.5)

    def largest(k: int) -> tuple[rel.Problem, float]:
        exact = -np.expm1(k * np.log1p(-2 * ndtr(-5)))
        return on_normals(lambda u: 5 - jnp.abs(axes[:k] @ u).max(), 500), exact

    def hidden(u: Any) -> Any:
        return jnp.minimum(3.4 - axes[0] @ u, 1e3 * (3.4 - axes[1] @ u))

    problems = {"rare four-branch in 500": (on_normals(four_branch, 500), 5.29104e-5)}
    problems["a hidden mode in 500"] = on_normals(hidden, 500), 1 - ndtr(3.4) ** 2
    problems |= {f"{2 * k} equal modes in 500": largest(k) for k in (3, 25, 250)}
    sphere = on_normals(lambda u: 170 - u @ u, 100), stats.chi2(100).sf(170)
    compare(problems | limit_states.named() | {"shell in 100": sphere}, arguments)


def oscillator(n: int, level: float) -> tuple[rel.Problem, float]:
    """A linear one from rest under white noise, with 40 steps a period and 5% damping.

    Failure is a union of half-spaces. Its Pf is their sum times the mean of one over the number
    that hold a point of one of them (Au and Beck, 2001), here with a CoV of about 0.6%.
    """
    phases = 2 * np.pi * np.arange(1, n + 1) / 40
    rows = np.tril(linalg.toeplitz(np.exp(-0.05 * phases) * np.sin(phases)))
    rows /= np.linalg.norm(rows[-1])
    sizes, rng, means = np.linalg.norm(rows, axis=1), np.random.default_rng(0), []
    chances = ndtr(-level / sizes)
    for _ in range(10):
        k, u = rng.choice(n, 2000, p=chances / chances.sum()), rng.normal(size=(2000, n))
        alphas, depths = rows[k] / sizes[k, None], -ndtri(chances[k] * rng.random(2000))
        u += (depths - np.sum(u * alphas, axis=1))[:, None] * alphas
        means.append(np.mean(1 / np.sum(np.abs(u @ rows.T) >= level - 1e-9, axis=1)))
    problem = on_normals(lambda u: level - jnp.abs(rows @ u).max(), n)
    return problem, 2 * chances.sum() * float(np.mean(means))


def histories(arguments: argparse.Namespace) -> None:
    compare({f"oscillator, {n:,} steps": oscillator(n, 5.3) for n in (600, 1500)}, arguments)


def generated(arguments: argparse.Namespace) -> None:
    rows, statuses = [], collections.Counter[str]()
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        name, problem, exact = limit_states.generated(seed)
        result = rel.estimate(problem, rel.GradientSampling(), key=jax.random.key(seed))
        (low, high), ratio = result.interval(), float(result.pf) / exact
        rows.append((low <= exact <= high, bool(result.ok), ratio, result.n_calls))
        statuses[str(result.status)] += 1
        print(
            f"{seed:6} {name:38}{exact:9.1e}{ratio:7.2f}{result.cov:7.1%}{result.n_calls:11,} "
            f"{result.status}{' MISSES' * (not rows[-1][0])}",
            flush=True,
        )
    covers, ok, ratios, counts = np.array(rows, float).T
    off = np.abs(ratios[ok > 0] - 1)
    print(
        f"{dict(statuses)}. {covers.mean():.1%} cover, and {covers[ok > 0].mean():.1%} of those "
        f"that are ok. {np.sum(off > 0.3)} are ok and 30% off; the worst is {off.max():.0%} off. "
        f"Calls: median {np.median(counts):,.0f}, 90% under {np.quantile(counts, 0.9):,.0f}."
    )


def truncation(arguments: argparse.Namespace) -> None:
    print(f"The bar: all 512 terms {bar_pf(BAR):.3e}; cut off at 150 {bar_pf(BAR[:, :150]):.3e}")
    for field in (bar_field(), bar_field(terms=150), bar_field(terms=50)):
        print(f"  {field}: {bar_pf(np.asarray(field.loadings)):.3e}")
    # The same random numbers serve each, so the differences are known far better than the values.
    whole, field = passage_pf(LOAD), load_field()
    own = np.pad(field.loadings, ((0, 0), (0, LOAD.shape[1] - field.terms)))
    own, cut = own * np.sign((own * LOAD).sum(axis=0)), LOAD * own.any(axis=0)
    print(f"First passage by t = {TIMES[SHOWN]}: {whole}\n  {field}")
    print(f"  over that: {passage_pf(own) / whole}; cut off: {passage_pf(cut) / whole}")


def passage(arguments: argparse.Namespace) -> None:
    inputs = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.3), "S": load_field()})
    exact = passage_pf(LOAD)

    def g(x: Any) -> Any:
        return x["R"] - 0.01 * TIMES - x["S"]

    last = rel.Problem(lambda x: g(x).min(), inputs)
    for method in (rel.GradientSampling(), rel.Auto()):
        results = stacked(lambda key: rel.first_passage(g, inputs, method, key=key), arguments)  # noqa: B023
        alone = stacked(lambda key: rel.estimate(last, method, key=key), arguments)  # noqa: B023
        for step, pf in zip(SHOWN, exact, strict=True):
            report(f"{type(method).__name__}, by t = {TIMES[step]}", results, pf, np.s_[:, step])
        report("  the last step alone", alone, exact[-1])
        ratios = results.n_calls / alone.n_calls
        print(
            f"  {results.n_calls.mean() / alone.n_calls.mean():.2f} times the calls, and at most "
            f"{ratios.max():.2f}. The largest CoV of any step is {results.cov.max():.1%}."
        )


def steps(arguments: argparse.Namespace) -> None:
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(100), std=1.0)})
    for name, levels in {"even": np.full(100, 4.5), "falling": np.linspace(6, 4, 100)}.items():
        g, exact = lambda x: levels - x["u"], -np.expm1(np.cumsum(stats.norm.logcdf(levels)))  # noqa: B023
        last = rel.Problem(lambda x: g(x).min(), inputs)  # noqa: B023
        results = stacked(lambda key: rel.first_passage(g, inputs, key=key), arguments)  # noqa: B023
        alone = stacked(lambda key: rel.estimate(last, rel.GradientSampling(), key=key), arguments)  # noqa: B023
        low, high = results.interval()
        print(
            f"{name}: Pf rises {exact[-1] / exact[0]:,.0f} times. Of all steps "
            f"{np.mean(results.ok):.1%} are ok and {np.mean((low <= exact) & (exact <= high)):.1%} "
            f"cover; the worst is {np.abs(results.pf / exact - 1).max():.0%} off. Calls: "
            f"{results.n_calls.mean():,.0f}, or {results.n_calls.mean() / alone.n_calls.mean():.2f}"
            " times those of the last step alone."
        )


def jumps(arguments: argparse.Namespace) -> None:
    """Each is a plane at 4 in 20 inputs, and a second region that no slope leads to."""
    cases = {
        "a flag": (lambda u: jnp.where(u[1] > 4, -1.0, 4 - u[0]), ndtr(-4)),
        "a drop": (lambda u: 4 - u[0] - 2 * (u[1] > 2.5), ndtr(-2) * ndtr(-2.5)),
        "a thin band": (
            lambda u: jnp.where(jnp.abs(u[1] - 3) < 0.05, -1.0, 4 - u[0]),
            ndtr(-2.95) - ndtr(-3.05),
        ),
    }
    compare({k: (on_normals(g, 20), ndtr(-4) + pf) for k, (g, pf) in cases.items()}, arguments)


def main() -> None:
    every = (published, peaks, histories, generated, truncation, passage, steps, jumps)
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser(description="Accuracy and cost of the gradient's methods.")
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.ReliabilityWarning)
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
