"""The least cost under reliability constraints."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import final

import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrel._checks import as_float, count, real, show
from jaxrel._compile import jit
from jaxrel._result import AbstractResult, Reasons
from jaxrel._signatures import needs_key
from jaxrel.analysis.optimization.bounds import flattened
from jaxrel.analysis.optimization.situations import Result, Situation, Situations
from jaxrel.analysis.optimization.steps import Reading, descend
from jaxrel.distributions.base import Values
from jaxrel.estimators import AbstractMethod, Auto
from jaxrel.estimators.capabilities import as_method, require_eager
from jaxrel.estimators.outcome import warn_of_the_fit
from jaxrel.problems import AbstractProblem

_SHORT = {
    "infeasible": (
        "No design was found within the bounds that meets the target. The result is the most "
        "reliable one seen. Widen the bounds, lower the target or try another start."
    ),
    "unconfirmed": (
        "A fresh estimate does not confirm that the design meets the target. Read the status of "
        "its estimates, or use a more precise method, such as Auto(target_cov=0.01)."
    ),
    "not_converged": "The search ran out of steps, so a cheaper design may exist. Raise max_steps.",
}
# An estimate that only lacks samples still confirms a constraint by the upper end of its interval.
_BOUNDED = ("budget_spent", "no_failure", "few_effective_samples", "beyond_reach")


@final
@dataclasses.dataclass(frozen=True)
class Optimum(AbstractResult[bool]):
    """The result of `optimize`.

    Attributes:
        design: The design, in the structure of `start`.
        cost: Its cost.
        estimates: For each constraint, an estimate from samples that the search did not use.
        target_betas: The target reliability index of each constraint.
        status: "ok", "infeasible", "unconfirmed" or "not_converged".
        n_steps: The number of designs tried.
        n_calls: Evaluations of all limit states, the final check included.
    """

    design: PyTree
    cost: float
    estimates: tuple[Result, ...]
    target_betas: tuple[float, ...]
    status: str
    n_steps: int
    n_calls: int

    def _reasons(self) -> Reasons:
        return _SHORT

    def __repr__(self) -> str:
        design = repr(jax.tree.map(show, self.design)).replace("'", "")
        pairs = zip(self.target_betas, self.estimates, strict=True)
        lines = [f"  target beta {t:.3f}: {result}".replace("\n", "\n    ") for t, result in pairs]
        ending = f"{self.n_steps} steps, {self.n_calls:,} calls, {self.status}"
        return "\n".join([f"Design {design}, cost {self.cost:.6g}, {ending}", *lines])


@needs_key
def optimize(
    cost: Callable[[PyTree], Values],
    problem_of: Callable[[PyTree], AbstractProblem | Sequence[AbstractProblem]],
    start: PyTree,
    *,
    key: PRNGKeyArray | None = None,
    bounds: tuple[PyTree, PyTree],
    target_beta: Values | None = None,
    target_pf: Values | None = None,
    method: AbstractMethod | None = None,
    max_steps: int = 100,
) -> Optimum:
    """Find a design of locally least cost at which every problem meets its reliability target.

    This is reliability-based design optimisation. The search follows the derivatives of the cost
    and of Pf, which JAX finds, so write both functions with `jax.numpy` in place of NumPy. To bring
    a class of structures close to a target instead, use `calibrate`.

    A result that is not `ok` warns. This is a Python loop, so it cannot run under `jax.jit`.

    Args:
        cost: `cost(design)` returns one number.
        problem_of: `problem_of(design)` returns a problem, or a list with one for each constraint.
        start: The first design: a number, an array, or a dict or other nested container (a JAX
            pytree) of them.
        key: A JAX random key, such as `jax.random.key(0)`. `FORM` and `SORM` need none.
        bounds: `(low, high)`, each one number or of the structure of `start`.
        target_beta: The least reliability index: one number, or one for each constraint.
        target_pf: Instead, the greatest failure probability.
        method: The method that estimates each Pf. The default is `Auto(target_cov=0.02)`.
        max_steps: The most designs to try.

    Returns:
        An `Optimum`, with the `design`, its `cost`, the `estimates` that check it, and `ok`.

    Example:
        >>> def problem_of(mean):  # beta is mean - 2
        ...     R, S = rel.Normal(mean=mean, std=0.8), rel.Normal(mean=2.0, std=0.6)
        ...     return rel.Problem(lambda x: x["R"] - x["S"], rel.Inputs({"R": R, "S": S}))
        >>> cost = lambda mean: mean**2
        >>> best = rel.optimize(
        ...     cost, problem_of, 5.0, bounds=(3.0, 8.0), target_beta=3.8, method=rel.FORM()
        ... )
        >>> print(f"{best.design:.2f}", best.ok)
        5.80 True
    """
    require_eager("optimize", (start, bounds, key), "estimate or derivative")
    method = Auto(target_cov=0.02) if method is None else as_method(method)
    search_key, check_key = jax.random.split(method._key(key, "optimize"))
    flat, low, high, unravel = flattened(start, bounds)
    if not np.isfinite(high - low).all():
        raise ValueError(f"bounds must be finite: {show(low)}, {show(high)}.")
    # The search moves in shares of the way from low to high.
    first = (flat - low) / np.where(high > low, high - low, 1.0)

    def design_at(unit: Float[Array, " k"]) -> PyTree:
        return unravel(as_float(low) + unit * as_float(high - low))

    place = "constraint {} of optimize, at a design within bounds"
    constraints = Situations(lambda unit: problem_of(design_at(unit)), method, place)
    targets = _targets(target_beta, target_pf, constraints.at(first))

    def read(unit: np.ndarray) -> Reading:
        betas = constraints.betas(unit, search_key)
        return Reading(betas.values - targets, betas.slopes, betas.errors)

    price = _checked_cost(jit(jax.value_and_grad(lambda unit: as_float(cost(design_at(unit))))))
    unit, status, steps = descend(price, read, first, count("max_steps", max_steps))
    check = constraints.betas(unit, check_key, slopes=False)
    results, limits = tuple(check.governing), scipy.special.ndtr(-targets)
    met = all(
        r.ok or (str(r.status) in _BOUNDED and r.interval()[1] <= pf)
        for r, pf in zip(results, limits, strict=True)
    )
    confirmed = met and (check.values - targets >= -3 * np.sqrt(2) * check.errors - 2e-3).all()
    status = status if confirmed or status == "infeasible" else "unconfirmed"
    design, calls = design_at(as_float(unit)), constraints.calls
    best = Optimum(design, price(unit)[0], results, tuple(targets.tolist()), status, steps, calls)
    best._announce()
    for result in results:
        warn_of_the_fit(result)
    return best


def _checked_cost(
    compiled: Callable[[Array], tuple[Array, Array]],
) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    def price(unit: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(as_float(unit))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise ValueError(
                f"cost and its gradient must be finite within the bounds, but are {value} and "
                f"{show(gradient)} at {show(unit)} of the way from low to high."
            )
        return float(value), np.asarray(gradient, float)

    return price


def _targets(
    beta: Values | None, pf: Values | None, problems: list[Situation]
) -> Float[np.ndarray, " constraints"]:
    if not all(isinstance(problem, AbstractProblem) for problem in problems):
        raise TypeError(f"problem_of must return a Problem or a list of them: {problems!r:.80}.")
    constraints = len(problems)
    if (beta is None) == (pf is None):
        raise ValueError("Give one of target_beta and target_pf.")
    name, value = ("target_beta", beta) if pf is None else ("target_pf", pf)
    targets = np.asarray(real(name, value), float)
    targets = targets if pf is None else -scipy.special.ndtri(targets)
    if not np.isfinite(targets).all():
        raise ValueError(f"{name} must stand for a probability between 0 and 1, not {value}.")
    if not constraints or targets.shape not in ((), (constraints,)):
        raise ValueError(
            f"problem_of gives {constraints} problems. It must give one or more, and {name} must "
            f"be one number or one for each, not {value}."
        )
    return np.broadcast_to(targets, (constraints,))
