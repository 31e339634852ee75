"""The least cost under reliability constraints."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrel import _progress
from jaxrel._checks import as_float, count, show
from jaxrel._signatures import needs_key
from jaxrel.analysis.optimization import stepped, verdict
from jaxrel.analysis.optimization.bounds import Box, flattened
from jaxrel.analysis.optimization.result import DesignHistory, Optimum
from jaxrel.analysis.optimization.search import Search, goal_of
from jaxrel.analysis.optimization.situations import Betas, Situations
from jaxrel.analysis.optimization.steps import End
from jaxrel.analysis.optimization.subproblem import Goal
from jaxrel.analysis.optimization.targets import ForEach, Problems, Targets
from jaxrel.distributions.base import Values
from jaxrel.estimators import AbstractMethod, Auto
from jaxrel.estimators.capabilities import as_method, require_eager
from jaxrel.estimators.outcome import warn_of_the_fit


@needs_key
def optimize(
    cost: Callable[[PyTree], Values],
    problem_of: Callable[[PyTree], Problems],
    start: PyTree,
    *,
    key: PRNGKeyArray | None = None,
    bounds: tuple[PyTree, PyTree],
    target_beta: ForEach | None = None,
    target_pf: ForEach | None = None,
    constraints: Callable[[PyTree], PyTree] | None = None,
    cost_of_failure: ForEach | Callable[[PyTree], ForEach] | None = None,
    method: AbstractMethod | None = None,
    max_steps: int = 100,
) -> Optimum:
    """Find a design of locally least cost at which every problem meets its reliability target.

    This is reliability-based design optimisation. The search follows the derivatives of the cost
    and of Pf, which JAX finds, so write the functions with `jax.numpy` in place of NumPy. Thousands
    of variables take about as many calls as a few. To bring a class of structures close to a target
    instead, use `calibrate`.

    A result that is not `ok` warns. This is a Python loop, so it cannot run under `jax.jit`.

    Args:
        cost: `cost(design)` returns one number.
        problem_of: `problem_of(design)` returns a problem, or a list or a dict of problems.
        start: The first design: a number, an array, or a dict or other nested container (a JAX
            pytree) of them.
        key: A JAX random key, such as `jax.random.key(0)`. `FORM` and `SORM` need none.
        bounds: `(low, high)`, each one number or of the structure of `start`.
        target_beta: The least reliability index: one number, or one for each problem. A dict, such
            as `{"stress": 3.0, "sag": 2.5}`, names problems, or the margins of one problem.
        target_pf: Instead, the greatest failure probability.
        constraints: `constraints(design)` returns numbers that must all be zero or more.
        cost_of_failure: What a failure costs, in the forms of `target_beta`, or a function of the
            design that returns those. The search then adds it, times Pf, to the cost, and needs no
            target.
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
    key, max_steps = method._key(key, "optimize"), count("max_steps", max_steps)
    flat, low, high, unravel = flattened(start, bounds)
    if not np.isfinite(high - low).all():
        raise ValueError(f"bounds must be finite: {show(low)}, {show(high)}.")
    aims = [aim for aim in (target_beta, target_pf) if aim is not None]
    if len(aims) > 1 or not (aims or cost_of_failure is not None):
        raise ValueError("Give one of target_beta and target_pf, or a cost_of_failure.")
    if not (constraints is None or callable(constraints)):
        raise TypeError(f"constraints must be one function of the design, not {constraints!r}.")

    def prices_of(design: PyTree) -> ForEach:
        prices = cost_of_failure(design) if callable(cost_of_failure) else cost_of_failure
        return 0.0 if prices is None else prices

    first = unravel(as_float(flat))
    targets = Targets.of(
        problem_of(first), aims + [prices_of(first)] * (cost_of_failure is not None)
    )

    def exact(flat: Array) -> tuple[Array, Array, Array]:
        design = unravel(flat)
        slacks = constraints(design) if constraints else ()
        if any(jnp.result_type(leaf).kind == "b" for leaf in jax.tree.leaves(slacks)):
            raise TypeError(
                "constraints must return numbers that are zero or more where they hold, not "
                "booleans. For a >= b, return a - b."
            )
        prices = targets.spread("cost_of_failure", prices_of(design), 0.0)
        return as_float(cost(design)), prices, as_float(ravel_pytree(slacks)[0])

    betas = targets.betas(target_beta, target_pf)
    place = "constraint {} of optimize, at a design within bounds"
    situations = Situations(lambda flat: targets.listed(problem_of(unravel(flat))), method, place)
    history: list[tuple[float, np.ndarray, int]] = []

    def searched(start: np.ndarray, key: PRNGKeyArray) -> tuple[Box, Goal, End, Betas]:
        box = Box.around(start, low, high)
        goal = goal_of(exact, betas, box)
        search = Search(goal, box, situations, key, max_steps, history)
        return box, goal, *search.run(box.inward(start))

    with _progress.showing("Optimising", "steps", max_steps):
        box, goal, (best, status), check = searched(flat, key)
        if not box.resolves(flat := box.outward(best.at)[0]) and len(history) < max_steps:
            box, goal, (best, status), check = searched(flat, jax.random.fold_in(key, 1))

    if status == "infeasible":
        cause = verdict.obstacles(targets.names, goal, best)
    elif cause := verdict.doubts(targets.names, betas, check):
        status = "unconfirmed"
    elif cause := stepped.doubt(goal, best):
        status = "stepped"
    terms = goal.terms(best.at, 0.0, 0.0)
    found = Optimum(
        unravel(as_float(box.outward(best.at)[0])),
        terms.cost,
        tuple(check.governing),
        tuple(betas.tolist()),
        status,
        len(history),
        situations.calls,
        targets.names,
        terms.expected(check.values),
        DesignHistory(*map(np.array, zip(*history, strict=True))),
        cause or None,
    )
    found._announce()
    for result in found.estimates:
        warn_of_the_fit(result)
    return found
