"""A fitted model's error and status reach the result, wherever in g the model is called."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.problems.emulated import FitError

KEY = jax.random.key(0)
INPUTS = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.8), "S": rel.Normal(mean=2.0, std=0.6)})
PF = stats.norm.sf(3)
quiet = pytest.mark.filterwarnings("ignore::jaxrel.ReliabilityWarning")


def noisy_gp(noise, n=25, seed=0):
    x = INPUTS.latin_hypercube(n, key=jax.random.key(seed))
    y = x["R"] - x["S"] + noise * np.random.default_rng(seed).standard_normal(n)
    return rel.fit(rel.GP(trend="linear"), x, y, inputs=INPUTS)


def covers(result, pf):
    low, high = result.interval()
    return bool(np.all((low <= pf) & (pf <= high)))


@pytest.fixture(scope="module")
def gp():
    return noisy_gp(0.15)


def far(x):
    return 100.0 + x["R"]


def scanned(g):
    return lambda x: jax.lax.scan(
        lambda least, _: (jnp.minimum(least, g(x)), None), jnp.inf, length=2
    )[0]


WRAPPERS = {
    "series": lambda model: rel.series(model.problem().g, far),
    "lambda": lambda model: (lambda g: lambda x: 2 * g(x))(model.problem().g),
    "jit": lambda model: (lambda g: lambda x: g(x) + 0.0)(jax.jit(model.problem().g.__call__)),
    "scan": lambda model: scanned(model.problem().g),
    "mean": lambda model: lambda x: model(x).mean,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapped_gp_has_the_interval_that_it_has_alone(gp, wrapper):
    alone = rel.estimate(gp.problem(), key=KEY)
    wrapped = rel.estimate(rel.Problem(WRAPPERS[wrapper](gp), INPUTS), key=KEY)
    assert alone.fit_cov > 0.2 and wrapped.ok and covers(wrapped, PF)
    np.testing.assert_allclose(wrapped.interval(), alone.interval(), rtol=0.01)


def test_the_draws_have_the_spread_of_exact_trajectories(gp):
    u = np.stack(np.meshgrid(*[np.linspace(-6, 6, 61)] * 2), -1).reshape(-1, 2)
    u += np.random.default_rng(0).uniform(-0.1, 0.1, u.shape)
    x, weights = INPUTS.from_normal(u), stats.norm.pdf(u).prod(axis=1)
    paths = np.asarray(gp.trajectories(x, 2000, key=KEY) <= 0)
    ratios = paths @ weights / (np.asarray(gp(x).mean <= 0) @ weights)
    # The root mean square of 256 draws of a skewed ratio is known to about 10%.
    found = rel.estimate(gp.problem(), key=KEY)
    assert found.fit_cov == pytest.approx(np.sqrt(np.mean((ratios - 1) ** 2)), rel=0.3)


@pytest.mark.slow
def test_first_passage_has_the_error_of_its_model(gp):
    g, losses = gp.problem().g, np.array([0.0, 0.25, 0.5])
    found = rel.first_passage(lambda x: g(x) - losses, INPUTS, key=KEY)
    alone = rel.estimate(gp.problem(), key=KEY)
    assert found.ok.all() and covers(found, stats.norm.sf(3 - losses))
    assert found.fit_cov[0] == pytest.approx(float(alone.fit_cov), rel=0.1)
    assert found.at_step(0).fit_cov == found.fit_cov[0] > found.fit_cov[-1]


def test_an_interval_of_several_decades_is_not_ok():
    with pytest.warns(rel.ReliabilityWarning, match="three powers of ten"):
        found = rel.estimate(noisy_gp(1.0).problem(), key=KEY)
    assert found.status == "beyond_data" and covers(found, PF)


@pytest.mark.parametrize(
    "method", [rel.Auto(), rel.FORM(), rel.SORM()], ids=["Auto", "FORM", "SORM"]
)
@quiet
def test_a_coarse_model_with_a_gp_of_eight_differences(method):
    def coarse(x):
        return x["R"] - x["S"] + 0.4 * jnp.sin(x["R"])

    x = INPUTS.latin_hypercube(8, key=KEY)
    gap = rel.fit(rel.GP(), x, -0.4 * jnp.sin(x["R"]), inputs=INPUTS)
    found = rel.estimate(rel.Problem(lambda x: coarse(x) + gap(x).mean, INPUTS), method, key=KEY)
    assert found.fit_cov > 0.05 and covers(found, PF)
    assert "interval" in repr(found)


@pytest.mark.slow
def test_two_models_have_errors_of_their_own_and_one_model_the_same_twice(gp):
    other = noisy_gp(0.15, seed=1)

    def fit_cov(g):
        return rel.estimate(rel.Problem(g, INPUTS), key=KEY).fit_cov

    each = [fit_cov(model.problem().g) for model in (gp, other)]
    # The mean of two independent errors is the smaller by the root of two.
    both = fit_cov(lambda x: gp(x).mean + other(x).mean)
    assert both == pytest.approx(np.hypot(*each) / 2, rel=0.3)
    assert fit_cov(lambda x: x["R"] - x["S"] + gp(x).mean - gp(x).mean) < 1e-6


@pytest.mark.slow
def test_a_model_that_gives_a_conditional_input_counts(gp):
    inputs = rel.Inputs(
        {"R": INPUTS["R"], "S": INPUTS["S"], "M": lambda x: rel.Constant(gp(x).mean)}
    )
    found = rel.estimate(rel.Problem(lambda x: x["M"], inputs), key=KEY)
    assert found.fit_cov == pytest.approx(
        float(rel.estimate(gp.problem(), key=KEY).fit_cov), rel=0.3
    )


@pytest.mark.slow
def test_a_model_beside_a_black_box_counts_and_one_inside_it_is_not_ok(gp):
    box = rel.BlackBox(lambda x: 0.0 * x["R"], vectorized=True)
    beside = rel.estimate(rel.Problem(lambda x: box(x) + gp(x).mean, INPUTS), rel.FORM())
    assert beside.ok and covers(beside, PF) and beside.fit_cov > 0.2 and beside.n_calls < 3000
    inside = rel.BlackBox(lambda x: np.asarray(gp(x).mean), vectorized=True)
    after = lambda x: box({"R": gp(x).mean}) + gp(x).mean  # noqa: E731
    shape = jax.ShapeDtypeStruct((), float)
    called_back = lambda x: jax.pure_callback(inside.fn, shape, x, vmap_method="broadcast_all")  # noqa: E731
    for g in (inside, after, called_back):
        with pytest.warns(rel.ReliabilityWarning, match="lacks the error of a fitted model"):
            found = rel.estimate(rel.Problem(g, INPUTS), rel.MonteCarlo(n=20_000), key=KEY)
        assert found.status == "unknown_fit"


@pytest.mark.parametrize(
    "surrogate",
    [rel.GP(), rel.PCE(), pytest.param(rel.Ensemble(), marks=pytest.mark.slow)],
    ids=["GP", "PCE", "Ensemble"],
)
def test_a_model_that_jit_closes_over_predicts_the_same(surrogate):
    x, at = INPUTS.latin_hypercube(300, key=KEY), INPUTS.sample(2048, key=KEY)
    y = jnp.sin(x["R"]) * x["S"] + 0.1 * jax.random.normal(KEY, (300,))
    model = rel.fit(surrogate, x, y, inputs=INPUTS, key=KEY)

    def moments(at):
        return model(at).mean, model(at).std

    np.testing.assert_allclose(jax.jit(moments)(at), moments(at), rtol=1e-6, atol=1e-9)


def column(x):
    area = x["b"] * x["h"] * x["Y"]
    return 1 - 4 * x["M"] / (area * x["h"]) - (x["P"] / area) ** 2


@pytest.mark.slow
@quiet
def test_the_fit_error_of_a_large_gp_is_the_same_under_jit():
    loads = {"P": rel.Normal(mean=500.0, std=100.0), "M": rel.Normal(mean=2000.0, std=400.0)}
    loads["Y"] = rel.LogNormal(mean=5.0, std=0.5)
    sizes = {"b": rel.Uniform(low=5.0, high=15.0), "h": rel.Uniform(low=15.0, high=25.0)}
    x, y = rel.simulate(rel.Problem(column, rel.Inputs(loads | sizes)), 150, key=KEY)
    model = rel.fit(rel.GP(), x, y)

    def estimate(b):
        inputs = rel.Inputs(loads | {"b": rel.Constant(b), "h": rel.Constant(25.0)})
        return rel.estimate(model.problem(inputs=inputs), key=KEY)

    eager, compiled = estimate(8.7), jax.jit(estimate)(8.7)
    assert eager.fit_cov > 0.02 and compiled.fit_cov == pytest.approx(float(eager.fit_cov), rel=0.1)


def test_an_error_that_is_nan_is_not_ok(gp):
    factors = gp.posterior.factors._replace(whitening=gp.posterior.factors.whitening * jnp.nan)
    found = rel.estimate(rel.Problem(lambda x: x["R"] - x["S"], INPUTS), key=KEY)
    broken = dataclasses.replace(gp, posterior=dataclasses.replace(gp.posterior, factors=factors))
    with pytest.warns(rel.ReliabilityWarning):
        assert not rel.estimate(broken.problem(), key=KEY).ok
    lost = found.with_fit(FitError(jnp.nan, jnp.zeros(())))
    assert lost.status == "unknown_fit" and lost.cov == np.inf


@pytest.mark.slow
@quiet
def test_a_contradicted_ensemble_stays_so():
    x = INPUTS.latin_hypercube(2000, key=KEY)
    y = np.minimum(x["S"] - x["R"] + 0.5 * np.random.default_rng(0).standard_normal(2000), -1.0)
    problem = rel.fit(rel.Ensemble(), x, y, inputs=INPUTS, key=KEY).problem(above=-0.9)
    joined = rel.series(problem.g, lambda x, z: far(x))
    joined = rel.StochasticProblem(joined, INPUTS, problem.latent)
    for case in ((problem, rel.MonteCarlo(n=20_000)), (problem, rel.FORM()), (joined, rel.Auto())):
        assert rel.estimate(*case, key=KEY).status == "contradicted"


@pytest.mark.slow
@quiet
def test_a_clipped_response_is_not_ok_under_jit():
    x = INPUTS.latin_hypercube(60, key=KEY)
    model = rel.fit(rel.GP(), x, jnp.maximum(x["R"] - x["S"] - 2, 0), inputs=INPUTS)

    def estimate(level):
        return rel.estimate(model.problem(below=level), rel.MonteCarlo(n=20_000), key=KEY)

    assert jax.jit(estimate)(0.0).status == "clipped"
    safe = estimate(0.5)
    assert safe.ok and covers(safe, stats.norm.sf(0.5))


@pytest.mark.slow
@pytest.mark.parametrize("declared", [True, False])
def test_a_level_that_no_run_has_is_named(declared):
    inputs = rel.Inputs(
        {**{k: INPUTS[k] for k in INPUTS}, "soil": rel.Categorical([0, 1, 2], [0.6, 0.39, 0.01])}
    )
    x = inputs.replace({"soil": rel.Categorical([0, 1])}).latin_hypercube(40, key=KEY)
    y = x["R"] - x["S"] + 0.2 * x["soil"]
    if declared:
        with pytest.warns(rel.ReliabilityWarning, match="No run has soil = 2"):
            model = rel.fit(rel.GP(), x, y, inputs=inputs)
    else:
        model = rel.fit(rel.GP(), x, y)
    g = rel.series(model.problem(inputs=inputs).g, far)
    with pytest.warns(rel.ReliabilityWarning, match="soil = 2"):
        assert rel.estimate(rel.Problem(g, inputs), key=KEY).status == "few_levels"
    known = inputs.replace({"soil": rel.Categorical([0, 1])})
    assert rel.estimate(model.problem(inputs=known), key=KEY).ok


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("method", [rel.Auto(), rel.ImportanceSampling()], ids=["Auto", "IS"])
def test_beside_a_black_box_a_region_counts_in_which_only_the_model_may_fail(method):
    inputs = rel.Inputs({name: rel.Normal(mean=0.0, std=1.0) for name in "ab"})
    x = inputs.latin_hypercube(30, key=KEY)
    y = 4.8 - x["a"] + 0.8 * np.random.default_rng(0).standard_normal(30)
    model = rel.fit(rel.GP(trend="linear"), x, y, inputs=inputs)
    found = [
        rel.estimate(rel.Problem(rel.series(first, model.problem().g), inputs), method, key=KEY)
        for first in (lambda x: 4 - x["b"], rel.BlackBox(lambda x: 4 - x["b"], vectorized=True))
    ]
    # The black box has half as many points, of which fewer lie there.
    assert found[0].fit_cov > 1 and 0.5 < found[1].fit_cov / found[0].fit_cov < 2


@pytest.mark.slow
@quiet
def test_a_check_holds_for_a_limit_on_both_sides():
    inputs = rel.Inputs({name: rel.Normal(mean=0.0, std=1.0) for name in "ab"})
    x = rel.Inputs({name: rel.Uniform(low=-2.0, high=2.0) for name in "ab"}).latin_hypercube(
        100, key=KEY
    )
    model = rel.fit(rel.PCE(), x, x["a"] + 0.01 * jax.random.normal(KEY, (100,)), inputs=inputs)
    found = rel.estimate(rel.Problem(lambda x: 3 - jnp.abs(model(x).mean), inputs), key=KEY)
    assert found.status == "outside_data" and found.extrapolated > 0.99
