"""Fit the stochastic R-S problem, and print Pf and its derivative beside the exact values."""

import argparse

import jax
from jaxtyping import Array, ArrayLike

from jaxrel import catalog
from jaxrel._compile import jit
from jaxrel.distributions import LogNormal
from jaxrel.estimators import Estimate, estimate
from jaxrel.problems import simulate
from jaxrel.surrogates import GLaM, fit

_RUNS = 5_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has only those of every command."""


def run(arguments: argparse.Namespace) -> None:
    run_key, fit_key, key = jax.random.split(jax.random.key(arguments.seed), 3)
    entry = catalog.stochastic_rs()
    inputs = entry.problem.inputs
    print(f"Stochastic R-S: g = R / Z1 - S Z2, from {_RUNS:,} runs that hide Z1 and Z2", flush=True)
    x, y = simulate(entry.problem, _RUNS, key=run_key)
    model = fit(GLaM(), x, y, inputs=inputs, key=fit_key)
    print(model, flush=True)

    def pf(mean: ArrayLike) -> tuple[Array, Estimate]:
        design = inputs.replace({"R": LogNormal(mean=mean, std=0.8)})
        result = estimate(model.problem(inputs=design), key=key)
        return result.pf, result

    slope, result = jit(jax.grad(pf, has_aux=True))(5.0)
    below, above = (catalog.stochastic_rs(mean_r=5.0 + step).pf for step in (-1e-5, 1e-5))
    rows = {"Pf": (result.pf, entry.pf), "dPf/d(mean of R)": (slope, (above - below) / 2e-5)}
    print(f"\n{'':18}{'emulator':>12}{'exact':>12}{'error':>9}")
    for name, (found, exact) in rows.items():
        print(f"{name:18}{found:12.4e}{exact:12.4e}{found / exact - 1:+9.1%}")
    print(f"\n{result}")
