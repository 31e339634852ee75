import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxrel.distributions as rel
from jaxrel.distributions.table import as_table, require_finite

KEY = jax.random.key(0)


def normal():
    return rel.Normal(mean=0, std=1)


def site(slope=0.1):
    return rel.Inputs(
        {
            "wind": rel.LogNormal(mean=10, std=2),
            "loads": rel.Normal(mean=[1, 2], std=1),
            "gust": lambda x: rel.Normal(mean=slope * x["wind"], std=x["loads"].sum() ** 2),
            "area": rel.Constant(3),
        }
    )


def lognormals(first, second, copula):
    marginals = {"a": first, "b": second}
    return rel.Inputs(
        {k: rel.LogNormal.from_log(mu=0, sigma=s) for k, s in marginals.items()}, copula
    )


def test_order_and_shapes_survive_jit():
    inputs = jax.jit(lambda v: v)(site())
    assert inputs.names == ("wind", "loads", "gust", "area")
    assert inputs.dim == 5
    assert inputs.shapes == {"wind": (), "loads": (2,), "gust": (), "area": ()}
    assert tuple(inputs.from_normal(np.zeros(5))) == inputs.names
    assert "'wind': LogNormal(mean=10, std=2)" in repr(inputs)


def test_conditional_round_trip_on_two_batch_axes():
    u = np.random.default_rng(0).normal(size=(4, 3, 5))
    x = eqx.filter_jit(site().from_normal)(u)
    assert_allclose(x["gust"], 0.1 * x["wind"] + x["loads"].sum(-1) ** 2 * u[..., 3])
    assert_allclose(eqx.filter_jit(site().to_normal)(x), u * [1, 1, 1, 1, 0], atol=1e-10)


def test_conditional_may_close_over_a_tracer():
    def gust(slope):
        return jax.jit(rel.Inputs.from_normal)(site(slope), jnp.zeros(5))["gust"]

    assert jax.jit(jax.grad(gust))(0.1) == pytest.approx(10 / np.sqrt(1.04))


def test_latin_hypercube_fills_every_slice():
    x = rel.Inputs({"b": normal(), "a": normal()}).latin_hypercube(101, key=KEY)
    slices = np.floor(101 * special.ndtr([x["a"], x["b"]]))
    assert_array_equal(np.sort(slices), np.tile(np.arange(101), (2, 1)))
    assert abs(np.corrcoef(slices)[0, 1]) < 4 / np.sqrt(101)


def test_replace_keeps_the_order():
    inputs = site().replace({"area": normal(), "wind": rel.Constant(5)})
    assert inputs.names == site().names
    assert inputs["wind"].mean == 5


def test_pearson_is_converted_and_redone_on_replace():
    inputs = lognormals(0.8, 0.8, rel.GaussianCopula.from_pearson({("a", "b"): 0.7}))
    assert inputs.dependence.correlation[0, 1] == pytest.approx(0.761043, abs=1e-6)
    changed = inputs.replace({"a": normal(), "b": normal()})
    assert changed.dependence.correlation[0, 1] == pytest.approx(0.7, abs=1e-12)


def test_pearson_derivatives():
    def solved(p):
        copula = rel.GaussianCopula.from_pearson([[1, p[0]], [p[0], 1]])
        return lognormals(p[1], 0.5, copula).dependence.correlation[0, 1]

    def exact(p):
        return jnp.log1p(p[0] * jnp.sqrt(jnp.expm1(p[1] ** 2) * jnp.expm1(0.25))) / (0.5 * p[1])

    slopes, expected = jax.jit(jax.grad(solved)), jax.jit(jax.grad(exact))
    for p in np.array([[0.6, 0.8], [0.0, 0.8], [-0.3, 1.2]]):
        assert_allclose(slopes(p), expected(p), atol=1e-9)
    assert np.isnan(slopes(np.array([0.5, 5.0]))).all()


def test_impossible_pearson_names_the_pair_and_the_bound():
    with pytest.raises(ValueError, match=r"\('a', 'b'\) is impossible.*4\.19e-04"):
        lognormals(1, 5, rel.GaussianCopula.from_pearson({("a", "b"): 0.5}))


def test_spearman_agrees_with_pearson_for_uniforms():
    marginals = {"a": rel.Uniform(low=0, high=1), "b": rel.Uniform(low=2, high=5)}
    matrix = [[1, -0.6], [-0.6, 1]]
    by_rank = rel.Inputs(marginals, rel.GaussianCopula.from_spearman(matrix))
    by_value = rel.Inputs(marginals, rel.GaussianCopula.from_pearson(matrix))
    assert_allclose(by_rank.dependence.factor, by_value.dependence.factor, atol=1e-10)


