"""A new key, new values of parameters, or new data of the same size compile nothing."""

import jax
import numpy as np
import pytest

import jaxrel as rel


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def margin(x):
    return x["R"] - x["S"]


@pytest.mark.parametrize("method", [rel.Auto, rel.MonteCarlo])
def test_estimates(method, compilations):
    for seed, mean, target in ((0, 5.0, 0.05), (1, 4.5, 0.04)):
        compilations.clear()
        laws = {"R": rel.Normal(mean=mean, std=0.8), "S": rel.Normal(mean=2.0, std=0.6)}
        problem = rel.Problem(margin, rel.Inputs(laws))
        rel.estimate(problem, method(target_cov=target), key=jax.random.key(seed))
    assert not compilations


@pytest.mark.parametrize("method, programs", [(rel.Auto(), 2), (rel.FORM(), 2)])
def test_an_edit_of_g_compiles_only_g_and_its_gradient(method, programs, compilations):
    inputs = rel.catalog.linear_rs().problem.inputs
    for g in (margin, lambda x: margin(x) + 0.123):
        compilations.clear()
        rel.estimate(rel.Problem(g, inputs), method, key=jax.random.key(0))
    assert len(compilations) == programs


@pytest.mark.parametrize("surrogate", [rel.GLaM(), rel.SPCE()], ids=["GLaM", "SPCE"])
@pytest.mark.slow
def test_fits_and_their_estimates(surrogate, compilations):
    problem, key = rel.catalog.stochastic_rs().problem, jax.random.key(0)
    for seed in range(2):
        compilations.clear()
        x, y = rel.simulate(problem, 2_000, key=jax.random.key(seed))
        model = rel.fit(surrogate, x, y, inputs=problem.inputs, key=key)
        rel.estimate(model.problem(), key=key)
        assert not seed or not compilations


def test_a_gp(compilations):
    inputs = rel.catalog.linear_rs().problem.inputs
    for seed in range(2):
        compilations.clear()
        r, s, noise = np.random.default_rng(seed).normal(size=(3, 50))
        x = {"R": 5 + r, "S": 2 + s}
        rel.fit(rel.GP(), x, margin(x) + noise, inputs=inputs, key=jax.random.key(seed))(x)
    assert not compilations
