import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from jaxrel.distributions.special import log_ndtr, ndtri_exp


@pytest.mark.parametrize("x64, reach, tolerance", [(True, 36, 1e-12), (False, 12, 2e-5)])
def test_both_tails(x64, reach, tolerance):
    u = np.concatenate([-np.logspace(6, 1.7, 20), np.linspace(-40, reach, 400)])
    u = u.astype(np.float32).astype(float)
    with jax.enable_x64(x64):
        assert_allclose(log_ndtr(u), special.log_ndtr(u), rtol=tolerance)
        assert_allclose(ndtri_exp(special.log_ndtr(u)), u, rtol=tolerance, atol=tolerance)
        slope = jax.vmap(jax.grad(log_ndtr))(u)
        with mpmath.workdps(40):
            exact = np.array([float(mpmath.npdf(v) / mpmath.ncdf(v)) for v in map(mpmath.mpf, u)])
        assert_allclose(slope, exact, rtol=tolerance)


def test_inverse_derivative():
    u = np.array([-300.0, -8.5, 0.0, 8.5])
    slope = jax.jit(jax.vmap(jax.grad(lambda v: ndtri_exp(log_ndtr(v)))))(u)
    assert_allclose(slope, 1, rtol=1e-12)


def test_ends():
    np.testing.assert_array_equal(log_ndtr([-np.inf, np.inf, np.nan]), [-np.inf, 0, np.nan])
    np.testing.assert_array_equal(ndtri_exp([-np.inf, 0, 0.1]), [-np.inf, np.inf, np.nan])