@pytest.mark.parametrize("measure", ["pearson", "spearman"])
def test_samples_have_the_stated_correlation_in_float32(measure, float32):
    inputs = lognormals(0.5, 0.5, rel.GaussianCopula({("a", "b"): 0.7}, measure=measure))
    x = jax.jit(lambda inputs: inputs.sample(400_000, key=KEY))(inputs)
    assert x["a"].dtype == jnp.float32
    pairs = np.array([x["a"], x["b"]]).reshape(2, 40, -1)
    statistic = {"pearson": stats.pearsonr, "spearman": stats.spearmanr}[measure]
    batches = [statistic(a, b).statistic for a, b in zip(*pairs, strict=True)]
    # Taking 0.7 as the copula's own parameter would be off by at least 0.017.
    assert abs(np.mean(batches) - 0.7) < 4 * stats.sem(batches) < 0.017


def test_copula_on_a_vector_component_beside_a_conditional():
    entries = {name: site()[name] for name in site().names}
    inputs = rel.Inputs(entries, rel.GaussianCopula({("loads[1]", "wind"): 0.6}))
    u = np.random.default_rng(0).normal(size=(6, 5)) * [1, 1, 1, 1, 0]
    x = eqx.filter_jit(inputs.from_normal)(u)
    assert_allclose(x["loads"][:, 1], 2 + 0.6 * u[:, 0] + 0.8 * u[:, 2])
    assert_allclose(eqx.filter_jit(inputs.to_normal)(x), u, atol=1e-10)


def correlated(correlation, measure="normal", **entries):
    marginals = {"a": normal(), "b": normal(), "c": normal()} | entries
    return rel.Inputs(marginals, rel.GaussianCopula(correlation, measure=measure))


def test_traced_indefinite_correlation_gives_nan():
    def point(rho):
        return correlated({("a", "b"): rho, ("b", "c"): rho}).from_normal(jnp.ones(3))

    assert np.isnan(list(jax.jit(point)(0.9).values())).all()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: correlated({("a", "b"): 0.9, ("b", "c"): 0.9}), "not positive definite"),
        (lambda: correlated([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]]), "not positive definite"),
        (lambda: correlated([[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: correlated([[2, 0], [0, 1]]), "diagonal"),
        (lambda: correlated(np.eye(2)), "3 scalar inputs"),
        (lambda: correlated({("a", "z"): 0.5}), "names 'z'"),
        (lambda: correlated({("a", "b"): 1.0}), r"in \(-1, 1\)"),
        (lambda: correlated({("a", "b"): 0.1, ("b", "a"): 0.2}), "twice"),
        (lambda: correlated({("a", "c"): 0.5}, c=lambda x: normal()), "involves 'c'"),
        (lambda: correlated({("a", "c"): 0.5}, "pearson", c=rel.Constant(1)), "undefined"),
        (lambda: rel.Inputs({"a": lambda x: rel.Constant(x["b"]), "b": normal()}), "asks for 'b'"),
        (lambda: rel.Inputs({}), "at least one"),
        (lambda: site().replace({"Wind": normal()}), "Wind"),
        (lambda: site().from_normal(np.zeros(4)), r"shape \(\.\.\., 5\)"),
        (lambda: site().to_normal({"wind": 1.0}), "no column"),
        (lambda: site().sample(0, key=KEY), "n must be at least 1"),
        (lambda: as_table({"a": [1, 2], "b": [1]}), "differ in length"),
        (lambda: require_finite({"a": np.array([[1, 1], [1, np.inf]])}), "'a' at row 1"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: rel.Inputs({"a": 3.0}), "Constant"),
        (lambda: rel.Inputs({"a": lambda x: 3.0}), "must return a distribution"),
        (lambda: as_table(np.ones((3, 2))), "mapping"),
        (lambda: as_table(pd.DataFrame({"a": ["1", "2"]})), "Column 'a'"),
    ],
)
def test_wrong_types(make, message):
    with pytest.raises(TypeError, match=message):
        make()


def test_data_frames_are_tables():
    frame = pd.DataFrame({"b": [1, 2], "label": ["x", "y"], "a": [0.5, 1.5]}, index=[7, 3])
    assert list(as_table(frame, ["a", "b"])) == ["a", "b"]
    inputs = rel.Inputs({"a": normal(), "b": normal()})
    assert_array_equal(inputs.to_normal(frame), [[0.5, 1], [1.5, 2]])
