"""The least squares of a calibration, whose factors may be redundant and whose betas have kinks."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrel.analysis.optimization.situations import Betas
from jaxrel.errors import ReliabilityError

Vector = Float[np.ndarray, " factors"]

# The pull towards the start, along directions that change no beta. It is weak, since at a bound
# it competes with the target.
_PULL = 1e-2


class Trial(NamedTuple):
    """The situations at one set of factors, each of which is in units of its start.

    Attributes:
        misses: Beta less its target, times the root of the situation's share of the weights.
        jacobian: Their derivatives.
        error: The length of the vector of their standard errors.
    """

    point: Vector
    misses: Float[np.ndarray, " situations"]
    jacobian: Float[np.ndarray, "situations factors"]
    error: float
    betas: Betas

    @property
    def cost(self) -> float:
        return float(self.misses @ self.misses)

    def redundant(self) -> Float[np.ndarray, "factors factors"]:
        """The projection on the directions along which no beta changes, as far as can be told."""
        rcond = 1e-2 if self.error else 1e-4
        basis = scipy.linalg.null_space(self.jacobian, rcond)
        return basis @ basis.T


class _OutOfStepsError(Exception):
    pass


class Search:
    """Tries factors, and remembers each trial. Only a failure at the start is an error."""

    def __init__(
        self,
        trial: Callable[[Vector], Trial],
        start: Vector,
        bounds: tuple[Vector, Vector],
        max_steps: int,
    ) -> None:
        self.trial, self.start, self.bounds, self.max_steps = trial, start, bounds, max_steps
        self.best = trial(start)
        self.trials: dict[bytes, Trial | None] = {start.tobytes(): self.best}
        # The relative change in the factors that the betas can resolve.
        self.resolution = 1e-3 if self.best.error else 1e-5

    def run(self) -> bool:
        """Improve `best`, and say whether it is a minimum."""
        with contextlib.suppress(_OutOfStepsError):
            while True:
                scipy.optimize.least_squares(
                    self._residuals,
                    self.best.point,
                    self._jacobian,  # pyright: ignore[reportArgumentType]
                    self.bounds,
                    method="dogbox",  # It lands on a bound, which the default only approaches.
                    xtol=self.resolution,
                    max_nfev=self.max_steps + 1,
                )
                # SciPy also stops at a kink, and at the edge of the factors that have a beta.
                if (step := self._step_left()) is None:
                    return True
                stalled = self.best
                while self.best is stalled:
                    if np.abs(step).max() < self.resolution:
                        return False
                    self._at(np.clip(stalled.point + step, *self.bounds))
                    step = step / 4
        return False

    def _at(self, point: Vector) -> Trial | None:
        if (label := point.tobytes()) not in self.trials:
            if len(self.trials) >= self.max_steps:
                raise _OutOfStepsError
            self.trials[label] = None
            # A long step may reach factors that have no valid problem. A shorter one follows.
            with contextlib.suppress(ReliabilityError, ValueError):
                found = self.trials[label] = self.trial(point.copy())
                self.best = min(self.best, found, key=lambda t: np.sum(self._extended(t) ** 2))
        return self.trials[label]

    def _extended(self, trial: Trial) -> np.ndarray:
        return np.append(trial.misses, _PULL * trial.redundant() @ (trial.point - self.start))

    def _residuals(self, point: Vector) -> np.ndarray:
        found = self._at(point)
        return np.nan * self._extended(self.best) if found is None else self._extended(found)

    def _jacobian(self, point: Vector) -> np.ndarray:
        found = self._at(point)
        assert found is not None
        redundant = found.redundant()
        return np.vstack([found.jacobian - found.jacobian @ redundant, _PULL * redundant])

    def _step_left(self) -> Vector | None:
        """A step that lowers the cost notably by every Jacobian seen nearby, if there is one.

        Where the governing load case changes, those are the Jacobians of both sides.
        """
        best, size = self.best, len(self.start)
        # What the search may leave: its own tolerance, sampling error, and the gradients' error.
        slack = 1e-3 + 2 * best.error + (0.1 if best.error else 0.01) * best.cost**0.5
        if best.cost <= slack**2:
            return None
        nearby = [t for t in self.trials.values() if t is not None]
        nearby = [t for t in nearby if np.abs(t.point - best.point).max() < 2e-3]
        jacobians = np.stack([t.jacobian - t.jacobian @ t.redundant() for t in nearby])
        # The solver works best where a unit of each variable changes the cost by about itself.
        lengths = np.linalg.norm(jacobians, axis=1).max(axis=0)
        units = best.cost**0.5 / np.where(lengths > 0, lengths, 1.0)

        def costs(v: np.ndarray) -> np.ndarray:
            return np.sum((best.misses + jacobians @ (units * v[:size])) ** 2, axis=1) / best.cost

        found = scipy.optimize.minimize(
            lambda v: v[size],
            np.append(np.zeros(size), 1.0),
            method="SLSQP",
            bounds=[*((np.array(self.bounds) - best.point) / units).T, (0, 1)],
            constraints={"type": "ineq", "fun": lambda v: v[size] - costs(v)},
            tol=1e-9,
        ).x
        gain = best.cost * (1 - costs(found).max())
        return units * found[:size] if gain > slack**2 else None
