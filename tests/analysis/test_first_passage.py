"""First passage against independent steps, whose Pf is a product, and a published process."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm
from tinygp import kernels

import jaxrel as rel

# With as many inputs as the tests of GradientSampling, whose compiled steps so serve here too.
KEY, STEPS = jax.random.key(0), 100
INPUTS = rel.Inputs({"u": rel.Normal(mean=np.zeros(STEPS), std=1.0)})
FEW = rel.Inputs({"u": rel.Normal(mean=np.zeros(6), std=1.0)})
LEVELS, TIMES = np.linspace(6.0, 4.0, STEPS), np.arange(STEPS) / 4


def exact(levels):
    return -np.expm1(np.cumsum(norm.logcdf(levels)))


def within_errors(result, pf):
    return bool((np.abs(np.log(result.pf / pf)) <= 4 * result.cov).all())


@pytest.fixture(scope="module")
def decaying():
    return rel.first_passage(lambda x: LEVELS - x["u"], INPUTS, key=KEY, times=TIMES)


def test_every_step_is_right_over_five_powers_of_ten(decaying):
    assert decaying.ok.all() and within_errors(decaying, exact(LEVELS))
    assert (np.diff(decaying.pf) >= 0).all() and decaying.cov[-1] <= 0.05
    assert decaying.cov.max() <= 0.11 and isinstance(decaying.n_calls, int)
    assert "by 24.75: Pf = " in repr(decaying) and decaying.at_step(-1).pf == decaying.pf[-1]


def test_the_yearly_rate_and_its_picture(decaying):
    times, rate, cov = decaying.rate()
    np.testing.assert_allclose(times, np.arange(1, 25))
    yearly = -np.expm1(norm.logcdf(LEVELS[1:97]).reshape(24, 4).sum(axis=1))
    assert (np.abs(np.log(rate / yearly)) <= 4 * cov).all() and cov.max() < 0.5
    matplotlib.use("agg")
    ax = rel.plot.first_passage(decaying)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), decaying.pf)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), rate)
    with pytest.raises(ValueError, match="period must be at most"):
        decaying.rate(30)


def test_steps_below_least_pf_get_a_bound_and_no_warning(decaying):
    result = rel.first_passage(lambda x: LEVELS - x["u"], INPUTS, key=KEY, least_pf=1e-5)
    skipped, (low, high) = np.asarray(result.status == "negligible"), result.interval()
    pf = exact(LEVELS)
    assert skipped[0] and (result.ok | skipped).all() and pf[skipped].max() < 1e-5
    assert ((low <= pf) & (pf <= high))[skipped].all() and high[skipped].max() < 3e-5
    assert result.n_calls < decaying.n_calls / 2


@pytest.mark.slow
@pytest.mark.parametrize("least_pf", [2.5e-5, 5e-5])
def test_a_stage_that_least_pf_saves_leaves_no_step_short(least_pf):
    levels = np.r_[np.linspace(5.5, 4.6, 30), np.full(STEPS - 30, 4.55)]
    for key in jax.random.split(KEY, 4):
        result = rel.first_passage(lambda x: levels - x["u"], INPUTS, key=key, least_pf=least_pf)
        assert (result.ok | ((result.status == "negligible") & (result.pf < least_pf))).all()


def test_an_early_mode_that_hardly_matters_at_the_end():
    levels = np.r_[5.5, np.full(STEPS - 2, 9.0), 2.5]
    result = rel.first_passage(lambda x: levels - x["u"], INPUTS, key=KEY)
    assert result.ok.all() and within_errors(result, exact(levels))


@pytest.mark.slow
def test_steps_that_cannot_fail_and_a_spent_budget_say_so():
    def g(x):
        return jnp.where(np.arange(STEPS) < 10, 1.0, 3 - x["u"][0])

    with pytest.warns(rel.ReliabilityWarning, match="10 of 100 estimates fall short: no failure"):
        result = rel.first_passage(g, INPUTS, key=KEY)
    assert (result.pf[:10] == 0).all() and result.ok[10:].all() and result.n_calls < 10_000
    with pytest.warns(rel.ReliabilityWarning, match="Raise max_calls"):
        method = rel.GradientSampling(max_calls=4000)
        result = rel.first_passage(lambda x: LEVELS - x["u"], INPUTS, method, key=KEY)
    assert result.n_calls <= 4000 and not result.ok[0]
    assert result.interval()[0][0] <= norm.sf(6) <= result.interval()[1][0]


@pytest.mark.slow
def test_counting_and_nan():
    def g(x):
        return jnp.where(x["u"] < -2.5, jnp.nan, 2.5 - x["u"])

    method = rel.MonteCarlo(n=20_000)
    with pytest.raises(rel.ReliabilityError, match="returned NaN"):
        rel.first_passage(g, FEW, method, key=KEY)
    result = rel.first_passage(g, FEW, method, key=KEY, on_nan="fail")
    assert result.n_calls == 20_000 and result.ok.all()
    assert within_errors(result, 1 - (1 - 2 * norm.sf(2.5)) ** np.arange(1, 7))
    np.testing.assert_allclose(result.cov**2, (1 - result.pf) / result.pf / 20_000)


@pytest.mark.parametrize(
    "g, settings, error, message",
    [
        (lambda x: x["u"].min(), {}, ValueError, "one margin for each time step"),
        (lambda x: x["u"] > 0, {}, TypeError, "margins themselves"),
        (lambda x: x["v"], {}, ValueError, "unknown name"),
        (lambda x: x["u"], {"times": [0, 1]}, ValueError, "there are 2 times"),
        (lambda x: x["u"], {"times": np.zeros(6)}, ValueError, "that rise"),
        (lambda x: x["u"], {"least_pf": 0}, ValueError, "least_pf must be"),
        (lambda x: x["u"], {"method": rel.FORM()}, TypeError, "not FORM"),
        (rel.BlackBox(lambda x: x["u"]), {}, TypeError, "give times="),
    ],
)
def test_bad_arguments_are_named(g, settings, error, message):
    with pytest.raises(error, match=message):
        rel.first_passage(g, FEW, key=KEY, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, rel.Auto()], ids=["default", "Auto"])
def test_a_corroding_beam_under_a_gaussian_process(method):
    times = np.linspace(0, 50, 101)
    load = rel.RandomField(kernels.ExpSquared(10 / 2**0.5), times, rel.Normal(mean=3.0, std=0.5))
    inputs = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.3), "S": load})

    def g(x):
        return x["R"] - 0.01 * times - x["S"]

    result = rel.first_passage(g, inputs, method, key=KEY)
    for step, pf in ((0, 3.02e-4), (50, 3.75e-3), (100, 1.59e-2)):
        assert within_errors(result.at_step(step), pf)
    last = rel.Problem(lambda x: g(x).min(), inputs)
    # With this budget Auto samples, as it does for a first passage, and takes no lines.
    sampler = rel.Auto(max_calls=99_999) if method else rel.GradientSampling()
    alone = rel.estimate(last, sampler, key=KEY)
    assert result.ok.all() and result.n_calls <= 3 * alone.n_calls


@pytest.mark.slow
def test_the_derivative_in_a_rate_of_decay():
    times = np.linspace(0, 50, 101)
    load = rel.RandomField(kernels.ExpSquared(10 / 2**0.5), times, rel.Normal(mean=3.0, std=0.5))
    inputs = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.3), "S": load})

    def pf(decay):
        return rel.first_passage(lambda x: x["R"] - decay * times - x["S"], inputs, key=KEY).pf[-1]

    # The resistance is integrated exactly, which leaves an error of about 1%.
    demands = np.asarray(load.sample(100_000, key=KEY)) + 0.01 * times
    exact = np.mean(norm.pdf(demands.max(axis=1), 5.0, 0.3) * times[demands.argmax(axis=1)])
    assert jax.grad(pf)(0.01) == pytest.approx(exact, rel=4 * np.hypot(0.05, 256**-0.5))


@pytest.mark.slow
def test_derivatives_eagerly_and_under_jit_and_vmap_in_float32(float32):
    levels = np.linspace(4.5, 3.0, 6, dtype=np.float32)
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(6), std=1.0)})

    def pf(levels):
        return rel.first_passage(lambda x: levels - x["u"], inputs, key=KEY).pf

    slopes = -np.tril(np.outer(1 - exact(levels), norm.pdf(levels) / norm.cdf(levels)))
    # An entry of a row is a share of a mean of 256 terms or more, and Pf has a CoV of up to 10%.
    errors = np.hypot(0.1 * slopes, np.sqrt(slopes * slopes.sum(axis=1, keepdims=True) / 256))
    assert (np.abs(jax.jacobian(pf)(levels) - slopes) <= 4 * errors).all()
    rows = jax.jit(jax.vmap(jax.grad(lambda levels, step: pf(levels)[step]), (None, 0)))
    steps = np.array([1, 5])
    assert (np.abs(rows(levels, steps) - slopes[steps]) <= 4 * errors[steps]).all()


@pytest.mark.slow
def test_a_black_box_with_a_derivative_in_its_inputs():
    levels, runs = np.linspace(4.0, 2.5, 6), []

    def fn(x):
        runs.append(len(x["u"]))
        return levels - x["u"]

    def passage(mean):
        inputs = rel.Inputs({"u": rel.Normal(mean=mean * np.ones(6), std=1.0)})
        return rel.first_passage(rel.BlackBox(fn, vectorized=True), inputs, key=KEY, times=range(6))

    result = passage(0.0)
    assert result.ok.all() and within_errors(result, exact(levels)) and result.n_calls == sum(runs)
    slope = (exact(levels - 1e-5) - exact(levels + 1e-5))[2] / 2e-5
    assert jax.grad(lambda mean: passage(mean).pf[2])(0.0) == pytest.approx(slope, rel=4 * 0.1)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(passage)(0.0)


@pytest.mark.slow
def test_auto_takes_over_where_no_few_directions_exist():
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(24), std=1.0)})
    levels = np.array([62.0, 58.0, 54.0])
    result = rel.first_passage(lambda x: levels - x["u"] @ x["u"], inputs, key=KEY)
    assert result.ok.all() and within_errors(result, stats.chi2(24).sf(levels))


@pytest.mark.slow
def test_a_diffrax_solve_with_its_derivative():
    times = np.linspace(0, 2, 9)

    def pf(rate):
        def g(x):
            term = diffrax.ODETerm(lambda t, y, _: rate * y)
            at = diffrax.SaveAt(ts=times)
            return 8 - diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.25, x["y"], saveat=at).ys

        result = rel.first_passage(g, rel.Inputs({"y": rel.Normal(mean=0.0, std=2.0)}), key=KEY)
        return result.pf[-1], result

    slope, result = jax.grad(pf, has_aux=True)(0.1)
    betas = 4 * np.exp(-0.1 * times)
    assert result.ok.all() and within_errors(result, norm.sf(betas))
    expected = 2 * betas[-1] * norm.pdf(betas[-1])
    assert slope == pytest.approx(expected, rel=4 * np.hypot(0.05, 256**-0.5))
