"""Print Pf of the stochastic R-S problem and its derivative, beside the exact values."""

import argparse

import jax
from jaxtyping import Array, ArrayLike

from jaxrel import catalog
from jaxrel._compile import jit
from jaxrel.distributions import Inputs, LogNormal
from jaxrel.estimators import Auto, Estimate, estimate
from jaxrel.problems import StochasticProblem, simulate
from jaxrel.problems.posterior import prior_of
from jaxrel.surrogates import GLaM, fit

_RUNS = 5_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    meaning = f"use a model fitted to {_RUNS:,} runs, which takes several times as long"
    parser.add_argument("--emulator", action="store_true", help=meaning)


def run(arguments: argparse.Namespace) -> None:
    run_key, fit_key, key = jax.random.split(jax.random.key(arguments.seed), 3)
    entry, model = catalog.stochastic_rs(), None
    g, inputs, latent = entry.problem.g, entry.problem.inputs, entry.problem.latent
    print("Stochastic R-S: g = R / Z1 - S Z2, where Z1 and Z2 are the simulator's own", flush=True)
    if arguments.emulator:
        model = fit(
            GLaM(), *simulate(entry.problem, _RUNS, key=run_key), inputs=inputs, key=fit_key
        )
        print(f"From {_RUNS:,} runs that hide them: {model}", flush=True)

    def estimated(design: Inputs) -> Estimate:
        if model is not None:
            return estimate(model.problem(inputs=design), key=key)
        return estimate(StochasticProblem(g, design, latent), Auto(target_cov=0.01), key=key)

    def pf(mean: ArrayLike) -> tuple[Array, Estimate]:
        result = estimated(prior_of(inputs).replace({"R": LogNormal(mean=mean, std=0.8)}))
        return result.pf, result

    # An emulator's mean is one program, which is quickest to compile together with its derivative.
    gradient = jax.grad(pf, has_aux=True)
    slope, result = (gradient if model is None else jit(gradient))(5.0)
    below, above = (catalog.stochastic_rs(mean_r=5.0 + step).pf for step in (-1e-5, 1e-5))
    rows = {"Pf": (result.pf, entry.pf), "dPf/d(mean of R)": (slope, (above - below) / 2e-5)}
    print(f"\n{'':18}{'emulator' if model else 'estimate':>12}{'exact':>12}{'error':>9}")
    for name, (found, exact) in rows.items():
        print(f"{name:18}{found:12.4e}{exact:12.4e}{found / exact - 1:+9.1%}")
    print(f"\n{result}")
