import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrel as rel

KEY = jax.random.key(0)
FRACTILES = {"R": 0.05, "S": 0.98}
COV_R, COVS, WEIGHTS = 0.15, np.array([0.1, 0.25, 0.4]), np.array([1.0, 2.0, 5.0])


def member(z, cov=0.3):
    laws = {"R": rel.LogNormal(mean=1.0, cov=COV_R), "S": rel.LogNormal(mean=1.0, cov=cov)}
    return rel.Problem(lambda x: z * x["R"] - x["S"], rel.Inputs(laws))


def exact(z, cov=0.3, xp=np):
    """Beta and the two factors of `member`, whose limit state is a plane in the logs."""
    r, s = np.sqrt(np.log1p(COV_R**2)), xp.sqrt(xp.log1p(cov**2))
    size = xp.hypot(r, s)
    beta = (xp.log(z) - r**2 / 2 + s**2 / 2) / size
    on_r = xp.exp(r * (-beta * r / size - stats.norm.ppf(0.05)))
    return beta, on_r, xp.exp(s * (beta * s / size - stats.norm.ppf(0.98)))


def figures(z, cov):
    result = rel.partial_factors(member(z, cov), FRACTILES)
    return jnp.stack([result.beta, result.factors["R"], result.factors["S"]])


def test_lognormal_factors_and_their_summary():
    result = rel.partial_factors(member(3.0), FRACTILES)
    np.testing.assert_allclose([result.beta, *result.factors.values()], exact(3.0), rtol=2e-5)
    assert 3 * result.design_values["R"] == pytest.approx(float(result.design_values["S"]))
    assert result.ok and result.status == "ok" and result.n_calls == result.estimate.n_calls > 0
    for text in (repr(result), result._repr_html_()):
        assert "characteristic" in text and f"{exact(3.0)[2]:.3f}" in text


@pytest.mark.slow
def test_derivatives_follow_the_design_point():
    expected = jax.jacobian(lambda *a: jnp.stack(exact(*a, jnp)), (0, 1))(3.0, 0.3)
    np.testing.assert_allclose(jax.jacrev(figures, (0, 1))(3.0, 0.3), expected, rtol=1e-4)


@pytest.mark.slow
def test_jit_vmap_and_forward_mode():
    z = jnp.array([0.8, 3.0, 4.0])
    found = jax.jit(jax.vmap(jax.jacfwd(lambda z: figures(z, 0.3))))(z)
    expected = jax.vmap(jax.jacfwd(lambda z: jnp.stack(exact(z, xp=jnp))))(z)
    np.testing.assert_allclose(found, expected, rtol=1e-4)

    def factors(z, p):
        return rel.partial_factors(member(z), {"R": p})

    result = jax.jit(jax.vmap(factors))(jnp.array([3.0, 3.0, -1.0]), jnp.array([0.05, 5, 0.05]))
    assert result.ok.tolist() == [True, False, False]
    assert result.status.tolist() == ["ok", "undefined", "not_converged"]
    np.testing.assert_allclose(result.factors["R"], [exact(3.0)[1], np.nan, np.nan], rtol=2e-5)
    assert repr(result) == "PartialFactors(...)"


@pytest.mark.slow
def test_a_curved_limit_state_with_a_copula_has_the_derivatives_of_differences():
    def factors(v):
        laws = {
            "R": rel.Weibull(mean=v[0], cov=0.1),
            "S": rel.Gamma(mean=1.0, cov=v[1]),
            "T": rel.Gumbel(mean=1.0, cov=0.2),
        }
        inputs = rel.Inputs(laws, rel.GumbelCopula(("S", "T"), theta=v[2]))
        problem = rel.Problem(lambda x: x["R"] - x["S"] * x["T"] ** v[3], inputs)
        return jnp.stack(list(rel.partial_factors(problem, FRACTILES).factors.values()))

    v = np.array([6.0, 0.3, 1.5, 1.2])
    expected = [(factors(v + step) - factors(v - step)) / 0.004 for step in 0.002 * np.eye(4)]
    np.testing.assert_allclose(jax.jacrev(factors)(v).T, expected, rtol=5e-3, atol=2e-4)


