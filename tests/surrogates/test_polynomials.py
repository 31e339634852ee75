import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrel as rel
from jaxrel.surrogates.polynomials.basis import candidate_bases
from jaxrel.surrogates.polynomials.expansion import evaluate, recurrence
from jaxrel.surrogates.polynomials.truncation import hyperbolic_indices
from jaxrel.surrogates.runs import gather


def bases(law, degree=5):
    inputs = rel.Inputs({"x": law})
    x = inputs.latin_hypercube(200, key=jax.random.key(0))
    return candidate_bases(gather(x, np.arange(200.0), inputs), degree)


def test_a_normal_input_gets_hermite_polynomials():
    polynomials = bases(rel.Normal(mean=3.0, std=2.0))[0].polynomials
    t, k = np.linspace(-2, 2, 9), np.arange(6)[:, None]
    exact = special.eval_hermitenorm(k, t) / np.sqrt(special.factorial(k))
    found = polynomials.tables(3 + 2 * t[:, None], np)[0, :, 0]
    np.testing.assert_allclose(found, exact, atol=1e-9)


@pytest.mark.parametrize(
    "law, peer",
    [
        (rel.Uniform(low=1.0, high=4.0), stats.uniform(1, 3)),
        (rel.Gamma(mean=6.0, std=3.0), stats.gamma(4, scale=1.5)),
        (rel.Gumbel(mean=np.euler_gamma, std=np.pi / 6**0.5), stats.gumbel_r()),
    ],
)
def test_polynomials_are_orthonormal_under_the_declared_law(law, peer):
    polynomials = bases(law, 3)[0].polynomials.widened(np.inf)
    for i, j in itertools.combinations_with_replacement(range(4), 2):

        def product(x, i=i, j=j):
            values = polynomials.tables(np.array([[x]]), np)[0, :, 0, 0]
            return values[i] * values[j]

        low, high = peer.ppf(1e-16), peer.isf(1e-20)
        assert peer.expect(product, lb=low, ub=high) == pytest.approx(float(i == j), abs=1e-6)


@pytest.mark.parametrize("points", [2, 3, 7])
def test_a_law_on_few_points_has_as_many_polynomials(points):
    rng = np.random.default_rng(points)
    nodes, weights = rng.normal(size=points), rng.dirichlet(np.ones(points))
    a, b, highest = recurrence(nodes, weights, 10)
    values = evaluate(nodes, a[:highest], b[:highest], np)
    np.testing.assert_allclose(values * weights @ values.T, np.eye(points), atol=1e-8)


def test_beyond_the_runs_the_mean_is_straight_and_the_scatter_level():
    polynomials = bases(rel.Normal(mean=0.0, std=1.0))[0].polynomials
    mean, scatter = polynomials.tables(np.array([[5.0], [10.0], [15.0]]), np)[:, :, 0]
    np.testing.assert_allclose(np.diff(mean, 2), 0, atol=1e-9)
    np.testing.assert_allclose(np.diff(scatter[2:]), 0)
    np.testing.assert_allclose(scatter[1], [5, 10, 15])


@pytest.mark.parametrize("q", [0.5, 0.75, 1.0])
def test_hyperbolic_truncation_against_enumeration(q):
    highest = np.array([5, 2, 5])
    every = itertools.product(*(range(h + 1) for h in highest))
    exact = {index for index in every if sum(i**q for i in index) ** (1 / q) <= 4 + 1e-9}
    found = hyperbolic_indices(highest, 4, q, limit=1000)
    assert sorted(map(tuple, found)) == sorted(exact) and not found[0].any()
    assert hyperbolic_indices(highest, 4, q, limit=len(exact) - 1) is None
