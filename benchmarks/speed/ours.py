"""jaxrel's side. Each function gives a label, and a run that takes a seed and returns its error."""

import warnings
from collections.abc import Callable
from typing import Any

import cases
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrel as rel

Tool = tuple[str, Callable[[int], Any]]

jax.config.update("jax_enable_x64", True)


def count(n: int, _: None) -> Tool:
    problem, method = rel.catalog.oscillator().problem, rel.MonteCarlo(n=n)

    def run(seed: int) -> float:
        pf = rel.estimate(problem, method, key=jax.random.key(seed)).pf
        return float(pf) / cases.PF["count"] - 1

    return "jaxrel", run


def rare(_: int, name: str) -> Tool:
    catalog = rel.catalog
    makers = {"four-branch": catalog.rare_four_branch, "plane": catalog.plane}
    problem = makers.get(name, lambda: catalog.oscillator(2))().problem
    if name in cases.PARABOLOIDS:
        inputs = rel.Inputs({"x": rel.Normal(mean=np.zeros(cases.PARABOLOIDS[name]), std=1.0)})
        bend = cases.bend(name)
        problem = rel.Problem(
            lambda x: cases.DISTANCE - x["x"][0] + bend * jnp.sum(x["x"][1:] ** 2), inputs
        )

    def run(seed: int) -> float:
        return float(rel.estimate(problem, key=jax.random.key(seed)).pf) / cases.PF[name] - 1

    return "jaxrel", run


def sweep(n: int, _: None) -> Tool:
    """From one start, as the others do."""
    problem = rel.catalog.oscillator().problem

    def beta(force: jax.Array) -> jax.Array:
        inputs = problem.inputs.replace({"F1": rel.Normal(mean=force, std=0.2)})
        method = rel.FORM(starts=1)
        return rel.estimate(rel.Problem(problem.g, inputs), method, key=jax.random.key(0)).beta

    betas = jax.jit(jax.vmap(beta))
    return "jaxrel", lambda _: np.asarray(betas(cases.forces(n)))[-1] / cases.BETA - 1


def _fit(surrogate: Any, x: np.ndarray, y: np.ndarray) -> Any:
    inputs = rel.Inputs({"x": rel.Normal(mean=np.zeros(x.shape[1]), std=1.0)})
    return rel.fit(surrogate, {"x": x}, y, inputs=inputs, key=jax.random.key(0))


def predict(n: int, runs: int) -> Tool:
    model, (x, y) = _fit(rel.GP(noise=0), *cases.smooth(runs, 6, 0)), cases.smooth(n, 6, 1)

    def run(_: int) -> float:
        law = model({"x": x})
        return cases.rms(jax.block_until_ready((law.mean, law.std))[0] - y)

    return "jaxrel", run


def train(n: int, _: None) -> Tool:
    runs, (x, y) = cases.noisy(n), cases.smooth(1000, 21, 1)
    return "jaxrel", lambda _: cases.rms(_fit(rel.GP(), *runs)({"x": x}).mean - y)


def _turbine(n: int) -> Callable[[], Any]:
    """A fit to its loads."""
    entry, key = rel.catalog.wind_turbine(), jax.random.key(0)
    x, margins = rel.simulate(entry.problem, n, key=key)
    loads = entry.limit - margins
    return lambda: rel.fit(rel.Ensemble(), x, loads, inputs=entry.problem.inputs, key=key)


def level(_: int, runs: int) -> Tool:
    model, p = _turbine(runs)(), 10 / (50 * 365.25 * 24 * 60)
    exact = rel.catalog.wind_turbine().return_level(p)

    def run(seed: int) -> float:
        with warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
            found = rel.estimate_return_level(model, p, key=jax.random.key(seed))
        jax.block_until_ready(found.interval())
        return found.value / exact - 1

    return "jaxrel", run


def its_fit(_: int, runs: int) -> Tool:
    fit = _turbine(runs)
    return "the fit before it", lambda _: 0.0 * jax.block_until_ready(fit()).weights.sum()


# Ten means and then ten standard deviations, of a plane with a reliability index of 2.5.
_AT, _LIMIT = np.repeat([0.0, 1.0], 10), 2.5
_EXACT = stats.norm.pdf(_LIMIT) * np.repeat([10**-0.5, _LIMIT / 10], 10)


def _pf(parameters: jax.Array, n: int, seed: jax.Array) -> jax.Array:
    inputs = rel.Inputs({"x": rel.Normal(mean=parameters[:10], std=parameters[10:])})
    problem = rel.Problem(lambda x: _LIMIT - x["x"].sum() / 10**0.5, inputs)
    return rel.estimate(problem, rel.MonteCarlo(n=n), key=jax.random.key(seed)).pf


def _error(slopes: Any) -> float:
    return np.linalg.norm(slopes - _EXACT) / np.linalg.norm(_EXACT)


def gradient(n: int, _: None) -> Tool:
    both = jax.jit(jax.value_and_grad(_pf), static_argnums=1)
    return "jaxrel", lambda seed: _error(both(_AT, n, seed)[1])


def differences(n: int, _: None) -> Tool:
    """Central ones, of the same estimate. The step is so long that only its bias limits it."""
    step, pf = 0.3, jax.jit(_pf, static_argnums=1)

    def run(seed: int) -> float:
        ends = [[pf(_AT + sign * step * e, n, seed) for e in np.eye(20)] for sign in (1, -1)]
        return _error(jnp.subtract(*np.array(ends)) / (2 * step))

    return "common random numbers", run
