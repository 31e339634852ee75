"""Both views of g = 3 - X - Z / 2, and the characteristic-value problems."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel

KEY = jax.random.key(0)
X, Z = (rel.Inputs({name: rel.Normal(mean=0.0, std=1.0)}) for name in "XZ")
LATENT = rel.StochasticProblem(lambda x, z: 3 - x["X"] - z["Z"] / 2, X, Z)
KEYED = rel.StochasticProblem(lambda x, key: 3 - x["X"] - jax.random.normal(key) / 2, X)


@pytest.mark.slow
def test_given_the_inputs_tiny_probabilities_are_resolved():
    result = rel.conditional_pf(LATENT, given="inputs", key=KEY, n=256)
    exact = norm.sf(2 * (3 - result.points["X"]))
    assert result.ok and exact.min() < 1e-25
    # Each has a CoV of 5% or less, and the worst of 256 lies within five of those.
    np.testing.assert_allclose(result.samples, exact, rtol=0.25)
    q = np.array([0.025, 0.5, 0.975])
    # One Sobol point falls in each of 256 slices, and at 2.5% a slice is 0.07 wide in X.
    np.testing.assert_allclose(norm.isf(result.quantile(q)), 6 - 2 * norm.ppf(q), atol=2 * 0.07)
    assert abs(result.mean / norm.sf(3 / np.hypot(1, 0.5)) - 1) < 4 * result.overall.cov
    assert "given the inputs" in str(result)


def test_given_the_latent_variables():
    result = rel.conditional_pf(LATENT, given="latent", key=KEY, n=64, method=rel.FORM(starts=1))
    np.testing.assert_allclose(result.samples, norm.sf(3 - result.points["Z"] / 2), rtol=1e-6)


@pytest.mark.parametrize(
    "problem, given, error",
    [(LATENT, "outputs", ValueError), (rel.Problem(lambda x: x["X"], X), "inputs", TypeError)],
)
def test_bad_arguments(problem, given, error):
    with pytest.raises(error, match=r"given must be|needs a StochasticProblem"):
        rel.conditional_pf(problem, given=given, key=KEY)


@pytest.mark.parametrize("problem, error", [(LATENT, 1e-3), (KEYED, 0.5 / 64)], ids=["z", "key"])
def test_characteristic_values(problem, error):
    mean, quantile = problem.mean(), problem.quantile(0.05)
    assert isinstance(mean, rel.Problem) and abs(mean.g({"X": 1.0}) - 2) < 4 * error
    # A 5% quantile has 2.1 times the standard error of a mean.
    beta = rel.estimate(quantile, rel.FORM(starts=1), key=KEY).beta
    assert abs(beta - (3 + norm.ppf(0.05) / 2)) < 4 * 2.1 * error


def test_a_quantile_beyond_the_draws_is_refused():
    with pytest.raises(ValueError, match="cannot resolve"):
        LATENT.quantile(1e-6)
    with pytest.raises(ValueError, match="between 0 and 1"):
        LATENT.quantile(5)
