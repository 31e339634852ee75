"""The limit states that fitted models stand for."""

import abc
from collections.abc import Mapping
from typing import final

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.distributions import Inputs


@final
class Diagnosis(eqx.Module):
    """Reasons to distrust a Pf from a polynomial model, beyond what its interval shows.

    Attributes:
        isolated: The share of Pf from inputs far from every run, even if within their ranges.
        cut_off: The share of Pf that a fitted bounded tail would cut off, were it not opened.
        miscalibrated: Whether the model failed its check on held-out runs.
    """

    isolated: Float[Array, "*batch"]
    cut_off: Float[Array, "*batch"]
    miscalibrated: Bool[Array, "*batch"]


@final
class FitError(eqx.Module):
    """How far a fitted model's Pf may be from the simulator's.

    Attributes:
        cov: The root-mean-square gap as a share of the model's Pf, or zero if that is zero.
        slack: Beside a Pf of zero, the probability that the model cannot rule out.
    """

    cov: Float[Array, ""]
    slack: Float[Array, ""]
    diagnosis: Diagnosis | None = None


class AbstractFittedLimitState(eqx.Module):
    """A `g` that rests on a table of runs."""

    @abc.abstractmethod
    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        """Whether each row of a table lies beyond the runs that the model was fitted to."""


class AbstractUncertainLimitState(AbstractFittedLimitState):
    """A fitted `g` that knows how far it may be from the simulator."""

    @abc.abstractmethod
    def fit_error(self, inputs: Inputs, pf: Float[Array, ""], key: PRNGKeyArray) -> FitError:
        """The error of `pf`, which is its own, from points that it draws."""

    @abc.abstractmethod
    def fit_error_at(
        self,
        x: Mapping[str, Array],
        log_weights: Float[Array, " n"],
        pf: Float[Array, ""],
        key: PRNGKeyArray,
    ) -> FitError:
        """The same from given points, whose weighted sums are means over the inputs."""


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

    def fit_error_given(
        self,
        x: Mapping[str, Array],
        log_weights: Float[Array, " n"],
        log_s: Float[Array, " n"],
        pf: Float[Array, ""],
    ) -> FitError | None:
        """The error of `pf`, if it is known, from the weighted points that gave it."""
        return None
