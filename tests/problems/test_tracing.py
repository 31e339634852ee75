"""Compiled code is reused until something that `g` reads has changed, and no longer."""

import dataclasses
import functools
import os
import random
import types

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxrel as rel

KEY = jax.random.key(0)
FIXED = rel.Inputs({"X": rel.Constant(0.0)})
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
    # The standard library has a module of this name too.
    settings = types.ModuleType("wave")
    settings.limit = 1.0
    return lambda: settings.limit, lambda: setattr(settings, "limit", 2.0)


def through_a_computed_name(patch):
    settings = types.SimpleNamespace(limit_1=1.0)
    return lambda: getattr(settings, f"limit_{1}"), lambda: setattr(settings, "limit_1", 2.0)


def through_a_mutable_array(patch):
    limit = jax.new_ref(jnp.ones(()))
    return lambda: limit[...], lambda: limit.__setitem__(..., 2.0)


def through_the_environment(patch):
    patch.setenv("LIMIT", "1")
    return lambda: float(os.environ["LIMIT"]), lambda: patch.setenv("LIMIT", "2")


def through_an_array_in_a_loop(patch):
    limits = np.ones(3)

    def read():
        return jax.lax.fori_loop(0, 3, lambda i, total: total + jnp.asarray(limits)[i] / 3, 0.0)

    return read, lambda: limits.fill(2.0)


def margin(g, inputs=FIXED):
    return float(rel.simulate(rel.Problem(g, inputs), 1, key=KEY)[1][0])


@pytest.mark.parametrize("case", [v for name, v in globals().items() if name.startswith("through")])
def test_a_change_is_noticed(case, monkeypatch):
    read, change = case(monkeypatch)
    conditional = rel.Inputs({"X": FIXED["X"], "Y": lambda x: rel.Constant(x["X"] + read())})
    gs = [
        (lambda x: x["X"] + read(),),
        (jax.jit(lambda x: read()),),
        (lambda x: x["Y"], conditional),
    ]
    assert [margin(*g) for g in gs] == [1, 1, 1]
    change()
    assert [margin(*g) for g in gs] == [2, 2, 2]


def test_a_changed_rule_of_differentiation_is_noticed():
    def slope(factor):
        twice = jax.custom_jvp(lambda t: 2 * t)
        twice.defjvps(lambda change, *_: factor * change)
        inputs = rel.Inputs({"X": rel.Normal(mean=0.0, std=1.0)})

        def beta(t):
            problem = rel.Problem(lambda x: twice(t) - x["X"], inputs)
            return rel.estimate(problem, rel.FORM(starts=1), key=KEY).beta

        return jax.grad(beta)(1.0)

    assert [slope(2.0), slope(3.0)] == pytest.approx([2, 3])


def test_a_closed_over_tracer_is_never_kept():
    def mean(c):
        return rel.simulate(rel.Problem(lambda x: x["X"] + c**2, FIXED), 1, key=KEY)[1][0]

    assert [jax.grad(mean)(1.0), jax.grad(mean)(3.0)] == [2, 6]


OWN = np.random.default_rng(0)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.normal(1, 0.3),
        lambda: jnp.asarray(np.random.normal(size=3))[0],
        lambda: np.random.default_rng().normal(),
        lambda: scipy.stats.norm.rvs(),
        lambda: random.gauss(1, 0.3),
        # These give the same number twice.
        lambda: 1.0 + (random.random() < 1e-9),
        lambda: 1.0 + (OWN.random() < 1e-9),
    ],
)
def test_hidden_random_numbers_are_refused(draw):
    with pytest.raises(TypeError, match=r"random numbers.*StochasticProblem.*BlackBox"):
        rel.estimate(rel.Problem(lambda x: x["X"] * 2 - draw(), FIXED), key=KEY)


def test_numbers_from_a_fixed_seed_are_no_hidden_state():
    def reseeding(x):
        np.random.seed(1)
        return x["X"] + np.random.normal()

    assert margin(reseeding) == np.random.RandomState(1).normal()
    assert margin(lambda x: np.random.default_rng(1).normal()) == np.random.default_rng(1).normal()


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_matrix_products_of_g_have_the_highest_precision_unless_one_is_chosen(chosen, expected):
    inputs = rel.Inputs({"x": rel.Normal(mean=np.zeros(7), std=1.0)})
    problem = rel.Problem(lambda x: 3 - (np.ones((13, 7)) @ x["x"])[0], inputs)

    def products(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "dot_general" and 13 in equation.outvars[0].aval.shape:
                yield equation.params["precision"][0].name
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from products(inner)

    with jax.default_matmul_precision(chosen):
        program = jax.make_jaxpr(lambda: rel.estimate(problem, rel.MonteCarlo(n=64), key=KEY).pf)()
    assert set(products(program.jaxpr)) == {expected}
