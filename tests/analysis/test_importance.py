"""Sobol indices and the value of information, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

KEY = jax.random.key(0)
RS = rel.catalog.linear_rs().problem
N = rel.Normal(mean=0.0, std=1.0)
BOX = rel.Inputs(dict.fromkeys("abc", rel.Uniform(low=-np.pi, high=np.pi)))
U = np.linspace(-9, 9, 3601)
slow = pytest.mark.slow


def ishigami(b=0.1):
    return rel.Problem(
        lambda x: jnp.sin(x["a"]) * (1 + b * x["c"] ** 4) + 7 * jnp.sin(x["b"]) ** 2, BOX
    )


def exact_ishigami(b=0.1):
    a, both = (1 + b * np.pi**4 / 5) ** 2 / 2, 8 * b**2 * np.pi**8 / 225
    return jnp.array([[a, 49 / 8, 0], [a + both, 49 / 8, both]]) / (a + both + 49 / 8)


def agree(found, first, total=None):
    for kind, exact in (("first", first), ("total", total or {})):
        values, errors = getattr(found, kind), getattr(found, f"{kind}_error")
        for name, value in exact.items():
            assert np.all(np.abs(values[name] - np.asarray(value)) < 5 * errors[name] + 1e-4), (
                kind,
                name,
            )
    assert found.ok


def given(share, beta=3.0):
    """Pf at each normal score of an input that has this share of a linear margin's variance."""
    return stats.norm.sf((beta - share**0.5 * U) / (1 - share) ** 0.5)


def mean(values):
    return np.trapezoid(values * stats.norm.pdf(U), U)


def closed(share):
    pf = stats.norm.sf(3)
    return (mean(given(share) ** 2) - pf**2) / (pf * (1 - pf))


def test_ishigami_and_its_plot():
    found = rel.sobol_indices(ishigami(), key=KEY)
    agree(found, *(dict(zip("abc", row, strict=True)) for row in exact_ishigami()))
    assert max(found.first_error.values()) <= 0.002 and found.own == 0
    assert repr(found).splitlines()[2].split()[:2] == ["a", "0.314"]
    assert [t.get_text() for t in rel.plot.sobol_indices(found).get_yticklabels()] == list("cba")


def test_groups_vectors_dependence_and_a_simulators_own_randomness():
    laws = {"a": N, "b": N, "v": rel.Normal(mean=np.zeros(2), std=np.array([1.0, 2.0]))}
    inputs = rel.Inputs(laws, rel.GaussianCopula({("a", "b"): 0.5}))
    problem = rel.StochasticProblem(
        lambda x, key: 1e9 * (x["a"] + x["b"] + x["v"].sum() + 2**0.5 * jax.random.normal(key)),
        inputs,
    )
    with pytest.raises(ValueError, match=r"\['a', 'b'\] depend on each other"):
        rel.sobol_indices(problem, key=KEY)
    found = rel.sobol_indices(problem, key=KEY, groups={"pair": ["a", "b"]})
    agree(found, *[{"pair": 0.3, "v": [0.1, 0.4]}] * 2)
    assert abs(found.own - 0.2) < 5 * found.own_error and "own randomness" in repr(found)


def test_indices_of_failure_and_what_they_cost():
    first = {"R": closed(0.64), "S": closed(0.36)}
    found = rel.sobol_indices(RS, key=KEY, of="failure")
    agree(found, first, {"R": 1 - first["S"], "S": 1 - first["R"]})
    assert max(found.first_error.values()) < 0.01
    free = rel.sobol_indices(RS, key=KEY, of="failure", total=False)
    assert free.n_calls == free.estimate.n_calls < found.n_calls
    assert free.first == found.first and np.isnan(free.total["R"])


@pytest.mark.parametrize("repair", [300.0, 2e4])
def test_the_value_of_information(repair):
    found = rel.value_of_information(RS, key=KEY, cost_of_failure=1e6, cost_of_repair=repair)
    now = min(1e6 * stats.norm.sf(3), repair)
    for name, share in (("R", 0.64), ("S", 0.36)):
        exact = now - mean(np.minimum(1e6 * given(share), repair))
        assert abs(found.value[name] - exact) < 4 * found.standard_error[name] < 0.2 * exact
    assert found.ok and bool(found.repair) == (repair == 300) and "Knowing" in repr(found)


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match=r"groups names \['T'\]"):
        rel.sobol_indices(RS, key=KEY, groups={"all": ["R", "T"]})
    with pytest.raises(TypeError, match="FORM has not"):
        rel.sobol_indices(RS, key=KEY, of="failure", method=rel.FORM())
    conditional = rel.Inputs({"a": N, "b": lambda x: rel.Normal(mean=x["a"], std=1.0)})
    with pytest.raises(ValueError, match="depend on each other"):
        rel.sobol_indices(rel.Problem(lambda x: x["b"], conditional), key=KEY)
    with pytest.raises(ValueError, match="cost_of_repair must be positive"):
        rel.value_of_information(RS, key=KEY, cost_of_failure=1.0, cost_of_repair=-1.0)


@slow
def test_a_margin_without_a_variance_is_an_error():
    with pytest.raises(rel.ReliabilityError, match="constant"):
        rel.sobol_indices(rel.Problem(lambda x: 0 * x["R"], RS.inputs), key=KEY)
    with pytest.raises(rel.ReliabilityError, match="NaN"):
        rel.sobol_indices(rel.Problem(lambda x: jnp.sqrt(x["R"] - 4), RS.inputs), key=KEY)


