import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import jaxrel as rel
from jaxrel.analysis.fragilities.conditioning import given
from jaxrel.analysis.fragilities.result import Fragility
from jaxrel.distributions.copulas.mixture import GaussianMixture, MixtureCopula
from jaxrel.estimators.counters import Count
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.status import Status

KEY, ZETA, K0, K = jax.random.key(0), 0.4, 1e-4, 2.5
LEVELS = np.geomspace(0.1, 4.0, 9)
NORMAL = rel.Normal(mean=0.0, std=1.0)


def margin(x):
    return x["R"] - x["S"]


def problem_with(median=1.0):
    capacity = rel.LogNormal(mean=median * np.exp(ZETA**2 / 2), cov=np.sqrt(np.expm1(ZETA**2)))
    return rel.Problem(margin, rel.Inputs({"R": capacity, "S": rel.Gumbel(mean=0.3, std=0.1)}))


def power_law(a):
    return K0 * a**-K


def cornell(median=1.0):
    return power_law(median) * np.exp((K * ZETA) ** 2 / 2)


def lognormal(a):
    return stats.norm.cdf(np.log(a) / ZETA)


def curve_of(pf, levels=LEVELS, cov=0.0, trials=0.0, **more):
    """A curve with known values, which spares the estimates."""
    pf, ones = jnp.asarray(pf, float), jnp.ones(len(levels))
    error = ErrorModel(trials=trials * ones, dof=np.inf * ones, slack=0 * ones)
    status, calls = Status.first_of(("no_failure", pf == 0)), Count.of(1, pf.shape)
    return Fragility(pf, cov * ones, status, calls, error, None, levels=levels * ones, **more)


def covers(total, exact):
    low, high = total.rate_interval() if total.is_rate else total.interval()
    return low <= exact <= high


@pytest.mark.slow
def test_a_lognormal_capacity_and_a_power_law_give_the_closed_form():
    curve = rel.fragility(problem_with(), LEVELS, intensity="S", method=rel.FORM())
    np.testing.assert_allclose(curve.pf, lognormal(LEVELS), rtol=1e-3)
    table = np.array([0.01, 0.3, 30.0])
    for hazard in (power_law, (table, power_law(table))):
        total = curve.integrate(hazard)
        assert total.ok and total.rate == pytest.approx(cornell(), rel=2e-4)
        assert total.pf == pytest.approx(-np.expm1(-total.rate))
    assert total.n_calls == curve.n_calls.sum() and "rate of failure is 1.649e-04" in repr(total)
    exact = stats.norm.cdf(np.log(0.2) / np.hypot(ZETA, 0.5))
    assert curve.integrate(stats.lognorm(0.5, scale=0.2)).pf == pytest.approx(exact, rel=2e-4)
    assert repr(curve).split()[0] == "S"
    ax = rel.plot.fragility(curve, ax=Figure().subplots())
    x, line = ax.lines[0].get_data()
    np.testing.assert_allclose(line, lognormal(x), rtol=1e-3)


def test_the_interval_of_counted_levels_covers_and_is_no_wider_than_it_need_be():
    rng, n, found = np.random.default_rng(0), 100_000, []
    for _ in range(100):
        curve = curve_of(rng.binomial(n, lognormal(LEVELS)) / n, trials=n)
        total = curve.integrate(power_law)
        found.append((total.rate, total.cov, covers(total, cornell())))
    rates, covs, covered = np.array(found).T
    assert curve.pf[0] == 0 and covered.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)
    # The standard deviation of 100 values has a standard error of 7%.
    assert covs.mean() == pytest.approx(rates.std() / cornell(), rel=0.25)


@pytest.mark.slow
def test_sampling_errors_add_in_quadrature_and_those_of_a_fit_in_full():
    pf, errors = 0.5 * lognormal(LEVELS), jnp.full(len(LEVELS), 0.05)
    curve = curve_of(pf, cov=np.hypot(0.05, 0.05), fit_cov=errors, sampled_cov=errors)
    total = curve.integrate(power_law)
    assert total.fit_cov == pytest.approx(0.05, rel=0.02)
    expected = 0.05 * np.linalg.norm(total.details.shares)
    assert total.sampling_cov == pytest.approx(expected, rel=0.02) and expected < 0.03


def two_modes(a):
    return np.maximum(stats.norm.cdf(np.log(a) / 0.15), stats.norm.cdf(np.log(a / 8) / 0.7))


