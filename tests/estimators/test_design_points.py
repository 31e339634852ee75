import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel

KEY = jax.random.key(0)
NORMAL = rel.Normal(mean=0.0, std=1.0)
PAIR = rel.Inputs({"a": NORMAL, "b": NORMAL})


def test_form_is_exact_on_lognormal_factors_and_names_the_design_point():
    entry = rel.catalog.stochastic_rs()
    result = rel.estimate(entry.problem, rel.FORM(), key=KEY)
    point, importance = result.details.design_point, result.details.importance
    assert result.pf == pytest.approx(entry.pf, rel=1e-6) and result.details.count == 1
    assert point["R"] / point["Z1"] / (point["S"] * point["Z2"]) == pytest.approx(1, rel=1e-6)
    variances = np.log1p(np.square([0.8 / 5, 0.6 / 2, 0.028, 0.096]))
    found = [importance[name] for name in ("R", "S", "Z1", "Z2")]
    np.testing.assert_allclose(found, variances / variances.sum(), rtol=1e-3)
    assert "approximation" in str(result) and "interval" not in str(result)


@pytest.mark.slow
def test_form_agrees_with_a_general_optimiser_on_random_quadratics():
    def margin(u, linear, quadratic):
        return 3 - linear @ u + u @ quadratic @ u

    def beta(linear, quadratic):
        inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(4), std=1.0)})
        problem = rel.Problem(lambda x: margin(x["u"], linear, quadratic), inputs)
        return rel.estimate(problem, rel.FORM(starts=1), key=KEY).beta

    rng = np.random.default_rng(0)
    linear, quadratic = rng.uniform(0.5, 1, (12, 4)), 0.02 * rng.normal(size=(12, 4, 4))
    for found, *terms in zip(jax.vmap(beta)(linear, quadratic), linear, quadratic, strict=True):
        on_surface = {"type": "eq", "fun": margin, "args": terms}
        peer = optimize.minimize(np.linalg.norm, np.ones(4), constraints=on_surface, tol=1e-12)
        assert found == pytest.approx(peer.fun, rel=1e-6)


def test_form_spares_the_runs_of_a_black_box_with_one_design_point():
    def margin(x):
        runs.append(x)
        return x["R"] / x["Z1"] - x["S"] * x["Z2"]

    runs, stds = [], {"R": 0.16, "S": 0.3, "Z1": 0.03, "Z2": 0.1}
    means = {"R": 5.0, "S": 2.0, "Z1": 1.0, "Z2": 1.0}
    inputs = rel.Inputs({k: rel.LogNormal(mean=m, std=m * stds[k]) for k, m in means.items()})
    result = rel.estimate(rel.Problem(rel.BlackBox(margin), inputs), rel.FORM())
    variances = np.log1p(np.square(list(stds.values())))
    beta = (np.log(2.5) - variances @ [1, -1, -1, -1] / 2) / np.sqrt(variances.sum())
    assert result.ok and result.beta == pytest.approx(beta, rel=1e-4)
    assert result.n_calls == len(runs) <= 120


def test_form_finds_every_branch_of_a_black_box():
    def margin(x):
        along, across = abs(x["a"] + x["b"]) / 2**0.5, abs(x["a"] - x["b"])
        return min(3 + 0.1 * across**2 - along, 3.2 * 2**0.5 - across)

    result = rel.estimate(rel.Problem(rel.BlackBox(margin), PAIR), rel.FORM())
    np.testing.assert_allclose(result.details.betas[:4], [3, 3, 3.2, 3.2], rtol=1e-3)


def test_overlapping_half_spaces_are_counted_once():
    g = rel.series(lambda x: 2 - x["a"], lambda x: 2.1 - 0.6 * x["a"] - 0.8 * x["b"])
    exact = 1 - stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).cdf([2, 2.1])
    assert rel.estimate(rel.Problem(g, PAIR), rel.FORM(), key=KEY).pf == pytest.approx(exact, 2e-3)


@pytest.mark.slow
def test_the_derivative_of_sorm_equals_its_finite_difference():
    def beta(p):
        inputs = rel.Inputs({"a": rel.LogNormal(mean=5.0, std=p[0]), "b": NORMAL})
        problem = rel.Problem(lambda x: x["a"] - 2 - x["b"] / 2 + p[1] * x["b"] ** 2, inputs)
        return rel.estimate(problem, rel.SORM(starts=1), key=KEY).beta

    both, p = jax.jit(jax.value_and_grad(beta)), np.array([0.8, 0.1])
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(both(p)[1], differences, rtol=2e-3)


@pytest.mark.parametrize(
    "g, method, message",
    [
        (lambda x: 1 + x["a"] ** 2, rel.FORM(), r"did not converge.* at a=.*Auto\(\)"),
        (lambda x: 9 - x["a"] ** 2 - x["b"] ** 2, rel.SORM(starts=1), r"too sharply at a=.*Auto"),
    ],
)
def test_an_invalid_result_raises_with_the_point_and_the_remedy(g, method, message):
    with pytest.raises(rel.ReliabilityError, match=message):
        rel.estimate(rel.Problem(g, PAIR), method, key=KEY)


@pytest.mark.parametrize("method", [rel.FORM, rel.SORM, rel.ImportanceSampling, rel.LineSampling])
def test_hidden_randomness_is_refused(method):
    problem = rel.StochasticProblem(lambda x, key: x["a"] + jax.random.normal(key), PAIR)
    with pytest.raises(TypeError, match=rf"{method.__name__} needs design points.*Auto\(\)"):
        rel.estimate(problem, method(), key=KEY)
