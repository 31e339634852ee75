"""The problems, and the synthetic data, that every tool gets."""

import math

import numpy as np

# Means and standard deviations.
OSCILLATOR = {
    "C1": (1.0, 0.1),
    "C2": (0.1, 0.01),
    "M": (1.0, 0.05),
    "R": (0.5, 0.05),
    "T1": (1.0, 0.2),
    "F1": (1.0, 0.2),
}
RARE_FORCE = (0.6, 0.1)
PF = {"count": 2.85956e-2, "four-branch": 5.29104e-5, "oscillator": 9.1311e-6, "plane": 2.86652e-7}
# By their numbers of inputs, with the distance of their design point.
PARABOLOIDS, DISTANCE = {"paraboloid-2": 2, "paraboloid-20": 20}, 4.0
# FORM's reliability index at the last of the `forces`.
BETA = 1.8651
NOISE = 0.1


def moments(name: str) -> list[tuple[float, float]]:
    """Of the inputs of a rare event."""
    if name == "oscillator":
        return list((OSCILLATOR | {"F1": RARE_FORCE}).values())
    return [(0.0, 1.0)] * (PARABOLOIDS | {"four-branch": 2, "plane": 10})[name]


def bend(name: str) -> float:
    """The factor on a paraboloid's squares."""
    return 0.1 / (PARABOLOIDS[name] - 1) ** 0.5


def _paraboloid_pf(name: str) -> float:
    radii = np.linspace(0.0, 12.0, 4801)
    density = radii ** (PARABOLOIDS[name] - 2) * np.exp(-(radii**2) / 2)
    tails = np.vectorize(math.erfc)((DISTANCE + bend(name) * radii**2) / 2**0.5) / 2
    return float(np.trapezoid(density * tails) / np.trapezoid(density))


PF |= {name: _paraboloid_pf(name) for name in PARABOLOIDS}


def oscillator(c1, c2, mass, r, duration, force):  # noqa: ANN001, ANN201
    stiffness = c1 + c2
    return 3 * r - np.abs(2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2))


def forces(n: int) -> np.ndarray:
    return np.linspace(0.6, 1.0, n)


def smooth(n: int, dim: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal points, and a function of them in which each input matters less than the last."""
    x = np.random.default_rng(seed).normal(size=(n, dim))
    trend = x @ 0.8 ** np.arange(dim)
    return x, trend + 0.1 * trend**2 + 0.5 * np.sin(x[:, 0] + x[:, 1])


def noisy(n: int) -> tuple[np.ndarray, np.ndarray]:
    x, y = smooth(n, 21, 0)
    return x, y + NOISE * np.random.default_rng(2).normal(size=n)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))
