"""The distribution of a further value, together with the posterior of the parameters behind it."""

import itertools
from types import ModuleType
from typing import TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.fitting.families import FAMILIES, Change
from jaxrel.distributions.marginals.tabulated import Tabulated

_Array = TypeVar("_Array", Array, np.ndarray)

# The log of a scale grows as the square of its normal score, and a fourth degree follows that well.
_DEGREE = 4
# The grid of a posterior reaches about so many standard deviations with three parameters.
_REACH = 5.5


@final
class Parameters(eqx.Module):
    """A polynomial map from standard normal variables to the posterior of a family's parameters.

    Attributes:
        scaled: Whether the first parameter is a location, which the map gives in units of the
            exponential of the second.
    """

    coefficients: Float[Array, "terms k"]
    middle: Float[Array, " k"]
    limits: Float[Array, "2 k"]
    scaled: bool = eqx.field(static=True)

    @staticmethod
    def of(
        points: Float[np.ndarray, "n k"], weights: Float[np.ndarray, " n"], located: bool
    ) -> "Parameters":
        """From a weighted grid, by regression on the normal scores of its Rosenblatt transform."""
        middle, scaled = weights @ points, located and points.shape[1] > 1
        steps, scores = points - middle, np.empty_like(points)
        if scaled:
            steps[:, 0] *= np.exp(-steps[:, 1])
        for axis in range(points.shape[1]):
            rows, own = np.unique(points[:, axis:][:, ::-1], axis=0, return_inverse=True)
            masses = np.bincount(own.ravel(), weights)
            starts = np.flatnonzero((np.diff(rows[:, :-1], axis=0) != 0).any(axis=1)) + 1
            scores[:, axis] = np.concatenate([*map(_scores, np.split(masses, starts))])[own.ravel()]
        # A power of the weights lets the tails count.
        root = weights[:, None] ** 0.2 * (np.abs(scores) < _REACH).all(axis=1, keepdims=True)
        fit = np.linalg.lstsq(root * _monomials(scores, np), root * steps)[0]
        limits = np.stack([points.min(axis=0), points.max(axis=0)])
        return Parameters(as_float(fit), as_float(middle), as_float(limits), scaled)

    def __call__(self, u: Float[Array, "*batch k"]) -> Float[Array, "*batch k"]:
        terms = _monomials(jnp.clip(u, -_REACH, _REACH), jnp)
        steps = jnp.matmul(terms, self.coefficients, precision="highest")
        if self.scaled:
            steps = steps.at[..., 0].multiply(jnp.exp(steps[..., 1]))
        return jnp.clip(self.middle + steps, *self.limits)


def _scores(masses: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Those of the middles of some ordered masses."""
    below, above = (np.cumsum(m) - m / 2 for m in (masses, masses[::-1]))
    tails = np.minimum(below, above[::-1]) / masses.sum()
    return np.where(below < above[::-1], 1, -1) * scipy.special.ndtri(tails)


def _monomials(u: _Array, xp: ModuleType) -> _Array:
    powers = (
        p for p in itertools.product(range(_DEGREE + 1), repeat=u.shape[-1]) if sum(p) <= _DEGREE
    )
    return xp.stack(
        [xp.stack([u[..., k] ** n for k, n in enumerate(p)]).prod(axis=0) for p in powers], -1
    )


@final
class Predictive(AbstractDistribution):
    """What `fit.predictive` gives. The points of a field share one draw of its parameters.

    Attributes:
        table: The distribution of one value.
        fitted: The member of the family with the greatest likelihood.
        parameters: Their posterior, if it is known on a grid.
        change: The centre, the spread and the lower bound by which the family's form is scaled.
        following: Whether values carry the derivatives of the same quantiles of `fitted`.
    """

    table: Tabulated
    fitted: AbstractDistribution
    parameters: Parameters | None = None
    change: Float[Array, " 3"] | None = None
    logged: bool = eqx.field(static=True, default=False)
    following: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        table: Tabulated,
        fitted: AbstractDistribution,
        change: Change,
        points: Float[np.ndarray, "n k"],
        weights: Float[np.ndarray, " n"],
    ) -> "Predictive":
        """From the posterior of the parameters of the family's form, on a grid."""
        parameters = Parameters.of(points, weights, FAMILIES[type(fitted).__name__].form.located)
        numbers = as_float([change.centre, change.spread, change.low or 0.0])
        return Predictive(table, fitted, parameters, numbers, change.logged)

    @property
    def error(self) -> Float[Array, ""]:
        """An estimate of the largest relative error of a tail probability."""
        return self.table.error

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def mean(self) -> Float[Array, ""]:
        return self.table.mean

    @property
    def std(self) -> Float[Array, ""]:
        return self.table.std

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return self.table.log_prob(x)

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return self.table.log_cdf(self._unmoved(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return self.table.log_sf(self._unmoved(x))

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return self.table.to_normal(self._unmoved(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return self._followed(self.table.from_normal(u))

    @property
    def _shared(self) -> int:
        return 0 if self.parameters is None else len(self.parameters.middle)

    def _from_normal_given(self, shared: Float[Array, "*batch k"], u: Array) -> Array:
        if self.parameters is None or self.change is None:
            return self.from_normal(u)
        (centre, spread, low), point = self.change, jnp.moveaxis(self.parameters(shared), -1, 0)
        form = FAMILIES[type(self.fitted).__name__].form.at(point[..., None])
        value = centre + spread * form.from_normal(jnp.sign(spread) * u)
        return self._followed(low + jnp.exp(value) if self.logged else value)

    def _unmoved(self, x: Values) -> Array:
        """The inverse of `_followed`."""
        return as_float(x) - self._move(as_float(x)) if self.following else as_float(x)

    def _followed(self, x: Array) -> Array:
        return x + self._move(x) if self.following else x

    def _move(self, x: Array) -> Array:
        """Zero, with the derivative of the quantile of `fitted` that lies at `x`."""
        # Beyond a bound of the fit, a value moves as that bound does.
        score = jax.lax.stop_gradient(self.fitted).to_normal(jax.lax.stop_gradient(x))
        moved = self.fitted.from_normal(jnp.nan_to_num(score, posinf=8.0, neginf=-8.0))
        return moved - jax.lax.stop_gradient(moved)

    def __repr__(self) -> str:
        return repr(self.table)
