"""Surrogates, which hold settings, and models, which are surrogates fitted to runs."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxrel._checks import finite
from jaxrel._compile import filter_jit
from jaxrel._result import Recorded
from jaxrel.distributions import AbstractDistribution, Inputs
from jaxrel.problems import Problem, StochasticProblem, realisations
from jaxrel.problems.emulated import AbstractFitted
from jaxrel.problems.posterior import AbstractPosterior, prior_of
from jaxrel.problems.realisations import FAR, Extreme, Probe, Variation
from jaxrel.surrogates.margin import Margin
from jaxrel.surrogates.runs import Domain, Runs
from jaxrel.surrogates.uncertainty.levels import Levels

Matrix = Float[Array, "*batch dim"]


class AbstractModel(Recorded, AbstractFitted):
    """A fitted surrogate, as `fit` returns it.

    Attributes:
        inputs: The inputs given to `fit`, or those inferred from the runs.
        domain: The names of the inputs, and the region that the runs cover.
    """

    inputs: Inputs | AbstractPosterior
    domain: Domain

    @abc.abstractmethod
    def _response(self, x: Matrix) -> AbstractDistribution:
        """The distribution of the response at each point."""

    def _varied(self, x: Matrix, variation: Variation) -> AbstractDistribution:
        """The same for another fit that the runs allow, or as a probe of its checks moves it."""
        raise realisations.NotFollowedError

    @abc.abstractmethod
    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs | AbstractPosterior
    ) -> Problem | StochasticProblem:
        """The problem whose failure is a response below the threshold, or above it."""

    def _outside(self, x: Matrix) -> Bool[Array, "*batch"]:
        """Whether the model is a guess at each point."""
        return self.domain.excludes(x)

    def _outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        """The same at each row of a table."""
        return self._outside(self.domain.matrix(x))

    @property
    def _levels(self) -> Levels | None:
        """The inputs that its runs leave untested."""
        return getattr(self, "levels", None)

    def _findings(self, x: Matrix) -> dict[str, Array]:
        """Whether each of its checks finds fault: at each point, or with the whole model."""
        found: dict[str, Array] = {"outside": self._outside(x)}
        if (levels := self._levels) is not None:
            found |= {"few_levels": levels.excludes(x), "missing_level": levels.lacks(x)}
        return found

    def _push(self, x: Matrix, variation: Variation, fit: Array, scale: ArrayLike) -> Array:
        """How far a variation moves the response for the sake of the checks.

        Args:
            fit: Numbers that tell this model from others.
            scale: The size of its responses.
        """
        if isinstance(variation, Probe):
            return variation.push({k: FAR * scale * v for k, v in self._findings(x).items()})
        if isinstance(variation, Extreme) and self._levels is not None:
            # Nothing is known of a missing level, so failure is possible wherever it occurs.
            return variation.sign(fit) * FAR * scale * self._levels.lacks(x)
        return jnp.zeros(())

    def _missing_levels(self) -> list[str]:
        return [] if self._levels is None else self._levels.named(self.domain)

    def _expecting(self, inputs: Inputs | AbstractPosterior) -> Self:
        """The model that knows which values of these inputs its runs lack."""
        if (levels := self._levels) is None:
            return self
        return dataclasses.replace(self, levels=levels.against(prior_of(inputs), self.domain))

    def _faults(self) -> list[str]:
        """What its own checks have found."""
        return []

    def __call__(self, x: Any) -> AbstractDistribution:
        """Predict the response.

        Args:
            x: A point or a table: a dict from each input to a value or an array, or a DataFrame.

        Returns:
            The distribution of the response at the point, or at each row of the table.
        """
        self.domain.check(x)
        with realisations.taken() as variation:
            matrix = realisations.marked(self.domain.matrix(x))
            return compiled_response(self._for_rows(matrix), matrix, variation)

    def _for_rows(self, x: Matrix) -> Self:
        """The model in the form that predicts so many rows fastest."""
        return self

    def problem(
        self,
        *,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        inputs: Inputs | AbstractPosterior | None = None,
    ) -> Problem | StochasticProblem:
        """The reliability problem that the model stands for.

        Args:
            below: Failure is a response at or below this. The default, 0, suits a model of g.
            above: Failure is a response at or above this.
            inputs: Other distributions for the same inputs, such as those of another design; or a
                posterior from `update`.

        Returns:
            A problem for `estimate`: a `StochasticProblem` from an emulator, and else a `Problem`.
        """
        if below is not None and above is not None:
            raise ValueError("Give below or above, not both.")
        name, value = ("below", below) if above is None else ("above", above)
        threshold = finite(name, 0.0 if value is None else value)
        if threshold.ndim:
            raise ValueError(f"{name} must be one number. For many thresholds, use exceedance.")
        inputs = self._inputs(inputs)
        return self._expecting(inputs)._problem(threshold, above is not None, inputs)

    def _inputs(self, inputs: Inputs | AbstractPosterior | None) -> Inputs | AbstractPosterior:
        if inputs is None:
            return self.inputs
        if not isinstance(inputs, Inputs | AbstractPosterior):
            raise TypeError(f"inputs must be an Inputs, got {type(inputs).__name__}.")
        if inputs.shapes != self.inputs.shapes:
            raise ValueError(
                f"inputs must have the names and shapes that the model was fitted to, "
                f"{self.inputs.shapes}, got {inputs.shapes}."
            )
        return inputs


class AbstractDeterministicModel(AbstractModel):
    """A model of a simulator that has one response at each point."""

    @abc.abstractmethod
    def _value(self, x: Matrix, variation: Variation | None) -> Float[Array, "*batch"]:
        """The prediction that is compared with a threshold."""

    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs | AbstractPosterior
    ) -> Problem:
        # Without its inputs, one compiled program serves many fits.
        return Problem(Margin(dataclasses.replace(self, inputs=None), threshold, above), inputs)


@filter_jit
def compiled_response(
    model: AbstractModel, x: Matrix, variation: Variation | None = None
) -> AbstractDistribution:
    """The response at each row of a matrix."""
    return model._response(x) if variation is None else model._varied(x, variation)


class AbstractSurrogate(eqx.Module):
    """The settings of a kind of model. `fit` turns them into a model."""

    # Whether what its fit draws matters, so that the user must give a key.
    _random: ClassVar[bool] = True

    @abc.abstractmethod
    def _fit(self, runs: Runs, key: PRNGKeyArray) -> AbstractModel:
        """Fit to checked runs."""
