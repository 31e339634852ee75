"""Sparse polynomial chaos expansions of deterministic simulators."""

from collections.abc import Sequence
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel._checks import as_float, count
from jaxrel.distributions import Constant
from jaxrel.problems.arguments import as_generator
from jaxrel.problems.realisations import Draw, Extreme, Variation, widening
from jaxrel.surrogates.base import AbstractDeterministicModel, AbstractSurrogate, Matrix
from jaxrel.surrogates.dependence import Dependence
from jaxrel.surrogates.polynomials.basis import Basis, candidate_bases
from jaxrel.surrogates.polynomials.expansion import Expansion, expansion
from jaxrel.surrogates.polynomials.likelihood import Term
from jaxrel.surrogates.polynomials.regression import SparseFit, sparse_fit
from jaxrel.surrogates.polynomials.stepwise import Rules, neighbours
from jaxrel.surrogates.runs import Runs
from jaxrel.surrogates.uncertainty import jackknife
from jaxrel.surrogates.uncertainty.evidence import Evidence
from jaxrel.surrogates.uncertainty.laplace import laplace
from jaxrel.surrogates.uncertainty.levels import Levels
from jaxrel.surrogates.uncertainty.misfit import Misfit
from jaxrel.surrogates.uncertainty.record import FitUncertainty

# How far past the range of the runs, as a share of it, an inexact expansion is followed.
_MARGIN = 0.1
# Of the response's standard deviation. If its last terms are no larger, a series has converged.
_NEGLIGIBLE = 3e-3


@final
class PCEModel(AbstractDeterministicModel):
    """A fitted polynomial chaos expansion. `model(x)` is a `Constant`: read its `mean`.

    Attributes:
        expansion: The polynomials and their coefficients.
        loo_error: The mean squared leave-one-out error over the variance of the responses.
        degree: The degree of the truncation that was chosen.
        q_norm: Its q-norm.
        n_terms: How many of its terms were kept.
        residual_std: The scatter of the runs about it, which is the unit of `fit_uncertainty`.
        fit_uncertainty: The uncertainty of its coefficients.
        misfit: The error that no coefficient would mend, in the same unit.
        levels: The inputs with too few values in the runs to test it, as those of a grid.
        refits: Expansions chosen and fitted afresh without each fold of the runs.
        dependence: If the rows depend on each other, how many independent ones they are worth.
    """

    expansion: Expansion
    loo_error: Float[Array, ""]
    degree: Array
    q_norm: Float[Array, ""]
    n_terms: Array
    residual_std: Float[Array, ""]
    fit_uncertainty: FitUncertainty
    misfit: Misfit
    levels: Levels | None = None
    refits: Expansion | None = None
    dependence: Dependence | None = None

    @property
    def doubt(self) -> FitUncertainty:
        """Another name for `fit_uncertainty`."""
        return self.fit_uncertainty

    def _faults(self) -> list[str]:
        return [] if self.dependence is None else self.dependence._faults()

    def _response(self, x: Matrix) -> Constant:
        return self._varied(x, None)

    def _varied(self, x: Matrix, variation: Variation | None) -> Constant:
        return Constant(self._value(x, variation))

    def _value(self, x: Matrix, variation: Variation | None) -> Float[Array, "*batch"]:
        value, fit = self.expansion(x)[0], self.expansion.coefficients
        if variation is None:
            return value
        if isinstance(variation, Draw):
            loadings = self._loadings(x, value)
            normals = variation.normals(fit, loadings.shape[-1])
            return value + jnp.matmul(loadings, normals, precision="highest")
        if isinstance(variation, Extreme):
            value += jnp.linalg.norm(self._loadings(x, value), axis=-1) * widening(variation, fit)
        return value + self._push(x, variation, fit, jnp.linalg.norm(fit))

    def _loadings(self, x: Matrix, value: Float[Array, "*batch"]) -> Float[Array, "*batch k"]:
        """The error at each point, as the factors of independent standard normal variables."""
        rows, uncertainty = x.reshape(-1, x.shape[-1]), self.fit_uncertainty
        terms = uncertainty.terms.basis(rows).T * uncertainty.terms.coefficients[:, 0]
        own = jnp.matmul(terms, uncertainty.loadings, precision="highest")
        own = self.residual_std * jnp.column_stack([own, self.misfit.at(value.ravel())])
        if self.refits is not None:
            # The jackknife measures the same error, and the choice of the terms. The larger holds.
            more = jackknife.loadings(self.refits, rows)
            known, whole = (jnp.sum(jax.lax.stop_gradient(a) ** 2, axis=1) for a in (own, more))
            own = jnp.hstack([own, more * jnp.sqrt(jnp.fmax(1 - known / whole, 0.0))[:, None]])
        return jnp.where(self._inexact, own, 0.0).reshape(*x.shape[:-1], -1)

    @property
    def _inexact(self) -> Bool[Array, ""]:
        """An expansion that fits its runs exactly has no limits, and is no guess beyond them."""
        return jnp.isfinite(self.expansion.polynomials.limits).any()

    def _outside(self, x: Matrix) -> Bool[Array, "*batch"]:
        return self._inexact & self.domain.excludes(x)

    def _findings(self, x: Matrix) -> dict[str, Array]:
        found = super()._findings(x)
        found["isolated"] = self._inexact & self.fit_uncertainty.support.excludes(x)
        return found if self.dependence is None else found | {"short_record": self.dependence.short}

    def __repr__(self) -> str:
        return (
            f"PCE model of {', '.join(self.domain.names)}: {self.n_terms} terms up to degree "
            f"{self.degree}, q-norm {self.q_norm:.2g}, leave-one-out error {self.loo_error:.2g}"
        )


