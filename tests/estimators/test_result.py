"""Intervals, statuses and the running totals behind an estimate."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxrel.estimators.counters import Count
from jaxrel.estimators.interval import ErrorModel, bounds
from jaxrel.estimators.sampling.moments import CompensatedSum
from jaxrel.estimators.status import NAMES, Status

FAILED = np.array([0, 0, 1, 1, 3, 10, 500, 999, 1000, 0, 1, 40, 1e4, 5e5])
TRIALS = np.array([1, 1e3, 1, 1e3, 7, 1e3, 1e3, 1e3, 1e3, 1e6, 1e6, 1e6, 1e6, 1e6])
ONES = np.ones_like(TRIALS)


def interval(pf, cov, tail, trials=0.0, dof=np.inf, slack=0.0):
    error = ErrorModel(trials=trials * ONES, dof=dof * ONES, slack=slack * ONES)
    return np.array(bounds(error, pf * ONES, cov * ONES, tail))


@pytest.mark.parametrize("x64, tolerance", [(True, 1e-8), (False, 1e-4)])
def test_clopper_pearson_against_scipy(x64, tolerance):
    for tail in (0.25, 0.025, 1e-6):
        low = np.where(FAILED > 0, stats.beta.ppf(tail, FAILED, TRIALS - FAILED + 1), 0)
        high = np.where(FAILED < TRIALS, stats.beta.isf(tail, FAILED + 1, TRIALS - FAILED), 1)
        with jax.enable_x64(x64):
            found = interval(FAILED / TRIALS, 1.0, tail, trials=TRIALS)
        assert_allclose(found, [low, high], rtol=tolerance)


def test_clopper_pearson_at_a_trillion_trials():
    # SciPy's quantile loses digits here, so put the bounds back into the binomial sums.
    def at_most(k, p):
        terms = (mpmath.binomial(n, i) * p**i * (1 - p) ** (n - i) for i in range(k + 1))
        return float(mpmath.fsum(terms))

    n, failed = 10**12, range(1, len(ONES) + 1)
    with mpmath.workdps(40):
        for k, low, high in zip(failed, *interval(np.array(failed) / n, 1, 0.025, n), strict=True):
            tails = 1 - at_most(k - 1, mpmath.mpf(low)), at_most(k, mpmath.mpf(high))
            assert_allclose(tails, 0.025, rtol=1e-8)


def test_without_a_count_log_pf_follows_students_t():
    dof = np.append(np.geomspace(2, 1e4, len(ONES) - 1), np.inf)
    factor = np.exp(stats.t.isf(0.025, dof) * np.sqrt(np.log1p(0.2**2)))
    assert_allclose(interval(1e-9, 0.2, 0.025, dof=dof), [1e-9 / factor, 1e-9 * factor], rtol=1e-8)


def test_slack_widens_an_interval_within_zero_and_one():
    pf = np.linspace(0.01, 0.99, len(ONES))
    assert_allclose(interval(pf, 0.0, 0.025, slack=0.1), np.clip([pf - 0.1, pf + 0.1], 0, 1))


def test_an_invalid_estimate_has_no_interval():
    assert np.isnan(interval(np.nan, np.nan, 0.025, trials=TRIALS - 1)).all()


def test_a_status_compares_with_names():
    status = Status.first_of(("nan", np.array([1, 0, 0])), ("no_failure", np.array([1, 1, 0])))
    assert str(status) == "['nan' 'no_failure' 'ok']"
    assert_array_equal([status == "ok", status != "ok"], [[0, 0, 1], [1, 1, 0]])
    assert_array_equal(status.invalid, [1, 0, 0])
    with pytest.raises(ValueError, match=f"No status is named 'fine'.*{NAMES[1]}"):
        status.__eq__("fine")


def test_totals_stay_exact_in_float32(float32):
    def add(_, totals):
        return totals[0].add(2**14 + 1), totals[1].add(jnp.float32(0.1))

    steps, start = 10**6, (Count.of(0), CompensatedSum(*jnp.zeros(2)))
    count, total = jax.lax.fori_loop(0, steps, add, start)
    assert count.value == steps * (2**14 + 1) > 2**32
    assert total.value == pytest.approx(steps * 0.1, rel=2.0**-23)
