"""The emulator that averages over structures."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import as_float, count
from jaxrel.problems.emulated import FitError
from jaxrel.surrogates.base import AbstractSurrogate
from jaxrel.surrogates.emulator import AbstractEmulator, EmulatedLimitState
from jaxrel.surrogates.ensemble.families import members
from jaxrel.surrogates.ensemble.fitting import DRAWS, fit_ensemble
from jaxrel.surrogates.ensemble.posterior import EnsemblePosterior
from jaxrel.surrogates.runs import NO_SCATTER, Runs, require_scatter
from jaxrel.surrogates.uncertainty import effect
from jaxrel.surrogates.uncertainty.support import Support
from jaxrel.surrogates.warp import Warped


@final
class EnsembleModel(AbstractEmulator):
    """A fitted ensemble. `model(x)` is the distribution of the response.

    Attributes:
        posterior: The posterior draws, from which predictions and intervals come.
        support: Where the runs lie among the inputs.
        weights: The posterior probability of each family of the scatter, in the order of `names`.
        names: The names of the families.
    """

    posterior: EnsemblePosterior
    support: Support
    weights: Float[Array, " families"]
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def _draws(self) -> EnsemblePosterior:
        return self.posterior

    @property
    def _support(self) -> Support:
        return self.support

    def _response(self, x: Float[Array, "*batch dim"]) -> Warped:
        return self.posterior.response(x)

    def _fit_error(self, g: EmulatedLimitState, points: effect.Points, pf: Array) -> FitError:
        few, none = points.spread_out(), as_float(0.0)
        ends = self.posterior.log_interval(few, g.threshold, g.above)
        return effect.covering(FitError(none, none), ends, few, pf)

    def __repr__(self) -> str:
        names, weights = self.names, np.asarray(self.weights)
        best = ", ".join(f"{names[k]} {weights[k]:.0%}" for k in np.argsort(-weights)[:3])
        return f"Ensemble model of {', '.join(self.domain.names)}: {best}{self._notes()}"


@final
class Ensemble(AbstractSurrogate):
    """An emulator of a stochastic simulator that averages over many families of distributions.

    Take it if you do not want to choose an emulator, and for a Pf far in the tail. Pass it to
    `fit`, which returns an `EnsembleModel`.

    The location and the scale of the response are splines and radial basis functions, which can
    level off and have kinks. The scatter about them is averaged over some forty families, light,
    bounded, skewed, heavy and with two regimes, by Bayesian model averaging (Hoeting et al., 1999).
    Every tail that the runs cannot rule out lies inside the interval of Pf.

    Args:
        warp: Fit a shifted logarithm of the response where the runs favour one, as they do when the
            scatter is a factor.
        draws: The number of posterior draws, from which the intervals come.

    Example:
        >>> problem = rel.catalog.stochastic_rs().problem
        >>> x, y = rel.simulate(problem, 500, key=key)
        >>> model = rel.fit(rel.Ensemble(), x, y, key=key, inputs=problem.inputs)
        >>> response = model({"R": 4.0, "S": 2.0})  # the distribution of g at this point
        >>> print(f"{response.mean:.1f}")  # exactly 2.003
        2.0
    """

    warp: bool
    draws: int

    def __init__(self, *, warp: bool = True, draws: int = DRAWS) -> None:
        self.warp, self.draws = bool(warp), count("draws", draws, minimum=16)

    def _fit(self, runs: Runs, key: PRNGKeyArray) -> EnsembleModel:
        require_scatter(runs.y)
        found = fit_ensemble(runs, key, self.warp, self.draws)
        if found.exact:
            raise ValueError(NO_SCATTER)
        model = EnsembleModel(
            runs.inputs,
            runs.domain,
            found.posterior.warp,
            found.posterior,
            Support.of(runs.x),
            as_float(found.weights),
            members()[1],
        )
        return model._checked(runs._replace(blocks=found.blocks), found.pit)
