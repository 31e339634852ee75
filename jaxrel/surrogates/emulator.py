"""What models of stochastic simulators share: their limit state, and checks on held-out runs."""

import abc
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.distributions import AbstractDistribution, Inputs, Normal
from jaxrel.errors import ReliabilityWarning
from jaxrel.estimators.population import towards
from jaxrel.problems import StochasticProblem
from jaxrel.problems.emulated import (
    AbstractEmulatedLimitState,
    AbstractUncertainLimitState,
    FitError,
)
from jaxrel.surrogates.base import AbstractModel
from jaxrel.surrogates.runs import checked
from jaxrel.surrogates.uncertainty import effect
from jaxrel.surrogates.uncertainty.calibration import Calibration, HeldOut
from jaxrel.surrogates.uncertainty.nuts import Chains
from jaxrel.surrogates.uncertainty.record import FitUncertainty
from jaxrel.surrogates.warp import Warp, Warped

Parameters = Float[Array, "k *batch"]


class AbstractFamily(eqx.Module):
    """The distributions of a warped, standardised response, by their parameters at a point."""

    @abc.abstractmethod
    def distribution(self, parameters: Parameters) -> AbstractDistribution:
        """The distribution at each point."""

    @abc.abstractmethod
    def gains(self, parameters: Parameters) -> Parameters:
        """How the score of each parameter scales from point to point."""

    def cut_off(self, parameters: Parameters, log_s: Array, above: bool) -> Array | float:
        """The share of each s(x) that the fit would not have, were its tail not opened."""
        return 0.0

    def response(self, warp: Warp, parameters: Parameters, change: Parameters) -> Warped:
        """After a change of the parameters and, in the last row, of the bend of the warp."""
        bent = dataclasses.replace(warp, bend=warp.bend + change[-1])
        return Warped(self.distribution(parameters + change[:-1]), bent)


class AbstractEmulator(AbstractModel):
    """A model of a stochastic simulator: the whole distribution of the response at each input.

    Attributes:
        warp: The shifted logarithm of the response that was fitted. Its `bend` is 0 if none was.
        fit_uncertainty: The uncertainty of the fit.
        held_out: How well it predicts each of its runs from the others.
        chains: With `uncertainty="nuts"`, its `r_hat` and `divergences`.
    """

    warp: Warp
    fit_uncertainty: FitUncertainty = eqx.field(kw_only=True, default=None)
    held_out: HeldOut = eqx.field(kw_only=True, default=None)
    chains: Chains | None = eqx.field(kw_only=True, default=None)

    @property
    @abc.abstractmethod
    def _family(self) -> AbstractFamily:
        """What the parameters mean."""

    @abc.abstractmethod
    def _parameters(self, x: Float[Array, "*batch dim"]) -> Parameters:
        """Those of the response at each point."""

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
        return Calibration.of(np.asarray(self(table).cdf(response), float), bands)

    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs
    ) -> StochasticProblem:
        latent = Inputs({"z": Normal(mean=0.0, std=1.0)})
        return StochasticProblem(EmulatedLimitState(self, threshold, above), inputs, latent=latent)

    def _warn_of_faults(self) -> None:
        if self.held_out.poor:
            warnings.warn(
                f"The emulator is poorly calibrated on held-out runs ({self.held_out}), so even "
                "its intervals may be wrong. Try the other emulator, and check the runs for ties "
                "and outliers.",
                ReliabilityWarning,
                stacklevel=4,
            )
        if self.chains is not None:
            self.chains.warn_if_poor(stacklevel=5)

    def _notes(self) -> str:
        """The end of a printed model."""
        notes = [", warped response"] * bool(self.warp.bend)
        notes += ["\nIt failed its check on held-out runs."] * bool(self.held_out.poor)
        return "".join(notes) + ("" if self.chains is None else f"\n{self.chains}")


@final
class EmulatedLimitState(AbstractEmulatedLimitState, AbstractUncertainLimitState):
    """The margin between an emulator's response and a threshold."""

    model: AbstractEmulator
    threshold: Float[Array, ""]
    above: bool = eqx.field(static=True)

    def __call__(self, x: Mapping[str, Array], z: Mapping[str, Array]) -> Float[Array, ""]:
        margin = self._response(x).from_normal(z["z"]) - self.threshold
        return -margin if self.above else margin

    def log_failure_probability(self, x: Mapping[str, Array]) -> Float[Array, " n"]:
        return self._log_tail(self._response(x))

    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        return self.model._outside_data(x)

    def fit_error(self, inputs: Inputs, pf: Float[Array, ""], key: PRNGKeyArray) -> FitError:
        found = towards(
            lambda u: self.log_failure_probability(inputs.from_normal(u)), inputs.dim, key
        )
        few = effect.Points(found.u, found.log_weights, found.log_values).thinned()
        return self._error(few._replace(x=self.model.domain.matrix(inputs.from_normal(few.x))), pf)

    def fit_error_at(
        self,
        x: Mapping[str, Array],
        log_weights: Float[Array, " n"],
        pf: Float[Array, ""],
        key: PRNGKeyArray,
    ) -> FitError:
        return self.fit_error_given(x, log_weights, self.log_failure_probability(x), pf)

    def fit_error_given(
        self,
        x: Mapping[str, Array],
        log_weights: Float[Array, " n"],
        log_s: Float[Array, " n"],
        pf: Float[Array, ""],
    ) -> FitError:
        points = effect.Points(self.model.domain.matrix(x), log_weights, log_s)
        return self._error(points.thinned(), pf)

    def _error(self, points: effect.Points, pf: Float[Array, ""]) -> FitError:
        """The error of the fit, from thinned points."""
        model = self.model
        cut_off = model._family.cut_off(model._parameters(points.x), points.log_s, self.above)
        return effect.fit_error(
            model.fit_uncertainty, self.moved, points, pf > 0, cut_off, model.held_out.poor
        )

    def moved(self, x: Float[Array, "n dim"], change: Parameters) -> Float[Array, " n"]:
        """log s(x) after a change of the parameters at each row."""
        model = self.model
        return self._log_tail(model._family.response(model.warp, model._parameters(x), change))

    def _log_tail(self, response: AbstractDistribution) -> Float[Array, " n"]:
        return response.log_sf(self.threshold) if self.above else response.log_cdf(self.threshold)

    def _response(self, x: Mapping[str, Array]) -> AbstractDistribution:
        return self.model._response(self.model.domain.matrix(x))
