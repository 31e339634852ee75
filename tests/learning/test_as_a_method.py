"""A learning strategy where a method is taken, on g = R - S."""

import jax
import numpy as np
import pytest
from scipy import stats
from tinygp import kernels

import jaxrel as rel

KEY = jax.random.key(0)
STOCHASTIC = rel.catalog.stochastic_rs().problem


def rs(mean=5.0, shift=0.0, **more):
    inputs = {"R": rel.Normal(mean=mean, std=0.8), "S": rel.Normal(mean=2.0, std=0.6)}
    return rel.Problem(lambda x: x["R"] - x["S"] - shift, rel.Inputs(inputs | more))


@pytest.mark.parametrize(
    "strategy",
    [rel.SUR(), *(pytest.param(s, marks=pytest.mark.slow) for s in (rel.AK(), rel.VbAGP()))],
    ids=["SUR", "AK", "VbAGP"],
)
def test_estimate_gives_what_learn_does(strategy):
    found, learned = (verb(rs(), strategy, key=KEY) for verb in (rel.estimate, rel.learn))
    assert found.ok and (found.pf, found.cov) == (learned.pf, learned.cov)
    np.testing.assert_array_equal(found.y, learned.y)


@pytest.mark.slow
def test_estimate_learns_a_noisy_problem():
    noisy = rel.NoisyProblem(lambda x, key: rs().g(x) + 0.02 * jax.random.normal(key), rs().inputs)
    result = rel.estimate(noisy, rel.SUR(), key=KEY)
    assert result.ok and abs(result.pf / stats.norm.sf(3) - 1) < 3 * result.cov


@pytest.mark.slow
def test_pf_has_the_derivative_of_the_learned_model():
    pf, slope = jax.value_and_grad(lambda m: rel.estimate(rs(m), rel.SUR(), key=KEY).pf)(5.0)
    assert pf == pytest.approx(float(rel.learn(rs(), key=KEY).pf), rel=1e-6)
    # Pf has a CoV of 3% at most, and the derivative of its logarithm one of 2%.
    assert slope == pytest.approx(-stats.norm.pdf(3), rel=3 * np.hypot(0.03, 0.02))


def field(mean):
    return rel.RandomField(kernels.ExpSquared(), np.arange(9) / 9, rel.Normal(mean=mean, std=1.0))


@pytest.mark.parametrize(
    "transform, problem_of, message",
    [
        (jax.jit, rs, "under jit or vmap"),
        (jax.jit, lambda _: rs(), "under jit or vmap"),
        (lambda f: lambda a: jax.vmap(f)(np.full(2, a)), rs, "under jit or vmap"),
        (jax.grad, lambda a: rs(shift=a), "a value that g"),
        (jax.grad, lambda a: rs(d=rel.Constant(a)), "the input 'd'"),
        (jax.grad, lambda a: rs(d=field(a)), "the input 'd'"),
    ],
)
def test_what_the_runs_cannot_show_is_refused(transform, problem_of, message):
    with pytest.raises(TypeError, match=message):
        transform(lambda a: rel.estimate(problem_of(a), rel.SUR(), key=KEY).pf)(5.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: rel.sensitivity(rs(), m, key=KEY),
        lambda m: rel.sobol_indices(rs(), of="failure", method=m, key=KEY),
        lambda m: rel.first_passage(lambda x: x["R"] - np.arange(2), rs().inputs, m, key=KEY),
        lambda m: rel.conditional_pf(STOCHASTIC, given="latent", method=m, key=KEY),
        lambda m: rel.fragility(rs(), [1.0, 2.0], intensity="S", method=m, key=KEY),
        lambda m: rel.optimize(abs, rs, 5.0, bounds=(4, 6), target_beta=3.0, method=m, key=KEY),
    ],
)
def test_other_verbs_say_to_learn_first(call):
    with pytest.raises(TypeError, match=r"Learn first.*result\.model\.problem\(\)"):
        call(rel.SUR())
