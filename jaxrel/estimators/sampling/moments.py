"""Running moments of a mean of terms, and the error that follows from them after n points."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import filled
from jaxrel.estimators.counters import Count
from jaxrel.estimators.interval import ErrorModel

Scalar = Float[Array, ""]

# With fewer effective failures than this, a sample variance says little about the true one.
_ENOUGH = 30


class CompensatedSum(NamedTuple):
    """A running sum that carries its own rounding error (Kahan, 1965), for float32's sake."""

    value: Float[Array, "*shape"]
    excess: Float[Array, "*shape"]

    def add(self, term: Float[Array, "*shape"]) -> "CompensatedSum":
        term = term - self.excess
        value = self.value + term
        return CompensatedSum(value, (value - self.value) - term)


class Counts(NamedTuple):
    """Failed samples in each group of a stream, and the probability that it cannot resolve."""

    failures: Count
    slack: Scalar

    def add(self, failed: Bool[Array, "groups width"]) -> "Counts":
        return Counts(self.failures.add(jnp.sum(failed, axis=1, dtype=jnp.int32)), self.slack)

    @property
    def effective_failures(self) -> Scalar:
        return self.failures.as_float().sum()

    @property
    def degenerate(self) -> Bool[Array, ""]:
        """Never: a count has an exact interval however small it is."""
        return jnp.asarray(False)

    def pf(self, n: Scalar) -> Scalar:
        return jnp.minimum(self.effective_failures / n, 1.0)

    def cov(self, n: Scalar) -> Scalar:
        failures = self.effective_failures
        variance = failures * (1 - self.pf(n))
        if self.failures.low.size > 1:
            # Scramblings can all round to the same count. That is not zero error: a share of
            # 3 / groups of them could still round the other way.
            between = _variance_of_total(self.failures.as_float()) + 1.5**2
            variance = jnp.where(self._replicated(n), between, variance)
        return jnp.where(failures > 0, jnp.sqrt(variance) / failures, jnp.inf)

    def error(self, n: Scalar) -> ErrorModel:
        trials = jnp.where(self._replicated(n), 0.0, n)
        return ErrorModel(trials=trials, dof=_dof(self.failures.low.size), slack=self.slack)

    def _replicated(self, n: Scalar) -> Bool[Array, ""]:
        rarer = jnp.minimum(self.effective_failures, n - self.effective_failures)
        return (rarer >= _ENOUGH) & (self.failures.low.size > 1)


class Moments(NamedTuple):
    """Sums of weights or of s(x), in units of the largest so far, so that none underflows.

    Attributes:
        sums: Of the squares, the fourth powers, the terms outside a model's data, and each group.
    """

    log_unit: Scalar
    sums: CompensatedSum

    @staticmethod
    def empty(groups: int) -> "Moments":
        zeros = filled(3 + groups)
        return Moments(filled((), np.finfo(zeros.dtype).min), CompensatedSum(zeros, zeros))

    def add(self, log_terms: Float[Array, "groups width"], outside: Array | bool) -> "Moments":
        log_unit = jnp.maximum(self.log_unit, log_terms.max())
        s, powers = jnp.exp(log_terms - log_unit), np.array([2, 4] + [1] * (1 + len(log_terms)))
        rescale = jnp.exp((self.log_unit - log_unit) * powers.astype(s.dtype))
        terms = jnp.stack([s**2, s**4, jnp.where(outside, s, 0.0), s]).sum(axis=2)
        sums = CompensatedSum(*(part * rescale for part in self.sums))
        return Moments(log_unit, sums.add(jnp.append(terms[:3].sum(axis=1), terms[3])))

    @property
    def log_total(self) -> Scalar:
        return self.log_unit + jnp.log(self._total)

    def log_sums(self, n: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """Of the terms over their number `n`, of the squares of those, and of the fourth powers."""
        unit, (squares, fourths) = self.log_unit - jnp.log(jnp.maximum(n, 1.0)), self.sums.value[:2]
        return unit + jnp.log(self._total), 2 * unit + jnp.log(squares), 4 * unit + jnp.log(fourths)

    @property
    def effective_failures(self) -> Scalar:
        return jnp.where(self._total > 0, self._total**2 / self.sums.value[0], 0.0)

    @property
    def extrapolated(self) -> Scalar:
        return jnp.where(self._total > 0, jnp.minimum(self.sums.value[2] / self._total, 1.0), 0.0)

    @property
    def degenerate(self) -> Bool[Array, ""]:
        """Whether so few samples carry the sum that larger terms may well have been missed."""
        return self.effective_failures < _ENOUGH

    @property
    def dof(self) -> Scalar:
        """The terms are heavy-tailed, so their variance rests on far fewer samples than their mean
        does. Satterthwaite's degrees of freedom count those."""
        squares, fourths = self.sums.value[:2]
        dof = 2 * jnp.where(self._total > 0, squares**2 / fourths, 1.0)
        return jnp.minimum(dof, _dof(self._by_group.size))

    def pf(self, n: Scalar) -> Scalar:
        return jnp.minimum(jnp.exp(self.log_unit) * (self._total / n), 1.0)

    def cov(self, n: Scalar) -> Scalar:
        squared = jnp.maximum(1 / self.effective_failures - 1 / n, 0.0)
        if self._by_group.size > 1:
            between = _variance_of_total(self._by_group / self._total)
            # One sample more or less where s(x) steps, as for counts, or up to the random variance.
            floor = jnp.minimum((1.5 / self._total) ** 2, squared)
            squared = jnp.where(self.degenerate, squared, between + floor)
        return jnp.where(self.pf(n) > 0, jnp.sqrt(squared), jnp.inf)

    def error(self, n: Scalar) -> ErrorModel:
        # Without a trustworthy variance, all that is known is that s(x) lies in [0, 1].
        trials = jnp.where(self.degenerate | (self.pf(n) == 0), n, 0.0)
        return ErrorModel(trials=trials, dof=self.dof)

    @property
    def _by_group(self) -> Float[Array, " groups"]:
        return self.sums.value[3:]

    @property
    def _total(self) -> Scalar:
        return self._by_group.sum()


def _variance_of_total(by_group: Float[Array, " groups"]) -> Scalar:
    return by_group.size * jnp.var(by_group, ddof=1)


def _dof(groups: int) -> float:
    return groups - 1.0 if groups > 1 else jnp.inf