@pytest.mark.parametrize(
    "shape, levels, status",
    [
        (lognormal, np.geomspace(0.8, 4, 9), "narrow_levels"),
        (lognormal, np.geomspace(0.1, 0.7, 9), "narrow_levels"),
        (two_modes, np.geomspace(0.01, 9, 9), "coarse_levels"),
        (lambda a: np.clip(a - 0.7, 0, 1), LEVELS, "coarse_levels"),
        (lambda a: 1.0 * (a > 0.7), LEVELS, "coarse_levels"),
    ],
)
def test_levels_that_miss_the_risk_are_not_ok_and_their_interval_holds(shape, levels, status):
    exact = integrate.quad(lambda t: shape(np.exp(t)) * K * power_law(np.exp(t)), -9, 9, limit=200)
    with pytest.warns(rel.ReliabilityWarning, match="trust the interval"):
        total = curve_of(shape(levels), levels).integrate(power_law)
    assert total.status == status and covers(total, exact[0])


def test_a_short_hazard_table_is_not_ok():
    table = np.array([0.8, 1.0, 9.0])
    with pytest.warns(rel.ReliabilityWarning, match="table"):
        total = curve_of(lognormal(LEVELS)).integrate((table, power_law(table)))
    assert total.status == "narrow_levels" and covers(total, cornell())


def test_a_hazard_table_may_end_in_zeros():
    table, curve = np.geomspace(0.02, 40, 12), curve_of(lognormal(LEVELS))
    padded = np.append(table, [50, 60]), np.append(power_law(table), [0, 0])
    assert curve.integrate(padded).rate == curve.integrate((table, power_law(table))).rate


def test_levels_of_zero_and_below_and_curves_that_fall():
    levels = np.array([0, 0.2, 0.4, 0.7, 1, 2, 4, 30, 50])
    pf = np.append(0, lognormal(levels[1:]))
    total = curve_of(pf, levels).integrate(power_law)
    assert pf[-1] == 1 and total.ok and total.rate == pytest.approx(cornell(), rel=2e-4)
    levels = np.linspace(-6, 6, 9)
    for sign in (1, -1):
        total = curve_of(stats.norm.cdf(sign * levels - 4), levels).integrate(NORMAL)
        assert total.ok and total.pf == pytest.approx(stats.norm.cdf(-4 / 2**0.5), rel=2e-4)


def test_a_level_in_doubt_puts_the_total_in_doubt():
    curve = curve_of(lognormal(LEVELS))

    def with_status(name, place):
        status = Status.first_of((name, jnp.arange(len(LEVELS)) == place))
        return dataclasses.replace(curve, status=status).integrate(power_law).status

    assert with_status("budget_spent", 0) == "ok" and with_status("nan", 0) == "nan"
    with pytest.warns(rel.ReliabilityWarning):
        assert with_status("budget_spent", 4) == "budget_spent"
        assert with_status("unresolved", 0) == "unresolved"


def test_levels_where_none_fail_or_all_do_are_normal_and_have_no_warning():
    levels, method = np.geomspace(0.1, 10, 9), rel.MonteCarlo(n=100_000)
    curve = rel.fragility(problem_with(), levels, intensity="S", key=KEY, method=method)
    assert curve.status.code[0] != 0 and curve.pf[0] == 0 and curve.pf[-1] == 1
    total = curve.integrate(power_law)
    assert total.ok and abs(total.rate / cornell() - 1) < 4 * total.cov


@pytest.mark.slow
@pytest.mark.parametrize("method", [rel.MonteCarlo(n=100_000), rel.Auto(max_calls=200_000)])
def test_the_derivative_under_jit_and_vmap_survives_such_levels(method):
    def rate(median, key):
        levels = np.geomspace(0.1, 10, 9)
        curve = rel.fragility(problem_with(median), levels, intensity="S", key=key, method=method)
        return curve.integrate(power_law).rate

    run = jax.jit(jax.vmap(jax.value_and_grad(rate), (None, 0)))
    found = np.array(run(1.2, jax.random.split(KEY, 12)))
    exact, errors = cornell(1.2) * np.array([1, -K / 1.2]), found.std(axis=1, ddof=1) / 12**0.5
    assert np.all(np.abs(found.mean(axis=1) - exact) < 4 * errors)


def scores_given(inputs, name, level, n=20_000):
    problem = given(rel.Problem(lambda x: 1.0, inputs), name, jnp.asarray(level))
    return jax.jit(lambda inputs: inputs.sample(n, key=KEY))(problem.inputs)


def mixture():
    covs = np.array([[[1, 0.6, 0.5], [0.6, 1, 0.7], [0.5, 0.7, 1]], np.diag([0.3, 2.0, 0.5])])
    found = GaussianMixture(
        np.array([0.6, 0.4]), np.array([[0, 0, 0], [2, -1, 1.0]]), covs, (0, 1, 2)
    )
    return MixtureCopula((found,), (), tuple((name, ()) for name in "abc"))


