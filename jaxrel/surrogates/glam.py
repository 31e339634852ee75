"""Generalised lambda models."""

from collections.abc import Sequence
from typing import final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import as_float, count
from jaxrel.distributions.gld import GLD
from jaxrel.surrogates.base import AbstractSurrogate
from jaxrel.surrogates.emulator import AbstractEmulator
from jaxrel.surrogates.glam_density import NORMAL_SCALE, LambdaDensity, shape
from jaxrel.surrogates.glam_two_step import fit_in_two_steps
from jaxrel.surrogates.likelihood import Likelihood, Term, counts
from jaxrel.surrogates.polynomials import Expansion
from jaxrel.surrogates.runs import Runs
from jaxrel.surrogates.start import as_terms, first_fit
from jaxrel.surrogates.stepwise import Rules, search

# About this many runs lie beyond the point where a bounded tail is opened: too few to show an end.
_TAIL_RUNS = 2.0
# Far from the runs, the scale stays within this factor, in logs, of its range among them.
_SCALE_REACH = 1.0


@final
class GLaMModel(AbstractEmulator):
    """A fitted generalised lambda model. `model(x)` is a `GLD`.

    Attributes:
        n_terms: The number of terms in the expansion of each lambda.
    """

    expansion: Expansion
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    log_scale_limits: Float[Array, " 2"]
    open_tails: Float[Array, ""]
    n_terms: Array

    def _response(self, x: Float[Array, "*batch dim"]) -> GLD:
        location, log_scale, left, right = self.expansion(x)
        return GLD(
            lambda1=self.centre + self.spread * location,
            lambda2=jnp.exp(-jnp.clip(log_scale, *self.log_scale_limits)) / self.spread,
            lambda3=shape(left),
            lambda4=shape(right),
            open_tails=self.open_tails,
        )

    def __repr__(self) -> str:
        terms = ", ".join(str(n) for n in self.n_terms)
        return f"GLaM model of {', '.join(self.domain.names)}: {terms} terms in lambda1 to lambda4"


@final
class GLaM(AbstractSurrogate):
    """A generalised lambda distribution whose four parameters follow the inputs.

    Fitted by maximum likelihood, with no need for replications (Zhu and Sudret, 2021). Suits
    responses with one mode, however skewed or heavy-tailed.

    Args:
        max_degrees: The highest degree of the expansion of each lambda. The data choose the terms.
        two_step: Fit a distribution to the replications at each point, then regress its
            parameters on the inputs (Zhu and Sudret, 2020). Needs 10 runs or more at each point.
    """

    max_degrees: tuple[int, ...]
    two_step: bool

    def __init__(
        self, *, max_degrees: Sequence[int] = (12, 8, 3, 3), two_step: bool = False
    ) -> None:
        if np.shape(max_degrees) != (4,):
            raise ValueError(f"max_degrees must hold one degree a lambda, 4 in all: {max_degrees}.")
        self.max_degrees = tuple(count("max_degrees", degree, minimum=0) for degree in max_degrees)
        self.two_step = bool(two_step)

    def _fit(self, runs: Runs, key: PRNGKeyArray) -> GLaMModel:
        n = len(runs.y)
        start = first_fit(runs, (self.max_degrees[0], self.max_degrees[1]), warp=False)
        density = LambdaDensity(as_float(min(_TAIL_RUNS / n, 0.01)))
        likelihood = Likelihood(density, start.basis, start.y)
        if self.two_step:
            coefficients = fit_in_two_steps(likelihood, runs.x, self.max_degrees)
        else:
            constant = (0,) * len(start.basis.max_degrees)
            coefficients = as_terms(start.mean, 0) | as_terms(start.log_std, 1)
            coefficients[Term(1, constant)] += np.log(NORMAL_SCALE)
            coefficients |= {Term(2, constant): 0.0, Term(3, constant): 0.0}
            # The shapes, which set the tails, pay the full price of the Bayesian criterion.
            prices = (3.0, 4.0, np.log(n), np.log(n))
            rules = Rules(self.max_degrees, prices, chained=False, implied=start.implied)
            coefficients = search(likelihood, likelihood.maximise(coefficients), rules).coefficients
        log_scale = likelihood.predictors(coefficients)[1]
        return GLaMModel(
            runs.inputs,
            runs.domain,
            likelihood.expansion(coefficients),
            as_float(start.warp.centre),
            as_float(start.warp.spread),
            as_float([log_scale.min() - _SCALE_REACH, log_scale.max() + _SCALE_REACH]),
            density.open_tails,
            jnp.asarray(counts(coefficients, 4)),
        )
