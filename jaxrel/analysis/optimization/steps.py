"""Minimise an exact cost in the unit box, under constraints that are noisy and expensive.

Each step minimises the cost itself under the constraints' tangent planes, within move limits. A
limit halves when its variable turns back, and all of them do when a plane proves far off. No step
compares two noisy values, as a line search would.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

Vector = Float[np.ndarray, " k"]
Price = Callable[[Vector], tuple[float, Vector]]

_FIRST_LIMIT, _LEAST_MOVE = 0.25, 3e-4
_SLACK = 1e-3


class Reading(NamedTuple):
    """Each constraint's beta less its target, with its gradient and its standard error.

    A margin is infinite where no sample failed, or all did.
    """

    margins: Float[np.ndarray, " constraints"]
    gradients: Float[np.ndarray, "constraints k"]
    errors: Float[np.ndarray, " constraints"]

    @property
    def usable(self) -> bool:
        return bool((self.margins > -np.inf).all() and np.isfinite(self.gradients).all())

    @property
    def feasible(self) -> bool:
        """As far as the noise allows to tell."""
        return bool((self.margins >= -self.errors - _SLACK).all())


class End(NamedTuple):
    unit: Vector
    status: str
    steps: int


def descend(price: Price, read: Callable[[Vector], Reading], start: Vector, max_steps: int) -> End:
    """Search from `start`, with at most `max_steps` readings."""
    seen: list[tuple[Vector, Reading]] = []
    for unit in _starts(start)[:max_steps]:
        seen.append((unit, read(unit)))
        if seen[-1][1].usable:
            break
    (unit, reading), limits = seen[-1], np.full(len(start), _FIRST_LIMIT)
    last_move, settled = np.zeros(len(start)), not reading.usable
    while not settled and len(seen) < max_steps:
        move = _best_move(price, unit, reading, limits)
        least = _least_move(unit, reading)
        if (np.abs(move) < least).all() and (reading.feasible or not move.any()):
            settled = True
            break
        trial = read(unit + move)
        seen.append((unit + move, trial))
        promised = min((reading.margins + reading.gradients @ move).min(), 0.0)
        shortfall = promised - trial.margins.min() - 3 * trial.errors.max()
        if not trial.usable or shortfall > max(0.5, -0.5 * reading.margins.min()):
            limits = np.minimum(limits, np.abs(move).max()) / 2
        else:
            pressed = (move * last_move > 0) & (np.abs(move) > 0.99 * limits)
            limits = np.where(
                move * last_move < 0, np.minimum(limits, np.abs(last_move)) / 2, limits
            )
            limits = np.where(pressed, np.minimum(1.5 * limits, _FIRST_LIMIT), limits)
            # Room must be left to regain the constraints.
            limits = np.maximum(limits, least / 2)
            unit, reading, last_move = unit + move, trial, move
    if settled and reading.feasible:
        return End(unit, "ok", len(seen))
    if feasible := [unit for unit, reading in seen if reading.feasible]:
        return End(min(feasible, key=lambda unit: price(unit)[0]), "not_converged", len(seen))
    return End(max(seen, key=lambda pair: pair[1].margins.min())[0], "infeasible", len(seen))


def _least_move(unit: Vector, reading: Reading) -> Vector:
    """A move too small to pursue. Bounds may be loose, so it must be small in beta too."""
    steepest = np.abs(reading.gradients).max(axis=0)
    scale = np.minimum(5 / np.maximum(steepest, 5), 10 * np.minimum(unit, 1 - unit) + 1e-6)
    return _LEAST_MOVE * scale


def _starts(start: Vector) -> list[Vector]:
    """Where to look next if every sample fails, so that nothing shows the way."""
    spread = np.random.default_rng(0).random((12, len(start)))
    return [start, 0 * start + 0.5, 0 * start + 1, 0 * start, *spread]


def _best_move(price: Price, unit: Vector, reading: Reading, limits: Vector) -> Vector:
    """The cheapest move that meets the planes, or else comes as near to them as any can."""
    low, high = np.maximum(-limits, -unit), np.minimum(limits, 1 - unit)
    active, size = np.isfinite(reading.margins), limits.max()
    margins, gradients = reading.margins[active], size * reading.gradients[active]
    box = list(zip(low / size, high / size, strict=True))
    # The greatest least margin, up to zero, by linear programming.
    safest: Any = scipy.optimize.linprog(
        np.append(0 * unit, -1.0),
        np.column_stack([-gradients, np.ones(len(margins))]),
        margins,
        bounds=[*box, (None, 0.0)],
    )
    *fallback, reach = safest.x
    if reach < 0 and reach < margins.min() + 1e-6:
        return 0 * unit
    base, slope = price(unit)
    scale = size * np.abs(slope).max() or 1.0

    def relative(step: Vector) -> tuple[float, Vector]:
        value, gradient = price(np.clip(unit + size * step, 0, 1))
        return (value - base) / scale, gradient * size / scale

    planes = (
        [scipy.optimize.LinearConstraint(gradients, reach - margins - 1e-9)] if active.any() else []
    )
    found: Any = scipy.optimize.minimize(
        relative, 0 * unit, jac=True, method="SLSQP", bounds=box, constraints=planes
    )
    met = (margins + gradients @ found.x >= reach - 1e-5).all()
    return np.clip(size * np.asarray(found.x if met else fallback), low, high)
