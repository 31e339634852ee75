"""SciPy's and NumPyro's distributions as inputs."""

import jax
import numpy as np
import numpyro.distributions as pyro
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import log_ndtr, ndtr

import jaxrel as rel

U = np.array([-8.0, -5.2, -1.0, 0.1, 2.0, 5.2, 8.0])


def own(dist):
    return rel.Inputs({"x": dist})["x"]


def quantiles(dist):
    if dist.dist.name == "weibull_max":
        # SciPy takes this upper tail from one less the probability, which is 7% off at the end.
        return 5 - (-log_ndtr(U)) ** 0.5
    return np.where(U > 0, dist.isf(ndtr(-U)), dist.ppf(ndtr(U)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "dist, family",
    [
        (stats.norm(5, 0.5), rel.Normal),
        (stats.lognorm(0.3, scale=4), rel.LogNormal),
        (stats.gumbel_r(scale=2, loc=1), rel.Gumbel),
        (stats.gumbel_l(1, 2), rel.GumbelMin),
        (stats.genextreme(0.1, 1, 2), rel.GEV),
        (stats.genpareto(0.1, 1, 2), rel.GeneralizedPareto),
        (stats.pareto(3, 1, 2), rel.GeneralizedPareto),
        (stats.weibull_min(c=3, loc=1, scale=2), rel.Weibull),
        (stats.invweibull(4, 1, 2), rel.Frechet),
        (stats.expon(scale=2), rel.Exponential),
        (stats.rayleigh(0, 2), rel.Rayleigh),
        (stats.gamma(3, scale=2), rel.Gamma),
        (stats.chi2(3), rel.Gamma),
        (stats.uniform(1, 2), rel.Uniform),
        (stats.triang(0.3, 1, 2), rel.Triangular),
        (stats.beta(2, 3, 1, 2), rel.Beta),
        (stats.t(5, 1, 2), rel.StudentT),
        (stats.logistic(1, 2), rel.Logistic),
        (stats.truncnorm(-1, 2, 5, 3), rel.Truncated),
        (stats.poisson(3), rel.Poisson),
        (stats.binom(10, 0.3, loc=2), rel.Categorical),
        (stats.nbinom(3, 0.1), rel.Categorical),
        (stats.rv_discrete(values=([1, 4], [0.3, 0.7])), rel.Categorical),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_scipys_conventions_are_read_right(dist, family):
    found = own(dist)
    assert isinstance(found, family)
    assert_allclose([found.mean, found.std], [dist.mean(), dist.std()], rtol=1e-8)
    assert_allclose(found.from_normal(U)[2:5], dist.ppf(ndtr(U[2:5])), rtol=1e-9)


@pytest.mark.parametrize(
    "dist",
    [
        stats.lognorm(0.5, loc=2),
        stats.expon(3, 2),
        stats.laplace(1e6, 1e-2),
        stats.cauchy(),
        stats.weibull_max(2, 5),
        stats.invgamma(3, scale=1e-9),
        stats.loguniform(1, 100),
        stats.gompertz(0.5),
        stats.powerlaw(0.3),
        stats.johnsonsu(1, 2),
    ],
    ids=lambda dist: dist.dist.name,
)
def test_a_table_is_right_in_both_tails_and_states_its_error(dist):
    table, exact = own(dist), quantiles(dist)
    assert table.error < 1e-5 and "right to about" in repr(table)
    x = np.asarray(jax.jit(lambda d: d.from_normal(U))(table))
    # An error of the probability moves x by that over the density.
    allowed = table.error * ndtr(-abs(U)) / dist.pdf(exact) + 4 * np.spacing(abs(exact))
    assert np.all(abs(x - exact) <= allowed)
    assert_allclose(table.to_normal(x)[2:5], U[2:5], atol=1e-6)
    assert_allclose(table.pdf(x)[2:5], dist.pdf(x[2:5]), rtol=1e-5)


def test_a_table_has_the_tail_that_scipy_takes_from_its_cdf():
    class Falling(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x)

        def _cdf(self, x):
            return 1 - np.exp(-x)

    table = own(Falling(a=0))
    assert_allclose([table.isf(1e-18), table.mean], [18 * np.log(10), 1], rtol=1e-7)


class WithRareMode(stats.rv_continuous):
    def _pdf(self, x):
        return 0.999 * stats.norm.pdf(x, 10) + 0.001 * stats.uniform.pdf(x, 30, 2)

    def _cdf(self, x):
        return 0.999 * stats.norm.cdf(x, 10) + 0.001 * stats.uniform.cdf(x, 30, 2)


def test_a_rare_mode_is_kept_or_refused():
    parts = [stats.Normal(mu=10, sigma=1), stats.Uniform(a=30, b=32)]
    assert own(stats.Mixture(parts, weights=[0.999, 0.001])).sf(25) == pytest.approx(1e-3)
    with pytest.raises(ValueError, match=r"has a probability of 0\.001 beyond"):
        own(WithRareMode()())


@pytest.mark.parametrize("gate, rate", [(0.9999, 200.0), (0.99, 120.0)])
def test_a_count_keeps_a_mode_far_from_its_mean(gate, rate):
    exact = (1 - gate) * stats.poisson(rate).sf(150)
    assert own(pyro.ZeroInflatedPoisson(gate, rate)).sf(150) == pytest.approx(exact, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "base, scale, exact",
    [
        (pyro.Gamma(3.0, 1.0), 2.0, stats.gamma(3, 5, 2).ppf),
        (pyro.Beta(2.0, 3.0), -2.0, stats.beta(3, 2, 3, 2).ppf),
    ],
)
def test_a_transformed_distribution_has_the_ends_of_its_base(base, scale, exact):
    found = own(pyro.TransformedDistribution(base, pyro.transforms.AffineTransform(5.0, scale)))
    assert_allclose(found.from_normal(U[1:-1]), exact(ndtr(U[1:-1])), rtol=1e-7)


def test_masked_values_are_refused():
    with pytest.raises(ValueError, match="data has masked values"):
        rel.Empirical(np.ma.masked_equal([1.0, 2.0, -9999.0, 3.0], -9999.0))


def test_vectors_histograms_and_the_newer_kind():
    assert_allclose(own(stats.laplace([0, 5], 2)).isf(1e-7), stats.laplace([0, 5], 2).isf(1e-7))
    bars = stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=False)
    assert_allclose(own(bars).ppf([0.1, 0.5]), bars.ppf([0.1, 0.5]), atol=2e-3)
    assert own(stats.Normal(mu=5, sigma=2)).std == 2
    shifted = 2 * stats.make_distribution(stats.gamma)(a=3) + 1
    assert own(shifted).isf(1e-12) == pytest.approx(stats.gamma(3, 1, 2).isf(1e-12), rel=1e-7)
    assert rel.Truncated(stats.norm(5, 2), low=0).dist.std == 2


@pytest.mark.parametrize(
    "dist, message",
    [
        (stats.norm, "is a family"),
        (stats.gamma(-1), "does not allow"),
        (stats.multivariate_normal([0, 0]), "copula"),
        (stats.vonmises(2), "vonmises_line"),
        (stats.zipf(1.5), "too many likely values"),
        (pyro.Dirichlet(np.ones(2)), "copula"),
    ],
)
def test_what_cannot_be_an_input_is_named(dist, message):
    with pytest.raises((TypeError, ValueError), match=message):
        own(dist)


@pytest.mark.parametrize(
    "dist, same",
    [
        (pyro.LogNormal(1.0, 0.3), stats.lognorm(0.3, scale=np.e)),
        (pyro.Weibull(2.0, 5.0), stats.weibull_min(5, scale=2)),
        (pyro.Gamma(3.0, 4.0), stats.gamma(3, scale=0.25)),
        (pyro.Exponential(4.0), stats.expon(scale=0.25)),
        (pyro.Beta(2.0, 5.0), stats.beta(2, 5)),
        (pyro.TruncatedNormal(1.0, 2.0, low=0.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (pyro.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (pyro.Binomial(10, 0.3), stats.binom(10, 0.3)),
        (pyro.Geometric(0.3), stats.geom(0.3, loc=-1)),
    ],
    ids=lambda dist: type(dist).__name__,
)
@pytest.mark.slow
def test_numpyros_conventions_are_read_right(dist, same):
    assert_allclose(own(dist).from_normal(U)[1:6], quantiles(same)[1:6], rtol=1e-6)


@pytest.mark.slow
def test_numpyro_parameters_are_differentiated_under_jit():
    def level(scale):
        site = {"a": pyro.Laplace(1.0, scale), "b": lambda x: pyro.Normal(x["a"], scale)}
        return rel.Inputs(site | {"c": pyro.Gumbel().expand([2])}).from_normal([8.0, 1, 0, 0])["b"]

    exact = 1 - np.log(2 * ndtr(-8))
    assert_allclose(jax.jit(jax.value_and_grad(level))(2.0), [1 + 2 * exact, exact], rtol=1e-6)


def test_pf_with_a_table_and_its_file(tmp_path):
    dist = stats.fisk(4, 1, 2)
    rel.save(tmp_path / "f", rel.Inputs({"x": dist}))
    problem = rel.Problem(lambda x: dist.isf(1e-7) - x["x"], rel.load(tmp_path / "f"))
    assert rel.estimate(problem, rel.FORM(starts=1)).pf == pytest.approx(1e-7, rel=1e-4)


@pytest.mark.slow
def test_a_density_that_ends_short_of_its_stated_support():
    for skew in (-1.0, 1.0, 2.5):
        gamma = stats.gamma(4 / skew**2, -2 / abs(skew), abs(skew) / 2)
        exact = 5 + 2 * np.sign(skew) * gamma.isf(ndtr(-np.sign(skew) * U[1:6]))
        assert_allclose(own(stats.pearson3(skew, 5, 2)).from_normal(U)[1:6], exact, rtol=1e-6)
    shift = pyro.transforms.AffineTransform(2.0, 3.0)
    shifted = own(pyro.TransformedDistribution(pyro.Exponential(1.0), shift))
    assert_allclose(shifted.from_normal(U), quantiles(stats.expon(2, 3)), rtol=1e-6)
