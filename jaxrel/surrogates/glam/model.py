"""Generalised lambda models."""

import dataclasses
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import as_float, count
from jaxrel.distributions import GLD, Inputs
from jaxrel.problems import StochasticProblem
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.surrogates.glam.density import NORMAL_SCALE, LambdaDensity, LambdaFamily, limited
from jaxrel.surrogates.glam.two_step import fit_in_two_steps
from jaxrel.surrogates.polynomials.emulator import (
    AbstractPolynomialEmulator,
    AbstractPolynomialSurrogate,
    Parameters,
)
from jaxrel.surrogates.polynomials.expansion import Expansion
from jaxrel.surrogates.polynomials.likelihood import (
    Coefficients,
    Likelihood,
    Term,
    counts,
    widening,
)
from jaxrel.surrogates.polynomials.start import Start, as_terms, first_fits
from jaxrel.surrogates.polynomials.stepwise import Rules, search, shrunk
from jaxrel.surrogates.runs import Runs
from jaxrel.surrogates.uncertainty.appraisal import Appraisal, Uncertainty, checked_uncertainty
from jaxrel.surrogates.warp import Warped

# About this many runs lie beyond the point where a bounded tail is opened: too few to show an end.
_TAIL_RUNS = 2.0
# Far from the runs, the scale stays within this factor, in logs, of its range among them.
_SCALE_REACH = 1.0


@final
class GLaMModel(AbstractPolynomialEmulator):
    """A fitted generalised lambda model.

    `model(x)` is a generalised lambda distribution (`GLD`), of the warped response if need be.

    Attributes:
        expansion: The polynomial expansions of the four parameters, lambda1 to lambda4.
        n_terms: The number of terms in the expansion of each lambda.
        warped: Whether a shifted logarithm of the response was fitted.
    """

    expansion: Expansion
    log_scale_limits: Float[Array, " 2"]
    open_tails: Float[Array, ""]
    n_terms: Array
    warped: bool = eqx.field(static=True)
    limiting_bend: Float[Array, ""] | None = None

    @property
    def _family(self) -> LambdaFamily:
        return LambdaFamily(self.open_tails)

    def _parameters(self, x: Float[Array, "*batch dim"]) -> Parameters:
        # Models saved in version 1 of the format were fitted with no limit on their shapes.
        bend = 0.0 if self.limiting_bend is None else self.limiting_bend
        location, log_scale, left, right = limited(self.expansion(x), bend)
        return jnp.stack([location, jnp.clip(log_scale, *self.log_scale_limits), left, right])

    def _response(self, x: Float[Array, "*batch dim"]) -> GLD | Warped:
        if self.warped:
            return Warped(self._family.distribution(self._parameters(x)), self.warp)
        return self._family.distribution(self._parameters(x), self.warp.centre, self.warp.spread)

    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs | AbstractPosterior
    ) -> StochasticProblem:
        # A warp with no bend changes nothing, so all fits can share one compiled program.
        warped = dataclasses.replace(self, warped=True)
        return AbstractPolynomialEmulator._problem(warped, threshold, above, inputs)

    def __repr__(self) -> str:
        terms = ", ".join(str(n) for n in self.n_terms)
        names = ", ".join(self.domain.names)
        return f"GLaM model of {names}: {terms} terms in lambda1 to lambda4{self._notes()}"


def _likelihood(start: Start) -> Likelihood:
    open_tails = as_float(min(_TAIL_RUNS / len(start.y), 0.01))
    return Likelihood(LambdaDensity(open_tails, as_float(start.warp.bend)), start.basis, start.y)


