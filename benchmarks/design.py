"""Derivatives, design and conditional Pf, against exact values.

python benchmarks/design.py derivatives   # worst error over the seeds, by method
python benchmarks/design.py cost          # a gradient in 50 parameters over the estimate
python benchmarks/design.py beam          # least section for beta = 3.8
python benchmarks/design.py views         # quantiles of Pf as a random variable
"""

import argparse
import functools
import itertools
import timeit
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jaxrel as rel

RS, BEAM = rel.catalog.stochastic_rs().problem, rel.catalog.stochastic_beam().problem
PAIR = rel.catalog.island().problem.inputs
METHODS = {
    "Auto(target_cov=0.005)": rel.Auto(target_cov=0.005),
    "MonteCarlo(n=20_000_000)": rel.MonteCarlo(n=20_000_000),
    "SubsetSimulation(n=400_000)": rel.SubsetSimulation(n=400_000),
}


def rs(p: Any) -> Any:
    inputs = RS.inputs.replace({"R": rel.LogNormal(mean=p[0], std=0.8)})
    return rel.StochasticProblem(RS.g, inputs, RS.latent)


def beam(limit: Any, b: Any, h: Any) -> Any:
    sizes = {name: rel.LogNormal(mean=m, std=0.05 * m) for name, m in (("b", b), ("h", h))}
    inputs = BEAM.inputs.replace(sizes)
    return rel.StochasticProblem(lambda x, z: BEAM.g(x, z) + limit - 0.02, inputs, BEAM.latent)


def shapes(p: Any, which: Any) -> Any:
    """The four-branch function in its constant, the island in its radius, and t - X in t."""

    def g(x: Any) -> Any:
        a, b = x["x1"], x["x2"]
        curved = p[0] + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5
        branches = jnp.minimum(curved, 6 / 2**0.5 - abs(a - b))
        return jnp.stack([branches, (a - 3) ** 2 + b**2 - p[0] ** 2, p[0] - a])[which]

    return rel.Problem(g, PAIR)


def derivatives(seeds: int) -> None:
    cases = [
        ("R-S, mean of R", 0, [5.0], [-6.7053e-3]),
        ("beam, limit and mean of h", 1, [0.02, 0.3], [-0.57704, -0.11541]),
        ("four-branch, c", 2, [3.0], [-5.9066e-3]),
        ("island, r", 3, [1.0], [3.2887e-2]),
        ("t - X at t = 0", 4, [0.0], [-0.39894]),
    ]
    makers = [lambda p, _: rs(p), lambda p, _: beam(p[0], 0.15, p[1]), shapes]

    @functools.partial(jax.jit, static_argnums=(2, 3))
    @jax.grad
    def slope(p: Any, which: Any, maker: int, method: str, key: Any) -> Any:
        return rel.estimate(makers[maker](p, which), METHODS[method], key=key).pf

    for method, (name, k, p, exact) in itertools.product(METHODS, cases):
        found = [
            slope(np.array(p), k - 2, min(k, 2), method, jax.random.key(s)) for s in range(seeds)
        ]
        errors = np.abs(np.divide(found, exact) - 1)
        print(
            f"{method:29}{name:27}median {np.median(errors):.1%}, worst {errors.max():.1%}",
            flush=True,
        )


def cost(seeds: int) -> None:
    """25 lognormal loads, each with a mean and a standard deviation."""
    p, key = np.stack([np.ones(25), np.full(25, 0.3)]), jax.random.key(0)
    for method in (rel.Auto(), rel.MonteCarlo(n=1_000_000), rel.SubsetSimulation(), rel.FORM()):

        def pf(p: Any, key: Any, method: Any = method) -> Any:
            inputs = rel.Inputs({"load": rel.LogNormal(mean=p[0], std=p[1])})
            return rel.estimate(
                rel.Problem(lambda x: 30 - x["load"].sum(), inputs), method, key=key
            ).pf

        seconds = []
        for function in map(jax.jit, (pf, jax.value_and_grad(pf))):
            times = timeit.repeat(
                lambda f=function: jax.block_until_ready(f(p, key)), number=1, repeat=seeds + 1
            )
            seconds.append(np.median(times[1:]))
        print(
            f"{type(method).__name__:18}{seconds[0]:8.4f} s; "
            f"with gradient {seconds[1] / seconds[0]:.2f}x",
            flush=True,
        )


def beam_design(seeds: int) -> None:
    for seed, start in zip(range(seeds), ([0.15, 0.3], [0.3, 0.6], [0.1, 0.2]), strict=False):
        result = rel.optimize(
            jnp.prod,
            lambda design: beam(0.02, *design),
            np.array(start),
            key=jax.random.key(seed),
            bounds=([0.1, 0.2], [0.3, 0.6]),
            target_beta=3.8,
        )
        b, h = result.design
        # The deflection goes as 1 / (b h^3), so this is the catalog's beam under another limit.
        beta = -ndtri(rel.catalog.stochastic_beam(float(0.02 * b / 0.15 * (h / 0.3) ** 3)).pf)
        print(
            f"{result}\n  from {start}: h is {h / 0.36859 - 1:+.2%} off; "
            f"closed-form beta {beta:.3f}",
            flush=True,
        )


def views(seeds: int) -> None:
    levels = np.array([0.5, 0.95, 0.025, 0.975])
    toy, strict = rel.catalog.ar_bs().problem, rel.catalog.stochastic_beam(0.015).problem
    for name, problem, given, exact in [
        ("A R - B S", toy, "latent", [1.350e-3, 1.257e-2, 7.29e-5, 1.866e-2]),
        ("A R - B S", toy, "inputs", [1.26e-8, 2.52e-3, 5.2e-17, 1.376e-2]),
        ("beam", strict, "latent", [7.205e-3, 6.807e-2, 1.674e-4, 9.559e-2]),
        ("beam", strict, "inputs", [1.291e-5, 8.393e-2, 1.759e-14, 2.012e-1]),
    ]:
        results = [
            rel.conditional_pf(problem, given=given, key=jax.random.key(s)) for s in range(seeds)
        ]
        errors = np.abs(ndtri([result.quantile(levels) for result in results]) / ndtri(exact) - 1)
        print(
            f"{name:10} given {given}: worst error in beta at {levels}: "
            f"{errors.max(axis=0).round(3)}",
            flush=True,
        )


def main() -> None:
    studies = {"derivatives": derivatives, "cost": cost, "beam": beam_design, "views": views}
    parser = argparse.ArgumentParser(description="Derivatives, design and conditional Pf.")
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    studies[arguments.study](arguments.seeds)


if __name__ == "__main__":
    main()
