"""Many inputs, many regions, and what `GradientSampling` says where it cannot serve.

The quick tests share one dimension, and so their compiled steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats import norm
from tinygp import kernels

import jaxrel as rel

KEY, DIM = jax.random.key(0), 100
AXES = stats.ortho_group.rvs(DIM, random_state=0)
QUADRATIC = integrate.quad(lambda v: norm.sf(4 + 2.5 * v**2) * norm.pdf(v), -5, 5)[0]


def normals(dim):
    return rel.Inputs({"u": rel.Normal(mean=np.zeros(dim), std=1.0)})


def solve(g, dim=DIM, key=KEY, **settings):
    problem = rel.Problem(lambda x: g(x["u"]), normals(dim))
    return rel.estimate(problem, rel.GradientSampling(**settings), key=key)


def quadratic(u, shift=0.0):
    return 4 + shift + 1.25 * (u[0] - u[1]) ** 2 - u.sum() / len(u) ** 0.5


def meets(result, exact):
    error = 4 * float(result.cov)
    return result.ok and result.cov <= 0.05 and result.pf == pytest.approx(exact, rel=error, abs=0)


@pytest.mark.parametrize("dim", [DIM, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_sharp_bend_takes_under_4000_calls(dim, chunks_of_a_cpu):
    result = solve(quadratic, dim)
    assert meets(result, QUADRATIC) and result.n_calls <= 4000
    # A search ends within 0.03 standard deviations of the boundary, whose nearest point is at 4.
    assert abs(quadratic(4 * result.details.direction)) < 0.03


REGIONS = {
    "two hundred modes": (lambda v: 5 - jnp.abs(v).max(), 2 * DIM * norm.sf(5)),
    "a steep margin behind a gentle one": (
        lambda v: jnp.minimum(4 - v[0], 1e3 * (4 - v[1])),
        2 * norm.sf(4),
    ),
    "a sphere beside a plane": (
        lambda v: jnp.minimum(3.7 - v[0], 7 - jnp.linalg.norm(v[1:18])),
        norm.sf(3.7) + stats.chi2(17).sf(49),
    ),
    "an island inside a sphere": (
        lambda v: jnp.minimum(
            2 * (jnp.linalg.norm(v[:3] - np.array([4.0, 0, 0])) - 0.8),
            5.4 - jnp.linalg.norm(v[3:9]),
        ),
        stats.ncx2(3, 16).cdf(0.8**2) + stats.chi2(6).sf(5.4**2),
    ),
    "a corner of four": (lambda v: 1.5 - v[:4].min(), norm.sf(1.5) ** 4),
    "a margin that grows exponentially": (lambda v: jnp.sinh(8 * (5 - v[0])), norm.sf(5)),
    "a margin that levels off": (lambda v: jnp.arctan(8 * (5 - v[0])), norm.sf(5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIONS)
def test_rotated_regions(name):
    g, exact = REGIONS[name]
    assert meets(solve(lambda u: g(AXES @ u)), exact)


@pytest.mark.parametrize(
    "g, settings, status, exact",
    [
        (lambda u: 170 - u @ u, {}, "many_directions", stats.chi2(DIM).sf(170)),
        (lambda u: 4.5 - u[0] - 20 * (u[1] > 3), {}, "no_slope", norm.sf(3)),
        (lambda u: 4 - u[0] - 2 * (u[1] > 2.5), {}, "no_slope", norm.sf(2) * norm.sf(2.5)),
        (lambda u: jnp.where(u[1] > 4, -1.0, 4 - u[0]), {}, "no_slope", 2 * norm.sf(4)),
        (lambda u: 5 - jnp.abs(u).max(), {"max_calls": 600}, "search_cut_short", 200 * norm.sf(5)),
    ],
    ids=["a shell", "a jump", "a small jump", "a flag beside a plane", "few calls"],
)
@pytest.mark.slow
def test_it_says_what_it_may_have_missed(g, settings, status, exact):
    with pytest.warns(rel.ReliabilityWarning, match="may be far larger"):
        result = solve(g, **settings)
    low, high = result.interval()
    assert result.status == status and low <= exact <= high
    assert result.n_calls <= settings.get("max_calls", 20_000)


@pytest.mark.slow
def test_a_continuum_of_design_points():
    # Rice's formula holds for the crossings of so high a level by a smooth process.
    times, level = np.linspace(0, 60, 601), 5.0
    field = rel.RandomField(kernels.ExpSquared(1.0), times, variance=0.9999)
    problem = rel.Problem(lambda x: level - x["f"].max(), rel.Inputs({"f": field}))
    results = [
        rel.estimate(problem, rel.GradientSampling(), key=k) for k in jax.random.split(KEY, 8)
    ]
    exact = norm.sf(level) + 60 / (2 * np.pi) * np.exp(-(level**2) / 2)
    assert all(meets(result, exact) for result in results)
    assert np.mean([r.pf for r in results]) == pytest.approx(exact, rel=4 * 0.05 / 8**0.5)


def test_what_has_no_gradient_is_refused():
    keyed = rel.StochasticProblem(lambda x, key: 3 - jax.random.normal(key), normals(2))
    with pytest.raises(TypeError, match="latent="):
        rel.estimate(keyed, rel.GradientSampling(), key=KEY)
    box = rel.Problem(rel.BlackBox(lambda x: 3 - x["u"][0]), normals(DIM))
    with pytest.raises(TypeError, match="201 calls"):
        rel.estimate(box, rel.GradientSampling(), key=KEY)


@pytest.mark.slow
def test_a_small_black_box_is_differenced_and_every_run_counted():
    rows = []

    def fn(x):
        rows.append(len(x["u"]))
        return 4 - np.abs(x["u"][:, 0])

    problem = rel.Problem(rel.BlackBox(fn, vectorized=True), normals(3))
    result = rel.estimate(problem, rel.GradientSampling(), key=KEY)
    assert meets(result, 2 * norm.sf(4)) and result.n_calls == sum(rows)


@pytest.mark.slow
def test_jit_vmap_and_grad_in_float32(float32):
    def pf(shift):
        return (result := solve(lambda u: quadratic(u, shift))).pf, result

    shifts = np.array([0.0, 2.0], np.float32)
    slopes, results = jax.jit(jax.vmap(jax.grad(pf, has_aux=True)))(shifts)
    for k, shift in enumerate(shifts.tolist()):
        exact, slope = (
            integrate.quad(lambda v: f(4 + shift + 2.5 * v**2) * norm.pdf(v), -5, 5, epsabs=0)[0]  # noqa: B023
            for f in (norm.sf, norm.pdf)
        )
        assert meets(jax.tree.map(lambda a: a[k], results), exact)  # noqa: B023
        assert -slopes[k] == pytest.approx(slope, rel=4 * np.hypot(0.05, 256**-0.5))
