"""What the table of hard cases leaves out: many inputs, keys, budgets, float32, honest errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom, norm

import jaxrel as rel
from jaxrel.estimators.sampling.subset import ranked

KEY = jax.random.key(0)
STANDARD = rel.Inputs({"X": rel.Normal(mean=0.0, std=1.0)})


@pytest.mark.slow
def test_auto_in_100_dimensions_with_one_region_and_with_100(float32):
    inputs = rel.catalog.plane(100).problem.inputs

    @jax.jit
    def solve(many):
        def g(x):
            return jnp.where(many, 4 - x["u"].max(), 5 - x["u"].sum() / 10)

        return rel.estimate(rel.Problem(g, inputs), key=KEY)

    for many, exact in [(False, norm.sf(5)), (True, 1 - norm.cdf(4) ** 100)]:
        result = solve(many)
        assert result.ok and result.pf.dtype == np.float32
        assert abs(result.pf / exact - 1) < 4 * result.cov <= 0.2


@pytest.mark.parametrize("method", [rel.Auto(), rel.SubsetSimulation()], ids=["Auto", "subset"])
@pytest.mark.slow
def test_a_key_inside_g_counts_towards_pf_and_its_derivatives(method):
    def pf(p):
        inputs = rel.Inputs({"X": rel.Normal(mean=p[0], std=1.0)})
        problem = rel.StochasticProblem(
            lambda x, key: p[1] - x["X"] - jax.random.normal(key) / 2, inputs
        )
        result = rel.estimate(problem, method, key=KEY)
        return result.pf, result

    slopes, result = jax.jit(jax.grad(pf, has_aux=True))(np.array([0.0, 4.0]))
    law = norm(scale=np.hypot(1, 0.5))
    assert result.ok and abs(result.pf / law.sf(4) - 1) < 4 * result.cov
    np.testing.assert_allclose(slopes, law.pdf(4) * np.array([1, -1]), rtol=4 * result.cov)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [rel.SubsetSimulation(n=2000), rel.ImportanceSampling()], ids=["subset", "importance"]
)
def test_intervals_cover_and_the_mean_is_right(method):
    entry, seeds = rel.catalog.plane(3, beta=3.5), 300

    def solve(key):
        result = rel.estimate(entry.problem, method, key=key)
        return result.pf, *result.interval()

    pf, low, high = jax.jit(jax.vmap(solve))(jax.random.split(KEY, seeds))
    covered = np.sum((low <= entry.pf) & (entry.pf <= high))
    assert binom.ppf(1e-3, seeds, 0.95) <= covered <= binom.isf(1e-3, seeds, 0.95)
    assert abs(pf.mean() - entry.pf) < 4 * pf.std() / seeds**0.5


@pytest.mark.slow
def test_subset_simulation_with_20_points_a_level_has_a_finite_and_wide_interval():
    problem = rel.Problem(lambda x: 3 - x["X"], STANDARD)
    solve = jax.vmap(lambda key: rel.estimate(problem, rel.SubsetSimulation(n=20), key=key))
    low, high = solve(jax.random.split(KEY, 50)).interval()
    assert np.isfinite([low, high]).all() and (high > 10 * low).all()
    assert np.sum((low <= norm.sf(3)) & (norm.sf(3) <= high)) >= binom.ppf(1e-3, 50, 0.95)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_level_is_the_value_of_its_rank(dtype):
    values = np.r_[np.random.default_rng(0).standard_cauchy(20), 0, 0, np.inf, -np.inf].astype(
        dtype
    )
    assert [ranked(jnp.asarray(values), rank) for rank in range(24)] == sorted(values)


def test_a_spent_budget_warns_and_is_kept():
    entry = rel.catalog.linear_rs()
    with pytest.warns(rel.ReliabilityWarning, match="Raise max_calls"):
        result = rel.estimate(entry.problem, rel.Auto(0.001, max_calls=20_000), key=KEY)
    low, high = result.interval(0.999)
    assert not result.ok and result.n_calls <= 20_000 and low < entry.pf < high


@pytest.mark.slow
def test_forward_and_reverse_derivatives_reach_a_copula_and_a_bound():
    def beta(p):
        laws = {"a": rel.Normal(mean=0.0, std=1.0), "b": rel.Normal(mean=0.0, std=1.0)}
        copula = rel.GaussianCopula({("a", "b"): p[0]})
        inputs = rel.Inputs(laws | {"c": rel.Uniform(low=3.999, high=p[1])}, copula)
        problem = rel.Problem(lambda x: x["c"] - x["a"] - x["b"], inputs)
        return rel.estimate(problem, rel.MonteCarlo(n=400_000), key=KEY).beta

    p, std = np.array([0.5, 4.001]), 3**0.5
    forward = jax.jit(jax.jacfwd(beta))(p)
    np.testing.assert_allclose(forward, jax.jit(jax.grad(beta))(p), rtol=1e-9)
    # Some 4,000 samples fail, and the bound's term is uniform, so has a CoV of 0.58.
    np.testing.assert_allclose(forward, [-4 / std**3, 0.5 / std], rtol=4 * 4000**-0.5)


def test_a_derivative_that_cannot_be_found_is_an_error():
    def pf(t, g):
        inputs = rel.Inputs({"X": rel.Normal(mean=t, std=1.0)})
        return rel.estimate(rel.Problem(g, inputs), rel.MonteCarlo(n=1000), key=KEY).pf

    with pytest.raises(rel.ReliabilityError, match="g jumps"):
        jax.grad(pf)(0.0, lambda x: jnp.sign(1 - x["X"]))
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda t: pf(t, lambda x: 1 - x["X"])), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "g",
    [
        lambda t, x, key: t - jax.random.normal(key),
        lambda t, x, key: 2 - x["X"] - 2.0 * jax.random.bernoulli(key, t / 5),
    ],
    ids=["noise alone", "a discrete draw"],
)
def test_a_parameter_that_acts_through_the_key_gives_no_silent_zero(g):
    def pf(t):
        problem = rel.StochasticProblem(lambda x, key: g(t, x, key), STANDARD)
        return rel.estimate(problem, rel.MonteCarlo(n=1000), key=KEY).pf

    assert np.isnan(jax.jit(jax.grad(pf))(1.0))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rel.Auto(target_cov=5), "fraction"),
        (lambda: rel.Auto(max_calls=0), "max_calls"),
        (lambda: rel.SubsetSimulation(n=5), "n must be at least 10"),
        (lambda: rel.SubsetSimulation(level_probability=0.9), "level_probability"),
        (lambda: rel.NAIS(n=10), "n must be at least 20"),
        (lambda: rel.CrossEntropy(target_cov=-1), "target_cov"),
        (lambda: rel.FORM(starts=0), "starts"),
        (lambda: rel.LineSampling(n=10, target_cov=0.1), "not both"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
