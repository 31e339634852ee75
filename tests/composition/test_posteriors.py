"""A posterior in every verb, against the normal posterior that conjugate measurements give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxrel as rel

KEY = jax.random.key(0)
MEANS, STDS, NOISE = np.array([5.0, 2.0]), np.array([0.8, 0.6]), 0.5
PRIOR = rel.Inputs(
    {k: rel.Normal(mean=m, std=s) for k, m, s in zip("RS", MEANS, STDS, strict=True)}
)


def g(x):
    return x["R"] - x["S"]


def exact(row, measured, means=MEANS):
    """The mean and the standard deviation of g, after a measurement of `row @ (R, S)`."""
    row, covariance, along = np.array(row), np.diag(STDS**2), np.array([1.0, -1.0])
    gain = covariance @ row / (row @ covariance @ row + NOISE**2)
    covariance = covariance - np.outer(gain, row @ covariance)
    return along @ (means + gain * (measured - row @ means)), np.sqrt(along @ covariance @ along)


def updated(row, measured):
    def log_likelihood(x):
        return norm.logpdf(measured, row[0] * x["R"] + row[1] * x["S"], NOISE)

    return rel.update(PRIOR, key=KEY, log_likelihood=log_likelihood)


def loaded(posterior, folder):
    rel.save(folder / "posterior.jaxrel", posterior)
    return rel.load(folder / "posterior.jaxrel")


def near(result, pf):
    return bool(np.all(np.abs(np.log(result.pf / pf)) < 3 * result.cov))


@pytest.mark.parametrize(
    "row, measured", [((1.0, 0.0), 4.5), ((1.0, 0.5), 5.5)], ids=["one", "two"]
)
def test_a_loaded_posterior_gives_the_same_pf(row, measured, tmp_path):
    mean, std = exact(row, measured)
    found = rel.estimate(rel.Problem(g, loaded(updated(row, measured), tmp_path)), key=KEY)
    assert found.ok and near(found, stats.norm.sf(mean / std)) and 0 < found.fit_cov < 0.1


def test_a_loaded_posterior_keeps_the_edge_of_a_proof_load(tmp_path):
    posterior = loaded(rel.update(PRIOR, key=KEY, survived=lambda x: x["R"] - 4.0), tmp_path)
    failing = integrate.quad(lambda r: stats.norm.pdf(r, 5, 0.8) * stats.norm.sf(r, 2, 0.6), 4, 12)
    found = rel.estimate(rel.Problem(g, posterior), key=KEY)
    assert found.ok and near(found, failing[0] / stats.norm.sf(4, 5, 0.8))
    assert posterior.sample(4000, key=KEY)["R"].min() > 4


@pytest.mark.slow
def test_a_pf_beyond_the_samples_of_a_loaded_posterior_is_not_ok(tmp_path):
    survivor = loaded(rel.update(PRIOR, key=KEY, survived=lambda x: x["R"] - 2.0), tmp_path)
    for limit in (9.6, 12.0):
        with pytest.warns(rel.ReliabilityWarning):
            method = rel.Auto(max_calls=200_000)
            found = rel.estimate(
                rel.Problem(lambda x, c=limit: c - x["R"], survivor), method, key=KEY
            )
        assert not found.ok and found.interval()[1] > stats.norm.sf(limit, 5, 0.8)


@pytest.mark.slow
def test_a_loaded_posterior_takes_more_evidence(tmp_path):
    first = loaded(updated((1.0, 0.0), 4.5), tmp_path)
    second = rel.update(first, key=KEY, log_likelihood=lambda x: norm.logpdf(2.4, x["S"], NOISE))
    gains = STDS**2 / (STDS**2 + NOISE**2)
    means = MEANS + gains * (np.array([4.5, 2.4]) - MEANS)
    pf = stats.norm.sf((means[0] - means[1]) / np.sqrt(np.sum(gains * NOISE**2)))
    assert near(rel.estimate(rel.Problem(g, second), key=KEY), pf)


@pytest.mark.slow
def test_inputs_that_the_evidence_joins_need_a_group_and_others_none():
    with pytest.raises(ValueError, match=r"\['R', 'S'\] depend on each other"):
        rel.sobol_indices(rel.Problem(g, updated((1.0, 0.5), 5.5)), key=KEY)
    both = rel.update(
        PRIOR,
        key=KEY,
        log_likelihood=lambda x: norm.logpdf(4.5, x["R"], NOISE) + norm.logpdf(2.0, x["S"], NOISE),
    )
    found, variances = rel.sobol_indices(rel.Problem(g, both), key=KEY), 1 / (STDS**-2 + NOISE**-2)
    assert abs(found.first["R"] - variances[0] / variances.sum()) < 3 * found.first_error["R"]


@pytest.mark.slow
def test_the_value_of_an_input_that_the_evidence_joins_to_another():
    costs = {"cost_of_failure": 1e6, "cost_of_repair": 2e4}
    found = rel.value_of_information(rel.Problem(g, updated((1.0, 0.5), 5.5)), key=KEY, **costs)
    row, covariance = np.array([1.0, 0.5]), np.diag(STDS**2)
    gain = covariance @ row / (row @ covariance @ row + NOISE**2)
    covariance -= np.outer(gain, row @ covariance)
    (mean, std), u = exact(row, 5.5), np.linspace(-8, 8, 4001)
    for name, own in zip("RS", covariance @ [1, -1] / np.sqrt(np.diag(covariance)), strict=True):
        risks = 1e6 * stats.norm.sf((mean + own * u) / np.sqrt(std**2 - own**2))
        value = min(1e6 * stats.norm.sf(mean / std), 2e4) - np.trapezoid(
            np.minimum(risks, 2e4) * stats.norm.pdf(u), u
        )
        assert abs(found.value[name] - value) < 3 * found.standard_error[name]


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_sensitivity_is_to_the_parameters_of_the_prior(stored, tmp_path):
    def pf(shift):
        mean, std = exact((1.0, 0.0), 4.5, MEANS + shift)
        return stats.norm.sf(mean / std)

    posterior = updated((1.0, 0.0), 4.5)
    found = rel.sensitivity(
        rel.Problem(g, loaded(posterior, tmp_path) if stored else posterior), key=KEY
    )
    for name, step in zip("RS", 1e-5 * np.eye(2), strict=True):
        error = found.derivative[name]["mean"] - (pf(step) - pf(-step)) / 2e-5
        assert abs(error) < 4 * found.standard_error[name]["mean"]


@pytest.mark.slow
def test_a_model_in_the_likelihood_has_its_error():
    x = PRIOR.latin_hypercube(25, key=KEY)
    y = x["R"] + 0.4 * jax.random.normal(jax.random.key(1), (25,))
    model = rel.fit(rel.GP(trend="linear"), x, y, inputs=PRIOR)
    posterior = rel.update(
        PRIOR, key=KEY, log_likelihood=lambda x: norm.logpdf(4.5, model(x).mean, NOISE)
    )
    found, (mean, std) = rel.estimate(rel.Problem(g, posterior), key=KEY), exact((1.0, 0.0), 4.5)
    assert found.ok and found.fit_cov > 0.2 and near(found, stats.norm.sf(mean / std))
    exact_evidence = stats.norm.logpdf(4.5, MEANS[0], np.hypot(STDS[0], NOISE))
    assert posterior.ok and posterior.log_evidence_error > 3 * found.details.posterior_cov
    assert abs(posterior.log_evidence - exact_evidence) < 3 * posterior.log_evidence_error
    with pytest.warns(rel.ReliabilityWarning, match="lacks the error of a fitted model"):
        rel.estimate(rel.Problem(g, posterior), rel.SubsetSimulation(), key=KEY)


@pytest.mark.slow
def test_fragility_takes_an_intensity_of_which_the_evidence_says_nothing():
    problem, levels = rel.Problem(g, updated((1.0, 0.0), 4.5)), np.array([3.5, 4.0])
    mean, std = exact((1.0, 0.0), 4.5)
    found = rel.fragility(problem, levels, intensity="S", key=KEY)
    assert near(found, stats.norm.cdf(levels, mean + 2, np.sqrt(std**2 - 0.36)))
    with pytest.raises(ValueError, match="may say something of 'R'"):
        rel.fragility(problem, levels, intensity="R", key=KEY)


@pytest.mark.slow
def test_an_inspection_time_is_optimised_with_the_posterior_as_an_argument(capfd):
    posterior = updated((1.0, 0.0), 5.5)

    def problem_of(years):
        return rel.Problem(lambda x: g(x) - 0.05 * years, posterior)

    best = rel.optimize(lambda t: -t, problem_of, 5.0, bounds=(0.0, 40.0), target_beta=3.0, key=KEY)
    mean, std = exact((1.0, 0.0), 5.5)
    # A CoV of 5% is 0.015 in beta.
    assert best.ok and best.design == pytest.approx((mean - 3 * std) / 0.05, abs=0.045 * std / 0.05)
    assert "folding" not in capfd.readouterr().err
    program = jax.jit(lambda t: rel.estimate(problem_of(t), key=KEY).pf).lower(jnp.ones(()))
    assert "optimization_barrier" in program.as_text()


@pytest.mark.parametrize(
    "evidence",
    [
        {"survived": lambda x: jnp.where(x["R"] > 4, 1.0, -1.0)},
        {"survived": lambda x: jnp.minimum(9 - x["S"], 1e6 * (x["R"] - 4))},
        {"log_likelihood": lambda x: jnp.where((x["R"] > 4) & (x["R"] < 12), 0.0, -jnp.inf)},
    ],
)
@pytest.mark.slow
def test_evidence_that_is_flat_on_the_posterior_informs_it(evidence):
    posterior = rel.update(PRIOR, key=KEY, **evidence)
    assert rel.simulate(rel.Problem(g, posterior), 1000, key=KEY)[0]["R"].min() > 4


@pytest.mark.slow
def test_a_region_between_the_samples_is_not_ok(tmp_path):
    inputs = rel.Inputs(
        {"v": rel.Normal(mean=np.zeros(10), std=1.0), "S": rel.Normal(mean=0.0, std=1.0)}
    )
    posterior = rel.update(inputs, key=KEY, log_likelihood=lambda x: norm.logpdf(1.0, x["v"].sum()))

    def margin(x):
        return jnp.minimum(5.5 - (x["v"][0] - x["v"][1]) / 2**0.5, 6.3 - x["S"])

    with pytest.warns(rel.ReliabilityWarning, match="a few of its samples"):
        found = rel.estimate(rel.Problem(margin, loaded(posterior, tmp_path)), key=KEY)
    assert found.interval()[1] > stats.norm.sf(5.5)


@pytest.mark.slow
def test_saving_runs_no_black_box_and_a_constant_of_the_evidence_gets_no_slope(tmp_path):
    rows, inputs = [], rel.Inputs({"R": PRIOR["R"], "S": PRIOR["S"], "L": rel.Constant(3.5)})
    box = rel.BlackBox(lambda x: rows.append(1) or x["R"] - x["L"], vectorized=True)
    posterior = rel.update(inputs, key=KEY, survived=box)
    rows.clear()
    problem = rel.Problem(lambda x: g(x) - 1.5, loaded(posterior, tmp_path))
    assert not rows and "L" not in rel.sensitivity(problem, key=KEY, repeats=2).derivative


@pytest.mark.slow
@pytest.mark.parametrize(
    "row, measured", [((1.0, 0.0), 4.5), ((1.0, 0.5), 5.5)], ids=["one", "two"]
)
def test_a_loaded_posterior_gives_the_slope_in_g(row, measured, tmp_path):
    posterior, (mean, std) = loaded(updated(row, measured), tmp_path), exact(row, measured)
    for load in (0.0, 1.0):
        found = rel.derivative(lambda t: rel.Problem(lambda x: g(x) - t, posterior), load, key=KEY)
        slope = stats.norm.pdf(load, mean, std)
        assert found.ok and abs(found.value - slope) < 3 * found.standard_error
    # Thousands of the posterior's samples fail under the last load, and a few hundred under none.
    assert found.standard_error < 0.1 * slope


@pytest.mark.slow
def test_the_slope_holds_where_failure_turns_on_the_informed_input_alone(tmp_path):
    posterior = loaded(updated((1.0, 0.0), 4.5), tmp_path)
    mean, std = exact((1.0, 0.0), 4.5)
    mean, std = mean + MEANS[1], np.sqrt(std**2 - STDS[1] ** 2)
    for load in (3.3, 3.4, 3.5, 3.6):
        found = rel.derivative(
            lambda load: rel.Problem(lambda x: x["R"] - load, posterior), load, key=KEY
        )
        slope = stats.norm.pdf(load, mean, std)
        assert abs(found.value - slope) < 3 * found.standard_error < 0.5 * slope


@pytest.mark.slow
@pytest.mark.parametrize(
    "margin",
    [
        lambda x, t: x["R"] - t - jnp.where(x["R"] < t, 0.05, 0.0),
        lambda x, t: jnp.minimum(jnp.where(x["R"] < t, -1.0, 1.0), 7.4 - t - x["S"]),
        lambda x, t: jnp.tanh(100 * (x["R"] - t)),
    ],
    ids=["jump", "flag", "steep"],
)
def test_a_jump_along_the_informed_input_gives_no_slope(margin, tmp_path):
    posterior = loaded(updated((1.0, 0.0), 4.6), tmp_path)
    with pytest.raises(rel.ReliabilityError, match="jumps"):
        rel.derivative(lambda t: rel.Problem(lambda x: margin(x, t), posterior), 3.8, key=KEY)


@pytest.mark.slow
def test_a_corner_of_the_informed_inputs_has_its_slope(tmp_path):
    row, along = np.array([1.0, 0.5]), np.diag([1.0, -1.0])
    covariance = np.diag(STDS**2)
    gain = covariance @ row / (row @ covariance @ row + NOISE**2)
    mean = along @ (MEANS + gain * (5.5 - row @ MEANS))
    both = stats.multivariate_normal(
        mean, along @ (covariance - np.outer(gain, row @ covariance)) @ along, seed=0
    )
    slope = (both.cdf([4.01, -2.69]) - both.cdf([3.99, -2.71])) / 0.02
    posterior = loaded(updated(row, 5.5), tmp_path)

    def problem_of(t):
        return rel.Problem(lambda x: jnp.maximum(x["R"] - 4, 2.7 - x["S"]) - t, posterior)

    found = rel.derivative(problem_of, 0.0, key=KEY)
    assert found.ok and abs(found.value - slope) < 3 * found.standard_error


@pytest.mark.slow
def test_the_evidence_after_a_loaded_posterior_has_the_error_of_its_samples(tmp_path):
    first, (mean, std) = loaded(updated((1.0, 0.5), 5.5), tmp_path), exact((1.0, 0.5), 5.5)
    second = rel.update(first, key=KEY, survived=lambda x: g(x) - mean - 3.5 * std)
    assert second.log_evidence_error > 2 * second._sampling_error
    assert abs(second.log_evidence - stats.norm.logsf(3.5)) < 3 * second.log_evidence_error


@pytest.mark.slow
def test_a_search_that_is_cut_short_bounds_nothing():
    problem = rel.Problem(lambda x: g(x) + 1, updated((1.0, 0.0), 4.5))
    with pytest.warns(rel.ReliabilityWarning, match="ran out before the search"):
        found = rel.estimate(problem, rel.Auto(max_calls=2000), key=KEY)
    assert found.status == "search_cut_short" and found.interval() == (0, 1)
