"""Bayesian updating, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxrel as rel

KEY = jax.random.key(0)
RS = rel.catalog.linear_rs().problem
slow = pytest.mark.slow


def near(result, exact):
    return bool(result.ok) and abs(np.log(result.pf / exact)) < 4 * result.cov


def evidence_is(posterior, exact):
    return (
        bool(posterior.ok)
        and abs(posterior.log_evidence - exact) < 4 * posterior.log_evidence_error
    )


def measured(y, noise, mean=5.0):
    """The log evidence and Pf of R - S, once R has been measured as y."""
    gain = 0.64 / (0.64 + noise**2)
    beta = (mean + gain * (y - mean) - 2) / (0.64 * (1 - gain) + 0.36) ** 0.5
    return norm.logpdf(y, mean, (0.64 + noise**2) ** 0.5), norm.cdf(-beta)


def measuring(y, noise):
    return lambda x: norm.logpdf(y, x["R"], noise)


@pytest.fixture(scope="module")
def posterior():
    return rel.update(RS.inputs, key=KEY, log_likelihood=measuring(5.5, 0.3))


def test_a_measurement_and_a_rare_failure_after_it(posterior):
    log_evidence, pf = measured(5.5, 0.3)
    result = rel.estimate(rel.Problem(RS.g, posterior), key=KEY)
    assert evidence_is(posterior, log_evidence) and pf < 1e-6 and near(result, pf)
    assert result.cov > result.details.posterior_cov == posterior.log_evidence_error
    r, std = posterior.sample(20_000, key=KEY)["R"], (1 / 0.64 + 1 / 0.09) ** -0.5
    mean = std**2 * (5 / 0.64 + 5.5 / 0.09)
    assert abs(r.mean() - mean) < 4 * std / posterior.effective_samples**0.5
    assert "log evidence" in repr(posterior) and "<table>" in posterior._repr_html_()
    assert rel.plot.posterior(posterior).get_xlabel() == "R"


@pytest.mark.slow
def test_the_derivative_in_a_proof_load():
    def pf(load):
        tested = rel.update(RS.inputs, key=KEY, survived=lambda x: x["R"] - load)
        result = rel.estimate(rel.Problem(RS.g, tested), key=KEY)
        return result.pf, result

    slope, result = jax.grad(pf, has_aux=True)(3.5)
    assert near(result, 1.6366e-4) and slope == pytest.approx(-5.362e-4, rel=4 * float(result.cov))


def test_both_modes_of_the_shear_frame_in_20000_calls():
    def log_likelihood(x):
        k1, k2 = 29.7e6 * x["a"], 29.7e6 * x["b"]
        trace = (k1 + k2) / 16.5e3 + k2 / 16.1e3
        root = jnp.sqrt(trace**2 - 4 * k1 * k2 / 16.5e3 / 16.1e3)
        squares = jnp.stack([trace - root, trace + root]) / (8 * np.pi**2)
        return -128 * jnp.sum((squares / np.array([3.13, 9.83]) ** 2 - 1) ** 2)

    laws = {"a": (0.5102, 0.4979), "b": (0.1696, 0.6267)}
    inputs = rel.Inputs({k: stats.lognorm(s, scale=np.exp(m)) for k, (m, s) in laws.items()})
    for key in jax.random.split(KEY, 5):
        found = rel.update(inputs, key=key, log_likelihood=log_likelihood)
        assert found.n_calls <= 20_000 and evidence_is(found, np.log(1.510e-3))
        share = (found.sample(20_000, key=key)["a"] < 1).mean()
        assert abs(share - 0.531) < 2 / found.effective_samples**0.5


def test_a_mode_of_no_posterior_weight_that_holds_nearly_all_of_pf():
    """Once in a million, the gauge is broken and says nothing."""
    found = rel.update(
        RS.inputs, key=KEY, log_likelihood=lambda x: jnp.logaddexp(measuring(6.5, 0.05)(x), -14.0)
    )
    log_evidence, pf = measured(6.5, 0.05)
    exact = (np.exp(log_evidence) * pf + np.exp(-14) * norm.cdf(-3.0)) / (
        np.exp(log_evidence) + np.exp(-14)
    )
    assert exact > 1e3 * pf and near(rel.estimate(rel.Problem(RS.g, found), key=KEY), exact)


def test_a_failure_that_the_proof_load_rules_out_is_not_ok():
    tested = rel.update(RS.inputs, key=KEY, survived=lambda x: x["R"] > 3.5)
    assert evidence_is(tested, stats.norm.logsf(3.5, 5, 0.8))
    with pytest.warns(rel.ReliabilityWarning, match="no failure"):
        result = rel.estimate(rel.Problem(lambda x: x["R"] - 3, tested), key=KEY)
    assert result.pf == 0 and 0 < result.interval()[1] < 0.01


@pytest.mark.parametrize(
    "evidence",
    [
        {"survived": lambda x: x["R"] - 20},
        {"log_likelihood": lambda x: jnp.where(x["R"] > 20, 0.0, -jnp.inf)},
        {"log_likelihood": measuring(50.0, 1.0)},
        {"log_likelihood": lambda x: norm.logpdf(100.0, x["S"], 0.1)},
    ],
)
def test_impossible_evidence_is_an_error(evidence):
    inputs = RS.inputs.replace({"R": rel.Uniform(low=0.0, high=10.0)})
    with pytest.raises(rel.ReliabilityError, match="impossible"):
        rel.update(inputs, key=KEY, **evidence)


def test_what_cannot_take_a_posterior_says_so(posterior):
    problem = rel.Problem(RS.g, posterior)
    with pytest.raises(TypeError, match="Use Auto"):
        rel.estimate(problem, rel.FORM())
    with pytest.raises(TypeError, match="Use Auto"):
        rel.partial_factors(problem, {"R": 0.05})
    with pytest.raises(TypeError, match="Use estimate"):
        rel.contour(posterior, 1e-3)
    with pytest.raises(ValueError, match="Give log_likelihood"):
        rel.update(RS.inputs, key=KEY)
    with pytest.raises(rel.ReliabilityError, match="log_likelihood or survived returned NaN"):
        rel.update(RS.inputs, key=KEY, log_likelihood=lambda x: jnp.log(x["R"] - 5))


@pytest.mark.slow
def test_samples_go_to_arviz_and_to_a_file(posterior, tmp_path):
    table = posterior.sample(100, key=KEY)
    rel.save(tmp_path / "posterior", posterior)
    loaded = rel.load(tmp_path / "posterior")
    assert np.array_equal(loaded.sample(100, key=KEY)["R"], table["R"])
    found = loaded.to_arviz()
    assert found.posterior["R"].std() < 0.5 * found.prior["R"].std()


@slow
def test_a_measurement_and_a_proof_load_together_or_in_turn(posterior):
    def integral(fails):
        def density(r):
            return stats.norm.pdf(r, 5, 0.8) * stats.norm.pdf(5.5, r, 0.3) * fails(r)

        return integrate.quad(density, 5.2, 9, epsabs=0)[0]

    total, held = integral(lambda r: 1), lambda x: x["R"] - 5.2
    for found in (
        rel.update(posterior, key=KEY, survived=held),
        rel.update(RS.inputs, key=KEY, log_likelihood=measuring(5.5, 0.3), survived=[held]),
    ):
        assert evidence_is(found, np.log(total))
        result = rel.estimate(rel.Problem(RS.g, found), key=KEY)
        assert near(result, integral(lambda r: stats.norm.sf(r, 2, 0.6)) / total)


@slow
def test_derivatives_in_the_measurement_the_prior_and_g_under_jit_and_vmap():
    def pf(y, mean, shift, noise):
        inputs = RS.inputs.replace({"R": rel.Normal(mean=mean, std=0.8)})
        found = rel.update(inputs, key=KEY, log_likelihood=measuring(y, noise))
        result = rel.estimate(rel.Problem(lambda x: RS.g(x) + shift, found), key=KEY)
        return jnp.log(result.pf), result.ok

    def exact(y, mean, shift, noise):
        return jnp.log(measured(y + shift, noise, mean + shift)[1])

    ys, noises = jnp.array([4.5, 5.5] * 2), jnp.array([0.5, 0.5, 1e-3, 1e-3])
    slopes, ok = jax.jit(jax.vmap(jax.grad(pf, (0, 1, 2), has_aux=True), (0, None, None, 0)))(
        ys, 5.0, 0.0, noises
    )
    expected = jax.vmap(jax.grad(exact, (0, 1, 2)), (0, None, None, 0))(ys, 5.0, 0.0, noises)
    # The score of the prior has an error of 1 / (0.8 sqrt(n)) in each of two samples.
    assert ok.all() and np.allclose(slopes, expected, atol=4 * (2 / 2000) ** 0.5 / 0.8)


@slow
def test_a_derivative_that_samples_cannot_give_is_refused():
    def slope(log_likelihood, seed):
        def log_evidence(y):
            settings = {"log_likelihood": lambda x: log_likelihood(x, y), "target_cov": 0.1}
            return rel.update(RS.inputs, key=jax.random.key(seed), **settings).log_evidence

        try:
            return jax.grad(log_evidence)(5.5)
        except rel.ReliabilityError as error:
            assert "derivative under this posterior" in str(error)
            return np.nan

    assert np.isnan(slope(lambda x, y: jnp.where(jnp.abs(x["R"] - y) < 0.3, 0.0, -jnp.inf), 0))
    # A narrow, curved ridge. What is not refused has a noise of at most 0.12.
    s = np.linspace(-2, 6, 8001)
    weights = stats.norm.pdf(s, 2, 0.6) * stats.norm.pdf(5.5 - np.sin(6 * s), 5, 0.8)
    exact = np.average((np.sin(6 * s) - 0.5) / 0.64, weights=weights)
    found = np.array(
        [
            slope(lambda x, y: norm.logpdf(y, x["R"] + jnp.sin(6 * x["S"]), 1e-3), k)
            for k in range(3)
        ]
    )
    assert np.isnan(found).any() and not (np.abs(found - exact) > 2 * 0.12).any()


@slow
def test_100_inputs_with_a_sharp_likelihood():
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(100), std=1.0)})
    found = rel.update(
        inputs, key=KEY, log_likelihood=lambda x: norm.logpdf(4.0, x["u"].sum() / 10, 0.01)
    )
    assert evidence_is(found, stats.norm.logpdf(4.0, 0, 1.0001**0.5))
    exact = stats.norm.sf(5.0, 0.4 / 1.0001, (1 - 0.01 / 1.0001) ** 0.5)
    assert near(rel.estimate(rel.Problem(lambda x: 5 - x["u"][0], found), key=KEY), exact)


@slow
def test_black_boxes_are_called_as_often_as_is_said():
    calls = []

    def log_likelihood(x):
        calls.append(1)
        return -((4.0 - x["R"]) ** 2) / 0.5 - np.log(0.5 * (2 * np.pi) ** 0.5)

    found = rel.update(RS.inputs, key=KEY, log_likelihood=rel.BlackBox(log_likelihood))
    log_evidence, pf = measured(4.0, 0.5)
    assert evidence_is(found, log_evidence) and found.n_calls == len(calls)
    problem = rel.Problem(rel.BlackBox(lambda x: x["R"] - x["S"]), found)
    assert near(rel.estimate(problem, rel.Auto(max_calls=30_000), key=KEY), pf)


@slow
def test_a_surrogate_as_the_measured_model_and_as_g():
    x, y = rel.simulate(RS, 40, key=KEY)
    gauge, model = (rel.fit(rel.GP(), x, v, inputs=RS.inputs) for v in (x["R"], y))
    found = rel.update(
        RS.inputs, key=KEY, log_likelihood=lambda x: norm.logpdf(4.0, gauge(x).mean, 0.5)
    )
    result = rel.estimate(model.problem(inputs=found), key=KEY)
    assert near(result, measured(4.0, 0.5)[1]) and result.fit_cov is not None


@slow
@pytest.mark.parametrize("latent", [True, False])
def test_a_stochastic_simulator_and_monte_carlo(latent):
    prior = rel.Inputs({"R": RS.inputs["R"]})
    found = rel.update(prior, key=KEY, log_likelihood=measuring(3.0, 0.5))
    if latent:
        problem = rel.StochasticProblem(
            lambda x, z: x["R"] - z["S"], found, rel.Inputs({"S": RS.inputs["S"]})
        )
    else:
        problem = rel.StochasticProblem(
            lambda x, key: x["R"] - 2 - 0.6 * jax.random.normal(key), found
        )
    for method in (None, rel.MonteCarlo(n=50_000)):
        assert near(rel.estimate(problem, method, key=KEY), measured(3.0, 0.5)[1])


@slow
def test_float32_and_a_discrete_input(float32):
    inputs = rel.Inputs(
        {"R": rel.Normal(mean=5.0, std=0.8), "n": rel.Categorical([1, 2], [0.9, 0.1])}
    )
    found = rel.update(inputs, key=KEY, survived=lambda x: x["R"] - 2.5 * x["n"])
    held = np.array([0.9, 0.1]) * stats.norm.sf([2.5, 5.0], 5, 0.8)
    exact = 0.9 * np.diff(stats.norm.cdf([2.5, 2.6], 5, 0.8))[0] / held.sum()
    assert evidence_is(found, np.log(held.sum()))
    assert near(rel.estimate(rel.Problem(lambda x: x["R"] - 2.6, found), key=KEY), exact)


@slow
def test_a_black_box_that_reads_data_which_have_changed_is_refused():
    data = {"y": 3.6}
    box = rel.BlackBox(lambda x: stats.norm.logpdf(data["y"], x["R"], 0.5), vectorized=True)
    found = rel.update(RS.inputs, key=KEY, log_likelihood=box)
    data["y"] = 5.6
    with pytest.raises(rel.ReliabilityError, match="other values than it did"):
        rel.update(found, key=KEY, log_likelihood=box)
    with pytest.raises(rel.ReliabilityError, match="other values than it did"):
        rel.estimate(rel.Problem(RS.g, found), key=KEY)


def test_a_sharp_gauge_with_outliers():
    def log_likelihood(x):
        return jnp.logaddexp(np.log(0.95) + measuring(3.2, 0.01)(x), np.log(0.005))

    found = rel.update(RS.inputs, key=KEY, log_likelihood=log_likelihood)
    assert evidence_is(found, np.log(0.95 * np.exp(measured(3.2, 0.01)[0]) + 0.005))
    assert found.n_calls < 200_000


def test_a_likely_failure_is_counted(posterior):
    result = rel.estimate(rel.Problem(lambda x: RS.g(x) - 5, posterior), key=KEY)
    low, high = result.interval(0.9999)
    assert low < measured(5.5 - 5, 0.3, 0.0)[1] < high and result.pf < 1 and result.ok


@slow
def test_a_log_likelihood_that_float32_rounds_away_is_not_ok(float32):
    inputs = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.8)})
    with pytest.warns(rel.ReliabilityWarning, match="rounding"):
        found = rel.update(inputs, key=KEY, log_likelihood=lambda x: measuring(5.0, 0.5)(x) - 1e7)
    assert found.log_evidence_error > 1


def test_a_probability_in_place_of_its_logarithm_warns():
    with pytest.warns(rel.ReliabilityWarning, match="return its logarithm"):
        found = rel.update(RS.inputs, key=KEY, log_likelihood=lambda x: norm.cdf(x["R"] - 4))
    assert found.status == "not_a_logarithm"
    with pytest.raises(TypeError, match=r"log_likelihood stands for g.*jax\.scipy"):
        rel.update(RS.inputs, key=KEY, log_likelihood=lambda x: stats.norm.logpdf(4, x["R"]))


@slow
def test_a_steep_failure_mode_among_100_inputs_outlasts_the_tempering():
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(100), std=1.0)})
    found = rel.update(inputs, key=KEY, log_likelihood=lambda x: norm.logpdf(1.5, x["u"][0], 0.01))

    def g(x):
        v, w = x["u"][:2]
        return jnp.minimum(2.8 + 0.8 * v - 0.8 * w, 50 * (2.8 + 0.8 * v + 0.8 * w))

    exact = 2 * stats.norm.sf((3.5 + 1.5 / 1.0001) / (1 + 1e-4 / 1.0001) ** 0.5)
    assert near(rel.estimate(rel.Problem(g, found), key=KEY), exact)


@slow
def test_optimize_finds_the_least_proof_load():
    def problem(load):
        return rel.Problem(RS.g, rel.update(RS.inputs, key=KEY, survived=lambda x: x["R"] - load))

    best = rel.optimize(jnp.sum, problem, 4.0, key=KEY, bounds=(3.0, 5.0), target_pf=1.6366e-4)
    # An error of 2% in Pf is one of 0.006 in the load.
    assert best.ok and best.design == pytest.approx(3.5, abs=4 * 0.006)
