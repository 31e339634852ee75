"""Pf and its derivatives with discrete inputs, mixtures and copulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

import jaxrel as rel

KEY, AB = jax.random.key(0), ("a", "b")
NORMAL = rel.Normal(mean=0.0, std=1.0)


def assert_covers(result, pf):
    low, high = result.interval(0.999)
    assert result.ok and low < pf < high


def counted(mean=5.0, rare=0.1, top=3.0):
    n = rel.Categorical(jnp.array([1, 2, top]), probabilities=jnp.array([0.8 - rare, 0.2, rare]))
    return rel.Problem(
        lambda x: x["R"] - x["n"], rel.Inputs({"R": rel.Normal(mean=mean, std=0.5), "n": n})
    )


@pytest.mark.slow
def test_a_count_with_every_kind_of_derivative():
    def pf(p):
        result = rel.estimate(counted(*p), rel.Auto(0.02), key=KEY)
        return result.pf, result

    slopes, result = jax.grad(pf, has_aux=True)(jnp.array([5.0, 0.1, 3.0]))
    assert_covers(result, 3.167e-6)
    shift = 0.1 * stats.norm.pdf(4) / 0.5
    assert_allclose(slopes, [-shift, ndtr(-4), shift], rtol=4 * 0.02)


@pytest.mark.parametrize(
    "method",
    [rel.FORM(), rel.SORM(), rel.ImportanceSampling(), rel.LineSampling(), rel.GradientSampling()],
)
def test_a_method_that_follows_gradients_says_so(method):
    with pytest.raises(
        ValueError, match=rf"{type(method).__name__} follows.*discrete inputs \['n'\]"
    ):
        rel.estimate(counted(), method, key=KEY)
    given = counted().inputs.replace({"n": lambda x: rel.Poisson(mean=abs(x["R"]) / 5)})
    with pytest.raises(ValueError, match=r"discrete inputs \['n'\]"):
        rel.estimate(rel.Problem(counted().g, given), method, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [rel.SubsetSimulation(), rel.DirectionalSampling(), rel.CrossEntropy(), rel.NAIS()]
)
def test_the_other_methods_serve_a_count(method):
    assert_covers(rel.estimate(counted(), method, key=KEY), 3.167e-6)


@pytest.mark.slow
def test_learning_serves_a_count():
    assert_covers(rel.learn(counted(), key=KEY), 3.167e-6)


@pytest.mark.slow
def test_a_count_under_a_copula():
    def exact(mean, rho):
        edge = stats.norm.isf(stats.poisson.sf(4, mean))
        return stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([-2, -edge])

    def pf(p):
        inputs = rel.Inputs(
            {"a": NORMAL, "b": rel.Poisson(mean=p[0])}, rel.GaussianCopula({AB: p[1]})
        )
        problem = rel.Problem(lambda x: jnp.maximum(2 - x["a"], 4.5 - x["b"]), inputs)
        return rel.estimate(problem, rel.Auto(0.01), key=KEY).pf

    p = np.array([2.0, 0.5])
    slopes = [(exact(*p + step) - exact(*p - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert_allclose(jax.grad(pf)(p), slopes, rtol=0.06)


@pytest.mark.slow
def test_an_emulator_has_the_derivative_in_a_probability():
    rng = np.random.default_rng(0)
    x = {"n": rng.integers(1, 4, 600).astype(float)}
    model = rel.fit(rel.GLaM(), x, 4 - x["n"] + rng.normal(size=600), key=KEY)

    def pf(rare, method):
        inputs = rel.Inputs({"n": rel.Categorical([1, 3], jnp.array([1 - rare, rare]))})
        return rel.estimate(model.problem(inputs=inputs), method, key=KEY).pf

    exact = np.diff(model({"n": np.array([1.0, 3.0])}).cdf(0.0))[0]
    for method in (rel.Auto(), rel.MonteCarlo(n=2**16, sobol=True)):
        assert jax.grad(pf)(0.2, method) == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_the_sensitivities_of_a_mixture_with_a_gap():
    parts = [rel.Uniform(low=0.0, high=1.0), rel.Uniform(low=2.0, high=4.0)]
    inputs = rel.Inputs({"a": NORMAL, "S": rel.Mixture(parts, weights=[0.9, 0.1])})
    found = rel.sensitivity(rel.Problem(lambda x: 5 + x["a"] - x["S"], inputs), key=KEY)
    share = stats.uniform(2, 2).expect(lambda s: ndtr(s - 5))
    high = 0.1 * (ndtr(-1) - share) / 2
    slopes, errors = found.derivative["S"], found.standard_error["S"]
    assert abs(slopes["dists[1].high"] - high) < 4 * errors["dists[1].high"] < 0.2 * high
    assert abs(slopes["weights"][1] - 0.9 * share) < 4 * errors["weights"][1] < 0.2 * share


def both_beyond(copula, sign, box=False, mean=0.0):
    def g(x):
        return 3 - jnp.minimum(sign * x["a"], sign * x["b"])

    inputs = rel.Inputs({"a": rel.Normal(mean=mean, std=1.0), "b": NORMAL}, copula)
    return rel.Problem(rel.BlackBox(g, vectorized=True) if box else g, inputs)


def gumbel_pf(theta, mean=0.0):
    u, v = ndtr(3 - mean), ndtr(3)
    return 1 - u - v + np.exp(-(((-np.log(u)) ** theta + (-np.log(v)) ** theta) ** (1 / theta)))


@pytest.mark.parametrize("box", [False, True])
@pytest.mark.slow
def test_gumbels_copula_and_the_derivatives_under_it(box):
    def pf(p):
        problem = both_beyond(rel.GumbelCopula(AB, theta=p[0]), 1, box, p[1])
        result = rel.estimate(problem, rel.Auto(0.01), key=KEY)
        return result.pf, result

    p = np.array([2.0, 0.0])
    slopes, result = jax.grad(pf, has_aux=True)(p)
    assert_covers(result, 7.9129e-4)
    exact = [(gumbel_pf(*p + step) - gumbel_pf(*p - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    # The score in theta scatters by three times its mean, over some 8,000 samples.
    assert_allclose(slopes, exact, rtol=4 * 3 / 90)


@pytest.mark.slow
def test_claytons_and_franks_copulas():
    assert_covers(
        rel.estimate(both_beyond(rel.ClaytonCopula(AB, theta=2.0), -1), key=KEY), 9.5452e-4
    )
    laws = {"a": rel.Exponential.from_rate(rate=1.0), "b": rel.Exponential.from_rate(rate=3.0)}
    problem = rel.Problem(
        lambda x: 8 * x["a"] + 2 * x["b"] - 1, rel.Inputs(laws, rel.FrankCopula(AB, theta=10.0))
    )
    assert_covers(rel.estimate(problem, rel.MonteCarlo(n=2**20, sobol=True), key=KEY), 0.10384)


@pytest.mark.slow
def test_the_score_under_students_copula_and_a_learnt_one():
    rows = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]], seed=0).rvs(300)
    learnt = rel.Inputs.from_data(dict(zip(AB, rows.T, strict=True))).copula
    for copula in (rel.StudentCopula({AB: 0.6}, dof=4.0), learnt):

        def pf(mean, copula=copula):
            inputs = rel.Inputs({"a": NORMAL, "b": rel.Normal(mean=mean, std=1.0)}, copula)
            box = rel.BlackBox(lambda x: 2 - x["b"], vectorized=True)
            result = rel.estimate(rel.Problem(box, inputs), rel.MonteCarlo(n=100_000), key=KEY)
            return result.pf, result.n_calls

        slope, calls = jax.grad(pf, has_aux=True)(0.0)
        assert calls == 100_000 and slope == pytest.approx(stats.norm.pdf(2), rel=4 * 0.025)


@pytest.mark.slow
def test_a_probability_of_zero_has_no_derivative():
    with pytest.raises(rel.ReliabilityError, match="derivative of Pf cannot be found"):
        jax.grad(lambda rare: rel.estimate(counted(rare=rare), key=KEY).pf)(0.0)
