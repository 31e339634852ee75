"""The mean of independent runs through levels, whose scatter is an honest error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import Status
from jaxrel.estimators.weighted import WeightedDetails
from jaxrel.problems.tally import Count

_LEAST_RUNS = 24


class Replicates(NamedTuple):
    """Counts and sums for the runs by value and those by scale, in units of the first Pf found.

    Runs by value give the result. Runs by scale can only fall short of Pf, so if they find clearly
    more, the others have missed a region.
    """

    unit: Float[Array, ""]
    sums: Float[Array, "3 2"]

    @staticmethod
    def empty() -> "Replicates":
        return Replicates(jnp.zeros(()), jnp.zeros((3, 2)))

    def add(self, pf: Float[Array, ""], by_scale: Bool[Array, ""]) -> "Replicates":
        unit = jnp.where(self.unit > 0, self.unit, pf)
        value = jnp.where(pf > 0, pf / unit, 0.0)
        powers = jnp.stack([jnp.ones_like(value), value, value**2])
        return Replicates(unit, self.sums.at[:, by_scale.astype(jnp.int32)].add(powers))

    def finished(self, target_cov: Any) -> Bool[Array, ""]:
        """Whether the target is met, or more runs would not help."""
        means, errors, missed = self._summary()
        kind = missed.astype(jnp.int32)
        met = errors[kind] <= jnp.where(missed, 0.2, target_cov) * means[kind]
        return (self.sums[0, 0] >= _LEAST_RUNS) & met

    def estimate(self, target_cov: Any, calls: Count, n: int) -> Estimate[WeightedDetails]:
        """The result, for runs of `n` samples a level."""
        means, errors, missed = self._summary()
        kind = missed.astype(jnp.int32)
        none, runs = means[kind] == 0, self.sums[0, kind]
        cov = jnp.where(none, jnp.inf, errors[kind] / means[kind])
        status = Status.first_of(
            ("no_failure", none),
            ("unresolved", missed),
            ("budget_spent", ~self.finished(target_cov)),
        )
        error = ErrorModel(trials=jnp.where(none, n * runs, 0.0), dof=jnp.maximum(runs - 1, 1))
        details = WeightedDetails(1 / cov**2)
        return Estimate(self.unit * means[kind], cov, status, calls, error, details)

    def _summary(self) -> tuple[Array, Array, Array]:
        runs, total, squares = self.sums
        means = total / jnp.maximum(runs, 1)
        variances = jnp.maximum(squares - total * means, 0.0) / jnp.maximum(runs - 1, 1)
        errors = jnp.where(runs > 1, jnp.sqrt(variances / jnp.maximum(runs, 1)), means)
        return means, errors, means[1] - means[0] > 3 * jnp.linalg.norm(errors)
