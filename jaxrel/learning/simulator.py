"""Answer the learning loop's requests with a problem's own `g`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxrel.distributions import Inputs
from jaxrel.estimators.derivatives.gradients import derivative
from jaxrel.learning.design import ExperimentalDesign, Request, Runs
from jaxrel.problems import standard
from jaxrel.problems.kinds import AbstractProblem
from jaxrel.problems.standard import Points, StandardLimitState, Table, fresh_jit
from jaxrel.problems.undefined import raise_nan
from jaxrel.simulators.batch import MOST_COMPONENTS
from jaxrel.simulators.log import Log
from jaxrel.surrogates.runs import Domain

_NO_GRADIENT = (
    "gradients=True needs a g that JAX can differentiate. A black box must supply its own: use "
    "BlackBox(fn, gradient=True), where fn returns the margin and a dict of its derivatives."
)


class Simulator:
    """One call gives the margin, a system's components, and if asked for, their gradients."""

    def __init__(self, problem: AbstractProblem, design: ExperimentalDesign) -> None:
        self.problem, self.design = problem, design
        self.limit_state = limit_state = StandardLimitState.of(problem)
        self.function: Any = Partial(_margins, limit_state.g)
        if design.gradients:
            point = standard.example(limit_state.space, limit_state.keyed)
            try:
                self.function = derivative(
                    limit_state, self.function, point.x, point, reverse=jax.jacrev
                )
            except (ValueError, NotImplementedError, TypeError) as error:
                raise TypeError(_NO_GRADIENT) from error

    def __call__(self, request: Request) -> Runs:
        """If some of the runs are an error, the design first gets the others."""
        design, limit_state, (x, seeds) = self.design, self.limit_state, request[:2]
        shape = (len(x), limit_state.dim - self.problem.inputs.dim)
        inner = np.random.default_rng([0, *seeds.ravel()]).standard_normal(shape)
        arrays = (a.astype(design.dtype) for a in (x, inner))
        tables = _tables(self.problem.latent, design.layout, *arrays)
        with limit_state.recording() as log:
            runs = self.at(x, tables, seeds if limit_state.keyed else None, log, request.searching)
            kept, calls = ~np.isnan(runs.y), design.calls + len(x)
            if request.searching:
                return runs
            if kept.any() and not kept.all():
                design.add(runs.take(kept))
            if not (design.fitted.any() or np.isfinite(runs.y).any()):
                log.raise_if_all_crashed()
            if not kept.all():
                point = jax.tree.map(lambda column: column[np.argmin(kept)], tables)
                raise_nan(limit_state.space, point, int(np.sum(~kept)), calls)
        return runs

    def at(
        self, x: np.ndarray, tables: tuple[Table, Table], seeds: Any, log: Log, tolerant: bool
    ) -> Runs:
        """If `tolerant`, a black box's crash does not end the batch."""
        points, log.learning = standard.unmasked(*tables, seeds), True
        points = points._replace(halt=np.full(len(x), not tolerant))
        found = self.limit_state.bound(_at_each, self.function)(points)
        found, slopes = found if self.design.gradients else (found, None)
        values = np.where(np.asarray(points.fill)[:, None] == 0, np.asarray(found, float), np.nan)
        if slopes is not None:
            columns = [np.reshape(slopes[k], (*values.shape, -1)) for k in self.problem.inputs]
            slopes = np.concatenate(columns, axis=-1, dtype=float)
        system = self.limit_state.components
        names = () if system is None else system.names or log.names or ()
        names = () if len(names) > min(values.shape[1] - 1, MOST_COMPONENTS) else names
        return Runs(x, values[:, 0], names, values[:, 1 : 1 + len(names)], slopes)


def _margins(g: Any, x: Table, point: Points) -> Float[Array, " margins"]:
    """The limit state's own, and then its components'."""
    value, components = g(point._replace(x=x))
    return value[None] if components is None else jnp.append(value, components.margins)


def _at_each(function: Any, points: Points) -> Any:
    return jax.vmap(function)(points.x, points)


@fresh_jit
def _tables(latent: Inputs | None, layout: Domain, x: Any, inner: Any) -> tuple[Table, Table]:
    return layout.table(jnp.asarray(x)), {} if latent is None else latent.from_normal(inner)
