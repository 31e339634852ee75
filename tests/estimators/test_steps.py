"""Derivatives of limit states with steps. The inputs a and b are normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.switches import may_jump

# Nearly every case compiles a derivative of its own.
pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
NORMAL = stats.norm
EDGES = np.linspace(-8, 8, 2001)


def problem(g, mean=0.0, **settings):
    laws = {"a": rel.Normal(mean=mean, std=1.0), "b": rel.Normal(mean=0.0, std=1.0)}
    return rel.Problem(lambda x: g(x["a"], x["b"]), rel.Inputs(laws), **settings)


def table(a):
    return jnp.asarray(3 + 0.5 * EDGES)[jnp.clip(jnp.searchsorted(EDGES, a), 0, len(EDGES) - 1)]


def tabulated(at):
    return problem(lambda a, b: table(a + at["shift"]) - b, at["mean"])


def exact_for_the_table(mean):
    """Pf and its derivative, from the probability of each cell."""
    beyond = NORMAL.sf(3 + 0.5 * EDGES[1:])
    return beyond @ np.diff(NORMAL.cdf(EDGES - mean)), -beyond @ np.diff(NORMAL.pdf(EDGES - mean))


def test_a_fine_table_gives_the_derivative_in_a_mean_and_in_a_parameter_of_g():
    found = rel.derivative(tabulated, {"mean": 0.5, "shift": 0.0}, key=KEY)
    exact = exact_for_the_table(0.5)[1]
    assert found.ok and exact == pytest.approx(-2.60e-3, rel=0.01)
    for name in ("mean", "shift"):
        assert found.standard_error[name] < 0.02 * abs(exact)
        assert abs(found.value[name] - exact) < 4 * found.standard_error[name]


def test_form_on_a_fine_table_has_the_right_pf_and_derivative():
    def pf(at):
        return rel.estimate(tabulated(at), rel.FORM()).pf

    value, slopes = jax.value_and_grad(pf)({"mean": 0.5, "shift": 0.0})
    exact = exact_for_the_table(0.5)
    # One step of the table moves Pf by 1.2%, and the slope over 50 steps by 2%.
    assert value == pytest.approx(exact[0], rel=0.012)
    assert [slopes["mean"], slopes["shift"]] == pytest.approx([exact[1]] * 2, rel=0.032)


def test_one_step_gives_the_derivative_in_its_place():
    found = rel.derivative(
        lambda t: problem(lambda a, b: jnp.where(a > t, 2.9, 3.0) - b), 0.0, key=KEY
    )
    exact = -NORMAL.pdf(0) * (NORMAL.sf(2.9) - NORMAL.sf(3.0))
    assert found.ok and found.standard_error < 0.05 * abs(exact)
    assert abs(found.value - exact) < 4 * found.standard_error


def in_a_loop(a, t):
    return jax.lax.scan(lambda r, _: (r - 0.05 * (a > t), None), 3.0, length=2)[0]


@pytest.mark.parametrize(
    "resistance",
    [
        lambda a, t: jnp.where(a > t, 2.0, 3.0),
        in_a_loop,
        lambda a, t: 10 * (3 - a - jnp.where(a > 2.7 + t, 0.2, 0.0)),
    ],
    ids=["large", "in a loop", "alongside the boundary"],
)
def test_a_step_that_cannot_be_followed_is_an_error(resistance):
    with pytest.raises(rel.ReliabilityError, match="g jumps"):
        jax.grad(lambda t: rel.estimate(problem(lambda a, b: resistance(a, t) - b), key=KEY).pf)(
            0.0
        )


def in_a_conditional_input(t):
    laws = {
        "a": rel.Normal(mean=t, std=1.0),
        "r": lambda x: rel.Normal(mean=table(x["a"]), std=1.0),
    }
    return rel.Problem(lambda x: x["r"], rel.Inputs(laws))


def around_a_black_box(t, box=rel.BlackBox(lambda x: x["b"])):  # noqa: B008
    return rel.Problem(lambda x: table(x["a"] + t) - box(x), problem(None).inputs)


def in_a_mean_of_draws(t):
    def g(x, key):
        return 3 - x["b"] - jax.random.bernoulli(key, t)

    return rel.StochasticProblem(g, problem(None).inputs).mean(key=KEY)


def by_the_parameter_alone(t):
    return problem(lambda a, b: table(t) - b)


@pytest.mark.parametrize("method", [rel.Auto(), rel.FORM(starts=1)], ids=["Auto", "FORM"])
@pytest.mark.parametrize(
    "problem_of",
    [in_a_conditional_input, around_a_black_box, in_a_mean_of_draws, by_the_parameter_alone],
)
def test_steps_that_are_not_followed_give_no_silent_zero(problem_of, method):
    with pytest.raises(rel.ReliabilityError, match="cannot be followed"):
        jax.grad(lambda t: rel.estimate(problem_of(t), method, key=KEY).pf)(0.5)


def test_form_is_right_on_a_table_in_a_conditional_input():
    found = rel.estimate(in_a_conditional_input(0.5), rel.FORM(starts=1))
    assert found.pf == pytest.approx(exact_for_the_table(0.5)[0], rel=0.012)


def test_a_discrete_draw_is_refused_with_every_key():
    def pf(p, key):
        drawn = rel.StochasticProblem(
            lambda x, key: 3.5 + p - x["a"] - 2 * jax.random.bernoulli(key, p), problem(None).inputs
        )
        return rel.estimate(drawn, rel.MonteCarlo(n=100_000), key=key).pf

    for key in jax.random.split(KEY, 8):
        with pytest.raises(rel.ReliabilityError, match="cannot be followed"):
            jax.grad(pf)(0.3, key)


def test_form_refuses_the_place_of_one_step():
    def beta(t):
        stepped = problem(lambda a, b: jnp.where(a > t, 2.9, 3.0) - b)
        return rel.estimate(stepped, rel.FORM(starts=1)).beta

    with pytest.raises(rel.ReliabilityError, match="cannot be followed"):
        jax.grad(beta)(0.5)


def test_one_threshold_of_a_parameter_leaves_its_derivative_beside_it():
    def beta(t):
        stepped = problem(lambda a, b: t * jnp.where(t > 40, 0.07, 0.08) - b)
        return rel.estimate(stepped, rel.FORM(starts=1)).beta

    assert jax.grad(beta)(39.0) == pytest.approx(0.08)


def test_such_a_step_is_no_obstacle_to_a_parameter_that_does_not_move_it():
    found = rel.derivative(lambda c: problem(lambda a, b: in_a_loop(a, 0.0) - b + c), 0.0, key=KEY)
    assert abs(found.value + NORMAL.pdf([2.9, 3.0]).mean()) < 4 * found.standard_error


def test_pieces_that_join_keep_their_exact_derivative():
    def pf(t, resistance):
        return rel.estimate(problem(lambda a, b: resistance(a - t) - b), key=KEY).pf

    by_where = jax.grad(pf)(0.3, lambda a: jnp.where(a > 0, 3 - 0.5 * a, 3.0))
    # Autodiff alone gives the derivative of a maximum, which has no comparison.
    by_maximum = jax.grad(pf)(0.3, lambda a: 3 - 0.5 * jax.nn.relu(a))
    beta, s = (3 + 0.15) / 1.25**0.5, 1.25**0.5
    exact = -0.5 * NORMAL.pdf(beta) / s * NORMAL.sf((0.3 - 0.5 * beta / s) * s)
    assert [by_where, by_maximum] == pytest.approx([exact] * 2, rel=0.1)


@pytest.mark.parametrize(
    ("g", "settings", "expected"),
    [
        (lambda a, b: jnp.round(a) - b, {}, True),
        (lambda a, b: a.astype(int) - b, {}, True),
        (lambda a, b: a % 1 - b, {}, True),
        (lambda a, b: jnp.array([2.0, 3.0])[jnp.argmin(jnp.stack([a, b]))], {}, True),
        (lambda a, b: jax.lax.cond(a > 0, lambda: 2.0, lambda: 3.0) - b, {}, True),
        (lambda a, b: jnp.abs(a) + jnp.minimum(a, b) + jnp.round(jnp.asarray(2.4)), {}, False),
        (lambda a, b: jnp.stack([3 - a, 3 - b]), {"system": "series"}, False),
        (rel.parallel(lambda a, b: 3 - a, lambda a, b: 3 - b), {}, False),
    ],
)
def test_only_operations_that_the_inputs_move_may_jump(g, settings, expected):
    assert may_jump(StandardLimitState.of(problem(g, **settings)).g.function) == expected


def test_a_sobol_index_follows_a_step():
    def index(t):
        stepped = problem(lambda a, b: jnp.where(a > t, 2.0, 0.0) + b)
        return rel.sobol_indices(stepped, key=KEY).first["a"]

    p = NORMAL.sf(1.0)
    exact = -4 * (1 - 2 * p) * NORMAL.pdf(1.0) / (1 + 4 * p * (1 - p)) ** 2
    # Some 1,300 points lie near the step.
    assert jax.grad(index)(1.0) == pytest.approx(exact, rel=3 * 1300**-0.5)


@pytest.mark.parametrize("alpha", [None, 0.2])
def test_a_mean_and_a_quantile_follow_the_probabilities_of_a_discrete_latent(alpha):
    def margin(t):
        latent = rel.Inputs({"k": rel.Poisson(mean=t), "e": rel.Normal(mean=0.0, std=1.0)})
        inputs = rel.Inputs({"a": rel.Normal(mean=0.0, std=1.0)})
        whole = rel.StochasticProblem(lambda x, z: 3 - x["a"] - z["k"] - z["e"], inputs, latent)
        return (whole.mean() if alpha is None else whole.quantile(alpha)).g({"a": 0.0})

    exact, counts = -1.0, np.arange(20)
    if alpha is not None:
        scores, shares = 3 - counts - margin(0.3), stats.poisson.pmf(counts, 0.3)
        exact = -np.sum(shares * (counts / 0.3 - 1) * NORMAL.sf(scores)) / (
            shares @ NORMAL.pdf(scores)
        )
    # The Sobol points do better than 1,024 random ones, whose error would be 7%.
    assert jax.grad(margin)(0.3) == pytest.approx(exact, rel=0.07)


def test_the_pf_of_a_mean_follows_a_poisson_latent():
    def pf(t):
        inputs = rel.Inputs({"a": rel.Normal(mean=0.0, std=1.0)})
        latent = rel.Inputs({"k": rel.Poisson(mean=t)})
        whole = rel.StochasticProblem(lambda x, z: 3 - x["a"] - z["k"], inputs, latent)
        return rel.estimate(whole.mean(), rel.FORM()).pf

    # The 1,024 points put each count's probability within 1/1,024, which moves the slope by 2%.
    assert jax.grad(pf)(0.3) == pytest.approx(NORMAL.pdf(2.7), rel=0.02)


def test_a_few_steps_within_the_width_of_the_smoothing_give_no_bias():
    """At a step, one fixed width would span three of these steps in place of 3.6."""
    found = rel.derivative(
        lambda mean: problem(lambda a, b: 3 - 0.08 * jnp.floor(a / 0.11) - b, mean),
        0.0,
        key=KEY,
        repeats=40,
    )
    cells = np.arange(-80, 81)
    exact = -NORMAL.sf(3 - 0.08 * cells[:-1]) @ np.diff(NORMAL.pdf(0.11 * cells))
    assert found.standard_error < 0.007 * exact
    assert abs(found.value - exact) < 3.5 * found.standard_error
