"""The errors and the warnings of an estimate."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx

from jaxrel._checks import concrete
from jaxrel._result import AbstractResult, Reasons
from jaxrel.errors import ReliabilityError
from jaxrel.estimators.method import Outcome
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import CAUSES, INVALID, NAMES, OF_THE_FIT, SHORT
from jaxrel.problems.emulated import AbstractFitted
from jaxrel.problems.standard import Space
from jaxrel.problems.undefined import describe, raise_nan
from jaxrel.simulators.log import Log
from jaxrel.simulators.reachable import reachable

_E = TypeVar("_E", bound=Estimate[eqx.Module])

_NO_FAILURE = "no failure was seen, so Pf has no derivative. Use Auto(), or draw more samples."
_MISSING = "no run of the model has {}, so even the interval may be wrong. Add runs there."
_NO_DERIVATIVE = (
    "the derivative of Pf cannot be found: g jumps or has no finite gradient where it changes "
    "sign, it has steps that cannot be followed, or failure turns on its key alone. Such steps "
    "are large, inside a loop, a mean() or a conditional input, around a black box, or set by the "
    "parameters alone. Make g continuous, as jnp.interp does with a table. For a discrete event, "
    "estimate each outcome and weigh them by their probabilities. For noise from a key, declare "
    "it as latent=. For the parameters of unbounded inputs, BlackBox(g) needs none of this, but it "
    "does need a correlation matrix that is far from singular. A black box's noise or rounding may "
    "also hide the effect of a Constant that is differentiated: have it write more digits."
)


def raise_if_invalid(outcome: Outcome, space: Space) -> None:
    """Raise for one invalid estimate, unless its status is traced."""
    result, nans, differentiable, cause, _ = outcome
    if (code := concrete(result.status.code)) is None:
        return
    name = NAMES[code]
    if name == "nan":
        raise_nan(space, space.physical(nans.first), int(nans.number), int(result.n_calls))
    if name in INVALID:
        point = describe(space, space.physical(nans.first))
        raise ReliabilityError(
            INVALID[name].format(point=point, cause=list(CAUSES.values())[cause or 0])
        )
    if concrete(differentiable) is not None and not differentiable:
        raise ReliabilityError(_NO_FAILURE if name == "no_failure" else _NO_DERIVATIVE)


def with_outage(result: _E, log: Log, on_nan: str) -> _E:
    """Warn if a black box seems to have had an outage, and give the estimate that status."""
    if not log.warn_of_outage(on_nan):
        return result
    return dataclasses.replace(result, status=result.status._overruled("outage", True))


def warn_if_short(
    result: AbstractResult[Any],
    reasons: Reasons = SHORT,
    invalid: str | None = None,
    *,
    problem: object = None,
) -> None:
    """Warn once for each way in which an estimate, or an array of them, falls short.

    If one is invalid, raise with the message `invalid`, where that is given. The fitted models
    in `problem` name the levels that their runs lack.
    """
    # The log has told of an outage, with its counts.
    reasons = {name: why for name, why in reasons.items() if name != "outage"}
    if "few_levels" in reasons and "few_levels" in result._names():
        models = reachable(problem, AbstractFitted)
        if missing := dict.fromkeys(level for model in models for level in model._missing_levels()):
            reasons["few_levels"] = _MISSING.format(" or ".join(missing))
    result._announce(None if invalid is None else invalid.format, reasons)


def warn_of_the_fit(result: Estimate[eqx.Module]) -> None:
    """The same for the faults of a fitted model alone."""
    warn_if_short(result, {name: SHORT[name] for name in OF_THE_FIT})
