"""Deterministic problems seen through added normal noise (Pires et al., 2024)."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrel._checks import as_float, real
from jaxrel.catalog.analytic import four_branch, hat, linear_rs
from jaxrel.catalog.building import frame
from jaxrel.catalog.entry import Entry
from jaxrel.problems import NoisyProblem, Problem, simulate

_SAMPLES, _BATCH = 2**20, 2**15


def noisy_rs(noise_std: float = 0.5) -> Entry:
    """`linear_rs` with noise. The paper has variances of 0, 0.25, 0.5 and 1."""
    return _with_noise(linear_rs(), noise_std)


def noisy_four_branch(alpha: float = 0.05) -> Entry:
    """`four_branch` with the noise of `noise_level`."""
    entry = four_branch()
    return _with_noise(entry, noise_level(entry.problem, alpha))


def noisy_hat(alpha: float = 0.05) -> Entry:
    """`hat` with the noise of `noise_level`."""
    entry = hat()
    return _with_noise(entry, noise_level(entry.problem, alpha))


def noisy_frame(noise_std: float = 10.0) -> Entry:
    """`frame`, with its sway measured to this many mm."""
    return _with_noise(frame(), noise_std)


def noise_level(problem: Any, alpha: float) -> float:
    """The standard deviation of `g` over the share `alpha` of the inputs nearest to g = 0.

    Noise of this size is alike in effect from one problem to the next. It takes a million calls.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a deterministic Problem, not {type(problem).__name__}.")
    if not 1e-4 <= float(real("alpha", alpha)) <= 1:
        raise ValueError(f"alpha must be a share from 0.0001 to 1, not {alpha}.")
    keys = jax.random.split(jax.random.key(0), _SAMPLES // _BATCH)
    y = np.concatenate([simulate(problem, _BATCH, key=key)[1] for key in keys])
    return float(y[np.abs(y) <= np.quantile(np.abs(y), alpha)].std())


def _with_noise(entry: Entry, noise_std: float) -> Entry:
    if not 0 <= float(real("noise_std", noise_std)) < np.inf:
        raise ValueError(f"noise_std must be finite and not negative, not {noise_std}.")
    g = _Noisy(entry.problem.g, as_float(noise_std))
    return dataclasses.replace(entry, problem=NoisyProblem(g, entry.problem.inputs))


class _Noisy(eqx.Module):
    g: Callable[[Mapping[str, Array]], Array]
    noise_std: Array

    def __call__(self, x: Mapping[str, Array], key: PRNGKeyArray) -> Array:
        return self.g(x) + self.noise_std * jax.random.normal(key)
