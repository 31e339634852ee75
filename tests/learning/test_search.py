"""Failure modes that no run hints at."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxrel as rel

KEY = jax.random.key(0)
TURN = stats.ortho_group.rvs(6, random_state=0)
INPUTS = rel.Inputs({"u": rel.Normal(mean=np.zeros(6), std=1.0)})
HIDDEN = rel.Problem(lambda x: jnp.min(jnp.array([1, 6]) * (3.4 - TURN[:2] @ x["u"])), INPUTS)


def plane(x):
    return 3 - x["u"] @ TURN[0]


def covers(result, pf):
    low, high = result.interval(0.997)
    return result.ok and low < pf < high


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_steep_mode_off_the_axes_is_found(gradients):
    result = rel.learn(HIDDEN, rel.SUR(0.1), key=KEY, gradients=gradients)
    assert covers(result, 6.737e-4) and result.search.unsearched < 0.05


@pytest.mark.slow
def test_a_steep_mode_off_the_axes_gets_its_whole_share():
    """Axes that were taken as known left 40% of that mode out, in most runs."""
    results = [rel.learn(HIDDEN, key=jax.random.key(seed)) for seed in range(4)]
    assert all(covers(result, 6.737e-4) and result.cov <= 0.03 for result in results)
    errors = [result.pf / 6.737e-4 - 1 for result in results]
    assert abs(np.mean(errors)) < 3 * 0.03 / np.sqrt(4)


@pytest.mark.slow
def test_five_equal_modes_are_all_found():
    problem = rel.Problem(lambda x: 3.5 - jnp.max(TURN[:5] @ x["u"]), INPUTS)
    result = rel.learn(problem, rel.SUR(0.1), key=KEY)
    assert covers(result, 1 - ndtr(3.5) ** 5)
    assert np.all(result.model({"u": 3.8 * TURN[:5]}).quantile(0.5) < 0)


@pytest.mark.slow
def test_without_a_search_the_result_says_what_is_left():
    result = rel.learn(rel.Problem(plane, INPUTS), rel.SUR(explore=1), key=KEY)
    assert result.search.n_calls == 0 and result.search.unsearched > 0.6
    assert result.search.beta == pytest.approx(stats.norm.isf(result.pf / 4))
    assert f"in {1 - result.search.unsearched:.0%} of all directions" in repr(result)


def near(x):
    """A solver that diverges far from the design."""
    if np.linalg.norm(x["u"]) > 5.5:
        raise RuntimeError("diverged")
    return plane(x)


@pytest.mark.slow
def test_a_simulator_that_cannot_run_far_out_is_no_error_but_is_told():
    with pytest.warns(rel.ReliabilityWarning, match="could not run far enough"):
        result = rel.learn(rel.Problem(rel.BlackBox(near), INPUTS), key=KEY)
    assert result.status == "unsearched" and abs(result.pf / ndtr(-3) - 1) < 4 * result.cov
    assert result.n_calls == len(result.y) + result.search.unrun and np.isfinite(result.y).all()
    assert result.search.unrun > 0 and "gave no value" in repr(result)


@pytest.mark.slow
def test_a_learner_takes_nan_for_a_probe_alone():
    learner = rel.Learner(INPUTS, key=KEY)
    with pytest.raises(ValueError, match="y is NaN"):
        learner.tell(learner.ask(), np.full(10, np.nan))
    while not learner.done:
        x = learner.ask()
        learner.tell(x, np.where(np.linalg.norm(x["u"], axis=1) > 5.5, np.nan, plane(x)))
    with pytest.warns(rel.ReliabilityWarning, match="could not run far enough"):
        assert learner.result().search.unrun > 0
