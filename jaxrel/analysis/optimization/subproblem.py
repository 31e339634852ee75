"""The cheapest move under the exact cost and deterministic constraints, and a model of each beta.

The model is separable and concave, as in the method of moving asymptotes (Svanberg, 1987): the good
that a variable does fades over its `reach`, and the harm grows. The method of multipliers solves it
with SciPy's L-BFGS-B, so time and memory are linear in the variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrel._threads import BlasThreads
from jaxrel.analysis.optimization.readings import Reading

Vector = Float[np.ndarray, " n"]

_ROUNDS, _ITERATIONS = 14, 300
_FIRST_STIFFNESS, _MOST_STIFFNESS = 30.0, 3e6
# No multiplier is larger, so a target that is out of reach yields to a deterministic constraint.
_MOST_FOR_A_TARGET, _MOST_FOR_A_CONSTRAINT = 1e3, 1e6
# The models' betas are met this closely.
_PRECISION = 2e-5


class Terms(NamedTuple):
    """The exact functions at a design.

    Attributes:
        prices: The cost of each problem's failure.
        slacks: The deterministic constraints, which hold where they are zero or more.
        gradient: That of the cost plus a weighted sum of the other two.
    """

    cost: float
    prices: Float[np.ndarray, " problems"]
    slacks: Float[np.ndarray, " constraints"]
    gradient: Vector

    def expected(self, betas: Float[np.ndarray, " problems"]) -> float:
        return self.cost + float(self.prices @ scipy.special.ndtr(-betas))


class Goal(NamedTuple):
    """What is exactly known of a design problem.

    Attributes:
        terms: From a design, and the weights of its prices and slacks, which may be zero.
        targets: The least beta of each problem, which may be minus infinity.
        rounding: The relative error of `terms`.
        may_jump: Whether they compare or round anything, and so may have steps.
    """

    terms: Callable[[Vector, np.ndarray | float, np.ndarray | float], Terms]
    targets: Float[np.ndarray, " problems"]
    low: Vector
    high: Vector
    rounding: float
    may_jump: bool = False

    def scales(self, at: Vector) -> Float[np.ndarray, " constraints"]:
        """About the length of each slack's gradient, from a few random directions."""
        slacks = self.terms(at, 0.0, 0.0).slacks
        signs = np.random.default_rng(0).choice([-1e-3, 1e-3], (6 * bool(slacks.size), len(at)))
        near = [self.terms(np.clip(at + s, self.low, self.high), 0.0, 0.0).slacks for s in signs]
        sizes = np.sqrt(sum((each - slacks) ** 2 for each in near) / 6) / 1e-3
        return np.where(sizes > 0, sizes, np.abs(slacks) + 1.0)

    @property
    def tolerance(self) -> float:
        """How far a deterministic constraint may be passed, in its scale."""
        return max(1e-6, 1000 * self.rounding)


class Move(NamedTuple):
    """A move with the betas that the model promises.

    Attributes:
        gain: How much it lowers the expected cost, apart from what it spends on meeting targets.
        worth: What one unit of each problem's beta costs.
        multipliers: Those of the subproblem, in its own units, from which the next one starts.
    """

    step: Vector
    betas: Float[np.ndarray, " problems"]
    gain: float
    worth: Float[np.ndarray, " problems"]
    multipliers: Float[np.ndarray, " rows"]


class _Model:
    """The betas of the problems, and then those of the parts of the series systems among them."""

    def __init__(self, reading: Reading, reach: Vector) -> None:
        self.reading, self.reach, problems = reading, reach, len(reading.betas)
        self.rising, self.falling = (
            np.maximum(reading.gradients, 0),
            np.minimum(reading.gradients, 0),
        )
        (self.members,) = np.nonzero(np.bincount(reading.owners)[reading.owners] > 1)
        self.owners = np.concatenate([np.arange(problems), reading.owners[self.members]])
        self.totals = self._by_owner(reading.shares)
        # The probabilities of a system's margins add up, and this is the slope of their logs.
        self.rates = np.clip(reading.betas, 1.0, 10.0) * reading.steepness

    def _by_owner(self, values: np.ndarray) -> Float[np.ndarray, " problems"]:
        return np.bincount(self.reading.owners, values, len(self.reading.betas))

    def __call__(self, step: Vector) -> tuple[np.ndarray, Callable[[np.ndarray], Vector]]:
        """The betas, and the way from weights for them to the gradient of their sum."""
        reading, growth, owners = self.reading, np.exp(step / self.reach), self.reading.owners
        changes = self.rising @ (self.reach * (1 - 1 / growth))
        changes += self.falling @ (self.reach * (growth - 1))
        logs = np.log(np.maximum(reading.shares, 1e-300)) - self.rates[owners] * changes
        peaks = np.full(len(self.rates), -np.inf)
        np.maximum.at(peaks, owners, logs)
        sums = self._by_owner(terms := np.exp(logs - peaks[owners]))
        with np.errstate(divide="ignore", invalid="ignore"):
            falls = self.totals / self.rates * (peaks + np.log(sums / self.totals))
        betas = reading.betas - np.where(self.totals > 0, falls, 0.0)

        def pull_back(weights: np.ndarray) -> Vector:
            forces = (weights[: len(betas)] * self.totals)[owners] * terms / sums[owners]
            forces[self.members] += weights[len(betas) :]
            return forces @ self.rising / growth + forces @ self.falling * growth

        return np.concatenate([betas, (reading.parts + changes)[self.members]]), pull_back

    def sizes(self) -> Float[np.ndarray, " betas"]:
        """How far each beta moves if every variable does by one."""
        parts = np.abs(self.reading.gradients).sum(axis=1)
        sizes = np.concatenate([self._by_owner(self.reading.shares * parts), parts[self.members]])
        return np.where(sizes > 0, sizes, 1.0)


