"""Monte Carlo on an emulator whose Pf is known: s(x) = Phi((X - limit) / noise)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrel.distributions import Inputs, Normal
from jaxrel.distributions.special import log_ndtr
from jaxrel.errors import ReliabilityError, ReliabilityWarning
from jaxrel.estimators import MonteCarlo, estimate
from jaxrel.problems import AbstractEmulatedLimitState, StochasticProblem

KEY = jax.random.key(0)
SOBOL = MonteCarlo(n=2**18, sobol=True)


class Linear(AbstractEmulatedLimitState):
    limit: jax.Array
    noise: jax.Array
    edge: jax.Array

    def __call__(self, x, z):
        return self.limit - x["X"] - self.noise * z["z"]

    def log_failure_probability(self, x):
        return log_ndtr((x["X"] - self.limit) / self.noise)

    def outside_data(self, x):
        return x["X"] > self.edge


def problem(limit=3.0, noise=1.0, edge=9.0, mean=0.0):
    g = Linear(*(jnp.asarray(value, float) + jnp.zeros(()) for value in (limit, noise, edge)))
    inputs = Inputs({"X": Normal(mean=mean, std=1.0)})
    return StochasticProblem(g, inputs, Inputs({"z": Normal(mean=0.0, std=1.0)}))


def exact(limit=3.0, noise=1.0):
    return stats.norm.sf(limit / np.hypot(1, noise))


def test_s_is_averaged():
    result = estimate(problem(), SOBOL, key=KEY)
    assert result.ok and result.n_calls == 2**18
    assert abs(result.pf / exact() - 1) < 4 * result.cov < 4e-3
    assert "sampling only" in str(result)


def test_a_tiny_pf_is_resolved_when_the_inputs_matter_little():
    result = estimate(problem(80.0, 10.0), SOBOL, key=KEY)
    assert result.ok and abs(result.pf / exact(80.0, 10.0) - 1) < 4 * result.cov


def test_a_sum_of_few_samples_is_short_and_its_interval_holds():
    with pytest.warns(ReliabilityWarning, match="few samples"):
        result = estimate(problem(7.0, 0.3), SOBOL, key=KEY)
    low, high = result.interval()
    assert result.status == "few_effective_samples" and low <= exact(7.0, 0.3) <= high


def test_extrapolation_is_measured_and_warns():
    with pytest.warns(ReliabilityWarning, match="outside the model's data"):
        result = estimate(problem(edge=1.0), SOBOL, key=KEY)
    share = stats.norm.expect(lambda x: stats.norm.cdf(x - 3), lb=1.0) / exact()
    assert abs(result.extrapolated - share) < 4 * result.cov
    assert "outside" in str(result)


def test_nan_raises_even_under_an_eager_grad():
    with pytest.raises(ReliabilityError, match="first at X="):
        jax.grad(
            lambda mean: estimate(problem(noise=np.nan, mean=mean), MonteCarlo(n=99), key=KEY).pf
        )(0.0)


@pytest.mark.parametrize(
    "method, mode",
    [(MonteCarlo(n=20_001), jax.jacfwd), (MonteCarlo(target_cov=0.002, sobol=True), jax.grad)],
    ids=["n-forward", "target-reverse"],
)
def test_derivatives_equal_finite_differences(method, mode):
    def pf(theta):
        value = estimate(problem(theta[0], theta[1], mean=theta[2]), method, key=KEY).pf
        return value, value

    run, theta = jax.jit(mode(pf, has_aux=True)), np.array([3.0, 1.0, 0.0])
    differences = [(run(theta + h)[1] - run(theta - h)[1]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(run(theta)[0], differences, rtol=1e-6)


def test_second_derivative_through_a_conditional_input():
    def pf(mean):
        base = problem()
        inputs = Inputs(
            {"A": Normal(mean=0.0, std=0.6), "X": lambda x: Normal(mean=x["A"] + mean, std=0.8)}
        )
        return estimate(
            eqx.tree_at(lambda p: p.inputs, base, inputs), MonteCarlo(n=999), key=KEY
        ).pf

    run = jax.jit(lambda mean: jax.jvp(jax.value_and_grad(pf), (mean,), (1.0,)))
    low, middle, high = (float(run(mean)[0][0]) for mean in (-1e-3, 0.0, 1e-3))
    np.testing.assert_allclose(run(0.0)[1][1], (low - 2 * middle + high) / 1e-6, rtol=1e-5)


def test_gradient_memory_does_not_grow_with_n(chunks_of_a_cpu):
    def memory(n):
        gradient = jax.grad(lambda t: estimate(problem(t), MonteCarlo(n=n), key=KEY).pf)
        return jax.jit(gradient).lower(3.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**9) < 2**20


@pytest.mark.slow
@pytest.mark.parametrize("sobol", [False, True])
def test_intervals_cover(sobol):
    @jax.jit
    def covers(limit, noise, truth):
        def one(key):
            low, high = estimate(
                problem(limit, noise), MonteCarlo(4096, sobol=sobol), key=key
            ).interval()
            return (low <= truth) & (truth <= high)

        return jax.lax.map(one, jax.random.split(KEY, 400)).mean()

    for limit, noise in [(2.0, 1.0), (4.0, 1.0), (5.0, 1.0), (2.0, 0.01), (2.5, 0.01), (6.0, 0.5)]:
        assert covers(limit, noise, exact(limit, noise)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 400)


def test_float32_value_and_derivative(float32):
    def pf(limit):
        result = estimate(problem(limit), MonteCarlo(n=2**18), key=KEY)
        return result.pf, result

    slope, result = jax.jit(jax.grad(pf, has_aux=True))(3.0)
    assert result.pf.dtype == slope.dtype == jnp.float32
    assert abs(result.pf / exact() - 1) < 4 * result.cov
    # d s / d limit has a lighter tail than s, so a smaller relative error.
    assert abs(slope / -stats.norm.pdf(3.0, scale=np.sqrt(2)) - 1) < 4 * result.cov
