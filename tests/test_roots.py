"""The root finder, on functions whose roots are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel._roots import root


@pytest.mark.parametrize(
    "function, target, low, high, expected",
    [
        (jnp.arctan, 1.5, -100.0, 1e6, np.tan(1.5)),  # Newton's method alone diverges.
        (jnp.log, -500.0, 0.0, 1e300, np.exp(-500)),
        (jnp.floor, 2.5, -10.0, 10.0, 3.0),
        (jnp.floor, 3.0, -10.0, 10.0, 3.0),
        (jnp.floor, 0.0, 0.0, 10.0, 0.0),
        (jnp.exp, 9.0, 0.0, 1.0, 1.0),
        (jnp.exp, 0.5, 0.0, 1.0, 0.0),
        (jnp.exp, np.nan, 0.0, 1.0, np.nan),
    ],
)
def test_the_least_point_that_reaches_the_target(function, target, low, high, expected):
    found = root(function, *map(jnp.asarray, (target, low, high)))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_derivatives_are_implicit():
    def cube_root(a):
        return root(lambda x: x**3 / a, jnp.ones(()), jnp.zeros(()), 1 + a)

    found = jax.grad(cube_root)(8.0), jax.grad(jax.grad(cube_root))(8.0)
    np.testing.assert_allclose(found, [1 / 12, -1 / 144], rtol=1e-12)
