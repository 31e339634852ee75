"""The limit states that fitted models stand for."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import ClassVar, final

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.distributions import Inputs


@final
class Diagnosis(eqx.Module):
    """Reasons to distrust a Pf from a fitted model, beyond what its interval shows.

    Attributes:
        isolated: The share of Pf from inputs far from every run, even if within their ranges.
        cut_off: The share of Pf that a fitted bounded tail would cut off, were it not opened.
        miscalibrated: Whether the model failed its check on held-out runs.
        contradicted: Whether the runs fail far more or far less often than the model says.
        short_record: Whether its rows depend on each other more than so few of them can measure.
        few_levels: Whether they have too few values of an input to test the fit between those.
    """

    isolated: Float[Array, "*batch"]
    cut_off: Float[Array, "*batch"]
    miscalibrated: Bool[Array, "*batch"]
    contradicted: Bool[Array, "*batch"] | None = None
    short_record: Bool[Array, "*batch"] | None = None
    few_levels: Bool[Array, "*batch"] | None = None


@final
class Spread(eqx.Module):
    """The standard error of log Pf on each side, where the two differ."""

    down: Float[Array, "*batch"]
    up: Float[Array, "*batch"]


@final
class FitError(eqx.Module):
    """How far a fitted model's Pf may be from the simulator's.

    Attributes:
        cov: The root-mean-square gap as a share of the model's Pf, or zero if that is zero.
        slack: Beside a Pf of zero or nearly so, the probability that the model cannot rule out.
        spread: If the error is not the same on both sides, what the interval follows.
        findings: By the names of `CHECKS`, or as "rough_posterior", what each check has found:
            whether it holds, or for what share of Pf.
    """

    cov: Float[Array, ""]
    slack: Float[Array, ""]
    spread: Spread | None = None
    findings: dict[str, Array] = eqx.field(default_factory=dict)

    def having(self, findings: Mapping[str, Array]) -> "FitError":
        """With these findings too."""
        return dataclasses.replace(self, findings={**self.findings, **findings})


class AbstractFitted(eqx.Module):
    """A model that rests on a table of runs."""

    @abc.abstractmethod
    def _missing_levels(self) -> list[str]:
        """In words, the values of its discrete inputs that no run has."""


class AbstractFittedLimitState(eqx.Module):
    """A `g` that is such a model's margin. It reads nothing but its own arrays."""

    # Whether it follows the variations of `realisations`, or else does not know its own error.
    uncertain: ClassVar[bool] = False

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

    def fit_error(
        self, inputs: Inputs, pf: Float[Array, ""] | None, key: PRNGKeyArray
    ) -> FitError | None:
        """The error of its own Pf, if s(x) gives that. `pf` is None for an approximation."""
        return None

    def fit_error_given(
        self,
        x: Mapping[str, Array],
        log_weights: Float[Array, " n"],
        log_s: Float[Array, " n"],
        pf: Float[Array, ""],
    ) -> FitError | None:
        """The error of `pf`, if it is known, from the weighted points that gave it."""
        return None