@final
class GLaM(AbstractPolynomialSurrogate):
    """The generalised lambda model, an emulator of a stochastic simulator (Zhu and Sudret, 2021).

    The response has a generalised lambda distribution, whose four parameters are polynomial chaos
    expansions of the inputs. It is fitted by maximum likelihood, with no need for replications. It
    suits responses with one mode, however skewed or heavy-tailed. Pass it to `fit`, which returns a
    `GLaMModel`.

    Args:
        max_degrees: The highest degree of the expansion of each lambda. The data choose the terms.
        two_step: Fit a distribution to the replications at each point, then regress its parameters
            on the inputs (Zhu and Sudret, 2020). Needs 10 runs or more at each point.
        warp: Fit a shifted logarithm of the response where the runs favour one, as they do when the
            scatter is a factor. The published model has none, nor has the two-step fit.
        uncertainty: How the error of the fit is found: "laplace" for Laplace's approximation, or
            "nuts" for posterior draws by the No-U-Turn sampler.

    Example:
        >>> problem = rel.catalog.stochastic_rs().problem
        >>> x, y = rel.simulate(problem, 500, key=key)
        >>> model = rel.fit(rel.GLaM(), x, y, key=key, inputs=problem.inputs)
        >>> response = model({"R": 4.0, "S": 2.0})  # the distribution of g at this point
        >>> print(f"{response.mean:.1f}")  # exactly 2.003
        2.0
    """

    max_degrees: tuple[int, ...]
    two_step: bool
    warp: bool
    uncertainty: Uncertainty

    def __init__(
        self,
        *,
        max_degrees: Sequence[int] = (12, 8, 3, 3),
        two_step: bool = False,
        warp: bool = True,
        uncertainty: Uncertainty = "laplace",
    ) -> None:
        if np.shape(max_degrees) != (4,):
            raise ValueError(f"max_degrees must hold one degree a lambda, 4 in all: {max_degrees}.")
        self.max_degrees = tuple(count("max_degrees", degree, minimum=0) for degree in max_degrees)
        self.two_step = bool(two_step)
        self.warp = bool(warp) and not two_step
        self.uncertainty = checked_uncertainty(uncertainty)

    def _fit_family(self, runs: Runs, key: PRNGKeyArray) -> GLaMModel:
        n = len(runs.y)
        starts = first_fits(runs, (self.max_degrees[0], self.max_degrees[1]), warp=self.warp)
        if self.two_step:
            start, converged = starts[0], True
            likelihood = _likelihood(start)
            coefficients = fit_in_two_steps(likelihood, runs.x, self.max_degrees)
        else:
            # A warp is chosen for normal scatter. The shapes may take the skew better without it.
            fits = [self._search(start, runs) for start in starts]
            _, start, likelihood, coefficients, converged = min(fits, key=lambda fit: fit[0])
            constant = Term(1, (0,) * len(start.basis.max_degrees))
            coefficients[constant] += np.log(widening(coefficients, n))
        density: Any = likelihood.density
        predictors = np.asarray(
            limited(as_float(likelihood.predictors(coefficients)), density.bend), float
        )
        log_scale = predictors[1]
        model = GLaMModel(
            runs.inputs,
            runs.domain,
            jax.tree.map(as_float, start.warp),
            likelihood.expansion(coefficients),
            as_float([log_scale.min() - _SCALE_REACH, log_scale.max() + _SCALE_REACH]),
            density.open_tails,
            jnp.asarray(counts(coefficients, 4)),
            bool(start.warp.bend),
            limiting_bend=density.bend,
            converged=jnp.asarray(converged),
        )
        terms, rules, stds = list(coefficients), self._rules(start), density.prior_stds()
        appraisal = Appraisal(runs, start.basis, predictors, terms, rules, stds)
        return appraisal.applied(model, self.uncertainty, key)

    def _rules(self, start: Start) -> Rules:
        # The shapes, which set the tails, pay the full price of the Bayesian criterion.
        log_n = np.log(len(start.y))
        return Rules(self.max_degrees, (3.0, 4.0, log_n, log_n), False, start.implied)

    def _search(
        self, start: Start, runs: Runs
    ) -> tuple[float, Start, Likelihood, Coefficients, bool]:
        """The best basis from one start, after its Bayesian information criterion."""
        likelihood, log_n = _likelihood(start), np.log(len(runs.y))
        constant = (0,) * len(start.basis.max_degrees)
        coefficients = as_terms(start.mean, 0) | as_terms(start.log_std, 1)
        coefficients[Term(1, constant)] += np.log(NORMAL_SCALE)
        coefficients |= {Term(2, constant): 0.0, Term(3, constant): 0.0}
        rules = self._rules(start)
        fit = search(likelihood, likelihood.maximise(coefficients), rules)
        score = 2 * (fit.loss - start.warp.forward(runs.y, np)[1].sum())
        score += log_n * (len(fit.coefficients) + bool(start.warp.bend))
        return score, start, likelihood, shrunk(likelihood, fit, rules), fit.converged
