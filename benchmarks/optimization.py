"""`optimize` on designs whose least cost is known.

    python benchmarks/optimization.py bar               # 100, 1,000 and 10,000 variables
    python benchmarks/optimization.py systems 1000 20   # the first seed, and the number of seeds
    python benchmarks/optimization.py peer              # SciPy's SLSQP around OpenTURNS' FORM
    python benchmarks/optimization.py memory            # 100, 1,000 and 10,000 random inputs

Seeds below 1,000 are for development. `bar` and `memory` run each case in a process of its own.
"""

import functools
import itertools
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import log_ndtr, ndtri
from jax.scipy.stats import norm

import jaxrel as rel

jax.config.update("jax_enable_x64", True)


class Case(NamedTuple):
    """The least `weights @ design` at which `beta`, the exact index, meets the target.

    `margins` takes OpenTURNS, and gives a function from a design to each margin with its inputs.
    """

    name: str
    problem_of: Callable[[Any], Any]
    weights: np.ndarray
    start: np.ndarray
    bounds: tuple[float, float]
    target: float
    beta: Callable[[Any], Any]
    least: float
    margins: Callable[[Any], Callable[[np.ndarray], list[tuple[Any, Any]]]]

    def solved(self, seed: int = 0) -> Any:
        return rel.optimize(
            lambda design: jnp.dot(self.weights, design),
            self.problem_of,
            self.start,
            key=jax.random.key(seed),
            bounds=self.bounds,
            target_beta=self.target,
        )

    def errors(self, design: Any) -> tuple[float, float]:
        return float(self.weights @ design / self.least - 1), float(self.beta(design) - self.target)


