"""The one place where an estimate's status becomes an error or a warning."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrel._checks import concrete
from jaxrel.errors import ReliabilityError, ReliabilityWarning
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import NAMES, SHORT, Status
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import NanTally, nan_message


def void_if_invalid(result: Estimate[Any], nans: NanTally) -> Estimate[Any]:
    """Make `pf` and `cov` NaN where there is no valid result, and their derivatives too."""
    status = Status(jnp.where(nans.any, jnp.int32(NAMES.index("nan")), result.status.code))
    factor = jnp.where(status.invalid, jnp.nan, 1.0)
    fields = (result.pf * factor, result.cov * factor, status)
    return eqx.tree_at(lambda r: (r.pf, r.cov, r.status), result, fields)


def raise_if_invalid(
    result: Estimate[Any], nans: NanTally, point: list[Array], limit_state: StandardLimitState
) -> None:
    """Raise for one invalid estimate, unless its status is traced."""
    code = concrete(result.status.code)
    if code is not None and NAMES[code] == "nan":
        count, calls = int(nans.count.value), int(result.n_calls)
        raise ReliabilityError(nan_message(limit_state, point, count, calls))


def warn_if_short(result: Estimate[Any], stacklevel: int = 3) -> None:
    """Warn once for each way in which an estimate, or an array of them, falls short."""
    codes = concrete(result.status.code)
    if codes is None:
        return
    messages = []
    for name, reason in SHORT.items():
        if count := np.count_nonzero(codes == NAMES.index(name)):
            subject = (
                f"{count} of {codes.size} estimates fall" if codes.ndim else "The estimate falls"
            )
            messages.append(f"{subject} short: {reason}")
    if result.extrapolated is not None:
        share = concrete(jax.lax.stop_gradient(result.extrapolated))
        if share is not None and (share > 0.5).any():
            messages.append(
                f"{np.nanmax(share):.0%} of Pf comes from inputs outside the emulator's data, "
                "where its fit is a guess. Add runs there and fit again."
            )
    for message in messages:
        warnings.warn(message, ReliabilityWarning, stacklevel=stacklevel)
