"""The default method."""

from typing import Any, final

from jaxtyping import PRNGKeyArray

from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.monte_carlo import MonteCarlo
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.wide import average
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import NanTally


@final
class Auto(AbstractMethod):
    """Monte Carlo to a CoV of 5%, or on an emulator the mean of s(x) over wide Sobol points."""

    def run(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[Any], NanTally]:
        if limit_state.emulator is not None:
            return average(limit_state, limit_state.emulator, key)
        return MonteCarlo().run(limit_state, key)
