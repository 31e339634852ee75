"""The default strategy."""

from typing import final

import numpy as np

from jaxrel._checks import count, real
from jaxrel.estimators import AbstractMethod, Auto
from jaxrel.estimators.budget import as_target
from jaxrel.learning.exploration import shell
from jaxrel.learning.reduction import VarianceReduction
from jaxrel.learning.samplers import checked_estimator
from jaxrel.learning.stopping import OnFitCoV
from jaxrel.learning.strategy import AbstractStrategy, Plan, checked_initial, checked_surrogate
from jaxrel.surrogates import GP


@final
class SUR(AbstractStrategy):
    """Run where the variance of Pf is expected to drop most, until its total CoV is small enough.

    This is stepwise uncertainty reduction (Bect et al., 2012). It serves deterministic and noisy
    simulators, and rare events. It starts in the tails of the inputs, trusts the GP less after a
    run has surprised it, and probes directions in which no run has looked for failure. Before it
    stops, it spends a few runs where a wrong GP would matter most.

    Args:
        target_cov: The total CoV to reach: 0.03, or 0.05 with noise.
        batch: Runs to make at a time.
        n_initial: The size of the first design: four more than the inputs, or with noise four
            times that.
        explore: Probe if one run could clear this share of all directions of a hidden failure
            region. Less means more probes. With more than four inputs, the default tries only the
            tails of single inputs.
        estimator: `Auto()`, or any other that draws points.
        surrogate: `GP(squash=True)`.
    """

    target_cov: float | None
    batch: int
    n_initial: int | None
    explore: float
    estimator: AbstractMethod
    surrogate: GP

    def __init__(
        self,
        target_cov: float | None = None,
        *,
        batch: int = 1,
        n_initial: int | None = None,
        explore: float = 0.05,
        estimator: AbstractMethod | None = None,
        surrogate: GP | None = None,
    ) -> None:
        self.target_cov = None if target_cov is None else float(as_target("target_cov", target_cov))
        self.batch, self.n_initial = count("batch", batch), checked_initial(n_initial)
        self.explore = float(real("explore", explore))
        if not 0.002 <= self.explore <= 1:
            raise ValueError(f"explore is a share, from 0.002 to 1, not {explore}.")
        self.estimator = checked_estimator(estimator) or Auto()
        self.surrogate = checked_surrogate(GP(squash=True) if surrogate is None else surrogate)

    def plan(self, dim: int, noisy: bool, rng: np.random.Generator) -> Plan:
        n = self.n_initial or (dim + 4) * (4 if noisy else 1)
        # With many inputs no two runs are close, so only repeats tell noise from roughness.
        medians = 1 + noisy * (n // 12)
        # Failure at a reliability index of 3 lies about this far out.
        initial = np.sqrt(dim + 8) * shell(n - medians, dim, rng)
        # Beyond those that the shell needs, points go inside it too.
        inner = slice(2 * dim + 4, None)
        initial[inner] *= rng.random((len(initial[inner]), 1)) ** (1 / max(dim, 2))
        target_cov = self.target_cov or (0.05 if noisy else 0.03)
        return Plan(
            self.surrogate,
            self.estimator,
            VarianceReduction(),
            OnFitCoV(target_cov),
            self.batch,
            np.vstack([np.zeros((medians, dim)), initial]),
            least_added=4,
            wary=(self.explore, target_cov),
        )
