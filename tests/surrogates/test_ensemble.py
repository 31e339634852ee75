"""The ensemble on synthetic runs of one input, whose Pf is known by quadrature."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxrel as rel

KEY, N = jax.random.key(0), 2000
INPUTS = rel.Inputs({"X": rel.Normal(mean=0.0, std=1.0)})
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)
SCATTERS = {
    "normal": stats.norm(),
    "Gumbel": stats.gumbel_r(),
    "Weibull": stats.weibull_min(1.5),
    "bounded": stats.triang(0.4, scale=4),
    "heavy": stats.t(5),
}


def mean(x):
    return 3 * np.tanh(x)


def runs(name, seed=0, n=N):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return {"X": x}, mean(x) + SCATTERS[name].rvs(n, random_state=rng)


def exact(name, level):
    return WEIGHTS @ SCATTERS[name].sf(level - mean(NODES)) / WEIGHTS.sum()


def level_of(name, pf):
    return optimize.brentq(lambda level: exact(name, level) - pf, -10, 100)


@functools.cache
def fitted(name, seed=0):
    return rel.fit(rel.Ensemble(), *runs(name, seed), inputs=INPUTS, key=KEY)


def estimated(model, level):
    return rel.estimate(model.problem(above=level), key=KEY)


@pytest.mark.filterwarnings("ignore:.*(so far past the runs|outside the model's data)")
@pytest.mark.slow
def test_intervals_cover_tails_of_every_kind_under_a_mean_that_levels_off():
    misses = 0
    for name in SCATTERS:
        near, far = (estimated(fitted(name), level_of(name, pf)) for pf in (1e-3, 1e-5))
        # Counting the runs would have a standard error of 0.7 in log Pf.
        assert near.ok and abs(np.log(near.pf / 1e-3)) < 2 * 0.7
        misses += not near.interval()[0] < 1e-3 < near.interval()[1]
        misses += not far.interval()[0] < 1e-5 < far.interval()[1]
    # Of 10 true intervals, more than 2 miss once in 90.
    assert misses <= 2
    heavy, light = (fitted(name)({"X": 0.0}) for name in ("heavy", "normal"))
    assert heavy.from_normal(4.0) / heavy.std > 1.3 * light.from_normal(4.0) / light.std


@pytest.mark.slow
def test_a_rare_second_regime_is_found():
    x, y = runs("normal")
    y = y + 4 * (np.random.default_rng(1).random(N) < 0.02)
    model = rel.fit(rel.Ensemble(), x, y, inputs=INPUTS, key=KEY)
    low, high = estimated(model, 8.0).interval()
    assert low < 0.02 * exact("normal", 4.0) < high and "high regime" in str(model)


def test_the_response_is_a_distribution():
    model, u = fitted("Gumbel"), np.linspace(-8, 8, 33)
    response = model({"X": 0.5})
    np.testing.assert_allclose(response.to_normal(response.from_normal(u)), u, atol=1e-9)
    grid = np.linspace(-5, 25, 60_001)
    density = np.exp(response.log_prob(grid))
    below = integrate.cumulative_trapezoid(density, grid, initial=0)
    # The density jumps a little at each node of its table, which the rule feels to first order.
    np.testing.assert_allclose(below, response.cdf(grid), atol=grid[1] - grid[0])
    assert abs(response.mean - mean(0.5) - np.euler_gamma) < 4 * 1.28 * np.sqrt(6 / N)
    new = runs("Gumbel", seed=1)
    best = SCATTERS["Gumbel"].logpdf(new[1] - mean(new[0]["X"])).mean()
    # A fit of p parameters loses about p / 2N, and this one has fewer than 30.
    assert -30 / N < model.score(*new) - best < 30 / N
    assert abs(model.calibration(*new).coverage[1] - 0.9) < 4 * np.sqrt(2 * 0.09 / N)


@pytest.mark.slow
def test_the_derivative_of_pf_equals_a_finite_difference_and_the_closed_form():
    model = fitted("normal")

    @jax.jit
    @jax.value_and_grad
    def log_pf(shifts):
        design = INPUTS.replace({"X": rel.Normal(mean=shifts[0], std=1.0)})
        problem = model.problem(above=4.0 + shifts[1], inputs=design)
        return jax.numpy.log(rel.estimate(problem, key=KEY).pf)

    slopes, steps = log_pf(np.zeros(2))[1], 1e-5 * np.eye(2)
    differences = [(log_pf(step)[0] - log_pf(-step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(slopes, differences, rtol=1e-4)
    truth = np.log(exact("normal", 4.001) / exact("normal", 3.999)) / 0.002
    # As the slope of an exponential tail through the runs that lie there.
    assert abs(slopes[1] / truth - 1) < 4 / np.sqrt(N * exact("normal", 4.0))


@pytest.mark.slow
def test_the_interval_of_a_level_inverts_the_band_of_pf():
    model = fitted("Gumbel")
    found = rel.estimate_return_level(model, 1e-4, key=KEY)
    low, high = found.interval()
    assert low < level_of("Gumbel", 1e-4) < high and high - found.value > found.value - low
    assert found.interval(0.5)[0] > low and found.interval(0.9999)[0] > 0
    common = rel.estimate_return_level(model, 0.99, key=KEY)
    assert -6 < common.interval()[0] < level_of("Gumbel", 0.99) < common.interval()[1] < -2
    with pytest.warns(rel.ReliabilityWarning, match="so far past the runs"):
        ends = [estimated(model, level).interval() for level in (low, high, 40.0)]
    # Each end is a mean over 2,048 points, between two rungs.
    np.testing.assert_allclose(np.log([ends[0][0], ends[1][1]]), np.log(1e-4), atol=0.25)
    assert 0 <= ends[2][0] < ends[2][1] < 1e-3


@pytest.mark.slow
def test_a_curve_that_leaves_the_runs_is_contradicted():
    model, (x, y) = fitted("normal"), runs("normal")
    assert estimated(model, 4.0).ok
    # As if it had been fitted to runs that are higher than it says.
    table = rel.surrogates.runs.gather(x, np.where(x["X"] > 1, y + 1, y), INPUTS)
    wrong = dataclasses.replace(
        model, observed=model._checked(table, np.linspace(0, 1, N)).observed
    )
    with pytest.warns(rel.ReliabilityWarning, match="far more or far less often"):
        assert estimated(wrong, 4.0).status == "contradicted"
    assert estimated(wrong, -4.0).ok


@pytest.mark.slow
def test_inferred_inputs_add_the_error_of_their_sample():
    x, z = np.random.default_rng(0).normal(size=(2, 400))
    model = rel.fit(rel.Ensemble(), {"X": x}, x + z / 100, key=KEY)
    # The response is all but known, so Pf is as good as a count.
    result = rel.exceedance(model, 1.0, key=KEY)
    assert abs(result.fit_cov / np.sqrt((1 - result.pf) / (400 * result.pf)) - 1) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("n, dim", [(20, 1), (20, 4), (150, 40)])
def test_few_runs_and_many_inputs_give_a_wide_but_sound_response(n, dim):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, n, dim))
    inputs = rel.Inputs({"x": rel.Normal(mean=np.zeros(dim), std=1.0)})
    model = rel.fit(
        rel.Ensemble(), {"x": x}, 2 * x[:, -1] + rng.normal(size=n), inputs=inputs, key=KEY
    )
    scores = model({"x": new}).to_normal(2 * new[:, -1] + rng.normal(size=n))
    # Both the fitted scatter and this check of it have a relative error of 1 / sqrt(2 n).
    assert abs(np.log(np.std(scores))) < 4 / np.sqrt(n)


def test_runs_without_scatter_are_refused():
    x, y = runs("normal")
    for table, response, message in [
        (x, 2 * x["X"], "exact function"),
        (x, 0 * y + 1, "constant"),
        ({"X": x["X"][:10]}, y[:10], "at least 20"),
    ]:
        with pytest.raises(ValueError, match=message):
            rel.fit(rel.Ensemble(), table, response, inputs=INPUTS, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design, response, level, status",
    [
        (lambda x: 3 * np.round(x / 3), lambda x, z: mean(x) + z / 2, 3.5, "few_levels"),
        (lambda x: x, lambda x, z: np.round(x + z), 3.0, "contradicted"),
        (lambda x: x, lambda x, z: np.minimum(x + z / 2, 2.5), 2.8, "contradicted"),
        (lambda x: x, lambda x, z: np.abs(x) + np.sin(3 * x), 1.0, "miscalibrated"),
    ],
    ids=["grid", "rounded", "capped", "deterministic"],
)
@pytest.mark.filterwarnings("ignore::jaxrel.ReliabilityWarning")
def test_runs_that_break_its_assumptions_are_not_ok(design, response, level, status):
    x, z = np.random.default_rng(0).normal(size=(2, N))
    model = rel.fit(
        rel.Ensemble(), {"X": design(x)}, response(design(x), z), inputs=INPUTS, key=KEY
    )
    assert estimated(model, level).status == status
