"""The limit states that fitted models stand for."""

import abc
from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array, Bool, Float


class AbstractFittedLimitState(eqx.Module):
    """A `g` that rests on a table of runs."""

    @abc.abstractmethod
    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        """Whether each row of a table lies beyond the runs that the model was fitted to."""


class AbstractEmulatedLimitState(AbstractFittedLimitState):
    """A `g(x, z)` whose failure probability given the inputs, s(x), is known.

    It is the `g` of a `StochasticProblem` with one standard normal latent variable, `z["z"]`.
    Every estimator can call it like any other; those that can average s(x) do so instead.
    """

    @abc.abstractmethod
    def __call__(self, x: Mapping[str, Array], z: Mapping[str, Array]) -> Float[Array, ""]:
        """The limit state at one point."""

    @abc.abstractmethod
    def log_failure_probability(self, x: Mapping[str, Array]) -> Float[Array, " n"]:
        """log s(x) at each row of a table."""
