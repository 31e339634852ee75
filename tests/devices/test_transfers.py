"""How often `learn` reads from the device, which is mocked as an accelerator."""

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel import _devices
from jaxrel.learning.gp.predictor import Predictor


@pytest.mark.parametrize(("on_cpu", "arrays"), [(True, 20), (False, 2)])
def test_an_accelerator_is_read_once_for_a_mean_and_a_standard_deviation(
    monkeypatch, on_cpu, arrays
):
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(20, 2)), rng.normal(size=(5000, 2))
    inputs = rel.Inputs({"x": rel.Normal(mean=np.zeros(2), std=1.0)})
    posterior = rel.fit(rel.GP(), {"x": x}, np.sin(x).sum(axis=1), inputs=inputs).posterior
    expected, read, get = posterior.moments(u), [], jax.device_get

    def counted(tree):
        read.extend(jax.tree.leaves(tree))
        return get(tree)

    monkeypatch.setattr(_devices, "on_cpu", lambda: on_cpu)
    monkeypatch.setattr(jax, "device_get", counted)
    found = Predictor(posterior, lambda u: u, 2).moments(u)
    assert len(read) == arrays
    np.testing.assert_allclose(found, expected, atol=1e-6)