@pytest.mark.slow
def test_a_black_box_has_factors_but_refuses_their_derivative():
    box = rel.BlackBox(lambda x: 3 * x["R"] - x["S"])

    def factor(cov):
        return rel.partial_factors(rel.Problem(box, member(3, cov).inputs), FRACTILES).factors["S"]

    assert factor(0.3) == pytest.approx(exact(3.0)[2], rel=1e-3)
    with pytest.raises(TypeError, match="second derivatives"):
        jax.grad(factor)(0.3)


@pytest.mark.slow
def test_vector_scipy_and_conditional_inputs():
    laws = {
        "R": stats.norm(10, 1),
        "S": rel.Normal(mean=np.array([1.0, 2.0]), std=np.array([0.5, 1.0])),
        "T": lambda x: rel.Constant(x["S"].sum()),
    }
    problem = rel.Problem(lambda x: x["R"] - x["T"], rel.Inputs(laws))
    result = rel.partial_factors(problem, {"R": 0.05, "S": [0.5, 0.98]})
    design = np.array([1, 2]) + np.array([0.25, 1]) * 7 / 2.25
    np.testing.assert_allclose(result.factors["S"], design / [1, stats.norm.ppf(0.98, 2)], 1e-5)
    assert result.factors["R"] == pytest.approx(design.sum() / stats.norm.ppf(0.05, 10), 1e-5)
    assert "S[1]" in repr(result)


def test_a_second_design_point_that_matters_is_not_ok():
    def modes(limit):
        return rel.Problem(lambda x: jnp.minimum(x["R"] - 0.6, limit - x["S"]), member(1.0).inputs)

    with pytest.warns(rel.ReliabilityWarning, match="Other design points hold"):
        result = rel.partial_factors(modes(2.6), FRACTILES)
    first, second = float(modes(0).inputs["R"].cdf(0.6)), float(modes(0).inputs["S"].sf(2.6))
    assert result.other_share == pytest.approx(min(first, second) / (first + second), abs=1e-3)
    assert not result.ok and result.status == "several_points" and "Other" in repr(result)
    assert rel.partial_factors(modes(3.6), FRACTILES).ok


@pytest.mark.parametrize(
    "law, fractiles, message",
    [
        (None, {"Q": 0.5}, r"names \['Q'\]"),
        (None, {"S": 98}, "between 0 and 1"),
        (None, {"S": [0.1, 0.2]}, "has shape"),
        (rel.Normal(mean=0.0, std=1.0), {"S": 0.5}, "is zero"),
        (lambda x: rel.Normal(mean=x["R"], std=1.0), {"S": 0.5}, "no marginal"),
        (rel.Poisson(mean=1.0), {"R": 0.5}, r"discrete inputs \['S'\]"),
    ],
)
def test_bad_fractiles_and_inputs_name_their_cause(law, fractiles, message):
    problem = member(3.0)
    problem = rel.Problem(problem.g, problem.inputs.replace({} if law is None else {"S": law}))
    with pytest.raises(ValueError, match=message):
        rel.partial_factors(problem, fractiles)


def test_bad_load_cases_and_methods_name_their_cause():
    with pytest.raises(ValueError, match=r"names \['Q'\]"):
        rel.turkstra(member(3.0), {"Q": rel.Normal(mean=0.5, std=0.1)})
    with pytest.raises(ValueError, match="must hold the maxima"):
        rel.turkstra(member(3.0), {"S": rel.Normal(mean=1.5, std=0.1)})
    with pytest.raises(ValueError, match="from leading load"):
        rel.partial_factors({"storm": member(3.0)}, FRACTILES)
    with pytest.raises(TypeError, match="must be FORM"):
        rel.partial_factors(member(3.0), FRACTILES, key=KEY, method=rel.Auto())


