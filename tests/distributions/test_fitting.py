"""Marginals fitted to synthetic measurements, against SciPy and closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel as rel

PEERS = {
    rel.Normal: (stats.norm(5, 1), {}),
    rel.LogNormal: (stats.lognorm(0.3, 0, 4), {"floc": 0}),
    rel.Gumbel: (stats.gumbel_r(2, 0.5), {}),
    rel.GumbelMin: (stats.gumbel_l(2, 0.5), {}),
    rel.Weibull: (stats.weibull_min(6, 0, 3), {"floc": 0}),
    rel.Frechet: (stats.invweibull(4, 0, 3), {"floc": 0}),
    rel.Gamma: (stats.gamma(3, 0, 2), {"floc": 0}),
    rel.Exponential: (stats.expon(0, 2), {"floc": 0}),
    rel.Rayleigh: (stats.rayleigh(0, 2), {"floc": 0}),
    rel.Logistic: (stats.logistic(2, 1), {}),
    rel.StudentT: (stats.t(4, 2, 1), {}),
    rel.GEV: (stats.genextreme(-0.2, 2, 1), {}),
    rel.GeneralizedPareto: (stats.genpareto(-0.2, 0, 1), {"floc": 0}),
    rel.Beta: (stats.beta(2, 5), {"floc": 0, "fscale": 1}),
}


def drawn(family, n=80):
    return PEERS[family][0].rvs(n, random_state=0)


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(f, marks=[pytest.mark.slow] * (f in (rel.Beta, rel.StudentT, rel.Gamma)))
        for f in PEERS
    ],
)
def test_the_likelihood_is_scipys_or_higher_in_any_units(family):
    (law, fixed), x = PEERS[family], drawn(family)
    fit, theirs = rel.fit_marginal(x, family), law.dist(*law.dist.fit(x, **fixed))
    assert fit.ok and -1e-8 < fit.log_likelihood - theirs.logpdf(x).sum() < 1e-4
    assert_allclose(jax.jit(lambda d: d.log_prob(x).sum())(fit.distribution), fit.log_likelihood)
    for unit in (1e-9, 1e11):
        bounds = {"high": unit} if family is rel.Beta else None
        other = rel.fit_marginal(x * unit, family, fixed=bounds)
        assert other.log_likelihood + len(x) * np.log(unit) == pytest.approx(fit.log_likelihood)


def test_a_normal_has_its_textbook_errors_interval_and_predictive():
    x = drawn(rel.Normal, n := 6)
    fit, s = rel.fit_marginal(x, rel.Normal), x.std(ddof=1)
    assert_allclose(list(fit.standard_errors.values()), x.std() / np.sqrt([n, 2 * n]), rtol=1e-5)
    found = fit.interval()
    assert_allclose(
        found["mean"], stats.t(n - 1, x.mean(), s / n**0.5).interval(0.95), atol=0.03 * s
    )
    assert_allclose(
        found["std"], s * np.sqrt((n - 1) / stats.chi2(n - 1).isf([0.025, 0.975])), rtol=0.02
    )
    p, exact = np.array([1e-12, 1e-6, 0.05]), stats.t(n - 1, x.mean(), s * np.sqrt(1 + 1 / n))
    assert_allclose(fit.predictive.cdf(exact.ppf(p)), p, rtol=0.01)


@pytest.mark.slow
def test_the_predictive_of_a_count_is_negative_binomial():
    counts = stats.poisson(2).rvs(10, random_state=0)
    fit, exact = rel.fit_marginal(counts, rel.Poisson), stats.nbinom(counts.sum(), 10 / 11)
    assert fit.parameters["mean"] == pytest.approx(counts.mean())
    assert_allclose(fit.predictive.sf([2.0, 15.0]), exact.sf([2, 15]), rtol=1e-4)


def test_run_outs_and_a_detection_limit():
    x = drawn(rel.Weibull)
    late, early = x > 3, x < 2
    clipped = np.clip(x, 2, 3)
    fit = rel.fit_marginal(clipped, rel.Weibull, censored=late, left_censored=early)
    data = stats.CensoredData(x[~late & ~early], left=clipped[early], right=clipped[late])
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    assert_allclose(list(fit.native_parameters.values()), [shape, scale], rtol=1e-4)
    assert fit.ok and f"{late.sum() + early.sum()} of them censored" in repr(fit)


@pytest.mark.slow
def test_a_ranking_and_fitted_inputs():
    x = drawn(rel.Gumbel, 1000) - 2
    fit = rel.fit_marginal(x)
    assert {one.family for one in fit.ranking[:2]} == {"Gumbel", "GEV"}
    assert sum(one.weight for one in fit.ranking) == pytest.approx(1)
    assert "outside its support" in fit.left_out["Weibull"]
    table = {"a": x, "b": np.exp(x), "c": x[::-1]}
    inputs = rel.Inputs.from_data(table, marginals={"a": "fitted", "b": rel.Frechet})
    assert repr(inputs["a"]).startswith(fit.family) and isinstance(inputs["b"], rel.Frechet)
    assert isinstance(inputs["c"], rel.Empirical)


def test_a_family_that_was_asked_for_and_left_out_is_a_status():
    with pytest.warns(rel.ReliabilityWarning, match="Weibull.* left out of the ranking"):
        fit = rel.fit_marginal(drawn(rel.Normal, 1000) - 100, [rel.Normal, rel.Weibull])
    assert fit.status == "families_left_out" and not fit.ok


def test_two_populations_are_a_poor_fit_and_rounding_is_none():
    x = drawn(rel.Normal, 1000)
    assert rel.fit_marginal(np.round(x * 4) / 4, rel.Normal).ok
    with pytest.warns(rel.ReliabilityWarning, match="do not follow"):
        assert rel.fit_marginal(np.r_[x[:100], x[100:130] + 8], rel.Normal).status == "poor_fit"


@pytest.mark.parametrize(
    "data, settings, message",
    [
        ([1.0, 2.0], {}, "at least 3 values"),
        ([1.0, np.nan, 2.0, 3.0], {}, "NaN.*row 1"),
        ([2.0, 2.0, 2.0], {}, "use Constant"),
        ([1.0, -2.0, 3.0], {"family": rel.LogNormal}, "outside its support, first -2 at row 1"),
        ([1.0, 2.5, 3.0], {"family": rel.Poisson}, "whole numbers"),
        ([1.0, 2.0, 3.0], {"family": rel.Uniform}, "cannot be fitted"),
        ([1.0, 2.0, 3.0], {"censored": [0, 0, 1]}, "not censored"),
        ([1.0, 2.0, 3.0], {"censored": [2]}, "True or False for each"),
        ([1.0, 2.0, 3.0], {"family": rel.Normal, "fixed": {"mean": 1}}, "only these bounds"),
        ([1.0, 2.9, 2.99, 3.0, 3.0], {"family": rel.GEV}, "did not converge"),
    ],
)
def test_bad_data_is_named(data, settings, message):
    with pytest.raises((TypeError, ValueError, rel.ReliabilityError), match=message):
        rel.fit_marginal(data, **settings)


@pytest.mark.slow
def test_float32(float32):
    x = 1e9 + 1e3 * drawn(rel.GEV)
    shape = rel.fit_marginal(x, rel.GEV).parameters["shape"]
    assert shape == pytest.approx(-stats.genextreme.fit(drawn(rel.GEV))[0], abs=0.01)


@pytest.mark.slow
def test_the_probability_plot_has_the_positions_of_kaplan_and_meier():
    x = drawn(rel.Weibull, 30)
    stopped = np.arange(30) % 3 == 0
    fit = rel.fit_marginal(x, [rel.Weibull, rel.Normal], censored=stopped)
    shown = rel.plot.probability(fit, ax=Figure().subplots()).lines[-1]
    steps = stats.ecdf(stats.CensoredData.right_censored(x, stopped)).cdf
    middles = (steps.evaluate(shown.get_xdata() - 1e-9) + steps.evaluate(shown.get_xdata())) / 2
    assert_allclose(stats.norm.cdf(shown.get_ydata()), middles, atol=1e-6)


@pytest.mark.slow
def test_a_few_failures_among_many_run_outs():
    x = np.r_[31.0, 55, 72, 90, np.full(2500, 100.0)]
    fit = rel.fit_marginal(x, rel.Weibull, censored=x == 100)
    assert fit.predictive.cdf(100.0) == pytest.approx(4 / len(x), rel=0.02)


def test_flags_in_another_order_are_refused():
    x = pd.Series(drawn(rel.Weibull))
    with pytest.raises(ValueError, match=r"censored\.loc\[data\.index\]"):
        rel.fit_marginal(x.sort_values(), rel.Weibull, censored=x > 3)
