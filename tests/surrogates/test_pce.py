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
