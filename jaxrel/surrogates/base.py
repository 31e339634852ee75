"""Surrogates, which hold settings, and models, which are surrogates fitted to runs."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxrel._checks import finite
from jaxrel._compile import filter_jit
from jaxrel._result import Recorded
from jaxrel.distributions import AbstractDistribution, Inputs
from jaxrel.problems import Problem, StochasticProblem
from jaxrel.problems.kinds import AbstractPosterior
from jaxrel.surrogates.runs import Domain, Runs
from jaxrel.surrogates.uncertainty.levels import Levels


class AbstractModel(Recorded, eqx.Module):
    """A fitted surrogate, as `fit` returns it.

    Attributes:
        inputs: The inputs given to `fit`, or those inferred from the runs.
        domain: The names of the inputs, and the region that the runs cover.
    """

    inputs: Inputs
    domain: Domain

    @abc.abstractmethod
    def _response(self, x: Float[Array, "*batch dim"]) -> AbstractDistribution:
        """The distribution of the response at each point."""

    @abc.abstractmethod
    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs
    ) -> Problem | StochasticProblem:
        """The problem whose failure is a response below the threshold, or above it."""

    def _outside_data(self, x: Any) -> Bool[Array, " n"]:
        """Whether the model is a guess at each row of a table."""
        return self.domain.excludes(self.domain.matrix(x))

    @property
    def _levels(self) -> Levels | None:
        """The inputs that its runs leave untested, if those are more than never varied."""
        return None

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
        return compiled_response(self, self.domain.matrix(x))

    def problem(
        self,
        *,
        below: ArrayLike | None = None,
        above: ArrayLike | None = None,
        inputs: Inputs | None = None,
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
        if isinstance(inputs, AbstractPosterior):
            self._inputs(inputs.prior)
        else:
            inputs = self._inputs(inputs)
        return self._problem(threshold, above is not None, inputs)

    def _inputs(self, inputs: Inputs | None) -> Inputs:
        if inputs is None:
            return self.inputs
        if not isinstance(inputs, Inputs):
            raise TypeError(f"inputs must be an Inputs, got {type(inputs).__name__}.")
        if inputs.shapes != self.inputs.shapes:
            raise ValueError(
                f"inputs must have the names and shapes that the model was fitted to, "
                f"{self.inputs.shapes}, got {inputs.shapes}."
            )
        return inputs


@filter_jit
def compiled_response(model: AbstractModel, x: Float[Array, "*batch dim"]) -> AbstractDistribution:
    """The response at each row of a matrix."""
    return model._response(x)


class AbstractSurrogate(eqx.Module):
    """The settings of a kind of model. `fit` turns them into a model."""

    # Whether what its fit draws matters, so that the user must give a key.
    _random: ClassVar[bool] = True

    @abc.abstractmethod
    def _fit(self, runs: Runs, key: PRNGKeyArray) -> AbstractModel:
        """Fit to checked runs."""
