import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel.distributions import Inputs, Normal
from jaxrel.problems import NoisyProblem, Problem, StochasticProblem, simulate
from jaxrel.problems.standard import StandardLimitState

KEY = jax.random.key(0)
INPUTS = Inputs({"S": Normal(mean=2.0, std=0.5), "R": Normal(mean=5.0, std=1.0)})
LATENT = Inputs({"Z": Normal(mean=1.0, std=0.1)})


def margin(x):
    return x["R"] - x["S"]


def noisy_margin(x, key):
    return margin(x) + jax.random.normal(key)


def test_each_kind_keeps_its_fields():
    noisy = NoisyProblem(noisy_margin, INPUTS, on_nan="safe")
    counted = StochasticProblem(noisy.g, noisy.inputs)
    assert counted.g is noisy_margin and counted.inputs is INPUTS and counted.latent is None
    assert (noisy.on_nan, counted.on_nan) == ("safe", "raise")
    assert Problem(margin, INPUTS).g is margin


def test_standard_space_has_the_inputs_then_the_latent_variables():
    problem = StochasticProblem(lambda x, z: x["R"] - z["Z"] * x["S"], INPUTS, latent=LATENT)
    limit_state = StandardLimitState.of(problem)
    u = np.random.default_rng(0).normal(size=(5, 3))
    assert limit_state.dim == 3 and not limit_state.keyed
    exact = 5 + u[:, 1] - (1 + 0.1 * u[:, 2]) * (2 + 0.5 * u[:, 0])
    assert_allclose(limit_state.at(*limit_state.space.physical(u)), exact)


def test_g_sees_one_point_in_the_order_given():
    seen = []

    def g(x):
        seen.append({name: value.shape for name, value in x.items()})
        return 1

    inputs = Inputs({"b": Normal(mean=[0, 1, 2], std=1), "a": Normal(mean=0, std=1)})
    values = simulate(Problem(g, inputs), 7, key=jax.random.key(0))[1]
    assert list(seen[0].items()) == [("b", (3,)), ("a", ())]
    assert values.shape == (7,) and values.dtype == jnp.float64


@pytest.mark.parametrize(
    "g", [jax.jit(margin), functools.partial(lambda c, x: c, 1.0), lambda x, c=1: c, lambda *a: 1]
)
def test_any_callable_of_one_point_is_accepted(g):
    assert Problem(g, INPUTS).g is g


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: Problem(3.0, INPUTS), TypeError, "g must be a function"),
        (lambda: Problem(noisy_margin, INPUTS), TypeError, "use StochasticProblem"),
        (lambda: StochasticProblem(margin, INPUTS), TypeError, r"calls g\(x, key\)"),
        (lambda: StochasticProblem(margin, INPUTS, LATENT), TypeError, r"calls g\(x, z\)"),
        (lambda: NoisyProblem(margin, INPUTS), TypeError, "use Problem"),
        (lambda: Problem(margin, {"R": INPUTS["R"]}), TypeError, "inputs must be an Inputs"),
        (lambda: StochasticProblem(noisy_margin, INPUTS, {}), TypeError, "latent must be"),
        (lambda: Problem(margin, INPUTS, on_nan="skip"), ValueError, "on_nan must be"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    "g, error, message",
    [
        (lambda x: x["r"], ValueError, r"unknown name 'r'. The inputs are \['S', 'R'\]"),
        (lambda x: math.sqrt(x["R"]), TypeError, "JAX cannot trace g"),
        (lambda x: np.sqrt(x["R"]), TypeError, "JAX cannot trace g"),
        (lambda x: min(x["R"], x["S"]), TypeError, "JAX cannot trace g"),
        (lambda x: x["R"] < x["S"], TypeError, "returned a boolean"),
        (lambda x: 1j * x["R"], TypeError, "complex"),
        (lambda x: None, TypeError, "returned NoneType"),
        (lambda x: jnp.stack([x["R"], x["S"]]), ValueError, r"shape \(2,\)"),
    ],
)
def test_a_faulty_g_is_explained(g, error, message):
    with pytest.raises(error, match=message):
        simulate(Problem(g, INPUTS), 4, key=KEY)
