"""Monte Carlo on limit states whose failed samples it counts."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxrel.distributions import Constant, Inputs, Normal
from jaxrel.errors import ReliabilityError, ReliabilityWarning
from jaxrel.estimators import MonteCarlo, estimate
from jaxrel.estimators.sampling.normal import UNRESOLVED
from jaxrel.problems import NoisyProblem, Problem, StochasticProblem

KEY = jax.random.key(0)
N = 100_003  # Not a whole number of chunks, nor of scramblings.
RANDOM, SOBOL = MonteCarlo(n=N), MonteCarlo(n=N, sobol=True)
STANDARD = Inputs({"X": Normal(mean=0.0, std=1.0)})
both = pytest.mark.parametrize("method", [RANDOM, SOBOL], ids=["random", "sobol"])

# All of these share one compilation for each method. X is the first input, Y the second.
CASES = {
    "plane": lambda x, y: 3 - x,
    "mean point fails": lambda x, y: x - 1,
    "mean point on the boundary": lambda x, y: -x,
    "everything fails": lambda x, y: x - 5000,
    "plateau": lambda x, y: jnp.minimum(1, 3 - x),
    "zero counts as failure": lambda x, y: jnp.maximum(0, 3 - x),
    "small units": lambda x, y: 1e-9 * (3 - x),
    "large units": lambda x, y: 1e9 * (3 - x),
    "mixed units": lambda x, y: 3 - (x + (y - 1e11) / 1e10) / np.sqrt(2),
    "nothing fails": lambda x, y: 1 + x**2,
    "very rare": lambda x, y: 8 - x,
    "root": lambda x, y: jnp.sqrt(x + 3) - 1,
}
EXACT = {
    "mean point fails": stats.norm.cdf(1),
    "mean point on the boundary": 0.5,
    "everything fails": 1.0,
} | dict.fromkeys(["plane", "plateau", "zero counts as failure"], stats.norm.sf(3))
EXACT |= dict.fromkeys(["small units", "large units", "mixed units"], stats.norm.sf(3))


class Case(eqx.Module):
    index: jax.Array

    def __call__(self, x):
        return jnp.stack([g(x["X"] / 1e-5, x["Y"]) for g in CASES.values()])[self.index]


def case(name, on_nan="raise", std=1e-5):
    entries = {"X": Normal(mean=0.0, std=std), "Y": Normal(mean=1e11, std=1e10)}
    inputs = Inputs(entries | {"unused": Normal(mean=0.0, std=1.0), "fixed": Constant(2.0)})
    return Problem(Case(np.array(list(CASES).index(name))), inputs, on_nan=on_nan)


def assert_near(result, exact):
    """Within four standard errors of random sampling, which Sobol points do not exceed."""
    assert result.ok
    assert abs(float(result.pf) - exact) <= 4 * np.sqrt(exact * (1 - exact) / result.n_calls)


@both
@pytest.mark.parametrize("name", EXACT)
def test_known_answers(name, method):
    result = estimate(case(name), method, key=KEY)
    assert_near(result, EXACT[name])
    assert result.n_calls == N
    assert result.beta == pytest.approx(stats.norm.isf(result.pf), abs=1e-12)
    low, high = result.interval(0.9999)
    assert low <= EXACT[name] <= high


@both
def test_only_the_key_and_the_sign_of_g_matter(method):
    names = ["plane", "plateau", "small units", "large units"]
    assert len({float(estimate(case(name), method, key=KEY).pf) for name in names}) == 1
    problem = case("mixed units")
    assert (
        estimate(problem, method, key=KEY).pf != estimate(problem, method, key=jax.random.key(1)).pf
    )


def test_a_count_has_the_binomial_cov_and_interval():
    result = estimate(case("plane"), RANDOM, key=KEY)
    failed = int(result.details.effective_failures)
    assert result.pf == pytest.approx(failed / N, rel=1e-14)
    assert result.cov == pytest.approx(np.sqrt(1 / failed - 1 / N))
    low, high = stats.binomtest(failed, N).proportion_ci()
    assert_allclose(result.interval(), [low - 4 * UNRESOLVED, high + 4 * UNRESOLVED], rtol=1e-7)
    assert str(result).startswith(f"Pf = {failed / N:.3e} (95% interval {low:.3e} to {high:.3e})")
    assert str(result).endswith("100,003 calls, ok")
    with pytest.raises(ValueError, match="level must lie between 0 and 1"):
        result.interval(95)


@both
@pytest.mark.parametrize("name", ["nothing fails", "very rare"])
def test_no_failure_warns_and_gives_an_upper_bound(name, method):
    with pytest.warns(ReliabilityWarning, match="no failure was seen") as caught:
        result = estimate(case(name), method, key=KEY)
    assert [warning.filename for warning in caught] == [__file__]
    assert not result.ok and result.status == "no_failure"
    assert (result.pf, result.cov, result.beta) == (0, np.inf, np.inf)
    assert_allclose(result.interval(), [0, 1 - 0.025 ** (1 / N) + 4 * UNRESOLVED], rtol=1e-7)
    assert str(result).startswith("Pf < 3.689e-05")


@both
def test_nan_raises_with_the_point_and_the_remedy(method, chunks_of_a_cpu):
    message = r'(?s)NaN at \d+ of 32,768 points, first at X=-[34].*e-05, Y=.*on_nan="fail"'
    with pytest.raises(ReliabilityError, match=message):
        estimate(case("root"), method, key=KEY)


def test_on_nan_says_what_nan_counts_as():
    # A million samples put the two answers nine standard errors apart.
    for on_nan, exact in [("safe", 2.14002e-2), ("fail", 2.27501e-2)]:
        inputs = Inputs({"X": Normal(mean=3.0, std=1.0)})
        problem = Problem(lambda x: jnp.sqrt(x["X"]) - 1, inputs, on_nan=on_nan)
        assert_near(estimate(problem, MonteCarlo(n=1e6), key=KEY), exact)


def test_a_target_stops_the_run_once_it_is_met(chunks_of_a_cpu):
    def run(name, target_cov):
        return estimate(case(name), MonteCarlo(target_cov=target_cov, max_calls=500_001), key=KEY)

    result = run("plane", 0.05)
    assert_near(result, EXACT["plane"])
    # The last chunk is under 2% of this run, so lowers the CoV by about 1%.
    assert 0.048 < result.cov <= 0.05
    assert run("everything fails", 0.05).n_calls == 4096

    with pytest.warns(ReliabilityWarning, match="Raise max_calls"):
        short = run("plane", 0.01)
    low, high = short.interval(0.9999)
    assert short.status == "budget_spent" and not short.ok
    assert short.n_calls == 500_001 and low < EXACT["plane"] < high
    with pytest.warns(ReliabilityWarning, match="no failure"):
        assert run("nothing fails", 0.05).n_calls == 500_001


@pytest.mark.slow
def test_the_three_outcomes_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def run(index, std):
        problem = eqx.tree_at(lambda p: p.g.index, case("plane", std=std), index)
        return estimate(problem, RANDOM, key=KEY)

    # The last is a bad parameter, which cannot raise while it is traced.
    names = ["plane", "nothing fails", "root", "plane"]
    result = run(
        np.array([list(CASES).index(name) for name in names]), 1e-5 * np.array([1, 1, 1, -1])
    )
    assert str(result.status) == "['ok' 'no_failure' 'nan' 'nan']"
    assert_array_equal(result.ok, [True, False, False, False])
    assert_allclose(result.pf, [estimate(case("plane"), RANDOM, key=KEY).pf, 0, np.nan, np.nan])
    assert_array_equal(result.n_calls, [N, N, 2**15, 2**15])
    lines = str(result).splitlines()
    assert lines[0] == "Estimates of shape (4,):" and lines[3] == "  Pf = nan, 32,768 calls, nan"


LATENT = StochasticProblem(lambda x, z: 3 - x["X"] - z["X"], STANDARD, latent=STANDARD)
KEYED = StochasticProblem(lambda x, key: 3 - x["X"] - jax.random.normal(key), STANDARD)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem, method",
    [
        (LATENT, MonteCarlo(512)),
        (LATENT, MonteCarlo(target_cov=0.05, sobol=True)),
        (KEYED, MonteCarlo(20_000)),
        (KEYED, MonteCarlo(4096, sobol=True)),
    ],
    ids=["latent-random", "latent-sobol-target", "key-random", "key-sobol"],
)
def test_stochastic_problems_are_unbiased_and_their_intervals_cover(problem, method):
    runs, exact = 200, stats.norm.sf(3 / np.sqrt(2))

    def one(key):
        result = estimate(problem, method, key=key)
        return result.pf, result.cov, *result.interval()

    pf, cov, low, high = map(np.asarray, jax.lax.map(one, jax.random.split(KEY, runs)))
    assert abs(pf.mean() - exact) < 4 * pf.std() / np.sqrt(runs)
    assert np.mean((low <= exact) & (exact <= high)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / runs)
    errors = np.where(pf > 0, cov, 0) * pf
    assert abs(np.log(np.sqrt(np.mean(errors**2)) / pf.std())) < 4 / np.sqrt(2 * runs)


def test_sobol_points_beat_random_ones():
    random, sobol = (estimate(case("mixed units"), m, key=KEY) for m in (RANDOM, SOBOL))
    assert sobol.cov < random.cov


def test_an_error_below_what_the_sampler_resolves_is_short(monkeypatch):
    # With the true figure, this needs billions of random numbers.
    monkeypatch.setattr("jaxrel.estimators.methods.monte_carlo.UNRESOLVED", 0.01)
    with pytest.warns(ReliabilityWarning, match="more samples will not help"):
        result = estimate(Problem(lambda x: 2.5 - x["X"], STANDARD), MonteCarlo(1000), key=KEY)
    assert result.status == "beyond_reach" and result.interval()[1] > result.pf + 0.01


def test_memory_does_not_grow_with_n(chunks_of_a_cpu):
    def memory(n):
        run = jax.jit(lambda key: estimate(LATENT, MonteCarlo(n=n), key=key).pf)
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**12) == pytest.approx(memory(10**6), rel=0.01)


@both
def test_float32(method, float32):
    result = estimate(case("mixed units"), method, key=KEY)
    assert result.pf.dtype == result.cov.dtype == jnp.float32
    assert_near(result, EXACT["mixed units"])


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: MonteCarlo(n=10, target_cov=0.1), ValueError, "not both"),
        (lambda: MonteCarlo(n=0), ValueError, "n must be a positive whole number"),
        (lambda: MonteCarlo(target_cov=5), ValueError, "such as 0.05"),
        (lambda: MonteCarlo(target_cov=0), ValueError, "target_cov must be positive"),
        (lambda: MonteCarlo(target_cov=[0.1, 0.2]), ValueError, "target_cov must be one number"),
        (lambda: MonteCarlo(target_cov=np.array(5.0)), ValueError, "such as 0.05"),
        (lambda: MonteCarlo(max_calls=0.5), ValueError, "max_calls must be"),
        (lambda: MonteCarlo(sobol="yes"), TypeError, "sobol must be True or False"),
        (lambda: estimate(LATENT, MonteCarlo(n=1e15), key=KEY), ValueError, "Ask for fewer"),
        (lambda: estimate(LATENT, MonteCarlo, key=KEY), TypeError, "must be an instance"),
        (lambda: estimate(LATENT, RANDOM, key=0), TypeError, "key must be"),
        (lambda: estimate(STANDARD, RANDOM, key=KEY), TypeError, "problem must be"),
        (lambda: estimate(NoisyProblem(KEYED.g, STANDARD), RANDOM, key=KEY), TypeError, "learn"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
