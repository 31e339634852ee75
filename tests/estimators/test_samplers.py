"""The normal sampler and the Sobol points, against SciPy and JAX's own generator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.stats import qmc

from jaxrel.estimators.sampling.normal import UNRESOLVED, normal_points, threefry, words_to_normal
from jaxrel.estimators.sampling.sobol import sobol_points, sobol_words

KEY = jax.random.key(0)
scrambled = jax.jit(lambda key, start: sobol_points(key, start, 256, 3))


@pytest.mark.parametrize("x64", [True, False])
def test_words_map_to_normal_quantiles(x64):
    near = np.arange(2**12)
    spread = np.geomspace(1, 2**31 - 1, 2**17), np.linspace(0, 2**31 - 1, 2**17)
    lower = np.concatenate([near, 2**31 - 1 - near, *spread]).astype(np.uint32)
    with jax.enable_x64(x64):
        below, above = np.asarray(jax.jit(words_to_normal)(np.stack([lower, ~lower])))
    assert below.dtype == np.float32
    assert_allclose(below, special.ndtri((lower + 0.5) / 2**32), rtol=1e-6)
    assert_array_equal(above, -below)
    assert above.max() == pytest.approx(6.34, abs=0.005)
    assert above[1] < stats.norm.isf(UNRESOLVED / 2) < above[0]


def test_threefry_is_the_generator_of_jax():
    words = np.random.default_rng(0).integers(2**32, size=22, dtype=np.uint32)
    ours = jax.jit(threefry)(words[:2], words[2:12], words[12:])
    assert_array_equal(np.concatenate(ours), threefry_2x32(words[:2], words[2:]))


def test_points_are_independent_and_normal_into_the_tails():
    n, draw = 2**19, jax.jit(normal_points, static_argnums=(1, 2))
    u = np.hstack([draw(key, n, 3) for key in (KEY, jax.random.key(1))])
    assert stats.kstest(u[:, 0], "norm").pvalue > 1e-3
    for level in (2, 3, 4):
        expected = u.size * stats.norm.sf(level)
        assert_allclose([np.sum(u > level), np.sum(u < -level)], expected, atol=4 * expected**0.5)
    with_next = np.hstack([u[:-1], u[1:, :1]])
    for values in (with_next, with_next**2):
        assert_allclose(np.corrcoef(values.T), np.eye(7), atol=4 / np.sqrt(n))


@pytest.mark.parametrize("start", [0, 2**20 + 5])
def test_sobol_words_are_those_of_scipy(start):
    engine = qmc.Sobol(12, scramble=False)
    exact = (engine.fast_forward(start) if start else engine).random(64)
    # SciPy walks the sequence in Gray code order.
    index = np.arange(start, start + 64, dtype=np.uint32)
    words = jax.jit(sobol_words, static_argnums=1)(index ^ (index >> 1), 12)
    assert_array_equal(np.asarray(words).T / 2**32, exact)


@pytest.mark.parametrize("start", [0, 256, 2**30])
def test_scrambling_keeps_one_point_in_every_box(start):
    p = special.ndtr(np.asarray(scrambled(KEY, start)))
    assert_array_equal(np.sort(np.floor(256 * p).T), np.tile(np.arange(256), (3, 1)))
    for rows in 2 ** np.arange(9):
        boxes = np.histogram2d(p[:, 0], p[:, 1], (rows, 256 // rows), [(0, 1), (0, 1)])[0]
        assert_array_equal(boxes, 1)


def test_scramblings_are_unbiased_and_as_good_as_those_of_scipy():
    runs = 400
    u = np.array([scrambled(key, 0) for key in jax.random.split(KEY, runs)])
    assert stats.kstest(u[:, 0].ravel(), "norm").pvalue > 1e-3
    theirs = special.ndtri([qmc.Sobol(3, rng=seed).random(256) for seed in range(runs)])
    pf, their_pf = ((points.sum(-1) > np.sqrt(3)).mean(-1) for points in (u, theirs))
    assert abs(pf.mean() - stats.norm.sf(1)) < 4 * pf.std() / np.sqrt(runs)
    # The log of a ratio of two standard deviations has a standard error of 1 / sqrt(runs).
    assert np.log(pf.std() / their_pf.std()) < 4 / np.sqrt(runs)


def test_too_many_variables_for_sobol():
    with pytest.raises(ValueError, match="sobol=False"):
        sobol_words(jnp.zeros(1, jnp.uint32), qmc.Sobol.MAXDIM + 1)