def best_move(
    goal: Goal, at: Vector, reading: Reading, reach: Vector, previous: Move | None
) -> Move:
    """The best within half of the reach. If no move meets the targets, it comes nearest to them."""
    model, problems, scales = _Model(reading, reach), len(reading.betas), goal.scales(at)
    here = goal.terms(at, scipy.special.ndtr(-reading.betas), 0.0)
    sizes, targets = model.sizes(), goal.targets[model.owners]
    # In these units the multipliers, and the curvature in each variable, are about one.
    slopes = np.abs(model(0 * at)[1](np.where(np.arange(len(sizes)) < problems, 1 / sizes, 0.0)))
    unit = np.abs(here.gradient).sum() + _losses(here, reading.betas) @ sizes[:problems] or 1.0
    curvatures = np.abs(here.gradient) / unit + slopes / reach
    spread = 1 / np.sqrt(np.where(curvatures > 0, np.maximum(curvatures, 1e-10), 1 / len(at)))
    low, high = np.maximum(-reach / 2, goal.low - at), np.minimum(reach / 2, goal.high - at)
    most = np.repeat([_MOST_FOR_A_TARGET, _MOST_FOR_A_CONSTRAINT], [len(sizes), len(scales)])
    precision = np.concatenate([_PRECISION / sizes, np.full(len(scales), goal.tolerance / 2)])

    def gaps(step: Vector, betas: np.ndarray) -> np.ndarray:
        slacks = goal.terms(at + step, 0.0, 0.0).slacks if len(scales) else scales
        excess = np.minimum(betas - targets, 1e6) / sizes
        return np.concatenate([excess, slacks / scales - goal.tolerance / 2])

    def lagrangian(scaled: Vector) -> tuple[float, Vector]:
        betas, pull_back = model(step := scaled * spread)
        forces = np.clip(multipliers - stiffness * (found := gaps(step, betas)), 0, most)
        penalty = -forces @ found - np.sum((forces - multipliers) ** 2) / (2 * stiffness)
        pfs, weights = scipy.special.ndtr(-betas[:problems]), -forces[: len(sizes)] / sizes
        terms = goal.terms(at + step, pfs, -unit * forces[len(sizes) :] / scales)
        weights[:problems] -= _losses(terms, betas[:problems]) / unit
        change = (terms.expected(betas[:problems]) - here.expected(reading.betas)) / unit
        return float(change + penalty), (terms.gradient / unit + pull_back(weights)) * spread

    scaled, multipliers, stiffness, worst = 0 * at, 0 * most, _FIRST_STIFFNESS, np.inf
    # Large multipliers belong to a target that was out of reach, and would take long to fall.
    if previous and len(known := previous.multipliers) == len(most) and known.max() < stiffness:
        multipliers = np.where(np.isfinite(np.append(targets, scales)), known, 0.0)
    box = scipy.optimize.Bounds(low / spread, high / spread)  # pyright: ignore[reportArgumentType]
    options = {"maxiter": _ITERATIONS, "ftol": max(goal.rounding, 1e-13), "gtol": 1e-9}
    for _ in range(_ROUNDS):
        # Its products are small, and threads that wait for a busy core make them 40 times slower.
        with BlasThreads():
            scaled = scipy.optimize.minimize(
                lagrangian, scaled, jac=True, method="L-BFGS-B", bounds=box, options=options
            ).x
        found = gaps(scaled * spread, model(scaled * spread)[0])
        old, multipliers = multipliers, np.clip(multipliers - stiffness * found, 0, most)
        last, worst = worst, np.max(np.abs(multipliers - old) / stiffness / precision)
        if worst < 1:
            break
        stiffness = min(10 * stiffness, _MOST_STIFFNESS) if worst > last / 10 else stiffness

    step = np.clip(scaled * spread, low, high)
    betas, values = model(step)[0][:problems], unit * multipliers[: len(sizes)] / sizes
    there = goal.terms(at + step, 0.0, 0.0)
    owed = unit * multipliers @ np.maximum(-gaps(0 * at, model(0 * at)[0]), 0)
    gain = here.expected(reading.betas) - there.expected(betas) + float(owed)
    worth = np.bincount(model.owners, values) + _losses(there, betas)
    return Move(step, betas, gain, worth, multipliers)


def _losses(terms: Terms, betas: np.ndarray) -> Float[np.ndarray, " problems"]:
    """How fast the expected cost of each failure falls as its beta rises."""
    return terms.prices * np.exp(-(betas**2) / 2) / np.sqrt(2 * np.pi)
