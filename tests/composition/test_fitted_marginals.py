"""The predictive distribution of a fit, in a field and in `sensitivity`."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from tinygp import kernels

import jaxrel as rel

KEY = jax.random.key(0)
TESTS = 5.0 + 0.5 * np.random.default_rng(0).standard_normal(10)
POINTS = np.linspace(0, 1, 20)


def field(marginal):
    return rel.RandomField(kernels.Exp(scale=0.5), POINTS, marginal, variance=1.0)


@pytest.mark.parametrize("truncated", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_points_of_a_field_share_one_draw_of_the_parameters(truncated):
    n, s = len(TESTS), TESTS.std(ddof=1)
    averaging = np.exp(-np.abs(POINTS[:, None] - POINTS) / 0.5).mean()

    def given(chi2):
        variance = s**2 * (n - 1) / chi2 * (averaging + 1 / n) + 0.15**2
        return stats.norm.cdf((4.3 - TESTS.mean()) / np.sqrt(variance)) * stats.chi2.pdf(
            chi2, n - 1
        )

    predictive = rel.fit_marginal(TESTS, rel.Normal).predictive
    predictive = rel.Truncated(predictive, low=0.0) if truncated else predictive
    inputs = rel.Inputs({"R": field(predictive), "S": rel.Normal(mean=4.3, std=0.15)})
    found = rel.estimate(
        rel.Problem(lambda x: x["R"].mean() - x["S"], inputs), rel.Auto(0.01), key=KEY
    )
    # The posterior of the parameters is a polynomial fitted on a grid, which is good to 1% of Pf.
    reach = 0.01 + 3 * float(found.cov)
    assert found.pf == pytest.approx(integrate.quad(given, 0, np.inf)[0], rel=reach)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family, n",
    [(rel.Normal, 6), (rel.Weibull, 10), (rel.Exponential, 10), (rel.Gamma, 10), (rel.GEV, 60)],
)
@pytest.mark.filterwarnings("ignore::jaxrel.ReliabilityWarning")
def test_each_point_keeps_the_predictive_distribution(family, n):
    values = stats.gumbel_r(5.0, 0.5).rvs(n, random_state=1)
    predictive, draws = rel.fit_marginal(values, family).predictive, 400_000
    sample = rel.RandomField(kernels.Exp(), [0.0, 1.0], predictive).sample(draws, key=KEY)[:, 0]
    p = np.array([0.001, 0.02, 0.5, 0.98, 0.999])
    shares = np.mean(np.asarray(sample)[:, None] <= np.asarray(predictive.quantile(p)), axis=0)
    assert np.all(np.abs(shares - p) < 4 * np.sqrt(p * (1 - p) / draws))


@pytest.mark.slow
def test_sensitivity_lists_the_parameters_of_the_fit():
    fit, limit = rel.fit_marginal(TESTS, rel.Normal), 3.5
    problem = rel.Problem(lambda x: x["R"] - limit, rel.Inputs({"R": fit.predictive}))
    found = rel.sensitivity(problem, rel.FORM()).derivative["R"]
    # A change of the fit's mean shifts Student's t, and one of its deviation stretches it.
    student = stats.t(9, TESTS.mean(), TESTS.std(ddof=1) * np.sqrt(1.1))
    stretch = (limit - TESTS.mean()) / fit.parameters["std"]
    exact = [-student.pdf(limit), -student.pdf(limit) * stretch]
    np.testing.assert_allclose([found["mean"], found["std"]], exact, rtol=1e-3)


@pytest.mark.slow
def test_a_predictive_distribution_inside_another_follows_its_fit_too():
    predictive = rel.fit_marginal(TESTS, rel.Normal).predictive
    slopes = [
        rel.sensitivity(
            rel.Problem(lambda x: x["R"] - 3.5, rel.Inputs({"R": R})), rel.FORM()
        ).derivative["R"]
        for R in (predictive, rel.Truncated(predictive, low=-100.0))
    ]
    assert slopes[1]["dist.mean"] == pytest.approx(float(slopes[0]["mean"]), rel=1e-3)
