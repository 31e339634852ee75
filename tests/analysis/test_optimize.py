import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.stats import norm

import jaxrel as rel
from jaxrel.analysis.optimization.readings import Reading
from jaxrel.analysis.optimization.situations import Betas
from jaxrel.analysis.optimization.steps import descend, visit
from jaxrel.analysis.optimization.subproblem import Goal, Terms

KEY = jax.random.key(0)
FORM = rel.FORM(starts=1)
LOAD = rel.Inputs({"S": rel.Normal(mean=2.0, std=0.5)})


def carrying(strength):
    return rel.Problem(lambda x: strength - x["S"], LOAD)


@pytest.mark.slow
def test_two_constraints_with_their_own_targets():
    result = rel.optimize(
        lambda d: d["a"] + 2 * d["b"],
        lambda d: [carrying(d["a"] * d["b"]), carrying(5 * d["b"])],
        {"a": 1, "b": 1},
        key=KEY,
        bounds=(0.1, {"a": 10, "b": 5}),
        target_pf=norm.sf([4.0, 2.0]),
        method=FORM,
    )
    # Only the first binds: the least a + 2 b with a b = 4.
    assert result.ok and result.cost == pytest.approx(2 * 8**0.5, rel=1e-4)
    assert result.design["b"] == pytest.approx(2**0.5, rel=0.01)
    assert result.estimates[0].beta == pytest.approx(4, abs=2e-3) and result.estimates[1].beta > 2


def test_an_infeasible_target_is_reported():
    with pytest.warns(rel.ReliabilityWarning, match="No design was found"):
        result = rel.optimize(
            lambda d: d, carrying, 2.5, key=KEY, bounds=(2, 3), target_beta=3, method=FORM
        )
    assert not result.ok and result.status == "infeasible"
    assert result.design == pytest.approx(3) and result.estimates[0].beta == pytest.approx(2)


def test_loose_bounds_do_not_end_the_search_early():
    result = rel.optimize(
        lambda d: d, carrying, 4.0, key=KEY, bounds=(0.1, 1e5), target_beta=3, method=FORM
    )
    assert result.ok and result.design == pytest.approx(3.5, rel=1e-3)


@pytest.mark.slow
def test_a_start_at_which_no_sample_fails_is_left():
    method = rel.MonteCarlo(n=20_000)
    result = rel.optimize(
        lambda d: d, carrying, 6.0, key=KEY, bounds=(2, 6), target_beta=2, method=method
    )
    # Beta has a standard error of 0.02, and the design half of that.
    assert result.ok and result.design == pytest.approx(3, abs=0.04)
    assert result.n_calls >= 20_000 * (result.n_steps + 1)


def test_an_outage_confirms_no_design():
    def solver(x):
        calls.append(x)
        if len(calls) % 400 >= 300:
            raise OSError("no licence")
        return 6 - x["S"]

    calls, problem = [], rel.Problem(rel.BlackBox(solver), LOAD, on_nan="safe")
    settings = {"key": KEY, "bounds": (1, 1), "target_beta": 1, "method": rel.MonteCarlo(n=400)}
    with pytest.warns(rel.ReliabilityWarning, match="in a row|does not confirm"):
        result = rel.optimize(lambda d: d, lambda d: problem, 1.0, **settings)
    assert result.status == "unconfirmed" and result.estimates[0].status == "outage"


