"""Published structural problems."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtr

from jaxrel.catalog.entry import Entry
from jaxrel.catalog.quadrature import normal_rule
from jaxrel.distributions import Inputs, LogNormal, Normal
from jaxrel.problems import Problem, StochasticProblem

Point = Mapping[str, Array]
Moments = Mapping[str, tuple[float, float]]

_RS = {"R": (5.0, 0.8), "S": (2.0, 0.6)}
_RS_LATENT = {"Z1": (1.0, 0.028), "Z2": (1.0, 0.096)}
_AB = {"A": (1.0, 0.1), "B": (1.0, 0.1)}
_BEAM = {"b": (0.15, 0.0075), "h": (0.3, 0.015), "L": (5.0, 0.05), "p": (1e4, 2e3)}
_BEAM_LATENT = {"E": (3e10, 4.5e9)}
_OSCILLATOR = {
    "C1": (1.0, 0.1),
    "C2": (0.1, 0.01),
    "M": (1.0, 0.05),
    "R": (0.5, 0.05),
    "T1": (1.0, 0.2),
}
_OSCILLATOR_FORCE = {1: (1.0, 0.2), 2: (0.6, 0.1)}


def stochastic_rs(mean_r: float = 5.0) -> Entry:
    """g = R / Z1 - S Z2, all lognormal, with Z1 and Z2 latent."""
    moments = _RS | {"R": (mean_r, _RS["R"][1])}
    return Entry(
        StochasticProblem(_rs, _lognormals(moments), _lognormals(_RS_LATENT)),
        _product_below(1.0, moments | _RS_LATENT, {"R": 1, "Z1": -1, "S": -1, "Z2": -1}),
        "Pires, Moustapha, Marelli and Sudret (2025); closed form",
    )


def stochastic_rs_2024() -> Entry:
    """g = Z1 R - S / Z2, with the variables of `stochastic_rs`."""
    return Entry(
        StochasticProblem(_rs_2024, _lognormals(_RS), _lognormals(_RS_LATENT)),
        _product_below(1.0, _RS | _RS_LATENT, {"R": 1, "Z1": 1, "S": -1, "Z2": 1}),
        "Pires, Moustapha, Marelli and Sudret (2024); closed form",
    )


def stochastic_beam(limit: float = 0.02) -> Entry:
    """The mid-span deflection of a simply supported beam against `limit`, in SI units.

    The inputs are the width b, height h, span L and load p. Young's modulus E is latent.
    """
    if not limit > 0:
        raise ValueError(f"limit must be a positive deflection in metres, not {limit}.")
    g = _Beam(jnp.asarray(limit, float))
    powers = {"E": 1, "b": 1, "h": 3, "p": -1, "L": -4}
    return Entry(
        StochasticProblem(g, _lognormals(_BEAM), _lognormals(_BEAM_LATENT)),
        _product_below(5 / (32 * limit), _BEAM | _BEAM_LATENT, powers),
        "Pires, Moustapha, Marelli and Sudret (2025); closed form",
    )


def ar_bs() -> Entry:
    """g = A R - B S, all normal, with A and B latent."""
    (a, a_weights), (b, b_weights) = normal_rule(*_AB["A"]), normal_rule(*_AB["B"])
    (mean_r, std_r), (mean_s, std_s) = _RS["R"], _RS["S"]
    a = a[:, None]
    given_latent = ndtr((b * mean_s - a * mean_r) / np.hypot(a * std_r, b * std_s))
    return Entry(
        StochasticProblem(_ar_bs, _normals(_RS), _normals(_AB)),
        float(a_weights @ given_latent @ b_weights),
        "Pires, Moustapha, Marelli and Sudret (2023); quadrature",
    )


def oscillator(case: int = 1) -> Entry:
    """An undamped oscillator under a pulse, with six normal inputs. Failure is rare in case 2."""
    if case not in _OSCILLATOR_FORCE:
        raise ValueError(f"case must be 1 or 2, not {case!r}.")
    moments = _OSCILLATOR | {"F1": _OSCILLATOR_FORCE[case]}
    return Entry(
        Problem(_oscillator, _normals(moments)),
        _oscillator_pf(moments),
        "Menz, Dubreuil, Morio, Gogu, Bartoli and Chiron (2020); quadrature",
    )


def _rs(x: Point, z: Point) -> Array:
    return x["R"] / z["Z1"] - x["S"] * z["Z2"]


def _rs_2024(x: Point, z: Point) -> Array:
    return z["Z1"] * x["R"] - x["S"] / z["Z2"]


def _ar_bs(x: Point, z: Point) -> Array:
    return z["A"] * x["R"] - z["B"] * x["S"]


class _Beam(eqx.Module):
    limit: Array

    def __call__(self, x: Point, z: Point) -> Array:
        return self.limit - 5 * x["p"] * x["L"] ** 4 / (32 * z["E"] * x["b"] * x["h"] ** 3)


def _oscillator(x: Point) -> Array:
    stiffness = x["C1"] + x["C2"]
    frequency = jnp.sqrt(stiffness / x["M"])
    return 3 * x["R"] - jnp.abs(2 * x["F1"] / stiffness * jnp.sin(frequency * x["T1"] / 2))


def _oscillator_pf(moments: Moments) -> float:
    """Given the stiffness, M and T1, failure is two half-planes in R and F1.

    They overlap only where R < 0, ten standard deviations out.
    """
    (c1, std_c1), (c2, std_c2) = moments["C1"], moments["C2"]
    rules = [normal_rule(c1 + c2, math.hypot(std_c1, std_c2))]
    rules += [normal_rule(*moments["M"]), normal_rule(*moments["T1"])]
    stiffness, mass, duration = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    gain = 2 / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    (r, std_r), (force, std_force) = moments["R"], moments["F1"]
    spread = np.hypot(3 * std_r, gain * std_force)
    given = ndtr((gain * force - 3 * r) / spread) + ndtr((-gain * force - 3 * r) / spread)
    return float(np.einsum("ijk,i,j,k", given, *(weights for _, weights in rules)))


def _normals(moments: Moments) -> Inputs:
    return Inputs({name: Normal(mean=mean, std=std) for name, (mean, std) in moments.items()})


def _lognormals(moments: Moments) -> Inputs:
    return Inputs({name: LogNormal(mean=mean, std=std) for name, (mean, std) in moments.items()})


def _product_below(bound: float, moments: Moments, powers: Mapping[str, int]) -> float:
    """The probability that a product of powers of independent lognormals is below `bound`."""
    centre = variance = 0.0
    for name, (mean, std) in moments.items():
        log_variance = math.log1p((std / mean) ** 2)
        centre += powers[name] * (math.log(mean) - log_variance / 2)
        variance += powers[name] ** 2 * log_variance
    return float(ndtr((math.log(bound) - centre) / math.sqrt(variance)))
