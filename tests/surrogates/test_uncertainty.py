"""The error of a fit and its diagnostics, mostly on Y = 1 + 2 X + Z / 2."""

import dataclasses
import functools
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.surrogates.dependence import Blocks
from jaxrel.surrogates.uncertainty.calibration import HeldOut
from jaxrel.surrogates.uncertainty.nuts import Chains

KEY = jax.random.key(0)
N, STD = 2000, np.hypot(2, 0.5)
INPUTS = rel.Inputs({"X": rel.Normal(mean=0.0, std=1.0)})
LIMIT = 1 + 2 * STD
# The standard errors of that quantile and of its log probability, from those of the mean, the slope
# and the scatter in least squares.
LEVEL_ERROR = 0.5 / np.sqrt(N) * np.sqrt(1 + (4 / STD) ** 2 + (1 / STD) ** 2 / 2)
LOG_PF_ERROR = LEVEL_ERROR / STD * stats.norm.pdf(2) / stats.norm.sf(2)
# A standard error is itself known to about this share.
ROUGH = 4 * np.sqrt(2 / N)
LINE = rel.GLaM(max_degrees=(1, 0, 0, 0), warp=False)


def runs(n=N, seed=0):
    x, z = np.random.default_rng(seed).normal(size=(2, n))
    return {"X": x}, 1 + 2 * x + z / 2


@functools.cache
def linear(surrogate):
    return rel.fit(surrogate, *runs(), inputs=INPUTS, key=KEY)


def alone(surrogate):
    """With the error of its own coefficients, and no rival tails."""
    return dataclasses.replace(linear(surrogate), rivals=None)


def estimated(model, above=LIMIT, method=None):
    return rel.estimate(model.problem(above=above), method, key=KEY)


@pytest.mark.slow
def test_with_the_basis_known_the_error_is_that_of_least_squares():
    # The bend of a warp that was not fitted is uncertain too, and adds a little.
    assert 1 - ROUGH < estimated(alone(LINE)).fit_cov / LOG_PF_ERROR < 1.3 + ROUGH


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", [rel.GLaM(), rel.SPCE()], ids=["GLaM", "SPCE"])
def test_the_choice_of_basis_adds_to_it_and_the_summary_shows_both_parts(surrogate):
    result = estimated(linear(surrogate))
    assert estimated(alone(LINE)).fit_cov < result.fit_cov < 3 * LOG_PF_ERROR
    assert result.cov == pytest.approx(np.hypot(result.fit_cov, result.sampling_cov))
    low, high = result.interval()
    assert low < stats.norm.sf(2) < high
    assert "from the model's fit" in str(result) and "from sampling" in str(result)


@pytest.mark.slow
def test_intervals_cover_and_sampling_alone_does_not():
    fits = (rel.fit(rel.GLaM(), *runs(seed=s), inputs=INPUTS, key=KEY) for s in range(1, 13))
    results = [estimated(model) for model in fits]
    errors = np.log([result.pf / stats.norm.sf(2) for result in results])
    # Of 12 true intervals, more than 3 miss once in 400.
    assert np.sum(np.abs(errors) > 1.96 * np.array([r.cov for r in results])) <= 3
    assert np.sum(np.abs(errors) > 1.96 * np.array([r.sampling_cov for r in results])) > 3


@pytest.mark.slow
def test_nuts_agrees_with_laplace_where_the_posterior_is_normal():
    model = alone(rel.GLaM(max_degrees=(1, 0, 0, 0), warp=False, uncertainty="nuts"))
    assert model.chains.ok and model.chains.divergences == 0 and "R-hat" in str(model)
    drawn, normal = estimated(model), estimated(alone(LINE))
    assert drawn.pf == normal.pf
    draws = model.fit_uncertainty.draws[:, :2]
    np.testing.assert_allclose(
        draws.std(axis=0),
        np.linalg.norm(linear(LINE).fit_uncertainty.loadings[:2], axis=1),
        4 / 512**0.5,
    )
    # The draws also count the gap from the fit to their own mean, a standard error or so.
    assert 0.8 < drawn.fit_cov / normal.fit_cov < 2


@pytest.mark.slow
def test_poor_chains_warn():
    for r_hat, divergences in ((1.2, 0), (1.0, 50)):
        chains = Chains(np.array(r_hat), np.array(divergences), np.array(1024))
        (fault,) = dataclasses.replace(linear(LINE), chains=chains)._faults()
        assert "not sampled well" in fault and "divergences" in fault
    with pytest.raises(ValueError, match='"laplace" or "nuts"'):
        rel.SPCE(uncertainty="bootstrap")


@pytest.mark.slow
def test_curves_and_levels_carry_the_same_error():
    model = alone(LINE)
    direct = rel.estimate(model.problem(below=2 - LIMIT), key=KEY)
    curve = rel.exceedance(model, np.array([1.0, 2 - LIMIT]), key=KEY, below=True)
    # Each is a mean over 2,048 points of its own.
    assert abs(curve.fit_cov[1] / direct.fit_cov - 1) < 4 / 2048**0.5
    # The lower tail mirrors the upper one.
    level = rel.estimate_return_level(model, stats.norm.sf(2), key=KEY, below=True)
    assert abs(level.std / LEVEL_ERROR / (direct.cov / LOG_PF_ERROR) - 1) < 4 / 2048**0.5
    assert level.interval()[0] < 2 - LIMIT < level.interval()[1]
    assert "95% interval" in str(level)
    assert level.exceedance.pf == pytest.approx(stats.norm.sf(2))


