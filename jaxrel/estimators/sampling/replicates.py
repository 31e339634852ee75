"""The mean of independent subset runs, whose scatter is an honest error."""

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
from jaxrel.estimators.sampling.exploration import Lead
from jaxrel.estimators.sampling.sample import Sample, extended
from jaxrel.estimators.sampling.subset import Levels, run_levels
from jaxrel.estimators.sampling.weighted import Plan, WeightedDetails
from jaxrel.estimators.status import Status

_RUNS, _LENGTH, _LEAST_RUNS, _KEPT = 4, 8, 24, 64
# Runs that find less than this share of what a lead found in a half-space have missed its region.
_MET = 0.1

# The least Pf that importance sampling has seen, and the failed points of the lines.
Seen = tuple[Float[Array, ""], Lead | None]


class _Sums(NamedTuple):
    """The count, the sum and the sum of squares of the runs, in units of the first Pf.

    Attributes:
        masses: The sum over the runs of what they found in each half-space of a lead.
    """

    unit: Float[Array, ""]
    powers: Float[Array, " 3"]
    masses: Float[Array, " k"] | None


def replicate(driver: Driver, rows: int, plan: Plan, seen: Seen, start: Run) -> Run:
    """`start` gives only the form of the result.

    Subset runs miss a region to which G does not lead. Then they find less than has been `seen`,
    and the result is unresolved.
    """

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        levels = run_levels(driver, rows // _RUNS, _LENGTH, _RUNS, max_calls=plan.max_calls)
        more, sums, result, found = _add(state[1], levels, plan, seen, driver.calls)
        return more, sums, result, state[3] and extended(state[3], found)

    room = start.failures and Sample.empty(driver.limit_state, len(start.failures.u))
    masses = seen[1] and filled(seen[1].regions.betas.shape)
    state = (np.True_, _Sums(filled(()), filled(3), masses), start.result, room)
    *_, result, failures = driver.loop(lambda state: state[0], add, state)
    return start._replace(result=result, failures=failures)


@jit
def _add(sums: _Sums, levels: Levels, plan: Plan, seen: Seen, calls: Array) -> tuple[Any, ...]:
    def kept(failures: Sample, log_pf: Array) -> Sample:
        some = failures.resampled(_KEPT)
        return some._replace(log_weights=some.log_weights + log_pf)

    found = jax.vmap(kept)(levels.failures, levels.log_pf)
    found = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), found)
    pf, n = jnp.exp(levels.log_pf), levels.ancestors.shape[1]
    unit = jnp.where(sums.unit > 0, sums.unit, pf.max())
    values = jnp.where(pf > 0, pf / unit, 0.0)
    powers = sums.powers + jnp.stack([jnp.ones_like(values), values, values**2]).sum(axis=1)
    runs, total, squares = powers
    cov = jnp.sqrt(jnp.maximum(runs * squares / total**2 - 1, 0.0) / (runs - 1))
    mean = unit * total / runs
    (least_pf, lead), masses = seen, sums.masses
    if lead is not None and masses is not None:
        masses += lead.regions.masses(found) / _KEPT
        known = lead.regions.masses(lead.failures) / len(lead.failures.u)
        least_pf = jnp.maximum(least_pf, mean + jnp.sum(known, where=masses < _MET * known * runs))
    missed = mean * (1 + 3 * jnp.nan_to_num(cov)) < least_pf
    none, met = (mean == 0) & ~missed, (runs >= _LEAST_RUNS) & (missed | (cov <= plan.target_cov))
    status = Status.first_of(("no_failure", none), ("unresolved", missed), ("budget_spent", ~met))
    error = ErrorModel(trials=jnp.where(none, n * runs, 0.0), dof=runs - 1)
    # An unresolved Pf has no upper bound to offer.
    mean, cov = jnp.where(missed, least_pf, mean), jnp.where(none | missed, jnp.inf, cov)
    result = Estimate(mean, cov, status, Count.of(0), error, WeightedDetails(1 / cov**2))
    # Stop while whole runs still fit, since one that is cut short would count as zero.
    spent = calls + 2 * len(pf) * n * jnp.maximum(levels.number.max(), 8) > plan.max_calls
    return ~(met | spent), _Sums(unit, powers, masses), result, found
