import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

KEY = jax.random.key(0)
NORMAL = rel.Normal(mean=0.0, std=1.0)


def test_a_sparse_polynomial_is_recovered_from_fewer_rows_than_candidates():
    inputs = rel.Inputs({"v": rel.Normal(mean=np.zeros(8), std=1.0)})

    def f(v):
        return 2 + v[:, 0] - 3 * v[:, 1] * v[:, 5] + v[:, 7] ** 3

    x = inputs.latin_hypercube(60, key=KEY)
    model = rel.fit(rel.PCE(), x, f(x["v"]), inputs=inputs, key=KEY)
    far = 4 * inputs.sample(50, key=jax.random.key(1))["v"]
    np.testing.assert_allclose(model({"v": far}).mean, f(far), rtol=1e-8)
    assert model.n_terms == 5 and model.loo_error < 1e-20


@pytest.mark.slow
def test_leave_one_out_error_tracks_the_error_on_the_ishigami_function():
    inputs = rel.Inputs(dict.fromkeys("abc", rel.Uniform(low=-np.pi, high=np.pi)))

    def f(x):
        return np.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * np.sin(x["b"]) ** 2

    x, fresh = inputs.latin_hypercube(300, key=KEY), inputs.sample(5000, key=jax.random.key(1))
    model = rel.fit(rel.PCE(), x, f(x), inputs=inputs, key=KEY)
    error = np.mean((model(fresh).mean - f(fresh)) ** 2) / np.var(f(fresh))
    assert model.loo_error < 1e-6 and error < 1e-6


def test_leave_one_out_error_equals_that_of_refitting():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30)
    y = 1 + 2 * x + 0.1 * rng.normal(size=30)
    model = rel.fit(rel.PCE(max_degree=1), {"x": x}, y, key=KEY)
    refits = [np.polyfit(np.delete(x, i), np.delete(y, i), 1) for i in range(30)]
    errors = [np.polyval(line, x[i]) - y[i] for i, line in enumerate(refits)]
    assert model.loo_error == pytest.approx(np.mean(np.square(errors)) / y.var(), rel=1e-8)


@pytest.mark.slow
def test_unused_and_constant_inputs():
    inputs = rel.Inputs({"X": NORMAL, "unused": NORMAL, "c": rel.Constant(2.0)})
    x, y = rel.simulate(rel.Problem(lambda x: 3 - x["X"], inputs), 20, key=KEY)
    model = rel.fit(rel.PCE(), x, y, inputs=inputs, key=KEY)
    result = rel.estimate(model.problem(), rel.MonteCarlo(), key=KEY)
    assert abs(result.pf / stats.norm.sf(3) - 1) < 4 * result.cov


def test_a_constant_response_and_repeated_points():
    x = {"x": np.array([0.0, 1.0, 1.0, 2.0])}
    assert rel.fit(rel.PCE(), x, np.full(4, 7.0), key=KEY)({"x": 0.3}).mean == 7
    assert rel.fit(rel.PCE(), x, x["x"], key=KEY)({"x": 1.0}).mean == pytest.approx(1)


@pytest.mark.parametrize("settings", [{"q_norms": [1.5]}, {"q_norms": []}, {"max_degree": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        rel.PCE(**settings)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [3, 4])
def test_a_grid_that_the_fit_passes_through_is_not_ok(levels):
    ranges = {"F": (5.0, 15.0), "b": (1.0, 2.0), "h": (1.0, 3.0)}
    inputs = rel.Inputs({name: rel.Uniform(low=a, high=b) for name, (a, b) in ranges.items()})
    grid = np.meshgrid(*(np.linspace(*ends, levels) for ends in ranges.values()))
    x = {name: values.ravel() for name, values in zip(ranges, grid, strict=True)}
    with pytest.warns(rel.ReliabilityWarning, match=f"h has {levels} values"):
        model = rel.fit(rel.PCE(), x, x["F"] / x["b"] / x["h"] ** 3, inputs=inputs, key=KEY)
    with pytest.warns(rel.ReliabilityWarning, match="too few values"):
        assert rel.exceedance(model, 8.0, key=KEY).status == "few_levels"
    if levels == 4:
        # A plane leaves two values to spare, which confirm it. With one, a curve may be symmetric.
        model = rel.fit(rel.PCE(), x, x["F"] - x["h"], inputs=inputs, key=KEY)
        assert rel.exceedance(model, 13.0, key=KEY).ok
    else:
        with pytest.warns(rel.ReliabilityWarning, match="F has 3 values"):
            rel.fit(rel.PCE(), x, np.tanh(x["F"] - 10), inputs=inputs, key=KEY)


@pytest.mark.slow
def test_an_input_that_never_varied_is_named():
    inputs = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.8), "S": rel.Normal(mean=2.0, std=0.6)})
    x = {"R": np.random.default_rng(0).normal(5, 0.8, 40), "S": np.full(40, 2.0)}
    with pytest.warns(rel.ReliabilityWarning, match="S is always 2"):
        model = rel.fit(rel.PCE(), x, x["R"] - 2, inputs=inputs, key=KEY)
    with pytest.warns(rel.ReliabilityWarning, match="too few values"):
        assert rel.exceedance(model, 0.0, below=True, key=KEY).status == "few_levels"
    fixed = inputs.replace({"S": rel.Constant(2.0)})
    assert rel.exceedance(model, 0.0, below=True, inputs=fixed, key=KEY).ok


@pytest.mark.filterwarnings("ignore:.*outside the model's data")
@pytest.mark.slow
def test_intervals_from_sixty_runs_allow_for_the_choice_of_terms():
    means = {"b": (0.2, 0.01), "h": (0.4, 0.02), "E": (3e4, 3600.0), "F": (0.1, 0.02)}
    inputs = rel.Inputs(
        {"L": rel.Normal(mean=5.0, std=0.1)}
        | {name: rel.LogNormal(mean=mean, std=std) for name, (mean, std) in means.items()},
        copula=rel.GaussianCopula({("b", "h"): 0.8}, measure="spearman"),
    )
    misses = 0
    for seed in range(15):
        x = inputs.sample(60, key=jax.random.key(seed))
        y = x["F"] * x["L"] ** 3 / (4 * x["E"] * x["b"] * x["h"] ** 3)
        model = rel.fit(rel.PCE(), x, y, inputs=inputs, key=KEY)
        low, high = rel.exceedance(model, 0.015, key=KEY).interval()
        misses += not low < 2.179e-2 < high
    # Of 15 true intervals, more than 3 miss once in 180.
    assert misses <= 3
