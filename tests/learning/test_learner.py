"""Ask and tell, and runs that were made before, on g = R - S."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrel as rel

KEY = jax.random.key(0)
ENTRY = rel.catalog.linear_rs()
INPUTS, g = ENTRY.problem.inputs, ENTRY.problem.g


@functools.cache
def unbroken():
    return rel.learn(ENTRY.problem, key=KEY)


def rows(table, chosen):
    return {name: np.asarray(column)[chosen] for name, column in table.items()}


def is_right(result):
    return result.ok and abs(result.pf / ENTRY.pf - 1) < 4 * result.cov


def test_it_is_learn_in_any_order_and_across_saves(tmp_path):
    learner = rel.Learner(INPUTS, key=KEY)
    while not learner.done:
        last = rows(learner.ask(), slice(-1, None))
        if len(learner.y) in (2, 7):
            rel.save(tmp_path / "lab", learner)
            learner = rel.load(tmp_path / "lab")
        if len(learner.y) == 7:
            with pytest.warns(rel.ReliabilityWarning, match="still asks"):
                assert learner.result().status == "unfinished"
        learner.tell(last, g(last))
    result = learner.result()
    assert result.pf == unbroken().pf and np.array_equal(result.y, unbroken().y)
    assert not len(learner.ask()["R"])
    with pytest.raises(ValueError, match="has finished"):
        learner.tell(last, g(last))


def in_a_lab(offset, key=KEY):
    """Its settings of R and S go in steps of 0.1, and those of S are offset by so much."""
    learner = rel.Learner(ENTRY.problem, key=key)
    while not learner.done:
        asked = learner.ask()
        x = {"R": asked["R"].round(1), "S": (asked["S"] - offset).round(1) + offset}
        learner.tell(x, g(x))
    return learner


@pytest.mark.slow
def test_a_lab_may_miss_the_points_that_were_asked_for():
    result = in_a_lab(0.03).result()
    np.testing.assert_array_equal(result.x["R"], np.round(np.asarray(result.x["R"]), 1))
    assert is_right(result)


@pytest.mark.slow
def test_a_lab_may_repeat_a_run_that_is_the_nearest_it_can_set():
    learner = in_a_lab(0.0, jax.random.key(1))
    assert pd.DataFrame(learner.x).duplicated().any()
    # Equal settings give a margin of exactly zero, as a clipped one would be.
    with pytest.warns(rel.ReliabilityWarning, match="exactly 0"):
        low, high = learner.result().interval()
    assert low < ENTRY.pf < high


def test_bad_answers_are_refused_and_change_nothing():
    inputs = INPUTS.replace({"S": rel.Uniform(low=0.0, high=4.0)})
    learner = rel.Learner(inputs, key=KEY)
    x = rows(learner.ask(), slice(2))
    learner.tell(x, g(x))
    asked = learner.ask()
    for table, y, message in [
        (x, g(x), "told already"),
        ({name: column.round(4) for name, column in x.items()}, g(x), "told already"),
        (x, g(x) + 1, "with another y"),
        (asked, np.ma.masked_less(g(asked), np.inf), "y is NaN in row 0"),
        (asked | {"R": 1000 * asked["R"]}, g(asked), "which the inputs never take"),
        (pd.DataFrame(asked), pd.Series(g(asked))[::-1], "different orders"),
        (asked, g(asked) * np.nan, "y is NaN in row 0"),
        (asked, [1.0], "must have the shape"),
        (asked | {"S": 1000 * asked["S"]}, g(asked), "which the inputs never take"),
    ]:
        with pytest.raises(ValueError, match=message):
            learner.tell(table, y)
    np.testing.assert_array_equal(learner.ask()["R"], asked["R"])
    with pytest.raises(TypeError, match="not a boolean"):
        learner.tell(asked, g(asked) <= 0)
    learner.tell(rows(asked, 0), g(rows(asked, 0)))
    assert len(learner.y) == 3
    with pytest.raises(rel.ReliabilityError, match="first design"):
        learner.result()
    with pytest.raises(ValueError, match="kind must be"):
        rel.Learner(INPUTS, key=KEY, kind="random")


@pytest.mark.slow
def test_learn_starts_from_earlier_runs():
    earlier = unbroken()
    result = rel.learn(ENTRY.problem, key=KEY, x=earlier.x, y=earlier.y, max_calls=5)
    assert is_right(result) and len(result.y) == len(earlier.y) + result.n_calls
    with pytest.raises(TypeError, match="both x and y"):
        rel.learn(ENTRY.problem, key=KEY, x=earlier.x)


@pytest.mark.slow
def test_a_loop_that_now_stops_sooner_still_uses_every_run():
    learner = rel.Learner(INPUTS, key=KEY)
    while not learner.done:
        x = learner.ask()
        learner.tell(x, g(x))
    learner._restore(learner._state)
    learner._change(max_calls=7)
    with pytest.warns(rel.ReliabilityWarning, match="max_calls"):
        assert len(learner.result().y) == len(unbroken().y) > 7
