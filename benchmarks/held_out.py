"""Synthetic problems outside the catalog, on which to check that learning's defaults carry over.

Each Pf is a closed form, or comes from `Auto` at a CoV of 0.3%.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.catalog import Entry


def normals(dim: int) -> rel.Inputs:
    return rel.Inputs({"u": rel.Normal(mean=np.zeros(dim), std=1.0)})


def on_normals(g: Callable[[Any], Any], dim: int, pf: float | None = None) -> Entry:
    return solved(rel.Problem(lambda x: g(x["u"]), normals(dim)), pf)


def solved(problem: rel.Problem, pf: float | None = None) -> Entry:
    if pf is None:
        pf = float(rel.estimate(problem, rel.Auto(0.003), key=jax.random.key(0)).pf)
    return Entry(problem, pf, "Synthetic")


def beam() -> Entry:
    entry = rel.catalog.stochastic_beam()
    laws = {n: inputs[n] for inputs in (entry.problem.inputs, entry.problem.latent) for n in inputs}
    return solved(rel.Problem(lambda x: entry.problem.g(x, x), rel.Inputs(laws)), entry.pf)


def shaft() -> Entry:
    laws = {
        "strength": rel.Weibull(mean=400.0, std=40.0),
        "diameter": rel.Uniform(low=38.0, high=42.0),
        "moment": rel.Gumbel(mean=9e5, std=2e5),
        "torque": rel.LogNormal(mean=5e5, std=1.5e5),
    }

    def g(x: Any) -> Any:
        stress = 32 * jnp.hypot(x["moment"], x["torque"]) / (jnp.pi * x["diameter"] ** 3)
        return x["strength"] - stress

    return solved(rel.Problem(g, rel.Inputs(laws)))


def either(*betas: float) -> float:
    return float(1 - np.prod(ndtr(np.array(betas))))


PROBLEMS: dict[str, Callable[[], Entry]] = {
    "beam": beam,
    "shaft": shaft,
    "hidden_branch": functools.partial(
        on_normals, lambda u: jnp.minimum(3 - u[0], 8 * (3.1 + u[1])), 2, either(3, 3.1)
    ),
    "three_modes": functools.partial(
        on_normals,
        lambda u: jnp.min(jnp.array([3.2 - u[0], 2 * (3.3 + u[1]), 0.5 * (3.4 - u[2])])),
        3,
        either(3.2, 3.3, 3.4),
    ),
    "two_modes_6": functools.partial(
        on_normals,
        lambda u: jnp.minimum(3 - u[:3].sum() / 3**0.5, 3.2 + u[3:].sum() / 3**0.5),
        6,
        either(3, 3.2),
    ),
    "hidden_mode_6": functools.partial(
        on_normals, lambda u: jnp.minimum(4 - u[0], 10 * (3 - u[1])), 6, either(4, 3)
    ),
    "parallel": functools.partial(
        on_normals, lambda u: jnp.maximum(2 - u[0], 2.2 - u[1]), 2, ndtr(-2) * ndtr(-2.2)
    ),
    "waves": functools.partial(on_normals, lambda u: 3.2 - u[0] + 0.6 * jnp.sin(3 * u[1]), 2),
    "plateau": functools.partial(on_normals, lambda u: jnp.minimum(1, 3 - u[0]), 2, ndtr(-3)),
    "steep": functools.partial(
        on_normals, lambda u: jnp.exp(1.5 * (3.5 - u.sum() / 3**0.5)) - 1, 3, ndtr(-3.5)
    ),
    "paraboloid_8": functools.partial(
        on_normals, lambda u: 4.5 - u[0] - 0.08 * jnp.sum(u[1:] ** 2), 8
    ),
    "sum_20": functools.partial(on_normals, lambda u: 24 - jnp.sum(jnp.exp(0.25 * u)), 20),
}
