"""How much of the variance of Pf on a GP comes from the GP, and how much from sampling."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrel._result import Recorded
from jaxrel._signatures import needs_key
from jaxrel.distributions import Inputs
from jaxrel.errors import ReliabilityError
from jaxrel.estimators import AbstractMethod
from jaxrel.estimators.capabilities import as_sampling_method
from jaxrel.learning.gp.assessment import Assessment, Variance
from jaxrel.learning.gp.predictor import Predictor
from jaxrel.learning.gp.sampler import Sampler
from jaxrel.learning.points import Points, at_rows
from jaxrel.problems import Problem
from jaxrel.problems.arguments import as_generator
from jaxrel.problems.posterior import as_inputs
from jaxrel.problems.standard import fresh_jit
from jaxrel.surrogates.gp.model import GPModel
from jaxrel.surrogates.gp.transform import transformed
from jaxrel.surrogates.margin import Margin


@final
class VarianceDecomposition(Recorded, eqx.Module):
    """The variance of Pf on a Gaussian process (GP), in its parts.

    Each part has a `value`, and the ends `low` and `high` of its 95% interval.

    Attributes:
        pf: The mean of Pf over the GP's trajectories.
        sampling: What a perfect GP would leave, for this number of samples.
        surrogate: What infinitely many samples would leave.
        joint: What the two add together.
        total: The variance over trajectories and bootstrap samples of the points at once.
        n_samples: The number of points.
    """

    pf: float
    sampling: Variance
    surrogate: Variance
    joint: Variance
    total: Variance
    n_samples: int

    @staticmethod
    def of(found: Assessment) -> "VarianceDecomposition":
        weights, chance = found.sample.weights / found.unit, found.sample.chance
        terms = weights**2 * chance * (1 - chance)
        joint = Variance.within(found.joint, np.sqrt(len(terms)) * terms.std())
        parts = [
            Variance(*(a * found.pf**2 if found.pf else 0.0 for a in (v.value, v.low, v.high)))
            for v in (found.sampling, found.surrogate, joint, found.total)
        ]
        return VarianceDecomposition(found.pf, *parts, n_samples=len(terms))  # pyright: ignore

    @property
    def cov(self) -> float:
        """The total coefficient of variation of Pf."""
        return self.total.value**0.5 / self.pf if self.pf else np.inf

    def __repr__(self) -> str:
        lines = [f"Pf = {self.pf:.3e}, CoV = {100 * self.cov:.3g}%, {self.n_samples:,} samples"]
        for name in ("sampling", "surrogate", "joint", "total"):
            part = getattr(self, name)
            lines.append(
                f"  {name:10}variance {part.value:.2e} ({part.low:.2e} to {part.high:.2e})"
            )
        return "\n".join(lines)


@needs_key
def variance_decomposition(
    problem: Problem, method: AbstractMethod | None = None, *, key: PRNGKeyArray
) -> VarianceDecomposition:
    """Split the variance of Pf on a Gaussian process (GP) into its sources (Menz et al., 2020).

    One part comes from sampling and one from the GP. The larger tells whether to draw more samples
    or to run the simulator more.

    Args:
        problem: `model.problem()` of a fitted GP, with any threshold and inputs.
        method: An estimator that draws points, such as `MonteCarlo(n=100_000)` or `NAIS()`. The
            default is `Auto()`.
        key: A JAX random key, such as `jax.random.key(0)`.

    Returns:
        A `VarianceDecomposition`, with `pf`, its coefficient of variation `cov`, and the variances
        `sampling`, `surrogate`, `joint` and `total`.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # Pf is 1.35e-3
        >>> x, y = rel.simulate(problem, 30, key=key)
        >>> model = rel.fit(rel.GP(), x, y, inputs=problem.inputs)
        >>> parts = rel.variance_decomposition(model.problem(), rel.MonteCarlo(n=500_000), key=key)
        >>> print(f"{parts.sampling.value**0.5 / parts.pf:.2f}")  # 1 / sqrt(n Pf)
        0.04
    """
    g = getattr(problem, "g", None)
    if not (isinstance(g, Margin) and isinstance(model := g.model, GPModel)):
        raise TypeError("problem must be model.problem() of a model from fit(GP(), ...) or learn.")
    inputs, rng = as_inputs(problem.inputs), as_generator(key)
    sampler = Sampler(as_sampling_method(method, "variance_decomposition"), inputs.dim, rng)

    def locate(u: Points) -> Points:
        z = at_rows(lambda part: _located(model, inputs, part), u, model.posterior.design.z.dtype)
        if np.isnan(z).any():
            raise ReliabilityError("an input was NaN. Check the parameters of its distribution.")
        return z

    level, sign = float(transformed(model.transform, g.threshold)), -1.0 if g.above else 1.0
    predictor = Predictor(model.posterior, locate, inputs.dim, threshold=level, sign=sign)
    found = Assessment(predictor, sampler.draw(predictor, None), rng)
    while (excess := found.sampling.value / (sampler.target_cov or np.inf) ** 2) > 1:
        sample = sampler.refine(predictor, found.sample, 1.1 * excess)
        if sample is None:
            break
        found = Assessment(predictor, sample, rng)
    if sampler.blank(found.sample):
        raise ReliabilityError(
            "no sample comes near failure, so Pf has no variance to split. Check the threshold, or "
            "use Auto() for a rare event."
        )
    return VarianceDecomposition.of(found)


@fresh_jit
def _located(model: GPModel, inputs: Inputs, u: Points) -> Array:
    return model._located(model.domain.matrix(inputs.from_normal(u)))
