"""What a newcomer writes first gets the call that works."""

import inspect
import re

import jax
import numpy as np
import pytest

import jaxrel as rel

KEY, RS = jax.random.key(0), rel.catalog.linear_rs().problem


@pytest.mark.parametrize(
    "call, advice",
    [
        (lambda: rel.Normal(5, 0.5), "Normal(mean=5, std=0.5)"),
        (lambda: rel.Normal(loc=5, scale=0.5), "Normal(mean=..., std=...)"),
        (lambda: rel.Gumbel(loc=2, scale=0.3), "Gumbel.from_loc_scale(loc=2, scale=0.3)"),
        (lambda: rel.LogNormal(mu=1, sigma=0.2), "LogNormal.from_log(mu=1, sigma=0.2)"),
        (lambda: rel.Weibull(2, 9), "Weibull.from_shape_scale(shape=..., scale=...)"),
        (lambda: rel.Uniform(0, 1), "Uniform(low=0, high=1)"),
        (lambda: rel.estimate(RS), "estimate(problem, key=jax.random.key(0))"),
        (lambda: rel.estimate(RS, KEY), "estimate(problem, key=jax.random.key(0))"),
        (lambda: rel.estimate(RS, rel.Auto(), KEY), "(problem, method, key=jax.random.key(0))"),
        (lambda: rel.simulate(RS, 10), "simulate(problem, n, key=jax.random.key(0))"),
        (lambda: RS.inputs.sample(10), "sample(n, key=jax.random.key(0))"),
        (lambda: rel.learn(RS, max_calls=9), "learn(problem, max_calls=..., key=jax.random"),
        (lambda: rel.fit(rel.Ensemble(), {}, []), "fit(surrogate, x, y, key=jax.random.key(0))"),
    ],
)
def test_the_message_shows_the_call_that_works(call, advice):
    with pytest.raises(TypeError, match=re.escape(advice)):
        call()


def test_no_public_function_leaves_a_missing_key_to_python():
    things = [getattr(module, name) for module in (rel, rel.plot) for name in module.__all__]
    for function in filter(inspect.isfunction, things):
        key = inspect.signature(function).parameters.get("key")
        if key is not None and key.default is key.empty:
            with pytest.raises(TypeError, match=r"key=jax\.random\.key\(0\)"):
                function()


def test_what_draws_nothing_that_matters_needs_no_key():
    assert rel.estimate(RS, rel.FORM()).beta == pytest.approx(3)
    x = {"R": np.linspace(2, 8, 20), "S": 2 + np.sin(np.arange(20))}
    model = rel.fit(rel.PCE(), x, x["R"] - x["S"], inputs=RS.inputs)
    assert model({"R": 5.0, "S": 2.0}).mean == pytest.approx(3)


def test_a_result_spells_out_its_abbreviation_once():
    result = rel.estimate(RS, key=KEY)
    several = jax.tree.map(lambda a: np.stack([a, a]), result)
    for text in (str(result), str(several), result._repr_html_()):
        assert text.count("coefficient of variation") == 1


def test_a_warning_points_at_the_users_line():
    with pytest.warns(rel.ReliabilityWarning) as caught:
        rel.estimate(RS, rel.Auto(0.001, max_calls=3000), key=KEY)
    assert caught[0].filename == __file__
