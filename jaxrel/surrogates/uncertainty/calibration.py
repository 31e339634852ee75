"""Checks of a model's distributions against runs that it has not seen."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from jaxrel._checks import as_float

# A fault must be both this unlikely by chance, and large enough to matter.
_CHANCE, _LARGE_GAP, _TAIL, _TOO_MANY = 1e-3, 0.05, 0.01, 2.0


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

    @staticmethod
    def of(pit: Float[np.ndarray, " n"], levels: Float[np.ndarray, " bands"]) -> "Calibration":
        coverage = np.mean(np.abs(pit[:, None] - 0.5) <= levels / 2, axis=0)
        test: Any = scipy.stats.kstest(pit, "uniform")
        return Calibration(levels, coverage, pit, float(test.statistic), float(test.pvalue))

    def __repr__(self) -> str:
        lines = [
            f"  {100 * level:g}% band covers {100 * share:.1f}%"
            for level, share in zip(self.levels, self.coverage, strict=True)
        ]
        gap = f"  largest gap in probability {self.distance:.3f} (p = {self.p_value:.2g})"
        return "\n".join([f"Calibration on {len(self.pit):,} runs", *lines, gap])


@final
class HeldOut(eqx.Module):
    """A fit's own check, in which each run is predicted as if it had been left out.

    Attributes:
        distance: As in `Calibration`.
        tails: The shares of the runs below their 1% quantile, and above their 99% one.
        poor: Whether one of the three is both too large for chance, and large enough to matter.
    """

    distance: Float[Array, ""]
    tails: Float[Array, " 2"]
    poor: Bool[Array, ""]

    @staticmethod
    def of(pit: Float[np.ndarray, " n"]) -> "HeldOut":
        body, n = Calibration.of(pit, np.zeros(0)), len(pit)
        runs = np.array([np.sum(pit < _TAIL), np.sum(pit > 1 - _TAIL)])
        many = (runs > _TOO_MANY * _TAIL * n) & (scipy.stats.binom.sf(runs - 1, n, _TAIL) < _CHANCE)
        poor = many.any() or (body.p_value < _CHANCE and body.distance > _LARGE_GAP)
        return HeldOut(as_float(body.distance), as_float(runs / n), jnp.asarray(poor))

    def __repr__(self) -> str:
        return (
            f"probabilities off by up to {self.distance:.3f}; {self.tails[0]:.1%} of the runs "
            f"below the 1% quantile and {self.tails[1]:.1%} above the 99% one"
        )
