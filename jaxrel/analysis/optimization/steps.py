"""Minimise an exact cost in a box, under targets whose betas are noisy and expensive.

Each step solves the subproblem. A variable's reach shrinks when it turns back, and all of them do
when the model proves far off. No step compares two noisy values, as a line search would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxrel.analysis.optimization.readings import Reading
from jaxrel.analysis.optimization.subproblem import Goal, Move, Vector, best_move

# Over its reach, a variable changes no beta by more than this.
_MOST_CHANGE = 8.0
# In beta: a shortfall that passes, and a gain that is not worth another step.
_SLACK, _LEAST_GAIN = 1e-3, 5e-5
# A slow search also ends once so many steps in a row have gained less than this, in all.
_SLOW_STEPS, _LEAST_TOTAL = 5, 5e-3
# A target is out of reach once so many steps in a row promise less than this share of the way.
_STALLS, _LEAST_PROGRESS = 3, 0.01


class Visit(NamedTuple):
    """A design that was tried.

    Attributes:
        cost: With the expected cost of failure.
        shortfall: The most by which a beta misses its target, beyond what its noise explains.
        breach: The same for the deterministic constraints.
    """

    at: Vector
    reading: Reading
    cost: float
    shortfall: float
    breach: float

    @property
    def feasible(self) -> bool:
        return self.shortfall == 0 and self.breach == 0


class End(NamedTuple):
    best: Visit
    status: str


def visit(goal: Goal, at: Vector, reading: Reading) -> Visit:
    terms = goal.terms(at, 0.0, 0.0)
    cost = terms.expected(reading.betas)
    return Visit(
        at, reading, cost, _shortfall(goal, reading.betas + reading.errors), _breach(goal, at)
    )


def descend(
    goal: Goal,
    read: Callable[[Vector], Visit],
    start: Vector,
    logarithmic: Bool[np.ndarray, " n"],
    max_steps: int,
) -> End:
    """Search from `start`, with at most `max_steps` readings.

    A variable is the log of the user's if it is `logarithmic`, and else may pass through zero.
    """
    seen: list[Visit] = []
    for at in _starts(goal, start)[:max_steps]:
        seen.append(read(at))
        if not any(_flaws(goal, seen[-1])):
            break
    now = min(seen, key=lambda each: (*_flaws(goal, each), each.cost))
    reach = np.ones(len(start))
    last, stalls, settled = 0 * start, 0, not now.reading.usable
    gains, move = [np.inf], None
    while not settled:
        steepest = np.abs(now.reading.gradients).max(axis=0, initial=1e-300)
        reach = np.minimum(reach, _MOST_CHANGE / steepest)
        move = best_move(goal, now.at, now.reading, reach, move)
        pressed = (np.abs(move.step) > 0.49 * reach) & (move.step * last >= 0)
        # A variable that is far too small has next to no effect, until it has grown.
        growing = (pressed & (np.where(logarithmic, move.step, np.abs(move.step)) > 0.49)).any()
        stalls = stalls + 1 if _stalled(goal, now, move) and not growing else 0
        settled = stalls >= (_STALLS if pressed.any() else 1)
        settled |= now.feasible and not growing and _is_negligible(goal, now, move, gains)
        if settled or len(seen) >= max_steps:
            break
        seen.append(trial := read(np.clip(now.at + move.step, goal.low, goal.high)))
        if _refuted(goal, now, move, trial):
            reach = reach * np.abs(move.step / reach).max()
        else:
            turns = np.sign(move.step * last)
            factors = np.where(pressed & (turns > 0), 2.0, np.where(turns < 0, 0.6, 1.2))
            reach = np.minimum(reach * np.where(turns == 0, 1.0, factors), 2.0)
            now, last, gains = trial, move.step, [*gains, abs(move.gain)]
    if settled and now.feasible:
        return End(now, "ok")
    if feasible := [each for each in seen if each.feasible]:
        return End(min(feasible, key=lambda each: each.cost), "not_converged")
    return End(min(seen, key=lambda each: (each.breach, each.shortfall)), "infeasible")


def _flaws(goal: Goal, start: Visit) -> tuple[bool, bool]:
    """Whether it shows no way, and whether a failure is so likely that its cost levels off."""
    priced = goal.terms(start.at, 0.0, 0.0).prices > 0
    return not start.reading.usable, bool((start.reading.betas[priced] <= 0).any())


def _shortfall(goal: Goal, betas: Float[np.ndarray, " problems"]) -> float:
    aimed = np.isfinite(goal.targets)
    return float(np.max(goal.targets[aimed] - betas[aimed] - _SLACK, initial=0.0))


def _breach(goal: Goal, at: Vector) -> float:
    slacks = goal.terms(at, 0.0, 0.0).slacks / goal.scales(at)
    return float(np.max(-slacks - goal.tolerance, initial=0.0))


def _is_negligible(goal: Goal, now: Visit, move: Move, gains: list[float]) -> bool:
    """`gains` are those of the steps so far."""
    least = move.worth @ (_LEAST_GAIN + now.reading.errors / 4)
    slow = move.gain + sum(gains[1 - _SLOW_STEPS :]) <= _LEAST_TOTAL * move.worth.sum()
    return bool(slow or move.gain <= least + 100 * goal.rounding * abs(now.cost))


def _stalled(goal: Goal, now: Visit, move: Move) -> bool:
    """Whether the move promises next to no progress towards a feasible design."""
    if now.breach > 0:
        return _breach(goal, now.at + move.step) > (1 - _LEAST_PROGRESS) * now.breach
    left = _shortfall(goal, move.betas + now.reading.errors)
    return now.shortfall > 0 and left > (1 - _LEAST_PROGRESS) * now.shortfall


def _refuted(goal: Goal, now: Visit, move: Move, trial: Visit) -> bool:
    """Whether the betas are so far below those promised that it matters."""
    if not trial.reading.usable:
        return True
    betas = trial.reading.betas + 3 * trial.reading.errors
    missed = _shortfall(goal, betas) - _shortfall(goal, move.betas)
    prices = goal.terms(trial.at, 0.0, 0.0).prices
    # Pf may be up to three times that promised.
    loss = prices @ np.maximum(scipy.special.ndtr(-betas) - 3 * scipy.special.ndtr(-move.betas), 0)
    return missed > max(0.5, now.shortfall / 2) or loss > abs(move.gain)


def _starts(goal: Goal, start: Vector) -> list[Vector]:
    """Where to look next if every sample fails, so that nothing shows the way."""
    shares = [0.5, 1.0, 0.0, *np.random.default_rng(0).random((12, len(start)))]
    return [start, *(goal.low + share * (goal.high - goal.low) for share in shares)]
