"""Sparse polynomial chaos expansions of deterministic simulators."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel._checks import as_float, count
from jaxrel.distributions import Constant, Inputs
from jaxrel.problems import Problem
from jaxrel.problems.emulated import AbstractFittedLimitState
from jaxrel.surrogates.base import AbstractModel, AbstractSurrogate
from jaxrel.surrogates.basis import candidate_bases
from jaxrel.surrogates.polynomials import Expansion, expansion
from jaxrel.surrogates.regression import sparse_fit
from jaxrel.surrogates.runs import Runs

# How far past the range of the runs, as a share of it, an inexact expansion is followed.
_MARGIN = 0.1


@final
class PCEModel(AbstractModel):
    """A fitted polynomial chaos expansion. `model(x)` is a `Constant`: read its `mean`.

    Attributes:
        loo_error: The mean squared leave-one-out error over the variance of the responses.
        degree: The degree of the truncation that won.
        q_norm: Its q-norm.
        n_terms: How many of its terms were kept.
    """

    expansion: Expansion
    loo_error: Float[Array, ""]
    degree: Array
    q_norm: Float[Array, ""]
    n_terms: Array

    def _response(self, x: Float[Array, "*batch dim"]) -> Constant:
        return Constant(self.expansion(x)[0])

    def _outside_data(self, x: Any) -> Bool[Array, " n"]:
        # An expansion that fits its runs exactly has no limits, and is no guess beyond them.
        return jnp.isfinite(self.expansion.polynomials.limits).any() & super()._outside_data(x)

    def _problem(self, threshold: Float[Array, ""], above: bool, inputs: Inputs) -> Problem:
        return Problem(_Margin(self, threshold, above), inputs)

    def __repr__(self) -> str:
        return (
            f"PCE model of {', '.join(self.domain.names)}: {self.n_terms} terms up to degree "
            f"{self.degree}, q-norm {self.q_norm:.2g}, leave-one-out error {self.loo_error:.2g}"
        )


@final
class _Margin(AbstractFittedLimitState):
    model: PCEModel
    threshold: Float[Array, ""]
    above: bool = eqx.field(static=True)

    def __call__(self, x: Mapping[str, Array]) -> Float[Array, ""]:
        margin = self.model.expansion(self.model.domain.matrix(x))[0] - self.threshold
        return -margin if self.above else margin

    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        return self.model._outside_data(x)


@final
class PCE(AbstractSurrogate):
    """A sparse polynomial chaos expansion with an adaptive basis (Blatman and Sudret, 2011).

    Suits smooth deterministic simulators. On noisy runs it fits the mean and drops the scatter.

    Args:
        max_degree: The highest degree tried.
        q_norms: The hyperbolic truncations tried. A lower q-norm admits fewer interactions.
    """

    max_degree: int
    q_norms: tuple[float, ...]

    def __init__(
        self, *, max_degree: int = 15, q_norms: Sequence[float] = (0.5, 0.7, 0.8, 0.9, 1.0)
    ) -> None:
        self.max_degree = count("max_degree", max_degree, minimum=0)
        self.q_norms = tuple(float(q) for q in np.atleast_1d(q_norms))
        if not self.q_norms or not all(0 < q <= 1 for q in self.q_norms):
            raise ValueError(f"q_norms must be one or more numbers in (0, 1], got {q_norms}.")

    def _fit(self, runs: Runs, key: PRNGKeyArray) -> PCEModel:
        rounding = 100 * float(jnp.finfo(jnp.result_type(float)).eps) ** 2
        exact, weights = max(1e-24, rounding), np.ones(len(runs.y))
        fits = [
            (sparse_fit(basis, runs.y, weights, self.max_degree, self.q_norms, exact), basis)
            for basis in candidate_bases(runs, self.max_degree)
        ]
        best, basis = min(fits, key=lambda pair: pair[0].score)
        polynomials = basis.polynomials.widened(np.inf if best.loo_error <= exact else _MARGIN)
        return PCEModel(
            runs.inputs,
            runs.domain,
            expansion(
                polynomials, best.indices, best.coefficients[:, None], 0 * best.indices[:, 0]
            ),
            as_float(best.loo_error),
            jnp.asarray(best.degree),
            as_float(best.q_norm),
            jnp.asarray(len(best.indices)),
        )
