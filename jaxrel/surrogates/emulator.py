"""What models of stochastic simulators share: their limit state, and checks on held-out runs."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, Bool, Float

from jaxrel.distributions import AbstractDistribution, Inputs, Normal
from jaxrel.problems import StochasticProblem
from jaxrel.problems.emulated import AbstractEmulatedLimitState
from jaxrel.surrogates.base import AbstractModel
from jaxrel.surrogates.runs import checked


@final
class Calibration(eqx.Module):
    """How well a model's distributions match runs that it has not seen.

    Attributes:
        levels: The probabilities of the central bands.
        coverage: The share of the runs inside each band, which should be near its level.
        pit: Each run's probability under its own predicted CDF, which should be uniform.
        distance: The largest gap between the CDF of `pit` and the uniform one.
        p_value: How often a perfect model would leave so large a gap (Kolmogorov's test).
    """

    levels: Float[np.ndarray, " bands"]
    coverage: Float[np.ndarray, " bands"]
    pit: Float[np.ndarray, " n"]
    distance: float
    p_value: float

    def __repr__(self) -> str:
        lines = [
            f"  {100 * level:g}% band covers {100 * share:.1f}%"
            for level, share in zip(self.levels, self.coverage, strict=True)
        ]
        gap = f"  largest gap in probability {self.distance:.3f} (p = {self.p_value:.2g})"
        return "\n".join([f"Calibration on {len(self.pit):,} runs", *lines, gap])


class AbstractEmulator(AbstractModel):
    """A model of a stochastic simulator: the whole distribution of the response at each input."""

    def score(self, x: Any, y: Any) -> float:
        """The mean log density of held-out runs. Of two models, prefer the higher."""
        table, response = checked(x, y, self.domain.names)
        return float(jnp.mean(self(table).log_prob(response)))

    def calibration(
        self, x: Any, y: Any, levels: Sequence[float] = (0.5, 0.9, 0.99)
    ) -> Calibration:
        """Check the model's bands against held-out runs."""
        bands = np.atleast_1d(np.asarray(levels, float))
        if not np.all((bands > 0) & (bands < 1)):
            raise ValueError(f"levels must lie between 0 and 1, got {levels}.")
        table, response = checked(x, y, self.domain.names)
        pit = np.asarray(self(table).cdf(response), float)
        coverage = np.mean(np.abs(pit[:, None] - 0.5) <= bands / 2, axis=0)
        test: Any = scipy.stats.kstest(pit, "uniform")
        return Calibration(bands, coverage, pit, float(test.statistic), float(test.pvalue))

    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs
    ) -> StochasticProblem:
        latent = Inputs({"z": Normal(mean=0.0, std=1.0)})
        return StochasticProblem(EmulatedLimitState(self, threshold, above), inputs, latent=latent)


@final
class EmulatedLimitState(AbstractEmulatedLimitState):
    """The margin between an emulator's response and a threshold."""

    model: AbstractEmulator
    threshold: Float[Array, ""]
    above: bool = eqx.field(static=True)

    def __call__(self, x: Mapping[str, Array], z: Mapping[str, Array]) -> Float[Array, ""]:
        margin = self._response(x).from_normal(z["z"]) - self.threshold
        return -margin if self.above else margin

    def log_failure_probability(self, x: Mapping[str, Array]) -> Float[Array, " n"]:
        response = self._response(x)
        return response.log_sf(self.threshold) if self.above else response.log_cdf(self.threshold)

    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        return self.model._outside_data(x)

    def _response(self, x: Mapping[str, Array]) -> AbstractDistribution:
        return self.model._response(self.model.domain.matrix(x))