def combinations(g):
    laws = {
        "R": rel.LogNormal(mean=1.0, std=0.15),
        "G": rel.Normal(mean=1.0, std=0.1),
        "Q1": rel.Gumbel(mean=1.0, std=0.2),
        "Q2": rel.Gumbel(mean=1.0, std=0.4),
    }
    usual = {"Q1": rel.Gumbel(mean=0.89, std=0.2), "Q2": rel.Gumbel(mean=0.77, std=0.4)}
    return rel.turkstra(rel.Problem(g, rel.Inputs(laws)), usual)


def sorensen(z, on_g=0.4):
    return combinations(lambda x: z * x["R"] - on_g * x["G"] - 0.6 * x["Q1"] - 0.3 * x["Q2"])


@pytest.mark.slow
def test_the_load_combination_of_sorensen():
    def cases(z):
        return {load: sorensen(z[load])[load] for load in z}

    design = rel.calibrate(lambda z: [*cases(z).values()], {"Q1": 3, "Q2": 3}, target_beta=4.3)
    result = rel.partial_factors(
        cases(design.factors), {"R": 0.05, "G": 0.5, "Q1": 0.98, "Q2": 0.98}
    )

    def rounded(table):
        return {name: round(float(value), 2) for name, value in table.items()}

    assert design.ok and result.ok and result.beta == pytest.approx(4.3, abs=1e-5)
    assert rounded(design.factors) == {"Q1": 3.04, "Q2": 3.05}
    assert rounded(result.factors) == {"R": 0.85, "G": 1.04, "Q1": 1.07, "Q2": 1.10}
    assert rounded(result.combination_factors) == {"Q1": 0.93, "Q2": 0.90}
    each = [case.factors for case in result.cases.values()]
    assert result.factors["R"] == min(f["R"] for f in each)
    assert result.factors["G"] == max(f["G"] for f in each)
    companion = result.factors["Q2"] * result.combination_factors["Q2"]
    assert result.cases["Q1"].factors["Q2"] == pytest.approx(float(companion))
    assert "combination" in repr(result)


@pytest.mark.slow
def test_load_cases_have_derivatives_and_notice_opposing_roles():
    def figure(z):
        result = rel.partial_factors(sorensen(z), {"R": 0.05})
        return result.combination_factors["Q2"] + result.factors["R"]

    np.testing.assert_allclose(jax.grad(figure)(2.5), (figure(2.52) - figure(2.48)) / 0.04, 2e-3)
    cases = {"Q1": sorensen(3.0)["Q1"], "Q2": sorensen(2.0, -0.4)["Q2"]}
    with pytest.warns(rel.ReliabilityWarning, match="G acts as a load in one case"):
        assert rel.partial_factors(cases, {"R": 0.05, "G": 0.5}).status == "opposing_roles"


def situations(z):
    return [member(z, cov) for cov in COVS]


def best_z():
    def cost(z):
        return WEIGHTS @ (exact(z, COVS)[0] - 3.8) ** 2

    return optimize.minimize_scalar(cost, bounds=(1, 9), options={"xatol": 1e-9}).x


def test_calibration_finds_the_weighted_optimum():
    result = rel.calibrate(situations, 2.0, target_beta=3.8, weights=WEIGHTS)
    assert result.ok and result.factors == pytest.approx(best_z(), rel=1e-4)
    np.testing.assert_allclose(result.betas, exact(float(result.factors), COVS)[0], rtol=1e-6)
    assert result.n_calls > 3 * result.n_steps and "target 3.800" in repr(result)


