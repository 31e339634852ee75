"""The default method where `g` has a gradient: its lines, and when it leaves them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrel as rel
from jaxrel.estimators.derivatives.gradients import has_cheap_gradient
from jaxrel.problems.standard import StandardLimitState

KEY = jax.random.key(0)
SF = stats.norm.sf


def on_normals(g, dim=6):
    inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(dim), std=1)})
    return rel.Problem(lambda x: g(x["u"]), inputs)


def paraboloid(distance, bend, k):
    return integrate.quad(lambda s: SF(distance + bend * s) * stats.chi2(k).pdf(s), 0, 200)[0]


def is_right(result, exact):
    return result.ok and abs(result.pf / exact - 1) < 4 * result.cov


SMOOTH = {
    "plane": (lambda u: 5 - u.sum() / 6**0.5, SF(5)),
    "convex": (lambda u: 4 - u[0] + 0.05 * u[1:] @ u[1:], paraboloid(4, 0.05, 5)),
    "concave": (lambda u: 4 - u[0] - 0.02 * u[1:] @ u[1:], paraboloid(4, -0.02, 5)),
    "undefined far beyond": (lambda u: jnp.sqrt(7.4 - u[0]) - 4.4**0.5, SF(3)),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_limit_state_is_found_to_a_percent_in_few_calls(name):
    g, exact = SMOOTH[name]
    result = rel.estimate(on_normals(g), key=KEY)
    assert is_right(result, exact) and result.cov < 0.01
    assert result.n_calls < 15_000


PLANES = {
    "steep plane": (lambda u: jnp.sinh(150 * (4 - u[0])), SF(4)),
    "parts in any units": (lambda u: jnp.min(10.0 ** np.arange(6) * (4.5 - u)), 6 * SF(4.5)),
}


@pytest.mark.parametrize("name", PLANES)
def test_planes_are_exact_whatever_the_scale_of_their_margins(name):
    g, exact = PLANES[name]
    result = rel.estimate(on_normals(g), key=KEY)
    assert is_right(result, exact) and result.cov < 0.005


@jax.custom_jvp
def without_a_rule(x):
    return x


@without_a_rule.defjvp
def _(primals, tangents):
    raise RuntimeError("This has no derivative.")


HARD = {
    "sphere": (lambda u: 36 - u @ u, stats.chi2(6).sf(36)),
    "thin band": (lambda u: jnp.abs(u[0] - 4) - 0.01, SF(3.99) - SF(4.01)),
    "corner": (lambda u: 2 - u[:4].min(), SF(2) ** 4),
    "no slope": (lambda u: 3.5 - jnp.floor(u[0]), SF(4)),
    "a slope that lies": (lambda u: 4 - jax.lax.stop_gradient(u[0] - u[1]) - u[1], SF(4)),
    "no derivative": (
        lambda u: 0.9 - jax.scipy.special.betainc(2.0, jnp.exp(u[0]), 0.1),
        SF(np.log(special.btdtrib(2.0, 0.9, 0.1))),
    ),
    "a band just before": (
        lambda u: jnp.minimum(3.7 - u[0], jnp.abs(u[0] - 2.75) - 0.25),
        SF(2.5) - SF(3) + SF(3.7),
    ),
    "a gap just inside": (
        lambda u: jnp.maximum(3 - u[0], 0.25 - jnp.abs(u[0] - 3.75)),
        SF(3) - SF(3.5) + SF(4),
    ),
    "a thin gap": (
        lambda u: jnp.where(jnp.abs(u[0] - 3.15) < 0.05, 1.0, 3 - u[0]),
        SF(3) - SF(3.1) + SF(3.2),
    ),
    "one line in a thousand differs": (
        lambda u: jnp.maximum(3 - u[0], u[1] - 3.2),
        SF(3) * SF(-3.2),
    ),
    "a rule that raises": (lambda u: 3 - without_a_rule(u[0]), SF(3)),
    "a steep margin that feigns a design point": (
        lambda u: jnp.sinh(9 * (21 + jax.scipy.special.log_ndtr(-u[:2]).sum())),
        stats.gamma(2).sf(21),
    ),
    "likely": (lambda u: u[0] - 0.5, SF(-0.5)),
}


@pytest.mark.parametrize("name", HARD)
def test_where_lines_do_not_serve_it_samples(name):
    g, exact = HARD[name]
    assert is_right(rel.estimate(on_normals(g), key=KEY), exact)


def test_a_narrow_steep_region_beside_a_broad_one_is_kept():
    def g(u):
        return jnp.minimum(4.5 - u[0], 5 * (3.2 - u[1] + 0.75 * u[2:6] @ u[2:6]))

    exact = SF(4.5) + paraboloid(3.2, 0.75, 4)
    assert is_right(rel.estimate(on_normals(g, 25), key=KEY), exact)


def broad_and_narrow(u, size=3):
    """A plane, and a small ball whose margin is the lesser only next to it."""
    return jnp.stack(
        [0.01 * (4.8 - u[0]), 1e3 * (jnp.linalg.norm(u[1 : 1 + size].at[0].add(-4.5)) - 0.7)]
    )


JOINS = {
    "min": jnp.min,
    "chain": lambda m: functools.reduce(jnp.minimum, [m[1], *(m[0] + k for k in range(6))]),
    "bounded": lambda m: -jnp.clip(jax.jit(jnp.max)(-m), -0.1),
    "sorted": jax.checkpoint(lambda m: jnp.sort(m)[0]),
    "system": None,
}


@pytest.mark.parametrize("join", JOINS.values(), ids=list(JOINS))
def test_a_region_to_which_no_slope_leads_is_found_by_its_own_margin(join):
    problem = on_normals(lambda u: (join or jnp.asarray)(broad_and_narrow(u)), 25)
    problem = problem if join else rel.Problem(problem.g, problem.inputs, system="series")
    exact = SF(4.8) + stats.ncx2(3, 4.5**2).cdf(0.49)
    assert exact > 1.5 * SF(4.8) and is_right(rel.estimate(problem, key=KEY), exact)


def test_subset_runs_that_lose_a_region_which_the_lines_met_are_not_ok():
    problem = on_normals(lambda u: jnp.min(broad_and_narrow(u.at[1].add(0.5), 5)), 25)
    with pytest.warns(rel.ReliabilityWarning):
        result = rel.estimate(problem, key=KEY)
    assert result.status == "unresolved"
    assert result.interval()[1] > SF(4.8) + stats.ncx2(5, 16).cdf(0.49)


@pytest.mark.parametrize("method", [rel.Auto, rel.LineSampling, rel.DirectionalSampling])
@pytest.mark.parametrize("ends", [(2.5, 3.0, 3.7), (2.5, 2.7, 2.9)])
def test_a_thin_band_just_before_a_half_space_causes_no_bias(method, ends):
    (a, b, c), inputs = np.array(ends)[:, None], on_normals(jnp.sum, 2).inputs

    def g(x):
        return jnp.minimum(c - x["u"][0], jnp.abs(x["u"][0] - (a + b) / 2) - (b - a) / 2)[0]

    result = rel.estimate(rel.Problem(g, inputs), method(target_cov=0.02), key=KEY)
    assert is_right(result, (SF(a) - SF(b) + SF(c))[0])


def test_rays_count_no_thin_safe_gap_as_failure():
    def g(u):
        radius = jnp.linalg.norm(u)
        return jnp.minimum(3.1 - radius, jnp.abs(radius - 3.025) - 0.025)

    result = rel.estimate(on_normals(g, 2), rel.DirectionalSampling(n=30_000), key=KEY)
    assert is_right(result, stats.chi(2).sf([3.0, 3.05, 3.1]) @ [1, -1, 1])


@pytest.mark.parametrize("defined", [lambda t: t > -3, lambda t: jnp.abs(t) > 0.005])
def test_a_nan_that_may_matter_is_still_an_error(defined):
    problem = on_normals(lambda u: jnp.where(defined(u[0]), 6 - u[0], jnp.nan))
    for seed in range(4):
        with pytest.raises(rel.ReliabilityError, match="NaN"):
            rel.estimate(problem, key=jax.random.key(seed))


def test_a_long_history_is_not_stored_for_a_gradient():
    def stepping(steps):
        def g(u):
            return 3 - jax.lax.scan(lambda x, _: (jnp.sin(x), None), u, length=steps)[0].sum()

        return has_cheap_gradient(StandardLimitState.of(on_normals(g)))

    assert stepping(1_000) and not stepping(100_000)


def test_a_method_that_was_made_in_single_precision_can_be_traced_in_double():
    with jax.enable_x64(False):
        method = rel.Auto(0.01)
    problem = on_normals(SMOOTH["plane"][0])
    assert jax.eval_shape(lambda key: rel.estimate(problem, method, key=key).pf, KEY).dtype == float


def test_the_error_of_the_lines_is_honest():
    g, exact = SMOOTH["convex"]
    results = [rel.estimate(on_normals(g), key=jax.random.key(seed)) for seed in range(100)]
    covers = [low <= exact <= high for low, high in (result.interval() for result in results)]
    assert np.mean(covers) > 0.95 - 3 * (0.95 * 0.05 / 100) ** 0.5


@pytest.mark.slow
def test_a_tight_target_gives_a_derivative_more_lines_and_the_same_pf():
    def pf(distance):
        problem = on_normals(lambda u: distance - u[0] + 0.05 * u[1:] @ u[1:])
        return rel.estimate(problem, rel.Auto(0.01), key=KEY).pf

    value, slope = jax.value_and_grad(pf)(4.0)
    exact = (paraboloid(4.001, 0.05, 5) - paraboloid(3.999, 0.05, 5)) / 0.002
    assert value == pytest.approx(float(pf(4.0))) and slope == pytest.approx(exact, rel=0.03)
