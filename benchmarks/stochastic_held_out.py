"""Synthetic stochastic simulators that are not in the catalog, for the emulators' studies.

Each is a location and a scale that follow the inputs, and a noise from no emulator's family. Its
Pf is the mean of the exact s(x) over 2^22 Sobol points.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import jaxrel as rel
from jaxrel.catalog.entry import Entry

STANDARD = rel.Normal(mean=0.0, std=1.0)


def _entry(laws: dict[str, Any], noise: Any, margin: Callable, scale: Callable) -> Entry:
    inputs = rel.Inputs(laws)
    u = ndtri(np.clip(qmc.Sobol(inputs.dim, rng=0).random_base2(22), 1e-15, 1))
    tables = (inputs.from_normal(part) for part in np.split(u, 16))
    pf = np.mean([noise.sf(margin(x) / scale(x)).mean() for x in tables])
    latent = rel.Inputs({"z": noise})
    problem = rel.StochasticProblem(lambda x, z: margin(x) - scale(x) * z["z"], inputs, latent)
    return Entry(problem, float(pf), "Synthetic")


def wavy() -> Entry:
    """A sine in the mean, and Gumbel noise that grows with one input."""
    return _entry(
        {"a": STANDARD, "b": STANDARD},
        rel.Gumbel(mean=0.0, std=1.0),
        lambda x: 3.6 - x["a"] + 0.5 * jnp.sin(1.5 * x["b"]),
        lambda x: 0.4 * jnp.exp(0.2 * x["b"]),
    )


def two_sided() -> Entry:
    """Two failure regions, with a kink between them."""
    return _entry(
        {"a": STANDARD, "b": STANDARD},
        STANDARD,
        lambda x: 3.4 - jnp.abs(x["a"] + 0.2) + 0.2 * x["b"],
        lambda x: 0.35 + 0 * x["a"],
    )


def ten_loads() -> Entry:
    """A capacity less nine Gumbel loads, with a factor of Weibull noise."""
    return _entry(
        {"r": rel.LogNormal(mean=16.0, std=1.2), "q": rel.Gumbel(mean=np.ones(9), std=0.35)},
        rel.Weibull(mean=1.0, std=0.08),
        lambda x: x["r"],
        lambda x: jnp.sum(x["q"] * np.linspace(0.4, 1.8, 9), axis=-1),
    )


def resonance() -> Entry:
    """A peak inside the range of one input, with gamma noise."""
    return _entry(
        {"w": rel.Uniform(low=0.3, high=2.0), "f": rel.LogNormal(mean=1.0, std=0.2)},
        rel.Gamma(mean=1.0, std=0.15),
        lambda x: 4.0 + 0 * x["w"],
        lambda x: x["f"] / jnp.hypot(1 - x["w"] ** 2, 0.45 * x["w"]),
    )


PROBLEMS = {problem.__name__: problem for problem in (wavy, two_sided, ten_loads, resonance)}


def named(name: str) -> Any:
    """One of these, or of the catalog."""
    return (PROBLEMS.get(name) or getattr(rel.catalog, name))()