def bar_of(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of its steps, and their flexibilities."""
    rng = np.random.default_rng(n)
    return rng.uniform(0.5, 2, n) / n, 10 ** rng.uniform(-1, 1, n) / n


def stepped_bar(n: int) -> Case:
    (lengths, flexibilities), load = bar_of(n), rel.Inputs({"P": rel.Normal(mean=1.0, std=0.2)})

    def problem_of(areas: jax.Array) -> rel.Problem:
        return rel.Problem(lambda x: 1 - x["P"] * jnp.sum(flexibilities / areas), load)

    def beta(areas: np.ndarray) -> float:
        return (1 / np.sum(flexibilities / areas) - 1) / 0.2

    def symbolic(ot: Any) -> Callable[[np.ndarray], list[tuple[Any, Any]]]:
        terms = "+".join(f"{f!r}/a{k}" for k, f in enumerate(flexibilities.tolist()))
        g = ot.SymbolicFunction(["P", *(f"a{k}" for k in range(n))], [f"1-P*({terms})"])
        return lambda areas: [
            (ot.ParametricFunction(g, list(range(1, n + 1)), areas), ot.Normal(1.0, 0.2))
        ]

    least = 1.6 * np.sqrt(lengths * flexibilities).sum() ** 2
    return Case(
        f"{n} steps", problem_of, lengths, np.full(n, 5.0), (0.05, 50), 3.0, beta, least, symbolic
    )


def series_system(seed: int) -> Case:
    """Members of random strength under one Gumbel load, each with a load of its own too."""
    rng = np.random.default_rng(seed)
    n, target = (20, 35, 50, 100)[seed % 4], rng.uniform(2.8, 4.3)
    scatter, spread = rng.uniform(0.05, 0.2) * rng.uniform(0.7, 1.3, n), rng.uniform(0.03, 0.3)
    load, forces = rel.Gumbel(mean=1.0, std=spread), 10 ** rng.uniform(-0.5, 0.5, n)
    weights, dead = 10 ** rng.uniform(-0.5, 0.5, n), rng.uniform(0, 1, n) * rng.integers(2)
    lognormal = seed % 3 or scatter.max() > 0.15
    strength = (rel.LogNormal if lognormal else rel.Normal)(mean=np.ones(n), std=scatter)
    inputs, declared = rel.Inputs({"R": strength, "S": load}), seed % 5

    def problem_of(sizes: jax.Array) -> rel.Problem:
        def margins(x: Any) -> jax.Array:
            return sizes * x["R"] - forces * (x["S"] + dead)

        if declared:
            return rel.Problem(margins, inputs, system="series")
        return rel.Problem(lambda x: margins(x).min(), inputs)

    @jax.jit
    def beta(sizes: jax.Array) -> jax.Array:
        u = jnp.linspace(-7, 9, 801)
        loads = forces * (jnp.maximum(load.from_normal(u), 1e-3)[:, None] + dead)
        safe = log_ndtr(-strength.to_normal(loads / sizes)).sum(axis=1)
        return -ndtri(jnp.trapezoid(-jnp.expm1(safe) * norm.pdf(u), u))

    def symbolic(ot: Any) -> Callable[[np.ndarray], list[tuple[Any, Any]]]:
        g = ot.SymbolicFunction(["R", "S", "size", "force", "dead"], ["size*R-force*(S+dead)"])
        laws = [
            ot.LogNormalMuSigma(1.0, s).getDistribution() if lognormal else ot.Normal(1.0, s)
            for s in scatter
        ]
        gumbel = ot.GumbelMuSigma(1.0, spread).getDistribution()
        pairs = [ot.JointDistribution([law, gumbel]) for law in laws]
        return lambda sizes: [
            (ot.ParametricFunction(g, [2, 3, 4], values), pair)
            for *values, pair in zip(sizes, forces, dead, pairs, strict=True)
        ]

    near = np.log(forces * (load.from_normal(3.5) + dead) / strength.from_normal(-3.5))
    excess = jax.jit(jax.value_and_grad(lambda logs: beta(jnp.exp(logs)) - target))
    found = scipy.optimize.minimize(
        lambda logs: (np.log(cost := weights @ np.exp(logs)), weights * np.exp(logs) / cost),
        near,
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda v: excess(v)[0], "jac": lambda v: excess(v)[1]},
        options={"maxiter": 1000, "ftol": 1e-10},
    )
    assert found.success
    # One start has the right proportions, and the other has equal sizes.
    start = forces * rng.uniform(2, 8) if seed % 2 else np.full(n, rng.uniform(5, 25))
    name = f"{n} members, load CoV {spread:.2f}, strength CoV {scatter.mean():.2f}"
    return Case(
        name, problem_of, weights, start, (0.1, 100), target, beta, np.exp(found.fun), symbolic
    )


def report(case: Case, best: Any, seconds: float) -> tuple[float, float, int]:
    cost, beta = case.errors(best.design)
    print(
        f"{case.name}: cost {cost:+.2%}, beta {beta:+.4f}, {best.n_steps} steps, "
        f"{best.n_calls:,} calls, {seconds:.1f} s, {best.status}",
        flush=True,
    )
    return cost, beta, best.n_calls


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def cold(n: int, optimised: bool) -> None:
    case = stepped_bar(n)
    if optimised:
        report(case, *timed(case.solved))
        print(f"  again: {timed(case.solved)[1]:.2f} s", end=", ")
    else:
        seconds = timed(lambda: rel.estimate(case.problem_of(case.start), key=jax.random.key(0)))[1]
        print(f"One estimate of {case.name}: {seconds:.1f} s", end=", ")
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB", flush=True)


def with_many_inputs(n: int, name: str) -> None:
    """A curved limit state, and the gradient in every input's mean."""

    def beta(means: jax.Array) -> jax.Array:
        inputs = rel.Inputs({"x": rel.Normal(mean=means, std=1.0)})
        problem = rel.Problem(lambda x: 3 - x["x"].sum() / n**0.5 + 0.1 * x["x"][0] ** 2, inputs)
        return rel.estimate(problem, getattr(rel, name)(), key=jax.random.key(0)).beta

    value, seconds = timed(lambda: float(jax.value_and_grad(beta)(jnp.zeros(n))[0]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{name}, {n:,} inputs: beta {value:.3f}, {seconds:.1f} s, {peak:.0f} MiB", flush=True)


def in_processes(work: Callable[..., None], *cases: tuple[object, ...]) -> None:
    for arguments in cases:
        process = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
        process.start()
        process.join()


def bar() -> None:
    in_processes(cold, (1_000, False), (100, True), (1_000, True), (10_000, True))


def memory() -> None:
    in_processes(with_many_inputs, *itertools.product((100, 1_000, 10_000), ("FORM", "Auto")))


def systems(first: str, seeds: str) -> None:
    rows = []
    for seed in range(int(first), int(first) + int(seeds)):
        case = series_system(seed)
        print(seed, end=" ")
        rows.append(report(case, *timed(lambda: case.solved(seed))))  # noqa: B023
    costs, betas, calls = np.abs(rows).T
    print(
        f"Worst cost {costs.max():.2%} and beta {betas.max():.3f}. Median calls "
        f"{np.median(calls):,.0f}, most {calls.max():,.0f}"
    )


def with_openturns(case: Case) -> tuple[np.ndarray, int]:
    """SLSQP takes differences of FORM's beta. A system's Pf is the sum of its margins'."""
    import openturns as ot

    calls = 0

    def pf(margin: Any, inputs: Any) -> float:
        nonlocal calls
        event = ot.CompositeRandomVector(margin, ot.RandomVector(inputs))
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(inputs.getMean())
        form = ot.FORM(solver, ot.ThresholdEvent(event, ot.Less(), 0.0))
        calls += 1
        try:
            form.run()
        except (RuntimeError, TypeError):
            return 1.0  # It finds no design point for a member that is far too weak.
        return form.getResult().getEventProbability()

    margins_of = case.margins(ot)
    found = scipy.optimize.minimize(
        lambda design: (case.weights @ design, case.weights),
        case.start,
        jac=True,
        method="SLSQP",
        bounds=[case.bounds] * len(case.start),
        constraints={
            "type": "ineq",
            "fun": lambda design: (
                -scipy.special.ndtri(
                    np.clip(sum(pf(*m) for m in margins_of(design)), 1e-300, 0.999)
                )
                - case.target
            ),
        },
        options={"maxiter": 1000},
    )
    return found.x, calls


def peer() -> None:
    for case in (*map(stepped_bar, (20, 100, 200)), series_system(1004), series_system(1008)):
        first = timed(case.solved)[1]
        best, later = min((timed(case.solved) for _ in range(3)), key=lambda pair: pair[1])
        report(case, best, later)
        (design, runs), seconds = timed(functools.partial(with_openturns, case))
        print(
            "  SLSQP and OpenTURNS: cost {:+.2%}, beta {:+.4f},".format(*case.errors(design)),
            f"{runs:,} runs of FORM, {seconds:.1f} s. That is {seconds / later:.0f} times a later "
            f"call of optimize, and {seconds / first:.1f} times its first",
            flush=True,
        )


if __name__ == "__main__":
    {"bar": bar, "systems": systems, "peer": peer, "memory": memory}[sys.argv[1]](*sys.argv[2:])
