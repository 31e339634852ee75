"""Compiled code is reused until something that `g` reads has changed, and no longer."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxrel.distributions import Inputs, Normal
from jaxrel.estimators import MonteCarlo, estimate
from jaxrel.problems import Problem
from jaxrel.problems.standard import fresh_jit

LIMIT = 1.0


def read_limit():
    return LIMIT


def through_a_global(patch):
    return lambda: read_limit(), lambda: patch.setitem(globals(), "LIMIT", 2.0)


def through_a_redefined_helper(patch):
    return lambda: read_limit(), lambda: patch.setitem(globals(), "read_limit", lambda: 2.0)


def through_a_closure(patch):
    limit = 1.0

    def change():
        nonlocal limit
        limit = 2.0

    return lambda: limit, change


def through_a_container(patch):
    settings = {"limits": [jnp.asarray(1.0)]}
    return lambda: settings["limits"][0], lambda: settings["limits"].insert(0, jnp.asarray(2.0))


def through_an_array(patch):
    limits = np.ones(3)
    return functools.partial(np.mean, limits), lambda: limits.fill(2.0)


def through_a_data_frame(patch):
    frame = pd.DataFrame({"limit": [1.0]})
    return lambda: frame["limit"][0], lambda: frame.update({"limit": [2.0]})


def through_a_method(patch):
    @dataclasses.dataclass(slots=True)
    class Beam:
        limit: float

        def read(self):
            return self.limit

    beam = Beam(1.0)
    return beam.read, lambda: setattr(beam, "limit", 2.0)


def through_a_class(patch):
    class Settings:
        limit = 1.0

        def __call__(self):
            return self.limit

    return Settings(), lambda: setattr(Settings, "limit", 2.0)


def through_a_module(patch):
    settings = types.ModuleType("settings")
    settings.limit = 1.0
    return lambda: settings.limit, lambda: setattr(settings, "limit", 2.0)


def counted_call():
    """A compiled call of a function without arguments, and the list of its traces."""
    traces = []

    @fresh_jit
    def call(function):
        traces.append(None)
        return function()

    return call, traces


@pytest.mark.parametrize(
    "case",
    [
        through_a_global,
        through_a_redefined_helper,
        through_a_closure,
        through_a_container,
        through_an_array,
        through_a_data_frame,
        through_a_method,
        through_a_class,
        through_a_module,
    ],
)
def test_a_change_is_noticed(case, monkeypatch):
    (read, change), (call, traces) = case(monkeypatch), counted_call()
    assert call(read) == call(read) == 1 and len(traces) == 1
    change()
    assert call(read) == call(read) == 2 and len(traces) == 2


def test_a_change_that_is_undone_is_noticed_too(monkeypatch):
    call, traces = counted_call()
    for limit in (1.0, 2.0, 1.0):
        monkeypatch.setitem(globals(), "LIMIT", limit)
        assert call(read_limit) == limit
    assert len(traces) == 2


def test_plain_jit_would_be_stale(monkeypatch):
    read, change = through_a_global(monkeypatch)
    compiled = jax.jit(read)
    compiled()
    change()
    assert compiled() == 1


def test_an_equal_function_is_not_traced_again():
    call, traces = counted_call()
    assert [call(lambda c=c: c) for c in (1.0, 1.0, 2.0)] == [1, 1, 2]
    assert len(traces) == 2


def test_a_closed_over_tracer_is_never_kept():
    call, _ = counted_call()
    slope = jax.grad(lambda c: call(lambda: c**2))
    assert [slope(1.0), slope(3.0)] == [2, 6]


def test_state_too_deep_to_follow_is_not_cached():
    call, _ = counted_call()
    innermost = [1.0]
    nested = functools.reduce(lambda inner, _: [inner], range(100), innermost)

    def read():
        return functools.reduce(lambda outer, _: outer[0], range(101), nested)

    assert call(read) == 1
    innermost[0] = 2.0
    assert call(read) == 2


def test_estimate_is_traced_again_only_when_g_changes():
    traces, limit = [], 9.0

    def g(x):
        traces.append(None)
        return x["X"] - limit

    def pf(mean, seed, target_cov):
        problem = Problem(g, Inputs({"X": Normal(mean=mean, std=1.0)}))
        return estimate(problem, MonteCarlo(target_cov=target_cov), key=jax.random.key(seed))

    assert pf(0.0, 0, 0.05).pf == 1
    # For the samples, to look for a black box, and twice for the derivative's rule.
    assert len(traces) == 4
    result = pf(9, 1, 0.01)
    assert abs(result.pf / 0.5 - 1) < 4 * result.cov <= 0.04 and len(traces) == 4
    limit = 99.0
    assert pf(9, 1, 0.01).pf == 1 and len(traces) == 8