@pytest.mark.slow
def test_a_chaos_of_noisy_runs_has_the_error_of_least_squares():
    model = dataclasses.replace(linear(rel.PCE(max_degree=1)), refits=None)
    result = estimated(model, 5.0, rel.MonteCarlo())
    exact = 0.5 / np.sqrt(N) * np.sqrt(1 + 2**2) / 2 * stats.norm.pdf(2) / stats.norm.sf(2)
    assert abs(result.fit_cov / exact - 1) < ROUGH


@pytest.mark.slow
def test_a_chaos_that_cannot_follow_a_kink_says_so():
    x, _ = runs()
    model = rel.fit(rel.PCE(max_degree=2), x, np.abs(x["X"]), inputs=INPUTS, key=KEY)
    result, exact = estimated(model, 3.0, rel.MonteCarlo()), 2 * stats.norm.sf(3)
    assert result.pf > 2 * exact and result.interval(0.99)[0] < exact


@pytest.mark.slow
def test_failure_in_a_gap_between_the_runs_warns():
    x, y = runs()
    kept = np.abs(x["X"]) > 1
    model = rel.fit(rel.GLaM(), {"X": x["X"][kept]}, y[kept], inputs=INPUTS, key=KEY)
    narrow = rel.Inputs({"X": rel.Normal(mean=0.0, std=0.1)})
    with pytest.warns(rel.ReliabilityWarning, match="outside the model's data"):
        rel.estimate(model.problem(above=2.0, inputs=narrow), key=KEY)


@pytest.mark.slow
def test_failure_past_a_bounded_tail_warns():
    x, _ = runs()
    y = x["X"] / 20 + np.random.default_rng(1).beta(2, 2, N)
    model = rel.fit(rel.GLaM(), x, y, inputs=INPUTS, key=KEY)
    narrow = rel.Inputs({"X": rel.Normal(mean=0.0, std=0.1)})
    with pytest.warns(rel.ReliabilityWarning, match="bounded tail|past the runs"):
        result = rel.estimate(model.problem(above=1.1, inputs=narrow), key=KEY)
    assert result.status == "beyond_data" and result.interval()[0] < 1e-12
    assert "past the end of the fitted tail" in str(result)


@pytest.mark.slow
def test_a_family_that_cannot_fit_the_runs_warns():
    x, y = runs()
    y = y + 4 * (np.random.default_rng(1).random(N) < 0.3)
    with pytest.warns(rel.ReliabilityWarning) as caught:
        model = rel.fit(rel.GLaM(), x, y, inputs=INPUTS, key=KEY)
    # The nearest GLD is almost uniform, with runs at its ends. There the likelihood has kinks, at
    # which the search may stall, and then the fit must say that too.
    calibration, *search = (str(warning.message) for warning in caught)
    assert "poorly calibrated" in calibration
    assert ["did not converge" in text for text in search] == [True] * (not model.converged)
    with pytest.warns(rel.ReliabilityWarning, match="falls short"):
        result = estimated(model, 1.5)
    assert result.status == "miscalibrated"
    assert "held-out" in str(model) and "held-out" in str(result)


def test_the_held_out_check_sees_thin_tails_and_spares_a_true_model():
    x, *z = np.random.default_rng(0).normal(size=(51, N))

    def poor(z):
        return HeldOut.of(stats.norm.cdf(z), x[None], Blocks()).poor

    assert not any(map(poor, z))
    assert poor(np.where(np.arange(N) < 60, 2.5, z[0]))
    assert poor(np.where(np.arange(N) < 12, 4.0, z[0]))
    # Too few to show among all the runs, but all in one region.
    assert poor(np.where((x > 1.5) & (np.arange(N) < 250), 2.5, z[0]))
    assert not poor(np.where((x < 1.5) & (np.arange(N) < 16), 2.5, z[0]))


@pytest.mark.slow
def test_the_interval_of_a_glam_covers_tails_outside_its_family():
    x, _ = runs()
    scatter = stats.weibull_min(1.5)
    model = rel.fit(
        rel.GLaM(), x, x["X"] / 10 + scatter.rvs(N, random_state=0), inputs=INPUTS, key=KEY
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    exact = weights @ scatter.sf(5.2 - nodes / 10) / weights.sum()
    with warnings.catch_warnings(action="ignore", category=rel.ReliabilityWarning):
        both, own = (estimated(m, 5.2) for m in (model, dataclasses.replace(model, rivals=None)))
    assert both.pf == own.pf and both.interval()[0] < exact < both.interval()[1]
    assert both.interval()[0] < own.interval()[0] and both.interval()[1] >= own.interval()[1]
