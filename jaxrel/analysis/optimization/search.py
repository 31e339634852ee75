"""One search for a design within a box, and the fresh estimates that check its end."""

import contextlib
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrel import _progress
from jaxrel._checks import as_float, show
from jaxrel._compile import bound
from jaxrel.analysis.optimization.bounds import Box
from jaxrel.analysis.optimization.readings import Reading, UnsuitedError, on_lines
from jaxrel.analysis.optimization.situations import Betas, Situations
from jaxrel.analysis.optimization.steps import End, Visit, descend, visit
from jaxrel.analysis.optimization.subproblem import Goal, Terms, Vector
from jaxrel.estimators import Auto
from jaxrel.problems.switches import may_jump_anywhere
from jaxrel.problems.tracing import Traced, traced

# The beta of the lines stands if it is this near to a fresh estimate's, beyond 1.5 of its standard
# errors. Up to the second difference it is corrected, and beyond that the lines are given up.
_AGREES, _CORRECTED = 0.002, 0.15


class Search:
    """Searches on fixed lines if fresh estimates bear those out, and else on the method itself."""

    def __init__(
        self,
        goal: Goal,
        box: Box,
        situations: Situations,
        key: PRNGKeyArray,
        max_steps: int,
        history: list[tuple[float, np.ndarray, int]],
    ) -> None:
        self.goal, self.box, self.situations, self.max_steps = goal, box, situations, max_steps
        (self.key, self.check_key), self.history = jax.random.split(key), history

    def run(self, start: Vector) -> tuple[End, Betas]:
        with contextlib.suppress(UnsuitedError):
            if isinstance(self.situations.method, Auto):
                end, check = self._descend(self._on_lines(np.zeros(len(self.goal.targets))), start)
                start, offsets = end.best.at, self._offsets(end, check)
                if (np.abs(offsets) <= 1.5 * check.errors + _AGREES).all():
                    return end, check
                if len(self.history) >= self.max_steps:
                    return end._replace(status="not_converged"), check
                if (np.abs(offsets) <= _CORRECTED).all():
                    end, check = self._descend(self._on_lines(offsets), start)
                    if (np.abs(self._offsets(end, check)) <= 4 * check.errors + _AGREES).all():
                        return end, check
        return self._descend(lambda at: Reading.of(self.situations.betas(at, self.key)), start)

    def _on_lines(self, offsets: np.ndarray) -> Callable[[np.ndarray], Reading]:
        return lambda design: on_lines(self.situations, design, self.key).shifted(offsets)

    def _offsets(self, end: End, check: Betas) -> np.ndarray:
        """How far each fresh beta is above that of the lines, where that matters to the design."""
        betas, terms = end.best.reading.betas, self.goal.terms(end.best.at, 0.0, 0.0)
        matters = (np.minimum(betas, check.values) < self.goal.targets + 0.05) | (terms.prices > 0)
        matters &= betas != check.values
        return np.subtract(check.values, betas, out=np.zeros(len(betas)), where=matters)

    def _descend(self, read: Callable[[np.ndarray], Reading], start: Vector) -> tuple[End, Betas]:
        def tried(at: Vector) -> Visit:
            design, rates = self.box.outward(at)
            reading = read(design)
            found = visit(self.goal, at, reading._replace(gradients=reading.gradients * rates))
            self.history.append((found.cost, reading.betas, self.situations.calls))
            _progress.advance("steps", 1, f"cost {found.cost:.5g}, beta {reading.betas.min():.3f}")
            return found

        steps = max(self.max_steps - len(self.history), 1)
        end = descend(self.goal, tried, start, self.box.logarithmic, steps)
        key, self.check_key = self.check_key, jax.random.fold_in(self.check_key, 2**30)
        return end, self.situations.betas(self.box.outward(end.best.at)[0], key, slopes=False)


def goal_of(
    exact: Callable[[Array], tuple[Array, Array, Array]], targets: np.ndarray, box: Box
) -> Goal:
    """`exact` gives a design's cost, the costs of its failures and its constraints."""
    shapes = jax.eval_shape(exact, as_float(box.low))
    if shapes[0].shape:
        raise TypeError(f"cost must return one number, not an array of shape {shapes[0].shape}.")

    def flat(given: Array) -> Array:
        """One array each way, since a subproblem makes hundreds of calls that do little else."""
        design, *weights = jnp.split(given, np.cumsum([len(box.low), shapes[1].size]))
        values, pull_back = jax.vjp(exact, design)
        return jnp.hstack([*values, *pull_back((jnp.ones_like(values[0]), *weights))])

    dtype, (_, problems, slacks) = shapes[0].dtype, (shape.size for shape in shapes)
    # As a traced program it is not compiled again for another search with the same functions.
    program = traced(flat, np.zeros(len(box.low) + problems + slacks, dtype))
    compiled = bound(Traced.__call__, jax.device_put(program))
    parts = [slice(*ends) for ends in itertools.pairwise([0, 1, 1 + problems, -len(box.low), None])]

    def terms(at: Vector, *weights: np.ndarray | float) -> Terms:
        design, rates = box.outward(at)
        given = [design, np.full(problems, weights[0]), np.full(slacks, weights[1])]
        found = np.asarray(compiled(np.concatenate(given, dtype=dtype)), float)
        (cost,), prices, margins, gradient = (found[part] for part in parts)
        if not np.isfinite(found).all() or (prices < 0).any():
            raise ValueError(
                f"cost and its gradient must be finite within the bounds, as must constraints and "
                f"cost_of_failure, which cannot be negative. At {show(design)} the cost is {cost}, "
                f"that of failure {show(prices)}, the constraints {show(margins)} and the "
                f"gradient {show(gradient)}."
            )
        return Terms(float(cost), prices, margins, gradient * rates)

    rounding, may_jump = float(jnp.finfo(dtype).eps), may_jump_anywhere(program.program)
    return Goal(terms, targets, box.inward(box.low), box.inward(box.high), rounding, may_jump)
