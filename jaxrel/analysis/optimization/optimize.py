"""The least cost under reliability constraints."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, final

import jax
import numpy as np
import scipy.special
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import as_float, count, real, show
from jaxrel._compile import jit
from jaxrel._result import AbstractResult, Reasons
from jaxrel._signatures import needs_key
from jaxrel.analysis.optimization.bounds import flattened
from jaxrel.analysis.optimization.steps import Reading, descend
from jaxrel.estimators import AbstractMethod, Auto, Estimate, estimate
from jaxrel.estimators.estimation import as_method
from jaxrel.estimators.outcome import warn_if_extrapolated
from jaxrel.problems import AbstractProblem

_SHORT = {
    "infeasible": (
        "No design was found within the bounds that meets the target. The result is the most "
        "reliable one seen. Widen the bounds, lower the target or try another start."
    ),
    "unconfirmed": (
        "A fresh estimate does not confirm that the design meets the target. Use a more precise "
        "method, such as Auto(target_cov=0.01)."
    ),
    "not_converged": "The search ran out of steps, so a cheaper design may exist. Raise max_steps.",
}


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

    design: Any
    cost: float
    estimates: tuple[Estimate[Any], ...]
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
    cost: Callable[[Any], Any],
    problem_of: Callable[[Any], AbstractProblem | Sequence[AbstractProblem]],
    start: Any,
    *,
    key: PRNGKeyArray | None = None,
    bounds: tuple[Any, Any],
    target_beta: Any = None,
    target_pf: Any = None,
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
    method = Auto(target_cov=0.02) if method is None else as_method(method)
    search_key, check_key = jax.random.split(method._key(key, "optimize"))
    first, low, high, unravel = _box(start, bounds)

    def design_at(unit: Float[Array, " k"]) -> Any:
        return unravel(as_float(low) + unit * as_float(high - low))

    def problems_at(unit: Float[Array, " k"]) -> list[AbstractProblem]:
        found = problem_of(design_at(unit))
        return list(found) if isinstance(found, Sequence) else [found]

    def readings(unit: Array, key: PRNGKeyArray) -> list[tuple[Array, Estimate[Any]]]:
        def pf(unit: Array, index: int) -> tuple[Array, Estimate[Any]]:
            problem = problems_at(unit)[index]
            result = estimate(problem, method, key=jax.random.fold_in(key, index))
            return result.pf, result

        return [jax.grad(pf, has_aux=True)(unit, index) for index in range(len(targets))]

    targets = _targets(target_beta, target_pf, len(problems_at(as_float(first))))
    compiled, calls = jit(readings), []

    def read(unit: np.ndarray, key: PRNGKeyArray) -> tuple[Reading, tuple[Estimate[Any], ...]]:
        slopes, results = zip(*compiled(as_float(unit), key), strict=True)
        pf, cov = np.array([(r.pf, r.sampling_cov) for r in results], float).T
        calls.extend(int(result.n_calls) for result in results)
        for index in np.flatnonzero(
            np.isnan(pf) | ((pf > 0) & np.isnan(np.sum(slopes, axis=1)))
        ).tolist():
            _explain(problems_at, method, as_float(unit), index, jax.random.fold_in(key, index))
        beta = -scipy.special.ndtri(pf)
        with np.errstate(all="ignore"):
            density = np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi)
            gradients, errors = -np.array(slopes, float) / density[:, None], cov * pf / density
        finite = np.isfinite(beta)
        reading = Reading(
            beta - targets, np.where(finite[:, None], gradients, 0), np.where(finite, errors, 0)
        )
        return reading, results

    price = _checked_cost(jit(jax.value_and_grad(lambda unit: as_float(cost(design_at(unit))))))
    end = descend(
        price, lambda unit: read(unit, search_key)[0], first, count("max_steps", max_steps)
    )
    check, results = read(end.unit, check_key)
    met = np.array(
        [
            r.ok or r.interval()[1] <= scipy.special.ndtr(-t)
            for r, t in zip(results, targets, strict=True)
        ]
    )
    confirmed = met.all() and (check.margins >= -3 * np.sqrt(2) * check.errors - 2e-3).all()
    status = end.status if confirmed or end.status == "infeasible" else "unconfirmed"
    design, steps = design_at(as_float(end.unit)), len(calls) // len(targets) - 1
    best = Optimum(
        design, price(end.unit)[0], results, tuple(targets.tolist()), status, steps, sum(calls)
    )
    best._announce()
    for result in results:
        warn_if_extrapolated(result)
    return best


def _explain(
    problems_at: Callable[[Array], list[AbstractProblem]],
    method: AbstractMethod,
    unit: Array,
    index: int,
    key: PRNGKeyArray,
) -> None:
    """Repeat a spoiled estimate outside `jit`, where it raises with its cause."""
    try:
        jax.grad(lambda unit: estimate(problems_at(unit)[index], method, key=key).pf)(unit)
    except Exception as error:
        error.add_note(f"This arose in constraint {index} of optimize, at a design within bounds.")
        raise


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


def _box(start: Any, bounds: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, Callable[..., Any]]:
    """The start as shares of the way from low to high, the flat bounds, and the way back."""
    flat, low, high, unravel = flattened(start, bounds)
    if not np.isfinite(high - low).all():
        raise ValueError(f"bounds must be finite: {show(low)}, {show(high)}.")
    return (flat - low) / np.where(high > low, high - low, 1.0), low, high, unravel


def _targets(beta: Any, pf: Any, constraints: int) -> Float[np.ndarray, " constraints"]:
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
