"""The limit states that fitted models stand for."""

import abc
from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.distributions import Inputs


class AbstractFittedLimitState(eqx.Module):
    """A `g` that rests on a table of runs."""

    @abc.abstractmethod
    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        """Whether each row of a table lies beyond the runs that the model was fitted to."""


class AbstractUncertainLimitState(AbstractFittedLimitState):
    """A fitted `g` that knows how far it may be from the simulator."""

    @abc.abstractmethod
    def fit_error(self, inputs: Inputs, pf: Float[Array, ""], key: PRNGKeyArray) -> Array:
        """The root-mean-square gap between `pf`, which is its own, and the simulator's Pf."""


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