PAIRS = {("a", "b"): 0.5, ("a", "c"): 0.7, ("b", "c"): 0.2}


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula, law",
    [
        (rel.GaussianCopula(PAIRS), NORMAL),
        (mixture(), NORMAL),
        (rel.GaussianCopula(PAIRS), rel.Categorical([0.0, 1.0], probabilities=[0.4, 0.6])),
        (rel.GaussianCopula(PAIRS), rel.Empirical(np.repeat([0.0, 1, 2], 30))),
        (rel.StudentCopula(PAIRS, dof=3.0), NORMAL),
        (rel.ClaytonCopula(("a", "c"), theta=2.0), NORMAL),
        (MixtureCopula((), ((2, 0, -1),), mixture().shapes), NORMAL),
    ],
)
def test_other_inputs_follow_their_distribution_given_the_intensity(copula, law):
    inputs = rel.Inputs({"a": NORMAL, "b": NORMAL, "c": law}, copula)
    joint = jax.jit(lambda inputs: inputs.sample(200_000, key=jax.random.key(1)))(inputs)
    near = np.abs(joint["c"] - 1.0) < 0.03
    found = scores_given(inputs, "c", 1.0)
    assert np.all(found["c"] == 1.0)
    for summary in (lambda x: x["a"] + x["b"], lambda x: x["a"] - 2 * x["b"]):
        assert stats.ks_2samp(summary(found), summary(joint)[near]).pvalue > 1e-3
    assert stats.ks_2samp(joint["a"], joint["a"][near]).pvalue < 1e-6


@pytest.mark.slow
def test_a_correlated_intensity_gives_the_exact_curve_and_derivative():
    def pf(rho):
        entries = {"R": rel.Normal(mean=3.0, std=1.0), "S": NORMAL}
        problem = rel.Problem(margin, rel.Inputs(entries, rel.GaussianCopula({("R", "S"): rho})))
        return rel.fragility(problem, [0.0, 2.0], intensity="S", method=rel.FORM()).pf[1]

    def exact(rho):
        return jax.scipy.stats.norm.cdf((2 - 3 - 2 * rho) / jnp.sqrt(1 - rho**2))

    assert pf(0.6) == pytest.approx(float(exact(0.6)), rel=1e-4)
    assert jax.grad(pf)(0.6) == pytest.approx(float(jax.grad(exact)(0.6)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrel.ReliabilityWarning")
@pytest.mark.parametrize("surrogate", [rel.Ensemble(), rel.GP(), rel.PCE()])
def test_a_model_with_inferred_dependent_inputs(surrogate):
    noise = 0.5 * isinstance(surrogate, rel.Ensemble)
    a, e, z = np.random.default_rng(0).normal(size=(3, 1000 if noise else 300))
    x = {"b": 0.8 * a + 0.6 * e, "a": a}
    model = rel.fit(surrogate, x, a + x["b"] + noise * z, key=KEY)
    levels = np.linspace(-3, 3, 13)
    curve = rel.fragility(model.problem(above=2.0), levels, intensity="a", key=KEY)
    assert curve.fit_cov is not None and not np.any(curve.status == "contradicted")
    total = curve.integrate(model.inputs["a"])
    direct = rel.estimate(model.problem(above=2.0), key=KEY)
    error = np.hypot(total.sampling_cov, direct.sampling_cov) * direct.pf
    assert (
        abs(total.pf - direct.pf) < 4 * error + (total.details.between + total.details.beyond).max()
    )


CHAIN = rel.Inputs({"R": NORMAL, "S": lambda x: rel.Normal(mean=x["R"], std=1.0)})
COUPLED = rel.Inputs(
    {"R": NORMAL, "S": rel.Uniform(low=0.0, high=1.5)}, rel.GaussianCopula({("R", "S"): 0.5})
)


@pytest.mark.parametrize(
    "problem, levels, intensity, message",
    [
        (problem_with(), [1.0, 2.0], None, "Say which"),
        (problem_with(), [1.0, 2.0], "T", "one of the inputs"),
        (problem_with(), [2.0, 1.0], "S", "must rise"),
        (problem_with(), 1.0, "S", "two numbers or more"),
        (problem_with, [1.0, 2.0], "S", "function of the level"),
        (lambda level: level, [1.0, 2.0], None, "must be a Problem"),
        (rel.Problem(margin, CHAIN), [1.0, 2.0], "S", "Put it first"),
        (rel.Problem(margin, COUPLED), [1.0, 2.0], "S", "never takes the level 2"),
    ],
)
def test_bad_arguments_are_named(problem, levels, intensity, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rel.fragility(problem, levels, intensity=intensity, key=KEY)


@pytest.mark.parametrize(
    "hazard, message",
    [
        (0.3, "must be a distribution"),
        (([1.0, 2.0], [50.0, 500.0]), "1 / period"),
        (([1.0, 2.0], [0.1]), "a rate for each"),
        (stats.norm(1.0, 0.3).pdf, "cannot rise"),
        (lambda a: 1 - a, "finite rates"),
    ],
)
def test_bad_hazards_are_named(hazard, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curve_of(lognormal(LEVELS)).integrate(hazard)
