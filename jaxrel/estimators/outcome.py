"""The errors and the warnings of an estimate."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrel import errors
from jaxrel._checks import concrete
from jaxrel._result import Reasons
from jaxrel.errors import ReliabilityError
from jaxrel.estimators.method import Outcome
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import CAUSES, INVALID, NAMES, SHORT
from jaxrel.problems.standard import Space
from jaxrel.problems.undefined import describe, raise_nan
from jaxrel.simulators.log import Log

_E = TypeVar("_E", bound=Estimate[Any])

_NO_FAILURE = "no failure was seen, so Pf has no derivative. Use Auto(), or draw more samples."
_NO_DERIVATIVE = (
    "the derivative of Pf cannot be found: g jumps or has no finite gradient where it changes "
    "sign, or failure turns on its key alone. Make g continuous there. For a discrete event, "
    "estimate each outcome and weigh them by their probabilities. For noise from a key, declare "
    "it as latent=. For the parameters of unbounded inputs, BlackBox(g) needs none of this, but it "
    "does need a correlation matrix that is far from singular."
)
_OUTSIDE = (
    "comes from inputs outside the model's data, where its fit is a guess. Add runs there and fit "
    "again."
)
_CUT_OFF = (
    "would be cut off by the fitted GLD's bounded tail, and rests on the exponential tail put in "
    "its place, which no run confirms. Use Ensemble(), or add runs where failure is likeliest."
)


def raise_if_invalid(outcome: Outcome, space: Space) -> None:
    """Raise for one invalid estimate, unless its status is traced."""
    result, nans, differentiable, cause = outcome
    if (code := concrete(result.status.code)) is None:
        return
    name = NAMES[code]
    if name == "nan":
        raise_nan(space, space.physical(nans.first), int(nans.number), int(result.n_calls))
    if name in INVALID:
        point = describe(space, space.physical(nans.first))
        raise ReliabilityError(
            INVALID[name].format(point=point, cause=list(CAUSES.values())[cause])
        )
    if concrete(differentiable) is not None and not differentiable:
        raise ReliabilityError(_NO_FAILURE if name == "no_failure" else _NO_DERIVATIVE)


def with_outage(result: _E, log: Log, on_nan: str) -> _E:
    """Warn if a black box seems to have had an outage, and give the estimate that status."""
    if not log.warn_of_outage(on_nan):
        return result
    return dataclasses.replace(result, status=result.status._overruled("outage", True))


def warn_if_short(
    result: Estimate[Any], reasons: Reasons = SHORT, invalid: str | None = None
) -> None:
    """Warn once for each way in which an estimate, or an array of them, falls short.

    If one is invalid, raise with the message `invalid`, where that is given.
    """
    # The log has told of an outage, with its counts.
    reasons = {name: why for name, why in reasons.items() if name != "outage"}
    result._announce(None if invalid is None else invalid.format, reasons)
    warn_if_extrapolated(result)


def warn_if_extrapolated(result: Estimate[Any]) -> None:
    """Warn if most of Pf comes from where a fitted model has no data, or has no tail."""
    cut_off = None if result.diagnosis is None else result.diagnosis.cut_off
    for shares, message in ((result.extrapolated, _OUTSIDE), (cut_off, _CUT_OFF)):
        share = None if shares is None else concrete(jax.lax.stop_gradient(shares))
        if share is not None and (share > 0.5).any():
            text = f"{np.nanmax(share):.0%} of Pf {message}"
            errors.warn(text)