@pytest.mark.parametrize("seed", range(8))
def test_the_search_survives_noise_and_blind_regions(seed):
    rng = np.random.default_rng(seed)
    weights, powers, noise = rng.uniform(1, 2, 3), rng.uniform(2, 6, 3), 0.005

    def margin(unit):
        return powers @ np.log(unit + 0.2) + 4

    def read(unit):
        value = margin(unit) + noise * rng.normal()
        gradient = powers / (unit + 0.2) * (1 + 0.01 * rng.normal(size=3))
        value, error = (np.sign(value) * np.inf, 0.0) if abs(value) > 3 else (value, noise)
        betas = Betas(np.array([value]), np.array([error]), gradient[None], [], {})
        return visit(goal, unit, Reading.of(betas))

    def terms(unit, *_):
        return Terms(weights @ unit, np.zeros(1), np.zeros(0), weights)

    goal = Goal(terms, np.zeros(1), np.zeros(3), np.ones(3), 2e-16)
    end = descend(goal, read, rng.random(3).round(), np.zeros(3, bool), 100)
    constraint = {"type": "ineq", "fun": margin}
    peer = optimize.minimize(weights.dot, np.ones(3), bounds=[(0, 1)] * 3, constraints=constraint)
    assert end.status == "ok" and abs(margin(end.best.at)) < 4 * noise
    assert weights @ end.best.at == pytest.approx(peer.fun, rel=0.01)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"target_beta": None}, "one of target_beta and target_pf"),
        ({"target_pf": 1e-3}, "one of target_beta and target_pf"),
        ({"target_beta": None, "target_pf": 2.0}, "target_pf must"),
        ({"target_beta": [3.0, 4.0]}, "one for each"),
        ({"bounds": (5, 2)}, "low at most high"),
        ({"bounds": (4, 5)}, "start must lie within"),
        ({"bounds": ([1, 2], [5, 6])}, "match start"),
        ({"bounds": 5}, r"\(low, high\)"),
        ({"target_beta": {}}, "must not be empty"),
        ({"cost_of_failure": -1.0}, "cannot be negative"),
        ({"constraints": lambda d: jax.numpy.log(-d)}, "must be finite"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    arguments = {"bounds": (2, 5), "target_beta": 3.0} | changes
    with pytest.raises(ValueError, match=message):
        rel.optimize(lambda d: d, carrying, 3.0, key=KEY, **arguments)


def table(edges, values, d):
    return jnp.array(values, float)[jnp.searchsorted(jnp.array(edges, float), d)]


def sized(cost, start=7.5, **options):
    """The least mean size with a beta of 3 is 3.5."""
    options = {"bounds": (3.0, 9.0), "target_beta": 3.0, "method": FORM} | options
    return rel.optimize(cost, lambda d: carrying(d.mean()), start, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"cost": jnp.ceil},
        {"cost": lambda d: jnp.round(d, 4)},
        {"cost": lambda d: table([6], [1, 2], d), "start": 20.0, "bounds": (3.0, 30.0)},
        {"cost": lambda d: table([5], [10, 20], d) + 1 / d},
        {"cost": lambda d: 1e13 + jnp.round(d, 2)},
        {"cost": lambda d: jnp.ceil(d) + 1e3 * jnp.maximum(d - 8, 0)},
        {"cost": lambda d: d[1:].sum() + jnp.ceil(d[0]), "start": np.full(200, 7.5)},
        {"cost": lambda d: d, "constraints": lambda d: jnp.floor(3 * d) - 15},
        {
            "cost": jnp.sum,
            "start": np.array([4.0, 7.5]),
            "constraints": lambda d: d[1] - table([5], [7, 3], d[0]),
        },
        {
            "cost": jnp.sum,
            "start": np.array([3.2, 7.5]),
            "constraints": lambda d: [t := d[1] - jnp.ceil(12 - 2 * d[0]), 2 - t],
        },
    ],
    ids=[
        "ceil",
        "fine",
        "table",
        "misleading slope",
        "large",
        "beside a penalty",
        "one of many",
        "constraint",
        "tabled constraint",
        "band",
    ],
)
def test_a_cost_or_a_constraint_with_steps_is_not_ok(options):
    with pytest.warns(rel.ReliabilityWarning, match="has steps around this design"):
        assert sized(**options).status == "stepped"


@pytest.mark.parametrize(
    "options",
    [
        {"cost": lambda d: jnp.maximum(d, 3 * d - 8) + jnp.abs(d - 3.3)},
        {"cost": lambda d: d + jnp.where(d > 5, 10.0, 0.0)},
        {"cost": lambda d: d + jnp.where(d > 3.2, 10.0, 0.0)},
        {"cost": lambda d: d + 0.04 * jnp.sin(20 * d)},
        {"cost": lambda d: d - jnp.sqrt(8 - d), "start": 3.6},
        {"cost": lambda d: d, "constraints": lambda d: 100 - jnp.ceil(d)},
    ],
    ids=[
        "kinks",
        "fixed charge",
        "charge that is due",
        "waves",
        "undefined far away",
        "idle constraint",
    ],
)
def test_what_does_not_hinder_the_search_is_not_taken_for_steps(options):
    found = sized(**options)
    assert found.ok and found.design == pytest.approx(3.5, abs=1e-3)
