"""The one place where an estimate's status becomes an error or a warning."""

from typing import Any

import jax
import numpy as np

from jaxrel import errors
from jaxrel._checks import concrete
from jaxrel.errors import ReliabilityError
from jaxrel.estimators.method import Outcome
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import CAUSES, INVALID, NAMES, SHORT, Name
from jaxrel.problems.standard import Space
from jaxrel.problems.undefined import describe, raise_nan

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


def warn_if_short(result: Estimate[Any], reasons: dict[Name, str] = SHORT) -> None:
    """Warn once for each way in which an estimate, or an array of them, falls short."""
    codes = concrete(result.status.code)
    if codes is None:
        return
    messages = []
    for name, reason in reasons.items():
        if count := np.count_nonzero(codes == NAMES.index(name)):
            subject = (
                f"{count} of {codes.size} estimates fall" if codes.ndim else "The estimate falls"
            )
            messages.append(f"{subject} short: {reason}")
    for message in messages:
        errors.warn(message)
    warn_if_extrapolated(result)


def warn_if_extrapolated(result: Estimate[Any]) -> None:
    """Warn if most of Pf comes from where a fitted model has no data, or has no tail."""
    cut_off = None if result.diagnosis is None else result.diagnosis.cut_off
    for shares, message in ((result.extrapolated, _OUTSIDE), (cut_off, _CUT_OFF)):
        share = None if shares is None else concrete(jax.lax.stop_gradient(shares))
        if share is not None and (share > 0.5).any():
            text = f"{np.nanmax(share):.0%} of Pf {message}"
            errors.warn(text)
