"""The runs between two fits. A large design takes several batches before it is fitted again."""

from collections.abc import Mapping

import numpy as np

from jaxrel.learning import undefined
from jaxrel.learning.design import ExperimentalDesign
from jaxrel.learning.gp.assessment import Assessment
from jaxrel.learning.gp.predictor import Part
from jaxrel.learning.points import Points, Values
from jaxrel.learning.strategies.base import Plan

# The share by which a design grows between fits, without noise and with it.
_GROWTH, _NOISY_GROWTH = 0.06, 0.08


class Batches:
    """Each is chosen with the values of those before it.

    Attributes:
        left: How many are still to come.
    """

    def __init__(self, design: ExperimentalDesign, found: Assessment, plan: Plan) -> None:
        self.design, self.predictor, self.criterion = design, found.predictor, plan.criterion
        growth = _NOISY_GROWTH if found.predictor.noise_std else _GROWTH
        self.left = max(int(growth * design.fitted.sum() / plan.batch), 1)
        self.pool = plan.criterion.shortlist(found, self.left > 1, design.rng)
        self.rows: list[int] = []

    def next(self, n: int) -> Points:
        pool = self.pool
        closed = pool.closed | undefined.near_undefined(self.design, pool.u[: len(pool.closed)])
        pool.closed = pool.closed if closed.all() else closed
        self.rows, self.left = self.criterion.choose(pool, n, self.design.rng), self.left - 1
        return pool.u[self.rows]

    def tell(self, u: Points, margins: Mapping[Part, Values]) -> None:
        """Runs that are not those asked for, or gave no value, call for a new fit."""
        pool, as_asked = self.pool, np.array_equal(u, self.pool.u[self.rows])
        if not (self.left and as_asked and np.isfinite(margins[None]).all()):
            self.left = 0
            return
        for row, value in zip(self.rows, self.predictor.observed(u, margins), strict=True):
            pool.tell(row, pool.expect(row), value)
        self.left *= not pool.closed.all()
