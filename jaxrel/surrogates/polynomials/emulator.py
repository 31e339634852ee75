"""What GLaM and SPCE share: a family whose parameters are polynomials, and the error of that."""

import abc
import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel._minimise import unconverged
from jaxrel.distributions import AbstractDistribution
from jaxrel.problems.emulated import FitError
from jaxrel.surrogates.base import AbstractSurrogate, Matrix
from jaxrel.surrogates.emulator import AbstractEmulator, EmulatedLimitState
from jaxrel.surrogates.ensemble.fitting import fit_ensemble
from jaxrel.surrogates.ensemble.posterior import EnsemblePosterior
from jaxrel.surrogates.runs import Runs, require_scatter
from jaxrel.surrogates.uncertainty import effect
from jaxrel.surrogates.uncertainty.nuts import Chains
from jaxrel.surrogates.uncertainty.record import FitUncertainty
from jaxrel.surrogates.uncertainty.support import Support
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


class AbstractPolynomialEmulator(AbstractEmulator):
    """An emulator of one family.

    Attributes:
        fit_uncertainty: The uncertainty of its coefficients.
        chains: With `uncertainty="nuts"`, its `r_hat` and `divergences`.
        rivals: An ensemble of the same runs. The interval of a Pf covers the ensemble's too, since
            no error of the coefficients allows for a wrong family.
        converged: Whether the search found the maximum of the likelihood.
    """

    fit_uncertainty: FitUncertainty = eqx.field(kw_only=True, default=None)
    chains: Chains | None = eqx.field(kw_only=True, default=None)
    rivals: EnsemblePosterior | None = eqx.field(kw_only=True, default=None)
    converged: Bool[Array, ""] | None = eqx.field(kw_only=True, default=None)

    @property
    @abc.abstractmethod
    def _family(self) -> AbstractFamily:
        """What the parameters mean."""

    @abc.abstractmethod
    def _parameters(self, x: Float[Array, "*batch dim"]) -> Parameters:
        """Those of the response at each point."""

    @property
    def _draws(self) -> EnsemblePosterior | None:
        return self.rivals

    @property
    def _support(self) -> Support:
        return self.fit_uncertainty.support

    def _findings(self, x: Matrix) -> dict[str, Array]:
        unconverged = jnp.asarray(self.converged is not None and ~self.converged)
        unconverged |= self.chains is not None and self.chains._poor
        more = {"unconverged": unconverged, "unknown_fit": jnp.asarray(self.rivals is None)}
        return super()._findings(x) | more

    def _moved(self, g: EmulatedLimitState, x: Float[Array, "n dim"], change: Parameters) -> Array:
        """log s(x) after a change of the parameters at each row."""
        return g.log_tail(self._family.response(self.warp, self._parameters(x), change))

    def _fit_error(self, g: EmulatedLimitState, points: effect.Points, pf: Array) -> FitError:
        few, moved = points.thinned(), functools.partial(self._moved, g)
        cut_off = self._family.cut_off(self._parameters(few.x), few.log_s, g.above)
        error = effect.fit_error(self.fit_uncertainty, moved, few, pf > 0)
        error = error.having({"cut_off": few.share(cut_off)})
        if self.rivals is None:
            return error
        few = points.spread_out()
        return effect.covering(error, self.rivals.log_interval(few, g.threshold, g.above), few, pf)

    def _search_faults(self) -> list[str]:
        chains = [] if self.chains is None else self.chains._faults()
        return chains + unconverged(self.converged)

    def _notes(self) -> str:
        return super()._notes() + ("" if self.chains is None else f"\n{self.chains}")


class AbstractPolynomialSurrogate(AbstractSurrogate):
    """The settings of an emulator of one family."""

    @abc.abstractmethod
    def _fit_family(self, runs: Runs, key: PRNGKeyArray) -> AbstractPolynomialEmulator:
        """The model without its rivals, for runs whose blocks are known."""

    def _fit(self, runs: Runs, key: PRNGKeyArray) -> AbstractPolynomialEmulator:
        require_scatter(runs.y)
        rivals = fit_ensemble(runs, jax.random.fold_in(key, 1))
        model = self._fit_family(runs._replace(blocks=rivals.blocks), key)
        return dataclasses.replace(model, rivals=rivals.posterior)
