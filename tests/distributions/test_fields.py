"""Random fields against the covariances and probabilities of Gaussian vectors."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from tinygp import kernels

import jaxrel as rel
from jaxrel.distributions.fields import expansion

KEY, LINE, UNIT = jax.random.key(0), np.linspace(0, 1, 36), rel.Normal(mean=0.0, std=1.0)
LOGNORMAL = rel.LogNormal(mean=2.0, std=0.5)


def square(n):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, n)] * 2), axis=-1).reshape(-1, 2)


def smooth(points, scale):
    return np.exp(-((points[:, None] - points) ** 2) / scale**2 / 2)


def matern(a, b, scale):
    r = 3**0.5 * cdist(a, b) / scale
    return (1 + r) * np.exp(-r)


def field(scale=0.2, marginal=None, **settings):
    return rel.RandomField(kernels.ExpSquared(scale), LINE, marginal, **settings)


def test_it_has_the_fewest_terms_that_keep_the_variance_at_every_point():
    values, vectors = np.linalg.eigh(smooth(LINE, 0.2))
    kept = np.cumsum((values * vectors**2)[:, ::-1], axis=1).min(axis=0)
    found = field()
    assert found.terms == np.argmax(kept >= 0.99) + 1 == rel.Inputs({"f": found}).dim
    assert found.variance == pytest.approx(kept[found.terms - 1])
    covariance = found.loadings @ found.loadings.T
    np.testing.assert_allclose(np.diag(covariance), 1, rtol=1e-12)
    # What is left out and what stands for it each hold at most 1% of a point's variance.
    np.testing.assert_allclose(covariance, smooth(LINE, 0.2), atol=0.02)
    whole = field(variance=1.0).loadings
    np.testing.assert_allclose(whole @ whole.T, smooth(LINE, 0.2), atol=1e-10)


def test_few_terms_change_neither_a_point_nor_an_average():
    points = (np.arange(512) + 0.5) / 512
    loadings = np.asarray(rel.RandomField(kernels.Exp(0.01), points, terms=150).loadings)
    np.testing.assert_allclose((loadings**2).sum(axis=1), 1, rtol=1e-12)
    # Rescaling every term would add 15% here.
    exact = np.exp(-np.abs(points[:, None] - points) / 0.01).mean()
    assert np.sum(loadings.mean(axis=0) ** 2) == pytest.approx(exact, rel=1e-3)


def test_a_point_far_from_a_fine_mesh_keeps_its_own_term():
    loadings = rel.RandomField(kernels.ExpSquared(1.0), np.append(LINE[1:] / 10, 9.0)).loadings
    assert abs(loadings[-1] @ loadings[0]) < 1e-6


@pytest.mark.slow
def test_marginals_amplitudes_and_the_way_back():
    inputs = rel.Inputs({"a": UNIT, "f": field(marginal=LOGNORMAL), "b": lambda x: UNIT})
    u = jax.random.normal(KEY, (4000, inputs.dim))
    x = inputs.from_normal(u)
    assert x["f"].shape == (4000, 36) and inputs.shapes["f"] == (36,)
    assert stats.kstest(LOGNORMAL.cdf(x["f"][:, 0]), "uniform").pvalue > 1e-3
    np.testing.assert_allclose(inputs.to_normal(x), u, atol=1e-9)
    scaled = rel.RandomField(4.0 * kernels.ExpSquared(0.2), LINE)
    np.testing.assert_allclose(scaled.sample(3, key=KEY), 2 * field().sample(3, key=KEY), atol=1e-9)


def test_a_copula_joins_the_other_entries():
    entries = {"a": UNIT, "f": field(), "b": UNIT}
    for correlation in ({("a", "b"): 0.6}, [[1, 0.6], [0.6, 1]]):
        inputs = rel.Inputs(entries, rel.GaussianCopula(correlation))
        x = inputs.from_normal(u := jnp.arange(inputs.dim) / 4 + 1)
        assert x["b"] == pytest.approx(0.6 * u[0] + 0.8 * u[-1])
        np.testing.assert_allclose(x["f"], entries["f"].from_normal(u[1:-1]))
        np.testing.assert_allclose(inputs.to_normal(x), u)
    with pytest.raises(ValueError, match="leaves out the random fields"):
        rel.Inputs(entries, rel.GaussianCopula({("a", "f[0]"): 0.6}))


@pytest.mark.slow
def test_the_derivative_in_the_kernel_where_eigenvalues_repeat():
    points = square(6)

    def variance(scale, **settings):
        loadings = rel.RandomField(kernels.Matern32(scale), points, **settings).loadings
        return jnp.sum(loadings.mean(axis=0) ** 2)

    exact = np.diff([matern(points, points, 0.5 + h).mean() for h in (-1e-5, 1e-5)])[0] / 2e-5
    assert jax.grad(variance)(0.5) == pytest.approx(exact, rel=1e-2)
    whole = jax.jit(jax.grad(lambda scale: variance(scale, terms=36)))
    assert whole(0.5) == pytest.approx(exact, rel=1e-6) and np.isnan(whole(np.nan))
    with pytest.raises(TypeError, match="Pass terms="):
        jax.jit(variance)(0.5)


def test_known_parameters_need_no_terms_under_jit():
    made = jax.jit(lambda mean: field(marginal=rel.Normal(mean=mean, std=1.0)))(2.0)
    np.testing.assert_allclose(made.loadings, field().loadings)


@pytest.mark.slow
def test_form_gives_each_term_its_importance():
    inputs = rel.Inputs({"f": field(variance=1.0), "R": rel.Normal(mean=3.0, std=0.5)})
    result = rel.estimate(rel.Problem(lambda x: x["R"] - x["f"].mean(), inputs), rel.FORM(starts=1))
    variance = smooth(LINE, 0.2).mean() + 0.25
    assert result.beta == pytest.approx(3 / variance**0.5)
    assert result.details.importance["f"].shape == (inputs["f"].terms,)
    assert result.details.importance["R"] == pytest.approx(0.25 / variance)


@pytest.mark.slow
def test_derivatives_of_pf_in_the_kernel_and_the_marginal_of_a_black_box():
    def beta(scale):
        problem = rel.Problem(lambda x: 2 - x["f"].mean(), rel.Inputs({"f": field(scale)}))
        return rel.estimate(problem, rel.FORM(starts=1)).beta

    exact = np.diff([2 / smooth(LINE, 0.2 + h).mean() ** 0.5 for h in (-1e-5, 1e-5)])[0] / 2e-5
    assert jax.grad(beta)(0.2) == pytest.approx(exact, rel=1e-2)

    entries = {"a": UNIT, "f": field(marginal=UNIT), "b": UNIT, "c": rel.Constant(4.0)}
    inputs = rel.Inputs(entries, rel.GaussianCopula({("a", "b"): 0.5}))
    box = rel.BlackBox(lambda x: x["c"] - x["a"] - x["b"] - x["f"].mean(axis=1), vectorized=True)
    found = rel.sensitivity(rel.Problem(box, inputs), rel.ImportanceSampling(), key=KEY, repeats=4)
    std = (3 + smooth(LINE, 0.2).mean()) ** 0.5
    for name in ("f", "b"):
        # Each of four runs has a CoV of 5%, and about as much again in d log Pf.
        exact = stats.norm.pdf(4 / std) / std
        assert found.derivative[name]["mean"] == pytest.approx(exact, rel=4 * 0.07 / 2)


@pytest.mark.slow
def test_a_mesh_of_100_000_points(float32):
    points = square(317)
    found = rel.RandomField(kernels.Matern32(0.6), points, variance=0.98)
    rows = np.asarray(found.loadings)[::211]
    assert found.variance >= 0.98
    np.testing.assert_allclose(rows @ rows.T, matern(points[::211], points[::211], 0.6), atol=0.04)
    problem = rel.Problem(lambda x: 1 - x["f"][777], rel.Inputs({"f": found}))
    result = rel.estimate(problem, rel.MonteCarlo(n=20_000), key=KEY)
    assert result.pf == pytest.approx(stats.norm.sf(1), rel=4 * float(result.cov))


@pytest.mark.slow
def test_a_field_that_is_too_rough_is_refused(monkeypatch):
    monkeypatch.setattr(expansion, "MOST_NODES", 256)
    with pytest.raises(ValueError, match="too rough"):
        rel.RandomField(kernels.Exp(1e-3), np.linspace(0, 1, 2000))


@pytest.mark.parametrize(
    "make, error, message",
    [
        (lambda: rel.RandomField(np.exp, LINE), TypeError, "tinygp kernel"),
        (lambda: rel.RandomField(kernels.Cosine(0.7), square(6)), ValueError, "positive definite"),
        (lambda: rel.RandomField(kernels.DotProduct(), LINE), ValueError, "variance at every"),
        (lambda: rel.RandomField(kernels.Exp(1.0), square(6).T), ValueError, "row for each point"),
        (lambda: rel.RandomField(kernels.Exp(1.0), LINE * np.nan), ValueError, "points must be"),
        (lambda: field(-0.2), ValueError, "scale must be positive"),
        (lambda: field(variance=4.0), ValueError, "share to keep"),
        (lambda: field(terms=37), ValueError, "at most the 36"),
        (lambda: field(marginal=1.0), TypeError, "marginal must be"),
        (lambda: field(marginal=rel.Normal(mean=[0, 1], std=1)), ValueError, "each of the 36"),
    ],
)
def test_bad_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_map_coordinates_that_float32_cannot_hold_are_refused(float32):
    with pytest.raises(ValueError, match="Subtract an origin"):
        rel.RandomField(kernels.Exp(0.5), 5e6 + 4 * LINE)


@pytest.mark.slow
def test_inputs_do_not_import_tinygp():
    script = "import sys, jaxrel.distributions; sys.exit('tinygp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
