"""The runs that a study left in a journal, for when it resumes and would choose other points.

It does so after an upgrade, or on a processor that rounds otherwise.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from jaxrel.learning.design import Request, Runs
from jaxrel.learning.simulator import Simulator
from jaxrel.simulators import BlackBox
from jaxrel.simulators.batch import columns_of
from jaxrel.simulators.journal import keys_of
from jaxrel.simulators.reachable import reachable


class Earlier:
    """The runs of learning in the journal of a problem's black box, if it has one."""

    def __init__(self, simulator: Simulator, most: int) -> None:
        problem, design = simulator.problem, simulator.design
        self.simulator, self.problem, self.design = simulator, problem, design
        self.width = dim = design.x.shape[1]
        self.rows, self.seeds = np.zeros((0, dim)), np.zeros(0, np.int64)
        boxes = [box for box in reachable(problem.g, BlackBox) if box.journal]
        groups = [group for group in (problem.inputs, problem.latent) if group is not None]
        seeded = design.noisy and problem.latent is None
        if len(boxes) == 1:
            with boxes[0].journal.opened() as book:
                columns = columns_of([tuple(group.shapes.items()) for group in groups], seeded)
                rows, seeds = book.learned(columns, most)
            if len(rows) and self._are_fair(rows, seeds if seeded else None):
                # The runs of another design have other constants.
                possible = design.possible(rows[:, :dim]).all(axis=1)
                self.rows, self.seeds = rows[possible], seeds[possible]
        self.unused = set(self._keys(self.rows[:, :dim]))

    def are_missed(self, request: Request) -> bool:
        """Whether the study asks for a new run, while some that it made are still unused."""
        keys = set(self._keys(request.x.astype(self.design.dtype)))
        self.unused -= keys
        return bool(self.unused) and not keys <= self._all

    def runs(self) -> Runs:
        """All of them. The black box finds each in its journal, and `g` makes a margin of that."""
        limit_state, dim, self.unused = self.simulator.limit_state, self.width, set()
        rows, z, start = jnp.asarray(self.rows, float), {}, dim
        for name, shape in (
            {} if (latent := self.problem.latent) is None else latent.shapes
        ).items():
            z[name] = rows[:, start : (start := start + int(np.prod(shape)))].reshape(-1, *shape)
        keys = np.zeros((len(rows), 2), np.uint32) if limit_state.keyed else None
        with limit_state.recording() as log:
            log.seeds = self.seeds
            tables: Any = self.design.columns(rows[:, :dim]), z  # pyright: ignore
            runs = self.simulator.at(self.rows[:, :dim], tables, keys, log, False)
        return runs.take(~np.isnan(runs.y))

    @functools.cached_property
    def _all(self) -> set[bytes]:
        return set(self._keys(self.rows[:, : self.width]))

    def _keys(self, x: np.ndarray) -> list[bytes]:
        return keys_of(x, np.zeros(len(x), np.int64))

    def _are_fair(self, rows: np.ndarray, seeds: np.ndarray | None) -> bool:
        """An old journal may hold an estimator's runs, whose inner randomness sought failure."""
        latent, dim = self.problem.latent, self.width
        if latent is None:
            return seeds is None or len(set(seeds.tolist())) == len(seeds)
        ends = np.cumsum([int(np.prod(shape)) for shape in latent.shapes.values()])[:-1]
        parts = zip(latent.shapes.items(), np.hsplit(rows[:, dim:], ends), strict=True)
        u = np.asarray(latent.to_normal({k: a.reshape(-1, *shape) for (k, shape), a in parts}))
        return all(scipy.stats.kstest(a, "norm").pvalue > 1e-4 for a in u.T if np.ptp(a) > 0)
