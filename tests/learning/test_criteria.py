"""The learning functions against their definitions, by quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from jaxrel import EFF, UN, U
from jaxrel.learning.criteria.pool import Pool
from jaxrel.learning.criteria.variance import VarianceReduction, expected_drop
from jaxrel.learning.gp.assessment import Assessment
from jaxrel.learning.gp.sample import Sample


def line(n, noise_std=0.0):
    """Points on a line with an exponential covariance, and that covariance."""
    rng, u = np.random.default_rng(n), np.linspace(0, 3, n)[:, None]
    mean, std, correlation = rng.standard_normal(n), rng.uniform(0.5, 2, n), np.exp(-abs(u - u.T))
    pool = Pool(u, rng.random(n), (mean, std), correlation, noise_std)
    return pool, mean, correlation * np.outer(std, std)


@pytest.mark.parametrize("mean, std", [(0.0, 1.0), (0.3, 0.2), (5.0, 2.0)])
def test_eff_is_the_expected_feasibility(mean, std):
    def feasibility(g):
        return (2 * std - abs(g)) * stats.norm.pdf(g, mean, std)

    exact = integrate.quad(feasibility, -2 * std, 2 * std, points=[0])[0]
    assert EFF().score(np.array(mean / std), np.array(std), 0.0) == pytest.approx(exact)


def test_un_is_the_drop_in_the_chance_of_a_wrong_sign():
    mean, std, noise = 0.4, 0.5, 0.7
    after = (std**-2 + noise**-2) ** -0.5
    exact = stats.norm.cdf(-mean / std) - stats.norm.cdf(-mean / after)
    assert UN().score(np.array(mean / std), np.array(std), noise / std) == pytest.approx(exact)


def test_the_expected_drop_is_the_variance_of_the_updated_pf():
    pool, mean, covariance = line(12, noise_std=1.0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    weights, exact = weights / weights.sum(), []
    for row in range(12):
        shift = covariance[row] / np.sqrt(covariance[row, row] + 1.0)
        std = np.sqrt(np.diag(covariance) - shift**2)
        pf = stats.norm.cdf(-(mean + nodes[:, None] * shift) / std) @ pool.weights
        exact.append(weights @ (pf - weights @ pf) ** 2)
    np.testing.assert_allclose(expected_drop(pool), exact, rtol=5e-3)


def test_a_pool_learns_of_runs_as_conditioning_does():
    pool, mean, covariance = line(9, noise_std=0.3)
    rows, values = [2, 7, 2], np.array([1.0, -0.5, 0.6])
    for row, value in zip(rows, values, strict=True):
        pool.tell(row, pool.expect(row), value)
    gain = np.linalg.solve(covariance[rows][:, rows] + 0.09 * np.eye(3), covariance[rows])
    variance = np.diag(covariance - covariance[:, rows] @ gain)
    np.testing.assert_allclose(pool.std**2, variance, rtol=1e-3)
    np.testing.assert_allclose(pool.gap * pool.std, mean + (values - mean[rows]) @ gain, atol=1e-3)


@pytest.mark.parametrize("criterion", [U(), EFF(), UN()])
def test_a_batch_takes_one_point_of_each_cluster(criterion):
    rng = np.random.default_rng(0)
    u = np.repeat(20 * np.eye(3), 30, axis=0) + rng.standard_normal((90, 3))
    mean = rng.uniform(0.5, 2, 90) + np.repeat([0, 1, 2], 30)
    mean[[4, 35, 70]] = 0.4
    pool = Pool(u, np.zeros(90), (mean, np.ones(90)), None, 0.0)
    assert sorted(criterion.choose(pool, 3, rng)) == [4, 35, 70]


def test_a_greedy_batch_of_exact_runs_has_no_repeats():
    pool = line(6)[0]
    assert sorted(VarianceReduction().choose(pool, 9, np.random.default_rng(0))) == list(range(6))


class Wave:
    """A surrogate of 1 - u with a standard deviation of 0.5, and a correlation of this length."""

    def __init__(self, length):
        self.length = length

    def correlation(self, u):
        return np.exp(-(((u - u[:512].T) / self.length) ** 2))


def assessed(length, n, shared=0.0):
    u = stats.norm.ppf((np.arange(n) + 0.5) / n)[:, None]
    sample = Sample(u, np.full(n, 1 / n), 1 - u[:, 0], np.full(n, 0.5))
    return Assessment(Wave(length), sample, np.random.default_rng(0), shared)


@pytest.mark.parametrize("length", [0.3, 3.0, 1e4])
def test_the_variance_of_pf_is_that_over_trajectories(length):
    few, n = assessed(length, 400), 20_000
    u, rng = few.sample.u, np.random.default_rng(1)
    paths = rng.multivariate_normal(1 - u[:, 0], Wave(length).correlation(u) / 4, n, method="eigh")
    squares = ((paths <= 0).mean(axis=1) / few.pf - 1) ** 2
    error = squares.std() / np.sqrt(n)
    assert few.surrogate.value + few.joint == pytest.approx(squares.mean(), abs=4 * error)
    # Of a large sample, some points stand for all.
    many = assessed(length, 20_000).surrogate
    assert abs(many.value - few.surrogate.value) < 2 * (many.high - many.value) < 0.4 * many.value


def test_errors_that_would_cancel_keep_a_common_part():
    rough, guarded = (assessed(1e-4, 2000, shared).surrogate.value for shared in (0.0, 0.125))
    # The derivative of log Pf in a shift of the whole surrogate, by one standard deviation.
    beta = 1 / np.hypot(1, 0.5)
    slope = 0.5 * beta * stats.norm.pdf(beta) / stats.norm.sf(beta)
    assert guarded == pytest.approx((0.125 * slope) ** 2, rel=0.01) and rough < guarded / 10
