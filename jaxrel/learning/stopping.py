"""When learning ends."""

import abc
from typing import Literal, NamedTuple, final

import equinox as eqx
import numpy as np
from scipy.special import ndtri

from jaxrel._checks import positive
from jaxrel.estimators.budget import as_target
from jaxrel.estimators.status import Name
from jaxrel.learning.criteria.pointwise import AbstractCriterion
from jaxrel.learning.gp.assessment import Assessment

# Run the simulator again, draw more samples of the surrogate, or stop.
Step = Literal["run", "sample", "stop"]


class Findings(NamedTuple):
    """What a fit says about stopping.

    Attributes:
        no_failure: Neither the runs nor the surrogate show failure, and both have had their chance.
        met: The stopping rule is met, and every check of the surrogate has been passed.
        few_samples: Like the two after it, a reason why more runs would not help.
    """

    no_failure: bool = False
    met: bool = False
    few_samples: bool = False
    undefined_runs: bool = False
    tied_runs: bool = False


def ending_of(findings: Findings, spent: bool) -> Name | None:
    """The status with which the loop ends, or None if it goes on. Nothing else stops it."""
    endings: dict[Name, bool] = {
        "no_failure": findings.no_failure,
        "ok": findings.met,
        "budget_spent": spent,
        "few_samples": findings.few_samples,
        "undefined_runs": findings.undefined_runs,
        "tied_runs": findings.tied_runs,
    }
    return next((name for name, holds in endings.items() if holds), None)


class AbstractStop(eqx.Module):
    """A stopping rule. `max_calls` bounds every one."""

    @abc.abstractmethod
    def step(self, found: Assessment, criterion: AbstractCriterion) -> Step:
        """What to do next: "run" the simulator, "sample" the surrogate further, or "stop"."""

    def sampling_cov(self) -> float | None:
        """The sampling error that the rule asks for in the end, if it names one."""
        return None

    def sampling_balance(self, found: Assessment) -> float:
        """The squared CoV from sampling to aim for, when the step is to sample."""
        return (self.sampling_cov() or 0.0) ** 2


@final
class OnCriterion(AbstractStop):
    """Stop when the learning function finds no candidate worth a run.

    This is the rule of AK-MCS, adaptive kriging with Monte Carlo simulation (Echard, Gayton and
    Lemaire, 2011), and the default `stop` of `AK` without noise. It asks for the sign of `g` at
    every candidate, so it can take more runs than Pf needs.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.AK(stop=rel.OnCriterion()), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    def step(self, found: Assessment, criterion: AbstractCriterion) -> Step:
        return "stop" if criterion.met(found) else "run"


@final
class OnBetaBounds(AbstractStop):
    """Stop when the surrogate's upper and lower bounds on the reliability index agree.

    The bounds are the indices of its mean plus and minus two standard deviations. Choose it as the
    `stop` of `AK` if the accuracy that you need is one of beta.

    Args:
        tolerance: Their difference, as a share of the index itself, or of 1 if that is smaller.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.AK(stop=rel.OnBetaBounds(0.01)), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    tolerance: float

    def __init__(self, tolerance: float = 0.01) -> None:
        self.tolerance = float(positive("tolerance", tolerance))

    def step(self, found: Assessment, criterion: AbstractCriterion) -> Step:
        low, middle, high = ndtri(np.clip([found.below(k) for k in (-2, 0, 2)], 1e-300, 1 - 1e-15))
        return "stop" if high - low <= self.tolerance * max(abs(middle), 1.0) else "run"


@final
class OnCoV(AbstractStop):
    """Stop when the total coefficient of variation (CoV) of Pf is small enough.

    The total comes from the surrogate and from sampling. Until it is small enough, the loop works
    on the larger of the two (Menz et al., 2020). Choose it as the `stop` of `AK` if the accuracy
    that you need is one of Pf. It is also the rule of `VbAGP`.

    Args:
        max_cov: The CoV that the top of its own 95% interval must not pass.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.AK(stop=rel.OnCoV(0.03)), key=key)
        >>> print(f"{result.beta:.1f}")
        3.0
    """

    max_cov: float

    def __init__(self, max_cov: float = 0.03) -> None:
        self.max_cov = float(as_target("max_cov", max_cov))

    def step(self, found: Assessment, criterion: AbstractCriterion) -> Step:
        if found.total.high <= self.max_cov**2:
            return "stop"
        return "sample" if found.sampling.value > found.surrogate.value else "run"

    def sampling_balance(self, found: Assessment) -> float:
        return max(found.surrogate.value / 2, self.max_cov**2 / 4)


@final
class OnFitCoV(AbstractStop):
    """Stop on the total CoV, nearly all of which is left to the surrogate."""

    target_cov: float

    def step(self, found: Assessment, criterion: AbstractCriterion) -> Step:
        limit = self.target_cov**2 - self.sampling_cov() ** 2
        if found.surrogate.value + found.joint <= limit:
            return "stop"
        # The joint part comes of a sample that is too coarse, which no run would cure.
        return "sample" if found.surrogate.value < 0.9 * limit else "run"

    def sampling_cov(self) -> float:
        return self.target_cov / 4


@final
class OnBudget(AbstractStop):
    """Stop when all of `max_calls` is spent, as Pires et al. (2024) do. The result is then `ok`.

    Choose it as the `stop` of `AK` for a fixed number of runs. It is the default there with noise.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.learn(problem, rel.AK(stop=rel.OnBudget()), key=key, max_calls=15)
        >>> print(f"{result.beta:.1f}", result.n_calls)
        3.0 15
    """

    def step(self, found: Assessment, criterion: AbstractCriterion) -> Step:
        return "run"
