"""What an estimation method must provide."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxrel.estimators.result import Estimate
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import NanTally


class AbstractMethod(eqx.Module):
    """The settings of one way to estimate Pf."""

    @abc.abstractmethod
    def run(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[Any], NanTally]:
        """Estimate Pf in pure JAX, and tally the points that gave NaN.

        `estimate` compiles this, voids the result if a NaN was tallied, and raises or warns.
        A method only sets the status, and takes its derivative rule from `derivative.py`.
        """
