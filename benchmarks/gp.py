"""The Gaussian process on its own.

python benchmarks/gp.py trajectories   # the variance of Pf, beside exact joint sampling
python benchmarks/gp.py noise          # noise and intervals on the noisy R-S problem
"""

import argparse
from typing import Any

import jax
import numpy as np
import scipy.linalg

import jaxrel as rel
from jaxrel import catalog


def trajectories(arguments: argparse.Namespace) -> None:
    """On the points of a Monte Carlo population whose sign is in doubt, up to 2,000 of them."""
    cases = {"four_branch": (40, 100_000), "oscillator": (30, 100_000), "frame": (150, 100_000)}
    for name, (runs, samples) in cases.items():
        problem, ratios = getattr(catalog, name)().problem, []
        for seed in range(arguments.seeds):
            keys = jax.random.split(jax.random.key(seed), 4)
            model = rel.fit(
                rel.GP(noise=0), *design(problem, runs, keys[0]), inputs=problem.inputs, key=keys[1]
            )
            x = problem.inputs.sample(samples, key=keys[2])
            law = model(x)
            rows = np.flatnonzero(np.abs(law.mean) < 4 * law.std)[:2000]
            x = {name: np.asarray(column)[rows] for name, column in x.items()}
            found = np.sum(np.asarray(model.trajectories(x, 10_000, key=keys[3])) <= 0, axis=1)
            ratios.append(found.var() / exact_failures(model, x, 10_000, seed).var())
        dim = problem.inputs.dim
        print(f"{dim:3} inputs: variance over exact {min(ratios):.3f} to {max(ratios):.3f}")


def design(problem: Any, n: int, key: Any) -> tuple[Any, Any]:
    """Runs spread twice as wide as the inputs, so that some reach failure."""
    x = problem.inputs.from_normal(2 * jax.random.normal(key, (n, problem.inputs.dim)))
    return x, jax.vmap(problem.g)(x)


def exact_failures(model: Any, x: Any, n: int, seed: int) -> np.ndarray:
    """The failed points of each of `n` draws from the full posterior covariance."""
    z, law = model.coordinates(model.domain.matrix(x), model.domain), model(x)
    values, vectors = scipy.linalg.eigh(np.asarray(model.posterior.correlation(z, z)))
    root = (vectors * np.sqrt(np.maximum(values, 0))).astype(np.float32)
    paths = np.random.default_rng(seed).standard_normal((n, len(z)), np.float32) @ root.T
    return np.sum(paths <= -np.asarray(law.mean / law.std), axis=1)


def noise(arguments: argparse.Namespace) -> None:
    for std in (0.5, 0.5**0.5, 1.0):
        entry, errors, covered, covs = catalog.noisy_rs(std), [], 0, []
        for seed in range(arguments.seeds):
            keys = jax.random.split(jax.random.key(seed), 3)
            x, y = rel.simulate(entry.problem, 1000, key=keys[0])
            model = rel.fit(rel.GP(), x, y, inputs=entry.problem.inputs, key=keys[1])
            result = rel.estimate(model.problem(), key=keys[2])
            low, high = result.interval()
            errors.append(abs(model.noise_std / std - 1))
            covered += bool(low <= entry.pf <= high)
            covs.append(result.cov)
        print(
            f"noise sd {std:.2f}: off by at most {max(errors):.1%}; the interval covers in "
            f"{covered} of {arguments.seeds}, at a median CoV of {np.median(covs):.0%}",
            flush=True,
        )


def main() -> None:
    studies = {"trajectories": trajectories, "noise": noise}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