@pytest.mark.slow
def test_redundant_factors_stay_nearest_to_the_start():
    start = np.array([1.5, 0.8])
    with pytest.warns(rel.ReliabilityWarning, match=r"factors\[0\], factors\[1\] separately"):
        result = rel.calibrate(lambda f: member(f[0] / f[1]), start, target_beta=3.0)
    z = optimize.brentq(lambda z: exact(z)[0] - 3.0, 1, 9)
    ray = np.array([z, 1]) / start
    assert result.status == "undetermined"
    np.testing.assert_allclose(result.factors, start * ray * ray.sum() / (ray @ ray), rtol=1e-4)


def test_bounds_fix_a_factor_or_hold_it_back():
    def run(high, **settings):
        bounds = ({"a": 1, "b": 2}, {"a": high, "b": 2})
        return rel.calibrate(
            lambda f: member(f["a"] * f["b"]),
            {"a": 1, "b": 2},
            target_beta=exact(3.0)[0],
            bounds=bounds,
            **settings,
        )

    assert run(np.inf).factors == pytest.approx({"a": 1.5, "b": 2})
    with pytest.warns(rel.ReliabilityWarning, match=r"hold back factors\['a'\]"):
        result = run(1.2)
    assert result.status == "at_bound" and result.factors["a"] == pytest.approx(1.2)
    with pytest.warns(rel.ReliabilityWarning, match="did not converge"):
        assert run(np.inf, max_steps=2).status == "not_converged"


@pytest.mark.slow
def test_the_least_beta_governs_and_a_step_too_far_is_shortened():
    result = rel.calibrate(
        lambda z: {"calm": member(z, 0.1), "gusty": member(z)}, 30.0, target_beta=exact(3.0)[0]
    )
    assert result.ok and result.factors == pytest.approx(3.0) and "gusty governs" in repr(result)


@pytest.mark.slow
def test_an_optimum_where_the_governing_case_changes():
    def sizes(f):
        return 3 * f[0], 3 * f[1], 3 / (f[0] * f[1] ** 0.5)

    def problems(f):
        a, b, c = map(member, sizes(f))
        return [{"a": a, "b": b}, c]

    def cost(f):
        a, b, c = (exact(z)[0] - 4 for z in sizes(f))
        return min(a, b) ** 2 + c**2

    peer = optimize.minimize_scalar(lambda f: cost([f, f]), bounds=(0.5, 3))
    result = rel.calibrate(problems, [0.9, 1.6], target_beta=4.0)
    assert result.ok
    np.testing.assert_allclose(result.factors, peer.x, rtol=3e-3)


@pytest.mark.slow
def test_calibration_by_sampling_is_checked_with_fresh_samples():
    settings = {"target_beta": 3.8, "weights": WEIGHTS, "method": rel.Auto(target_cov=0.02)}
    result = rel.calibrate(situations, 3.0, key=KEY, **settings)
    # A CoV of 2% in Pf is 0.005 in beta, and 0.2% in z.
    assert result.ok and result.factors == pytest.approx(best_z(), rel=0.01)
    np.testing.assert_allclose(result.betas, exact(float(result.factors), COVS)[0], atol=0.02)
    with pytest.raises(TypeError, match="needs a key"):
        rel.calibrate(situations, 3.0, **settings)


@pytest.mark.slow
def test_single_precision(float32):
    result = rel.calibrate(situations, 2.0, target_beta=3.8, weights=WEIGHTS)
    assert result.ok and result.factors == pytest.approx(best_z(), rel=1e-3)
    np.testing.assert_allclose(figures(3.0, 0.3), exact(3.0), rtol=1e-3)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"weights": [1, 2]}, "each of the 3 situations"),
        ({"weights": [1, -1, 1]}, "zero or more"),
        ({"target_beta": np.nan}, "finite number"),
        ({"bounds": (4, 5)}, "start must lie within"),
        ({"bounds": (3, 3)}, "free to move"),
    ],
)
def test_bad_calibration_settings(changes, message):
    with pytest.raises(ValueError, match=message):
        rel.calibrate(situations, 3.0, **{"target_beta": 3.8} | changes)
