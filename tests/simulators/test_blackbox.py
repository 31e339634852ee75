import math

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel

KEY = jax.random.key(0)
RS = rel.catalog.linear_rs().problem.inputs
SMALL = rel.MonteCarlo(n=5000)


@pytest.mark.parametrize(
    "method",
    [
        rel.Auto(),
        rel.MonteCarlo(n=100_001),
        rel.SubsetSimulation(n=2000),
        pytest.param(rel.CrossEntropy(), marks=pytest.mark.slow),
        pytest.param(rel.NAIS(), marks=pytest.mark.slow),
        pytest.param(rel.ImportanceSampling(n=3000), marks=pytest.mark.slow),
        pytest.param(rel.LineSampling(n=50), marks=pytest.mark.slow),
        pytest.param(rel.DirectionalSampling(n=500), marks=pytest.mark.slow),
        rel.FORM(),
        rel.SORM(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_gives_pf_and_counts_its_calls(method):
    calls = []

    def fn(x):
        assert isinstance(x["R"], np.ndarray)
        calls.append(len(x["R"]))
        return np.exp(x["R"] - x["S"]) - 1

    result = rel.estimate(rel.Problem(rel.BlackBox(fn, vectorized=True), RS), method, key=KEY)
    assert result.ok and result.n_calls == sum(calls)
    # Differences with a step of 1e-3 leave an error of that order in a curvature.
    assert result.pf == pytest.approx(norm.sf(3), rel=max(4 * float(result.cov), 1e-3))


def test_a_scalar_function_gets_floats_arrays_and_a_seed():
    seen = []

    def fn(x, seed):
        seen.append((list(x), type(x["b"]), x["a"].shape, type(seed)))
        return x["b"] + x["a"].sum() + seed

    inputs = rel.Inputs({"b": rel.Constant(1.0), "a": rel.Constant([2.0, 3.0])})
    _, y = rel.simulate(rel.StochasticProblem(rel.BlackBox(fn), inputs), 50, key=KEY)
    assert seen == [(["b", "a"], float, (2,), int)] * 50
    assert len(set(y.tolist())) == 50 and y.min() >= 6


def test_latent_variables_arrive_as_a_dict():
    entry = rel.catalog.ar_bs().problem
    boxed = rel.StochasticProblem(rel.BlackBox(entry.g), entry.inputs, entry.latent)
    np.testing.assert_allclose(*(rel.simulate(p, 20, key=KEY)[1] for p in (entry, boxed)))


def fragile(x):
    if np.any(x["S"] > 3):
        raise ZeroDivisionError("singular stiffness")
    return x["R"] - x["S"]


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_users_exception_arrives_with_its_point(vectorized):
    problem = rel.Problem(rel.BlackBox(fragile, vectorized), RS)
    with pytest.raises(rel.ReliabilityError, match=r"singular stiffness.* R=.*, S=3\.") as caught:
        rel.estimate(problem, SMALL, key=KEY)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("vectorized", [False, True])
def test_on_nan_covers_crashes_point_by_point(vectorized):
    problem = rel.Problem(rel.BlackBox(fragile, vectorized), RS, on_nan="fail")
    x, y = rel.simulate(problem, 200, key=KEY)
    np.testing.assert_allclose(y, np.where(x["S"] > 3, -np.inf, x["R"] - x["S"]))


@pytest.mark.parametrize(
    "fn, error, message",
    [
        (lambda x: x["typo"], rel.ReliabilityError, "crashed in all 10 runs.*typo"),
        (lambda x: None, TypeError, "real number"),
        (lambda x: x["R"] > 0, TypeError, "real number"),
        (lambda x: [1.0, 2.0], ValueError, "one number a point"),
    ],
)
def test_a_broken_function_is_an_error_whatever_on_nan_says(fn, error, message):
    with pytest.raises(error, match=message):
        rel.simulate(rel.Problem(rel.BlackBox(fn), RS, on_nan="fail"), 10, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [rel.MonteCarlo(n=100_000), rel.FORM(starts=1)], ids=["sampled", "FORM"]
)
def test_derivatives_in_the_inputs_and_around_the_box(method):
    box = rel.BlackBox(lambda x: x["R"] - x["S"] - x["d"], vectorized=True)

    def beta(p):
        laws = {"R": rel.Normal(mean=p[0], std=0.8), "S": RS["S"], "d": rel.Constant(p[1])}
        inputs = rel.Inputs(laws, rel.GaussianCopula({("R", "S"): p[2]}))
        return rel.estimate(rel.Problem(lambda x: box(x) - p[3], inputs), method, key=KEY).beta

    slopes = jax.jit(jax.grad(beta))(np.array([5.0, 0.5, 0.0, 0.5]))
    # Some 2,300 samples fail, and the noisiest score, the copula's, has a CoV below one.
    rtol = 1e-4 if isinstance(method, rel.FORM) else 4 * 2300**-0.5
    np.testing.assert_allclose(slopes, [1, -1, 2 * 0.8 * 0.6, -1], rtol=rtol)


def test_a_constant_gets_a_step_that_suits_the_function_and_its_digits():
    def fn(x):
        return x["R"] - x["S"] + (x["sharp"] - 1000) ** 3 - 1 + round(x["rounded"], 4)

    def beta(p):
        laws = {
            "R": RS["R"],
            "S": RS["S"],
            "sharp": rel.Constant(p[0]),
            "rounded": rel.Constant(p[1]),
        }
        problem = rel.Problem(rel.BlackBox(fn), rel.Inputs(laws))
        return rel.estimate(problem, rel.FORM(starts=1), key=KEY).beta

    np.testing.assert_allclose(jax.grad(beta)(np.array([1001.0, 0.0])), [3, 1], rtol=1e-3)


def printed(value, digits):
    return float(f"{value:.{digits}g}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "load, c, exact",
    [
        (lambda s, c: printed(s + 0.5 * np.tanh((c - 293) / 4), 4), 293.0, 0.125),
        (lambda s, c: printed(s + 0.5 / (1 + (2 * c - 99) ** 2) - 0.25, 4), 50.0, -0.5),
        (lambda s, c: s + printed(c, 3) - 1.23, 1.23, 1.0),
        (lambda s, c: s + printed(c, 6) - 1.23, 1.23, 1.0),
        (lambda s, c: printed(s, 4) + printed(9.7 + 0.3 * c, 4) - 10, 1.0, 0.3),
        (lambda s, c: printed(s + c / 1e5, 5), 0.0, 1e-5),
        (lambda s, c: s + c**2, 0.0, 0.0),
        (lambda s, c: s + max(c - 1.01, 0), 1.0, 0.0),
    ],
    ids=["kelvin", "resonance", "deck", "fine deck", "two outputs", "newtons", "least", "cap"],
)
def test_a_constant_of_any_scale_and_rounding_gets_its_slope(load, c, exact):
    box = rel.BlackBox(lambda x: x["R"] - load(x["S"], x["c"]))

    def beta(c):
        inputs = rel.Inputs({"R": RS["R"], "S": RS["S"], "c": rel.Constant(c)})
        return rel.estimate(rel.Problem(box, inputs), rel.FORM()).beta

    # No slope is given whose error is judged to be over 8%.
    assert -jax.grad(beta)(c) == pytest.approx(exact, rel=0.08, abs=0)


@pytest.mark.slow
def test_random_noise_does_not_scatter_a_sampled_derivative():
    rng = np.random.default_rng(0)
    box = rel.BlackBox(
        lambda x: x["R"] - x["S"] - x["c"] + 2e-3 * rng.normal(size=len(x["R"])), vectorized=True
    )

    def problem_of(c):
        return rel.Problem(box, rel.Inputs({"R": RS["R"], "S": RS["S"], "c": rel.Constant(c)}))

    found, exact = rel.derivative(problem_of, 0.0, key=KEY, repeats=30), norm.pdf(3)
    assert found.ok and found.standard_error < 0.02 * exact
    assert abs(found.value - exact) < 4 * found.standard_error


def beta_with_a_constant(function, c, mean=0.0):
    """Of a black box that reads a table, in which `function` of the constant adds to beta."""

    def table(x):
        return 0.013 * np.round((3 + function(x["c"]) - 0.6 * x["a"] - 0.8 * x["b"]) / 0.013)

    laws = {"a": rel.Normal(mean=0.0, std=1.0), "b": rel.Normal(mean=mean, std=1.0)}
    inputs = rel.Inputs(laws | {"c": rel.Constant(c)})
    return rel.estimate(rel.Problem(rel.BlackBox(table), inputs), rel.FORM()).beta


@pytest.mark.slow
@pytest.mark.parametrize(
    "function, c, exact",
    [
        (lambda c: c, 0.5, 1.0),
        (lambda c: 0.2 * c**8, 1.0, 1.6),
        (lambda c: 0.1 / abs(1 - c**2), 0.861, 2.573),
        (lambda c: 2 * min(c, 1.07) - 2, 1.013, 2.0),
        (lambda c: c - 1 if c < 1.1 else np.nan, 1.013, 1.0),
        (lambda c: 2 * min(c, 0.9) - 2, 1.0, 0.0),
        (lambda c: 0.0, 1.0, 0.0),
    ],
    ids=["linear", "curved", "resonance", "kink", "undefined beyond", "level", "unused"],
)
def test_the_step_of_a_constant_crosses_enough_cells_of_a_table(function, c, exact):
    # A slope that is given is judged to be 8% off at most, and this is nearly twice that.
    found = jax.grad(beta_with_a_constant, 1)(function, c)
    assert found == pytest.approx(exact, rel=0.14, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("edge", [1.01, 1.015])
def test_a_constant_whose_effect_levels_off_just_above_it_gets_no_zero(edge):
    with pytest.raises(rel.ReliabilityError, match="write more digits"):
        jax.grad(beta_with_a_constant, 1)(lambda c: min(c, edge) - 1, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.05, 0.0005])
def test_a_constant_whose_effect_a_table_hides_is_refused_but_blocks_no_other_parameter(c):
    with pytest.raises(rel.ReliabilityError, match="write more digits"):
        jax.grad(beta_with_a_constant, 1)(lambda c: c, c)
    assert jax.grad(beta_with_a_constant, 2)(lambda c: c, c, 0.0) == pytest.approx(-0.8, rel=0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: rel.BlackBox(lambda x: x["R"] - t),
        lambda t: lambda x: rel.BlackBox(lambda x: math.log(x["R"] / 5))({"R": t * x["R"]}),
    ],
    ids=["closed over", "passed in"],
)
def test_a_derivative_through_the_box_is_an_error(make):
    with pytest.raises(TypeError, match=r"no derivative.*Constant"):
        jax.grad(lambda t: rel.estimate(rel.Problem(make(t), RS), SMALL, key=KEY).pf)(1.0)


def test_systems_mix_boxes_and_jax_code():
    gs = rel.BlackBox(lambda x: x["R"] - 5), lambda x: 2 - x["S"]
    for system, combine in [(rel.series, np.minimum), (rel.parallel, np.maximum)]:
        x, y = rel.simulate(rel.Problem(system(*gs), RS), 20, key=KEY)
        np.testing.assert_allclose(y, combine(x["R"] - 5, 2 - x["S"]))
    assert np.isnan(rel.series(lambda x: -1.0, lambda x: np.nan)({}))
    with pytest.raises(TypeError, match=r"series\(\*gs\)"):
        rel.series(list(gs))
