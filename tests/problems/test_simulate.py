import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxrel.distributions import Inputs, Normal
from jaxrel.errors import ReliabilityError
from jaxrel.problems import NoisyProblem, Problem, StochasticProblem, simulate

KEY = jax.random.key(0)
INPUTS = Inputs({"X": Normal(mean=0.0, std=1.0)})


def root(x):
    return jnp.sqrt(x["X"])


def test_the_design_is_a_latin_hypercube_in_the_order_given():
    inputs = Inputs({"S": Normal(mean=2.0, std=1.0), "R": Normal(mean=5.0, std=1.0)})
    problem = Problem(lambda x: x["R"] - x["S"], inputs)
    x, y = simulate(problem, 1e2, key=KEY)
    assert list(x) == ["S", "R"]
    r, s = np.asarray(x["R"]), np.asarray(x["S"])
    assert_allclose(y, r - s)
    slices = np.sort(np.floor(100 * special.ndtr([r - 5, s - 2])))
    assert_array_equal(slices, np.tile(np.arange(100), (2, 1)))
    assert_array_equal(simulate(problem, 100, key=jax.random.PRNGKey(0))[1], y)
    assert not np.isin(simulate(problem, 100, key=jax.random.key(1))[1], y).any()


@pytest.mark.parametrize(
    "problem",
    [
        StochasticProblem(lambda x, z: x["X"] + z["X"], INPUTS, latent=INPUTS),
        NoisyProblem(lambda x, key: x["X"] + jax.random.normal(key), INPUTS),
    ],
    ids=["latent", "key"],
)
def test_every_run_has_its_own_randomness(problem):
    x, y = jax.tree.map(np.asarray, simulate(problem, 1_000, key=KEY, replications=2))
    assert_array_equal(x["X"][::2], x["X"][1::2])
    noise = y - x["X"]
    assert stats.kstest(noise, "norm").pvalue > 1e-3
    correlation = np.corrcoef([noise[::2], noise[1::2], x["X"][::2]])
    assert_allclose(correlation, np.eye(3), atol=4 / np.sqrt(1_000))


def test_nan_raises_with_the_count_and_the_point():
    with pytest.raises(ReliabilityError, match=r"NaN at 5 of 10 points, first at X=-\d"):
        simulate(Problem(root, INPUTS), 10, key=KEY)


@pytest.mark.parametrize("on_nan, value", [("raise", np.nan), ("fail", -np.inf), ("safe", np.inf)])
def test_on_nan_under_jit(on_nan, value):
    @jax.jit
    def run(std):
        inputs = Inputs({"X": Normal(mean=0.0, std=std)})
        return simulate(Problem(root, inputs, on_nan=on_nan), 10, key=KEY)

    x, y = jax.tree.map(np.asarray, run(1.0))
    assert_allclose(y, np.where(x["X"] < 0, value, np.sqrt(np.abs(x["X"]))))
    assert np.isnan(run(-1.0)[1]).all(), "on_nan must not hide a bad parameter"


def test_runs_are_differentiable_in_float32(float32):
    def mean_square(mean):
        inputs = Inputs({"X": Normal(mean=mean, std=1.0)})
        x, y = simulate(Problem(lambda x: x["X"] ** 2, inputs), 10, key=KEY)
        return y.mean(), x["X"].mean()

    slope, mean = jax.jit(jax.grad(mean_square, has_aux=True))(3.0)
    assert slope.dtype == jnp.float32
    assert_allclose(slope, 2 * mean, rtol=1e-6)


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"problem": root}, TypeError, "problem must be a Problem"),
        ({"n": 0}, ValueError, "n must be a positive whole number"),
        ({"n": 2.5}, ValueError, "n must be a positive whole number"),
        ({"n": "3"}, TypeError, "n must be a whole number"),
        ({"replications": True}, TypeError, "replications must be"),
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"key": KEY[None]}, TypeError, r"one PRNG key.*shape \(1,\)"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        simulate(**{"problem": Problem(root, INPUTS), "n": 10, "key": KEY} | change)
