"""Monte Carlo's running totals, and the mean and error that follow from them after n points."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.normal import UNRESOLVED
from jaxrel.estimators.stream import Stream
from jaxrel.estimators.sums import Sum
from jaxrel.problems.tally import Count

Scalar = Float[Array, ""]

# With fewer effective failures than this, a sample variance says little about the true one.
_ENOUGH = 30


class Counts(eqx.Module):
    """Failed samples in each group of a stream."""

    failures: Count
    slack: float = eqx.field(static=True)

    @staticmethod
    def empty(stream: Stream) -> "Counts":
        return Counts(Count.of(0, (stream.groups,)), stream.dim * UNRESOLVED)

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


class Averages(eqx.Module):
    """Sums of s(x), in units of its largest value so far so that none underflows."""

    log_unit: Scalar
    by_group: Sum
    squares: Sum
    fourths: Sum
    outside: Sum

    @staticmethod
    def empty(groups: int) -> "Averages":
        zero, by_group = Sum.zeros_like(jnp.zeros(())), Sum.zeros_like(jnp.zeros(groups))
        return Averages(jnp.full((), jnp.finfo(zero.value.dtype).min), by_group, zero, zero, zero)

    def add(
        self, log_s: Float[Array, "groups width"], outside: Bool[Array, "groups width"]
    ) -> "Averages":
        log_unit = jnp.maximum(self.log_unit, log_s.max())
        s, rescale = jnp.exp(log_s - log_unit), jnp.exp(self.log_unit - log_unit)
        return Averages(
            log_unit,
            self.by_group.times(rescale).add(s.sum(axis=1)),
            self.squares.times(rescale**2).add(jnp.sum(s**2)),
            self.fourths.times(rescale**4).add(jnp.sum(s**4)),
            self.outside.times(rescale).add(jnp.where(outside, s, 0.0).sum()),
        )

    @property
    def log_total(self) -> Scalar:
        return self.log_unit + jnp.log(self._total)

    @property
    def effective_failures(self) -> Scalar:
        return jnp.where(self._total > 0, self._total**2 / self.squares.value, 0.0)

    @property
    def extrapolated(self) -> Scalar:
        return jnp.where(self._total > 0, jnp.minimum(self.outside.value / self._total, 1.0), 0.0)

    @property
    def degenerate(self) -> Bool[Array, ""]:
        """Whether so few samples carry the sum that larger terms may well have been missed."""
        return self.effective_failures < _ENOUGH

    def pf(self, n: Scalar) -> Scalar:
        return jnp.minimum(jnp.exp(self.log_unit) * (self._total / n), 1.0)

    def cov(self, n: Scalar) -> Scalar:
        squared = jnp.maximum(1 / self.effective_failures - 1 / n, 0.0)
        if self.by_group.value.size > 1:
            between = _variance_of_total(self.by_group.value / self._total)
            # One sample more or less where s(x) steps, as for counts, or up to the random variance.
            floor = jnp.minimum((1.5 / self._total) ** 2, squared)
            squared = jnp.where(self.degenerate, squared, between + floor)
        return jnp.where(self.pf(n) > 0, jnp.sqrt(squared), jnp.inf)

    def error(self, n: Scalar) -> ErrorModel:
        # Without a trustworthy variance, all that is known is that s(x) lies in [0, 1].
        trials = jnp.where(self.degenerate | (self.pf(n) == 0), n, 0.0)
        # s(x) is heavy-tailed, so the variance rests on far fewer samples than the mean does.
        # Satterthwaite's degrees of freedom count them.
        dof = 2 * jnp.where(self._total > 0, self.squares.value**2 / self.fourths.value, 1.0)
        return ErrorModel(trials=trials, dof=jnp.minimum(dof, _dof(self.by_group.value.size)))

    @property
    def _total(self) -> Scalar:
        return self.by_group.value.sum()


def _variance_of_total(by_group: Float[Array, " groups"]) -> Scalar:
    return by_group.size * jnp.var(by_group, ddof=1)


def _dof(groups: int) -> float:
    return groups - 1.0 if groups > 1 else jnp.inf