@slow
def test_a_pce_gives_them_from_its_coefficients_also_for_other_inputs():
    model = rel.fit(rel.PCE(), *rel.simulate(ishigami(), 300, key=KEY), inputs=BOX)
    found = rel.sobol_indices(model, key=KEY)
    agree(found, *(dict(zip("abc", row, strict=True)) for row in exact_ishigami()))
    assert found.n_calls == 0
    narrow = BOX.replace({"c": rel.Uniform(low=-1.0, high=2.0)})
    sampled = rel.sobol_indices(rel.Problem(ishigami().g, narrow), key=KEY)
    other = rel.sobol_indices(model.problem(inputs=narrow), key=KEY)
    assert all(abs(other.total[k] - sampled.total[k]) < 5 * 0.002 for k in "abc")


@slow
def test_an_emulator_and_a_gp_add_the_error_of_their_fit():
    problem = rel.catalog.stochastic_rs().problem
    exact, runs = rel.sobol_indices(problem, key=KEY), rel.simulate(problem, 1000, key=KEY)
    found = rel.sobol_indices(rel.fit(rel.GLaM(), *runs, inputs=problem.inputs, key=KEY), key=KEY)
    agree(found, exact.first, exact.total)
    assert abs(found.own - exact.own) < 3 * found.own_error < 0.1
    model = rel.fit(rel.GP(), *rel.simulate(ishigami(), 100, key=KEY), inputs=BOX)
    agree(
        rel.sobol_indices(model, key=KEY),
        *(dict(zip("abc", row, strict=True)) for row in exact_ishigami()),
    )


@slow
def test_under_jit_vmap_and_grad():
    def total(b):
        return rel.sobol_indices(ishigami(b), key=KEY).total["c"]

    b = jnp.array([0.05, 0.1])
    found = jax.jit(jax.vmap(jax.value_and_grad(total)))(b)
    exact = jax.vmap(jax.value_and_grad(lambda b: exact_ishigami(b)[1, 2]))(b)
    assert np.allclose(found, exact, rtol=0.02)

    def of_failure(shift):
        problem = rel.Problem(lambda x: RS.g(x) + shift, RS.inputs)
        return rel.sobol_indices(problem, key=KEY, of="failure").first["R"]

    assert jax.jit(of_failure)(0.0) == pytest.approx(closed(0.64), abs=0.03)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(of_failure)(0.0)


@slow
def test_a_black_box_a_group_of_failure_and_correlated_samples():
    calls = []
    box = rel.BlackBox(lambda x: calls.append(1) or x["R"] - x["S"])
    found = rel.sobol_indices(rel.Problem(box, RS.inputs), key=KEY, n=512)
    agree(found, {"R": 0.64}, {"S": 0.36})
    assert found.n_calls == len(calls) == 4 * 512
    inputs = rel.Inputs(dict.fromkeys("abc", N))
    problem = rel.Problem(lambda x: 3 - 0.48 * x["a"] - 0.64 * x["b"] - 0.6 * x["c"], inputs)
    for method in (None, rel.SubsetSimulation()):
        found = rel.sobol_indices(
            problem, key=KEY, of="failure", groups={"ab": ["a", "b"]}, method=method
        )
        agree(found, {"ab": closed(0.64), "c": closed(0.36)}, {"ab": 1 - closed(0.36)})


@slow
def test_the_value_of_an_input_that_only_tells_of_another():
    inputs = rel.Inputs({"a": N, "b": N, "c": N}, rel.GaussianCopula({("a", "b"): 0.8}))
    problem = rel.Problem(lambda x: 3 - x["a"], inputs)
    found = rel.value_of_information(problem, key=KEY, cost_of_failure=1e6, cost_of_repair=2e3)
    exact = 1e6 * stats.norm.sf(3) - mean(np.minimum(1e6 * given(0.64), 2e3))
    assert abs(found.value["b"] - exact) < 4 * found.standard_error["b"]
    assert found.value["c"] < 0.01 * exact < exact < found.value["a"] <= found.perfect


@slow
def test_what_the_samples_cannot_resolve_is_not_ok():
    inputs = rel.Inputs({"a": N, "b": N})
    rare = rel.Problem(lambda x: x["a"] - 100.0 * (x["b"] > 3.7), inputs)
    with pytest.warns(rel.ReliabilityWarning, match="target_error"):
        assert not rel.sobol_indices(rare, key=jax.random.key(1), max_calls=500_000).ok
    likely = rel.Problem(lambda x: -3.6 - 0.8 * x["a"] - 0.6 * x["b"], inputs)
    with pytest.warns(rel.ReliabilityWarning, match="near one"):
        assert not rel.sobol_indices(likely, key=KEY, of="failure").ok
    likely = rel.Problem(lambda x: -2 - 0.8 * x["a"] - 0.6 * x["b"], inputs)
    with pytest.warns(rel.ReliabilityWarning, match="too few"):
        rel.value_of_information(likely, key=KEY, cost_of_failure=1e7, cost_of_repair=9e6)


@slow
def test_an_input_that_decides_alone_is_worth_perfect_information():
    problem = rel.Problem(lambda x: 4.53 - x["a"], rel.Inputs({"a": N, "b": N}))
    found = rel.value_of_information(problem, key=KEY, cost_of_failure=1e7, cost_of_repair=5e6)
    assert abs(found.value["a"] - 5e6 * stats.norm.sf(4.53)) < 3 * found.standard_error["a"]
