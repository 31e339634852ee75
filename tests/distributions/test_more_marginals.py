"""Further families, counts, mixtures and maxima, against SciPy and mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr

import jaxrel as rel

U = np.array([-8.0, -5.0, -1.0, -2e-4, 0.0, 0.3, 2.0, 5.0, 8.0])[:, None]
CASES = {
    "gumbel_min": (
        lambda: rel.GumbelMin.from_loc_scale(loc=[1, 9], scale=2),
        stats.gumbel_l([1, 9], 2),
    ),
    "frechet": (
        lambda: rel.Frechet(shape=[2.5, 30], scale=3, loc=1),
        stats.invweibull([2.5, 30], 1, 3),
    ),
    "pareto": (
        lambda: rel.GeneralizedPareto(scale=2, shape=[-0.1, 0, 1e-9, 0.3]),
        stats.genpareto([-0.1, 0, 1e-9, 0.3], scale=2),
    ),
    "weibull": (
        lambda: rel.Weibull.from_shape_scale(shape=[8, 20], scale=3, loc=-1),
        stats.weibull_min([8, 20], -1, 3),
    ),
    "triangular": (
        lambda: rel.Triangular(low=0, mode=[0, 0.5, 2], high=2),
        stats.triang([0, 0.25, 1], 0, 2),
    ),
    "student": (
        lambda: rel.StudentT(dof=[2.5, 4, 300], loc=1, scale=2),
        stats.t([2.5, 4, 300], 1, 2),
    ),
    "logistic": (lambda: rel.Logistic.from_loc_scale(loc=[1], scale=2), stats.logistic([1], 2)),
    "maximum": (
        lambda: rel.Maximum(rel.Gumbel.from_loc_scale(loc=1, scale=2), n=[0.02, 50]),
        stats.gumbel_r(1 + 2 * np.log([0.02, 50]), 2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_against_scipy_in_both_tails(name):
    make, reference = CASES[name]
    x = np.where(U > 0, reference.isf(ndtr(-U)), reference.ppf(ndtr(U)))
    sf, cdf = reference.sf(x), reference.cdf(x)
    if name == "triangular":
        # SciPy takes this upper tail from the cdf, and cancels below a mode at the bound.
        mirror = stats.triang([1, 0.75, 0], 0, 2)
        x = np.where(U > 0, 2 - mirror.ppf(ndtr(-U)), x)
        x[:2, 0] = -2 * np.expm1(np.log1p(-ndtr(U[:2, 0])) / 2)
        sf, cdf = mirror.cdf(2 - x), reference.cdf(x)

    @jax.jit
    def evaluate(x):
        d = make()
        return d.from_normal(U), d.cdf(x), d.sf(x), d.pdf(x), d.mean, d.std

    quantile, *values, mean, std = evaluate(x)
    assert_allclose(quantile, x, rtol=1e-9)
    # Nearer to a bound than this, rounding of x decides the answer.
    clear = reference.support()[1] - x > 1e-5
    for value, truth in zip(values, (cdf, sf, reference.pdf(x)), strict=True):
        assert_allclose(value[clear], truth[clear], rtol=1e-9)
    assert_allclose([mean, std], [reference.mean(), reference.std()], rtol=1e-8)


@pytest.mark.parametrize(
    "family",
    [rel.Normal, rel.LogNormal, rel.Gumbel, rel.GumbelMin, rel.Weibull, rel.Gamma, rel.Frechet],
)
def test_cov_stands_for_std(family):
    dist = family(mean=5.0, cov=0.2)
    assert_allclose([dist.mean, dist.std], [5.0, 1.0], rtol=1e-12)
    with pytest.raises(TypeError, match="not both"):
        family(mean=5.0, std=1.0, cov=0.2)
    with pytest.raises(TypeError, match=rf"write {family.__name__}\(mean=5, std=\.\.\."):
        family(mean=5.0)


def test_cov_is_of_the_size_of_the_mean_and_scipys_names_work():
    dist = rel.Normal(mean=-4.0, cov=0.5)
    assert dist.std == 2 and dist.ppf(0.3) == dist.quantile(0.3)
    assert dist.isf(1e-30) == pytest.approx(stats.norm(-4, 2).isf(1e-30), rel=1e-13)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rel.Normal(mean=0.0, cov=0.1), "which is zero"),
        (lambda: rel.Weibull(mean=1.0, std=1.0, loc=2.0), "above loc=2"),
        (lambda: rel.Triangular(low=0, mode=3, high=2), "mode must lie"),
        (lambda: rel.Frechet(shape=3.0), "Write Frechet"),
        (lambda: rel.StudentT.from_moments(mean=0, std=1, dof=2), "above 2"),
        (lambda: rel.Poisson(3.0), r"Poisson\(mean=3\)"),
        (lambda: rel.Categorical([1, 2], probabilities=[0.5, 0.6]), "sum to 1"),
        (lambda: rel.Categorical([1, 2], probabilities=[1.0]), "hold 2 numbers"),
        (lambda: rel.Mixture([rel.Poisson(mean=1.0), 2.0]), r"dists\[1\] must be"),
        (lambda: rel.Maximum(rel.Poisson(mean=1.0), n=0), "n must be positive"),
        (lambda: rel.Truncated(rel.Poisson(mean=1.0), low=1), "Categorical"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
def test_poisson_against_mpmath():
    means = np.array([1e-3, 0.7, 4.0, 250.0, 1e5])
    dist, u = rel.Poisson(mean=means), np.linspace(-8, 8, 33)[:, None]
    k = np.asarray(dist.from_normal(u))
    cdf, sf = (np.asarray(tail(np.stack([k - 1, k]))) for tail in (dist.cdf, dist.sf))
    lower, upper = (
        (cdf[0] < ndtr(u)) & (ndtr(u) <= cdf[1]),
        (sf[1] <= ndtr(-u)) & (ndtr(-u) < sf[0]),
    )
    assert np.where(u > 0, upper, lower).all()
    assert_array_equal(dist.from_normal(dist.to_normal(k)), k)
    for i, j in np.ndindex(2, 4):
        ends = ((0, means[j]), (means[j], mpmath.inf))[i]
        exact = mpmath.gammainc(k[i - 1, j] + 1, *ends, regularized=True)
        assert (sf, cdf)[i][1, i - 1, j] == pytest.approx(float(exact), rel=1e-9, abs=0)
    assert_allclose(
        dist.pdf(k[:, :1] * 0 + k)[:, :4], stats.poisson.pmf(k, means)[:, :4], rtol=1e-9
    )
    assert dist.pdf(0.5).max() == dist.cdf(-1).max() == 0


@pytest.mark.slow
def test_categorical_keeps_a_rare_value_and_its_steps():
    dist = rel.Categorical([3, 1, 2, 9], probabilities=[0.1, 0.7, 0.2, 1e-15])
    assert_array_equal(dist.from_normal([-8.0, 0.52, 0.53, 1.29, 7.9, 8.0]), [1, 1, 2, 3, 3, 9])
    assert_array_equal(dist.ppf([0.0, 1.0]), [1, 9])
    assert_array_equal(rel.Categorical([1, 2, 3], [0.3, 0.6, 0.1]).ppf([0.3, 0.9]), [1, 2])
    assert_allclose(dist.sf([0.0, 1.0, 2.5, 3.0, 9.0]), [1, 0.3, 0.1, 1e-15, 0], rtol=1e-12)
    assert_allclose(ndtr(dist.to_normal([1.0, 2.0])), [0.35, 0.8])
    assert_allclose([dist.mean, dist.std**2, dist.pdf(2), dist.pdf(2.5)], [1.4, 0.44, 0.2, 0])


def winds(weight=0.01, mean=30.0):
    storms = [rel.LogNormal(mean=10.0, std=3.0), rel.Gumbel(mean=mean, std=4.0)]
    return rel.Mixture(storms, weights=jnp.array([1 - weight, weight]))


@pytest.mark.slow
def test_a_mixture_in_both_tails_with_its_derivatives():
    dist, u = winds(), U[:, 0]
    first, second = dist.dists
    parts = (
        stats.lognorm(first.sigma, scale=np.exp(first.mu)),
        stats.gumbel_r(second.loc, second.scale),
    )
    x = np.asarray(dist.from_normal(u))
    for name, exact in (("cdf", ndtr(u)), ("sf", ndtr(-u)), ("pdf", dist.pdf(x))):
        mixed = 0.99 * getattr(parts[0], name)(x) + 0.01 * getattr(parts[1], name)(x)
        assert_allclose([mixed, getattr(dist, name)(x)], [exact] * 2, rtol=1e-9)
    assert dist.mean == pytest.approx(10.2)
    slopes = jax.jit(jax.grad(lambda p: winds(*p[:2]).from_normal(p[2])))(
        jnp.array([0.01, 30, 2.0])
    )
    at, density = x[6], dist.pdf(x[6])
    exact = [parts[0].cdf(at) - parts[1].cdf(at), 0.01 * parts[1].pdf(at), stats.norm.pdf(2)]
    assert_allclose(slopes, np.array(exact) / density, rtol=1e-8)


def test_a_mixture_with_a_value_of_its_own():
    snow = rel.Mixture([rel.Constant(0.0), rel.Exponential(mean=2.0)], weights=[0.6, 0.4])
    exact = [0, 0, 2 * np.log(2), 2 * np.log(4e9)]
    assert_allclose(snow.isf([0.999, 0.41, 0.2, 1e-10]), exact, rtol=1e-10)
    assert_allclose([snow.pdf(0.0), snow.cdf(0.0), ndtr(snow.to_normal(0.0))], [0.6, 0.6, 0.3])
    assert rel.Maximum(snow, n=3).pdf(0.0) == pytest.approx(0.6**3)


@pytest.mark.slow
def test_the_maximum_of_dice():
    best = rel.Maximum(rel.Categorical(np.arange(1, 7)), n=2)
    assert_allclose(best.pdf(np.arange(1, 7)), np.arange(1, 12, 2) / 36)
    assert best.mean == pytest.approx(161 / 36) and best.ppf(0.3) == 4


@pytest.mark.slow
def test_derivatives_match_differences():
    def draws(p):
        dists = (
            rel.Frechet(mean=p[0], cov=p[1]),
            rel.GeneralizedPareto(scale=p[0], shape=p[1] - 0.3),
            rel.Triangular(low=-p[1], mode=p[0], high=9.0),
            rel.StudentT(dof=p[0], scale=p[1]),
            rel.Maximum(rel.Logistic(mean=p[0], std=1.0), n=p[1]),
        )
        return jnp.stack([dist.from_normal(U[:, 0] + p[2]) for dist in dists])

    p, both = np.array([4.0, 0.3, 0.0]), jax.jit(lambda p: (draws(p), jax.jacrev(draws)(p)))
    x, slopes = both(p)
    for i, step in enumerate(1e-5 * np.eye(3)):
        difference = (both(p + step)[0] - both(p - step)[0]) / 2e-5
        assert np.all(
            abs(slopes[..., i] - difference) <= 1e-6 * abs(difference) + 1e-8 * abs(x) + 1e-9
        )


@pytest.mark.slow
def test_float32_and_a_bad_traced_parameter(float32):
    @jax.jit
    def draws(p):
        dists = (
            rel.Poisson(mean=p),
            winds(p / 100),
            rel.Categorical([1, 2], jnp.array([p, 1 - p])),
        )
        return jnp.stack([dist.from_normal(5.0) for dist in dists])

    good = draws(0.5)
    assert good.dtype == np.float32 and np.isnan(draws(-0.5)).all()
    assert_allclose([good[0], winds(0.005).sf(good[1]), good[2]], [7, ndtr(-5), 2], rtol=1e-4)
