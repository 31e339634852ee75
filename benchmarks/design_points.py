"""The runs that FORM takes on black boxes, and the design points that it finds there.

    python benchmarks/design_points.py FIRST COUNT [INPUTS]

A seed gives two synthetic problems. One has a single margin: a product of powers of the inputs less
a sum of two more. The other has a second such margin in series, in other units, whose reliability
index is up to 0.7 higher. SciPy finds each margin's own design point, for comparison.
"""

import sys
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize, special, stats

import jaxrel as rel

Margin = Callable[[np.ndarray], float]
FAMILIES = (rel.LogNormal, rel.Weibull, rel.Gumbel, rel.Normal)


def marginals(rng: np.random.Generator, dim: int) -> tuple[rel.Inputs, Margin]:
    """The inputs, and SciPy's map to them from standard normal space."""
    covs = rng.uniform(0.05, np.resize([0.25, 0.15, 0.3, 0.12], dim))
    laws = {f"x{k}": FAMILIES[k % 4](mean=1.0, std=cov) for k, cov in enumerate(covs)}
    grid = np.linspace(-8.0, 8.0, 1601)
    tables = [np.asarray(jax.jit(type(law).from_normal)(law, grid), float) for law in laws.values()]
    return rel.Inputs(laws), lambda u: np.array([np.interp(a, grid, t) for a, t in zip(u, tables)])  # noqa: B905


def margin(
    rng: np.random.Generator, dim: int, to_x: Margin, beta: float
) -> tuple[Margin, np.ndarray]:
    """With this reliability index, and its design point."""
    powers = rng.choice([-1, 0, 0, 1, 1, 2], (3, dim))
    powers[0, rng.integers(dim)], share = 1, rng.uniform(0.2, 0.8)

    def terms(x: np.ndarray) -> tuple[float, float]:
        strength, first, second = np.prod(np.abs(x) ** powers, axis=1)
        return strength, share * first + (1 - share) * second

    def log_ratio(v: np.ndarray) -> float:
        return np.log(np.divide(*terms(to_x(beta * v / np.linalg.norm(v)))))

    start = min(rng.normal(size=(30 * dim, dim)), key=log_ratio)
    best = optimize.minimize(log_ratio, start, method="SLSQP", tol=1e-10)
    factors = 10 ** rng.uniform(-1, 1) * np.array([np.exp(-best.fun), -1.0])
    return lambda x: factors @ terms(x), best.x / np.linalg.norm(best.x)


def form(inputs: rel.Inputs, *margins: Margin) -> rel.Estimate:
    box = rel.BlackBox(lambda x: min(g(np.array(list(x.values()), float)) for g in margins))
    return rel.estimate(rel.Problem(box, inputs), rel.FORM())


def main(first: int, count: int, dim: int = 4) -> None:
    single, double = [], []
    for seed in range(first, first + count):
        rng = np.random.default_rng(seed)
        (inputs, to_x), beta = marginals(rng, dim), rng.uniform(2.5, 4.5)
        betas = np.array([beta, beta + rng.uniform(0, 0.7)])
        (a, alpha), (b, other) = (margin(rng, dim, to_x, each) for each in betas)
        rho = np.clip(alpha @ other, -0.999, 0.999)
        both = stats.multivariate_normal.cdf(-betas, cov=[[1, rho], [rho, 1]], abseps=1e-12)
        union = special.ndtr(-betas).sum() - both
        for rows, margins, pf in ((single, [a], special.ndtr(-beta)), (double, [a, b], union)):
            try:
                result = form(inputs, *margins)
                rows.append((result.n_calls, result.pf / pf, result.details.count, result.ok))
            except rel.ReliabilityError:
                rows.append((np.nan, np.nan, 0, False))
    for name, rows in (("One margin", single), ("Two margins", double)):
        calls, ratios, points, ok = np.array(rows, float).T
        print(
            f"{name}: {ok.sum():.0f} of {count} are ok, and {np.sum(points > 1)} have several "
            f"design points. Runs: median {np.nanmedian(calls):.0f}, nine in ten under "
            f"{np.nanquantile(calls, 0.9):.0f}. Pf is over 10% too low in {np.sum(ratios < 0.9)}, "
            f"and at least {np.nanmin(ratios):.2f} of that of the exact planes."
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