@final
class PCE(AbstractSurrogate):
    """A sparse polynomial chaos expansion with an adaptive basis (Blatman and Sudret, 2011).

    It writes the response as a sum of orthogonal polynomials of the inputs, and keeps the terms
    that the runs support. Pass it to `fit`, which returns a `PCEModel`. It suits smooth
    deterministic simulators. On noisy runs it fits the mean and drops the scatter.

    Args:
        max_degree: The highest degree tried.
        q_norms: The hyperbolic truncations tried. A lower q-norm admits fewer interactions.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # g = R - S
        >>> x, y = rel.simulate(problem, 30, key=key)
        >>> model = rel.fit(rel.PCE(), x, y, inputs=problem.inputs)
        >>> print(f"{model({'R': 4.5, 'S': 2.0}).mean:.3f}")
        2.500
    """

    max_degree: int
    q_norms: tuple[float, ...]
    _random = False

    def __init__(
        self, *, max_degree: int = 15, q_norms: Sequence[float] = (0.5, 0.7, 0.8, 0.9, 1.0)
    ) -> None:
        self.max_degree = count("max_degree", max_degree, minimum=0)
        self.q_norms = tuple(float(q) for q in np.atleast_1d(q_norms))
        if not self.q_norms or not all(0 < q <= 1 for q in self.q_norms):
            raise ValueError(f"q_norms must be one or more numbers in (0, 1], got {q_norms}.")

    def _fit(self, runs: Runs, key: PRNGKeyArray) -> PCEModel:
        best, basis = self._select(candidate_bases(runs, self.max_degree), runs.y)
        residuals, polynomials = runs.y - best.fitted, basis.polynomials
        exact = not np.isfinite(polynomials.limits).any()
        if not exact and runs.arrangement.explains(runs.x, residuals):
            runs = runs._replace(blocks=runs.arrangement.blocks(residuals))
        large = np.abs(best.coefficients) > _NEGLIGIBLE * runs.y.std()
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
            *self._uncertainty(runs, basis, best),
            # A degree passes through one value more than itself, and by symmetry through another.
            Levels.of(runs.x, best.indices[large].max(axis=0, initial=0) + 2),
            None if exact else jackknife.refits(runs, basis, best, as_generator(key)),
            Dependence.of(runs.blocks),
        )

    def _select(self, bases: list[Basis], y: Float[np.ndarray, " n"]) -> tuple[SparseFit, Basis]:
        """The best sparse fit, and its basis with the limits to which that is followed."""
        rounding = 100 * float(jnp.finfo(jnp.result_type(float)).eps) ** 2
        exact, weights = max(1e-24, rounding), np.ones(len(y))
        fits = [(sparse_fit(b, y, weights, self.max_degree, self.q_norms, exact), b) for b in bases]
        best, basis = min(fits, key=lambda pair: pair[0].score)
        margin = np.inf if best.loo_error <= exact else _MARGIN
        return best, basis._replace(polynomials=basis.polynomials.widened(margin))

    def _uncertainty(
        self, runs: Runs, basis: Basis, fit: SparseFit
    ) -> tuple[Array, FitUncertainty, Misfit]:
        """Least squares is the likelihood of normal residuals, which the sandwich corrects."""
        residuals, n = runs.y - fit.fitted, len(runs.y)
        std = np.linalg.norm(residuals) / np.sqrt(max(n - len(fit.indices), 1))
        ones, terms = np.ones((1, n)), [Term(0, tuple(index)) for index in fit.indices.tolist()]
        evidence = Evidence(
            basis, residuals[None] / (std or 1.0), ones[None], ones, np.array([1e3])
        )
        rules, block = Rules([self.max_degree], [3.0], False, frozenset()), evidence.block(terms)
        prices = neighbours(terms, rules, basis.max_degrees, n)
        found = laplace(block, runs.blocks)
        held_out = evidence.scores[0] + block.changes(found.influence)[0]
        misfit = Misfit.of(runs.x, fit.fitted, held_out)
        return as_float(std), FitUncertainty.of(runs.x, terms, block, found, prices), misfit
