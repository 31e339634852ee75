"""What models of stochastic simulators share: their limit state, and checks against runs."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel._compile import filter_jit
from jaxrel.distributions import AbstractDistribution, Inputs, Normal
from jaxrel.distributions.inputs import Given
from jaxrel.estimators.sampling.defensive import MIN_POINTS, DefensiveSample
from jaxrel.estimators.sampling.population import towards
from jaxrel.problems import StochasticProblem, realisations
from jaxrel.problems.emulated import AbstractEmulatedLimitState, FitError
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.problems.realisations import FAR, WHOLE, Draw, Probe, Variation
from jaxrel.surrogates.base import AbstractModel, Matrix
from jaxrel.surrogates.dependence import Dependence
from jaxrel.surrogates.ensemble.posterior import EnsemblePosterior
from jaxrel.surrogates.runs import Runs, checked
from jaxrel.surrogates.uncertainty import effect
from jaxrel.surrogates.uncertainty.calibration import Calibration, HeldOut
from jaxrel.surrogates.uncertainty.levels import Levels
from jaxrel.surrogates.uncertainty.misfit import smooth_share
from jaxrel.surrogates.uncertainty.observed import ObservedCurve
from jaxrel.surrogates.uncertainty.pushed import Pushed
from jaxrel.surrogates.uncertainty.support import Support
from jaxrel.surrogates.warp import Warp

_CHUNK = 512
# So few values of an input cannot show the shape of a response between them.
_FEW_LEVELS = 4


class AbstractEmulator(AbstractModel):
    """A model of a stochastic simulator: the whole distribution of the response at each input.

    Attributes:
        warp: The shifted logarithm of the response that was fitted. Its `bend` is 0 if none was.
        held_out: How well it predicts each of its runs from the others.
        observed: The exceedance curve of its runs, against which each Pf is checked.
        dependence: If the rows depend on each other, how many independent ones they are worth.
        levels: The inputs with too few values in the runs to test it, as those of a grid.
    """

    warp: Warp
    held_out: HeldOut = eqx.field(kw_only=True, default=None)
    observed: ObservedCurve | None = eqx.field(kw_only=True, default=None)
    dependence: Dependence | None = eqx.field(kw_only=True, default=None)
    levels: Levels | None = eqx.field(kw_only=True, default=None)

    @property
    @abc.abstractmethod
    def _draws(self) -> EnsemblePosterior | None:
        """The other fits that its runs allow. A model from an early file may have none."""

    @property
    @abc.abstractmethod
    def _support(self) -> Support:
        """Where its runs lie."""

    @abc.abstractmethod
    def _fit_error(self, g: "EmulatedLimitState", points: effect.Points, pf: Array) -> FitError:
        """The error of a Pf of its own, from the weighted points that gave it."""

    def _varied(self, x: Matrix, variation: Variation) -> AbstractDistribution:
        draws, none = self._draws, jnp.zeros(())
        if isinstance(variation, Probe) or draws is None:
            response = self._response(x)
        else:
            response = draws.varied(x, variation)
        if isinstance(variation, Draw):
            return response
        far = FAR * self.warp.spread
        push = variation.push({"contradicted_here": far}) if isinstance(variation, Probe) else none
        shift = self._push(x, variation, self._fit, self.warp.spread)
        return Pushed(response, shift, self.observed, push)

    @property
    def _fit(self) -> Array:
        """Numbers that tell it from other models."""
        return self.warp.spread if self._draws is None else self._draws.location.coefficients

    def _findings(self, x: Matrix) -> dict[str, Array]:
        found = super()._findings(x) | {"miscalibrated": self.held_out.poor}
        found["isolated"] = self._support.excludes(x)
        return found if self.dependence is None else found | {"short_record": self.dependence.short}

    def _checked(self, runs: Runs, pit: Float[np.ndarray, " n"]) -> Self:
        """With its checks, from each run's probability as if it had been left out."""
        n, dtype = len(runs.y), jnp.result_type(float)
        levels = ObservedCurve.levels_of(runs.y).astype(dtype)
        # In chunks of one size, and without the inputs, so that one program serves many fits.
        bare = dataclasses.replace(self, inputs=None, held_out=None)
        chunks = np.resize(np.arange(n), (-(-n // _CHUNK), _CHUNK))
        cdf = [_cdf(bare, runs.x[rows].astype(dtype), levels) for rows in chunks]
        cdf = np.concatenate(cdf, axis=1, dtype=float)[:, :n]
        smooth = smooth_share(runs.x, pit - 0.5) if runs.blocks.labels is None else 0.0
        return dataclasses.replace(
            self,
            held_out=HeldOut.of(pit, np.vstack([cdf.sum(axis=0), runs.x.T]), runs.blocks, smooth),
            levels=Levels.of(runs.x, _FEW_LEVELS),
            observed=ObservedCurve.of(runs, cdf),
            dependence=Dependence.of(runs.blocks),
        )

    def score(self, x: Any, y: Any) -> float:
        """Score the model on runs that it was not fitted to.

        Args:
            x: The inputs of the held-out runs, as a table.
            y: Their responses.

        Returns:
            Their mean log density. Of two models, prefer the one with the higher.
        """
        table, response = checked(x, y, self.domain.names)
        return float(jnp.mean(self(table).log_prob(response)))

    def calibration(
        self, x: Any, y: Any, levels: Sequence[float] = (0.5, 0.9, 0.99)
    ) -> Calibration:
        """Check the model's bands against runs that it was not fitted to.

        Args:
            x: The inputs of the held-out runs, as a table.
            y: Their responses.
            levels: The probabilities of the central bands to check.

        Returns:
            A `Calibration`, with the `coverage` of each band and the `p_value` of a test of fit.
        """
        bands = np.atleast_1d(np.asarray(levels, float))
        if not np.all((bands > 0) & (bands < 1)):
            raise ValueError(f"levels must lie between 0 and 1, got {levels}.")
        table, response = checked(x, y, self.domain.names)
        return Calibration.of(np.asarray(self(table).cdf(response), float), bands)

    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs | AbstractPosterior
    ) -> StochasticProblem:
        latent = Inputs({"z": Normal(mean=0.0, std=1.0)})
        # Only inputs that may have been inferred from the runs are of use to the limit state.
        own = self.inputs
        plain = isinstance(own, Inputs) and all(isinstance(e, Given) for e in own.entries)
        model = self if plain else dataclasses.replace(self, inputs=None)
        g = EmulatedLimitState(model, threshold, jnp.asarray(plain and _same(inputs, own)), above)
        return StochasticProblem(g, inputs, latent=latent)

    def _faults(self) -> list[str]:
        poor = [
            f"The emulator is poorly calibrated on held-out runs ({self.held_out}), so even its "
            "intervals may be wrong. Check the runs for ties and outliers, and compare with "
            "another emulator. If the simulator is deterministic, fit a GP()."
        ] * bool(self.held_out.poor)
        dependent = [] if self.dependence is None else self.dependence._faults()
        return dependent + poor + self._search_faults()

    def _search_faults(self) -> list[str]:
        """Those of its optimiser and its sampler."""
        return []

    def _notes(self) -> str:
        """The end of a printed model."""
        notes = [", warped response"] * bool(self.warp.bend)
        notes += ["\nIt failed its check on held-out runs."] * bool(self.held_out.poor)
        if self.dependence is not None:
            notes.append(f"\nIts rows depend on each other: {self.dependence}.")
        return "".join(notes)


@filter_jit
def _cdf(model: AbstractEmulator, x: Any, levels: Any) -> Float[Array, "levels n"]:
    return model._response(x).cdf(levels[:, None])


def _same(inputs: eqx.Module, others: eqx.Module) -> Array | bool:
    """Whether they have the same arrays, which under `jit` are not the same objects."""
    if inputs is others:
        return True
    return eqx.tree_equal(*(eqx.filter(each, eqx.is_array) for each in (inputs, others)))


@final
class EmulatedLimitState(AbstractEmulatedLimitState):
    """The margin between an emulator's response and a threshold.

    Attributes:
        own_inputs: Whether the problem has the inputs of the model.
    """

    model: AbstractEmulator
    threshold: Float[Array, ""]
    own_inputs: Bool[Array, ""]
    above: bool = eqx.field(static=True)

    uncertain: ClassVar[bool] = True

    def __call__(self, x: Mapping[str, Array], z: Mapping[str, Array]) -> Float[Array, ""]:
        with realisations.taken() as variation:
            model, matrix = self.model, realisations.marked(self.model.domain.matrix(x))
            if variation is None:
                y = model._response(matrix).from_normal(z["z"])
            else:
                # Here the threshold is known, and the runs are asked about that alone.
                bare = dataclasses.replace(model, observed=None)
                y = bare._varied(matrix, variation).from_normal(z["z"]) + self._observed(variation)
        return self.threshold - y if self.above else y - self.threshold

    def _observed(self, variation: Variation) -> Float[Array, ""]:
        """How a variation moves the response for what the runs say of this threshold."""
        model, observed = self.model, self.model.observed
        if observed is None:
            return jnp.zeros(())
        own = self.own_inputs & observed.inferred
        if isinstance(variation, Draw):
            return (
                own
                * observed.level_error(self.threshold)
                * variation.normals(observed.levels, 1)[0]
            )
        if not isinstance(variation, Probe):
            return jnp.zeros(())
        wrong = observed.wrong_at(self.threshold)
        if isinstance(inputs := model.inputs, Inputs):

            def disallowed() -> Bool[Array, ""]:
                sample = DefensiveSample(inputs, MIN_POINTS, jax.random.key(0))
                log_s = sample.map(lambda x: self.log_failure_probability(x))
                pf = jnp.exp(sample.log_mean(log_s))
                return ~observed.allows(self.threshold, self.above, pf)

            wrong |= jax.lax.cond(own, disallowed, lambda: jnp.asarray(False))
        return variation.push({"contradicted": FAR * model.warp.spread * wrong})

    def log_failure_probability(self, x: Mapping[str, Array]) -> Float[Array, " n"]:
        return self.log_tail(self._response(x))

    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        return self.model._outside_data(x)

    def fit_error(self, inputs: Inputs, pf: Float[Array, ""] | None, key: PRNGKeyArray) -> FitError:
        found = towards(
            lambda u: self.log_failure_probability(inputs.from_normal(u)), inputs.dim, key
        )
        pf = jnp.exp(logsumexp(found.log_weights + found.log_values)) if pf is None else pf
        x = inputs.from_normal(found.u)
        return self.fit_error_given(x, found.log_weights, found.log_values, pf)

    def fit_error_given(
        self,
        x: Mapping[str, Array],
        log_weights: Float[Array, " n"],
        log_s: Float[Array, " n"],
        pf: Float[Array, ""],
    ) -> FitError:
        model = self.model
        points = effect.Points(model.domain.matrix(x), log_weights, log_s)
        error, few = model._fit_error(self, points, pf), points.spread_out()
        found = model._findings(few.x)
        found.pop("unknown_fit", None)  # s(x) needs no draws.
        error = error.having({k: v.any() if k in WHOLE else few.share(v) for k, v in found.items()})
        if model.observed is None:
            return error
        return model.observed.applied(error, self.threshold, self.above, pf, self.own_inputs)

    def log_tail(self, response: AbstractDistribution) -> Float[Array, " n"]:
        """log s(x), for this response at each x."""
        return response.log_sf(self.threshold) if self.above else response.log_cdf(self.threshold)

    def _response(self, x: Mapping[str, Array]) -> AbstractDistribution:
        return self.model._response(self.model.domain.matrix(x))
