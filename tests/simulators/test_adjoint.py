"""A black box that returns its own gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

KEY = jax.random.key(0)


def inputs(limit=1.0):
    loads = rel.Normal(mean=np.ones(2), std=0.6 / 2**0.5)
    return rel.Inputs({"R": rel.Normal(mean=5.0, std=0.8), "S": loads, "k": rel.Constant(limit)})


def solver(x):
    slopes = {"R": x["k"], "S": -np.ones_like(x["S"]), "k": x["R"]}
    return x["k"] * x["R"] - x["S"].sum(axis=-1), slopes


@pytest.mark.parametrize("vectorized", [False, True])
def test_form_takes_no_differences_and_pf_has_its_derivative(vectorized):
    box, form = rel.BlackBox(solver, vectorized, gradient=True), rel.FORM(starts=1)
    result = rel.estimate(rel.Problem(box, inputs()), form)
    assert result.beta == pytest.approx(3.0) and result.n_calls <= 4
    slope = jax.grad(lambda k: rel.estimate(rel.Problem(box, inputs(k)), form).pf)(1.0)
    assert slope == pytest.approx(-stats.norm.pdf(3) * (5 - 3 * 0.64))
    assert rel.estimate(rel.Problem(box, inputs()), rel.SORM(starts=1)).beta == pytest.approx(3.0)


def test_it_composes_with_jax_and_has_no_second_derivative():
    box = rel.BlackBox(solver, gradient=True)

    def g(r):
        return box({"R": r**2, "S": jnp.ones(2), "k": 3.0})

    assert jax.jit(jax.grad(g))(2.0) == jax.jacfwd(g)(2.0) == 12.0
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.grad(jax.grad(g))(2.0)


def test_a_journal_without_gradients_is_filled_in_and_serves_both_kinds(tmp_path):
    calls, x = [], {"R": 5.0, "S": jnp.ones(2), "k": 1.0}

    def box(gradient):
        def fn(x):
            calls.append(gradient)
            return solver(x) if gradient else solver(x)[0]

        return rel.BlackBox(fn, journal=tmp_path / "runs", gradient=gradient)

    assert [box(gradient)(x) for gradient in (False, True, True, False)] == [3.0] * 4
    assert calls == [False, True]


@pytest.mark.parametrize(
    "result, message",
    [
        (1.0, "the margin and a dict"),
        ((1.0, [1.0, 2.0]), "the margin and a dict"),
        ((1.0, {"R": 1.0, "k": 0}), r"no derivative for \['S'\]"),
        ((1.0, {"R": 1.0, "S": 1.0, "k": 0}), r"'S' must be real numbers of shape \(2,\)"),
    ],
)
def test_a_wrong_gradient_is_named(result, message):
    problem = rel.Problem(rel.BlackBox(lambda x: result, gradient=True), inputs())
    with pytest.raises((TypeError, ValueError), match=message):
        rel.estimate(problem, rel.FORM())
