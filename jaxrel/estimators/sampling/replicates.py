"""The mean of independent subset runs, whose scatter is an honest error.

Runs by value give the result. Runs by scale can only fall short of Pf, so if they find clearly
more, the others have missed a region.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.counters import Count
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.result import Estimate, Run
from jaxrel.estimators.sampling.sample import Sample, extended
from jaxrel.estimators.sampling.subset import Levels, run_levels
from jaxrel.estimators.sampling.weighted import Plan, WeightedDetails
from jaxrel.estimators.status import Status

_BY_SCALE, _LENGTH, _LEAST_RUNS = (False, False, False, True), 8, 24


class _Sums(NamedTuple):
    """The count, the sum and the sum of squares of each kind of run, in units of the first Pf.

    Attributes:
        above: How many runs by scale found over three times the mean of those by value.
    """

    unit: Float[Array, ""]
    powers: Float[Array, "3 2"]
    above: Float[Array, ""]


def replicate(driver: Driver, rows: int, plan: Plan, start: Run) -> Run:
    """`start` gives only the form of the result."""

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        levels = run_levels(driver, rows // 4, _LENGTH, _BY_SCALE, max_calls=plan.max_calls)
        more, sums, result, found = _add(state[1], levels, plan, driver.calls)
        return more, sums, result, state[3] and extended(state[3], found)

    room = start.failures and Sample.empty(driver.limit_state, len(start.failures.u))
    state = (np.True_, _Sums(filled(()), filled((3, 2)), filled(())), start.result, room)
    *_, result, failures = driver.loop(lambda state: state[0], add, state)
    return start._replace(result=result, failures=failures)


@jit
def _add(sums: _Sums, levels: Levels, plan: Plan, calls: Array) -> tuple[Any, ...]:
    pf, n = jnp.exp(levels.log_pf), levels.ancestors.shape[1]
    unit, kinds = jnp.where(sums.unit > 0, sums.unit, pf.max()), np.eye(2)[np.array(_BY_SCALE, int)]
    values = jnp.where(pf > 0, pf / unit, 0.0)
    powers = jnp.stack([jnp.ones_like(values), values, values**2])[..., None] * (kinds > 0)
    runs, total, squares = powers = sums.powers + powers.sum(axis=1)
    means = total / runs
    variances = jnp.maximum(squares - total * means, 0.0) / jnp.maximum(runs - 1, 1)
    errors = jnp.where(runs > 1, jnp.sqrt(variances / runs), means)
    # A few large runs can hide a clear difference in its standard error, but not in a count.
    above = sums.above + jnp.sum(levels.by_scale & (values > 3 * means[0]))
    missed = (means[1] - means[0] > 3 * jnp.linalg.norm(errors)) | (2 * above > runs[1])
    mean, error, count = (jnp.where(missed, a[1], a[0]) for a in (means, errors, runs))
    met = (runs[0] >= _LEAST_RUNS) & (error <= jnp.where(missed, 0.2, plan.target_cov) * mean)
    none = mean == 0
    status = Status.first_of(("no_failure", none), ("unresolved", missed), ("budget_spent", ~met))
    model = ErrorModel(trials=jnp.where(none, n * count, 0.0), dof=jnp.maximum(count - 1, 1))
    # An unresolved Pf has no upper bound to offer.
    cov, details = (
        jnp.where(none | missed, jnp.inf, error / mean),
        WeightedDetails((mean / error) ** 2),
    )
    result = Estimate(unit * mean, cov, status, Count.of(0), model, details)

    def kept(failures: Sample, log_pf: Array) -> Sample:
        some = failures.resampled(64)
        return some._replace(log_weights=some.log_weights + log_pf)

    found = jax.vmap(kept)(levels.failures, jnp.where(levels.by_scale, -jnp.inf, levels.log_pf))
    found = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)
    # Stop while whole runs still fit, since one that is cut short would count as zero.
    spent = calls + 2 * len(pf) * n * jnp.maximum(levels.number.max(), 8) > plan.max_calls
    return ~(met | spent), _Sums(unit, powers, above), result, found
