"""Load cases for variable loads that seldom peak together."""

from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx

from jaxrel._checks import concrete, show
from jaxrel.distributions import AbstractDistribution
from jaxrel.problems.kinds import AbstractProblem, check_problem
from jaxrel.problems.posterior import prior_of, with_entries

_Problem = TypeVar("_Problem", bound=AbstractProblem)


def turkstra(problem: _Problem, point_in_time: Mapping[str, Any]) -> dict[str, _Problem]:
    """One load case for each variable load, by the rule of Turkstra (1970).

    In each case one load leads with its maximum over the reference period, and its companions have
    their point-in-time distributions. The rule suits independent loads, and errs on the unsafe
    side, since the largest sum may come when no load is at its maximum. For loads that peak
    together, use `first_passage`. A copula applies unchanged in every case.

    Args:
        problem: Its inputs hold each variable load's maximum over the reference period.
        point_in_time: From each such load to its distribution at an arbitrary time.

    Returns:
        A dict from leading load to problem, which `partial_factors` and `calibrate` take.

    Example:
        >>> maxima = {"snow": rel.Gumbel(mean=1.0, std=0.2), "wind": rel.Gumbel(mean=1.0, std=0.4)}
        >>> usual = {"snow": rel.Gumbel(mean=0.3, std=0.2), "wind": rel.Gumbel(mean=0.2, std=0.4)}
        >>> roof = rel.Problem(lambda x: 5 - x["snow"] - x["wind"], rel.Inputs(maxima))
        >>> cases = rel.turkstra(roof, usual)
        >>> print(f"{cases['snow'].inputs['wind'].mean:.1f}")
        0.2
    """
    check_problem(problem)
    if not isinstance(point_in_time, Mapping) or not point_in_time:
        raise TypeError(
            "point_in_time must be a dict from each variable load to its distribution at an "
            f"arbitrary time, not {point_in_time!r}."
        )
    maxima = prior_of(problem.inputs)
    if unknown := [name for name in point_in_time if name not in maxima.names]:
        raise ValueError(f"point_in_time names {unknown}, but the inputs are {list(maxima)}.")
    usual = maxima.replace(point_in_time)
    for name in point_in_time:
        if usual.shapes[name] != maxima.shapes[name]:
            raise ValueError(
                f"{name!r} has shape {maxima.shapes[name]}, but its point-in-time distribution has "
                f"shape {usual.shapes[name]}."
            )
        _check_order(name, usual[name], maxima[name])
    cases = {name: usual.replace({name: maxima[name]}) for name in point_in_time}
    return {
        name: eqx.tree_at(lambda p: p.inputs, problem, with_entries(problem.inputs, case, cases))
        for name, case in cases.items()
    }


def _check_order(name: str, usual: Any, maximum: Any) -> None:
    """With the two swapped, every case would still give plausible factors."""
    if isinstance(usual, AbstractDistribution) and isinstance(maximum, AbstractDistribution):
        # A load that acts in the negative direction has its extreme below its usual value.
        swapped = concrete((usual.mean > 1.001 * maximum.mean) & (maximum.mean > 0))
        if swapped is not None and swapped.any():
            raise ValueError(
                f"The point-in-time mean of {name!r}, {show(usual.mean)}, is above the mean of its "
                f"maximum, {show(maximum.mean)}. The problem's inputs must hold the maxima."
            )
