"""Several margins from one run."""

import contextlib
import sqlite3
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel

KEY = jax.random.key(0)
INPUTS = rel.Inputs({"u": rel.Normal(mean=np.zeros(3), std=1.0)})
BETAS, CUT_SETS = {"c": 2.5, "a": 1.0, "b": 2.0}, [["a", "b"], ["c"]]
C, A, B = norm.sf(list(BETAS.values()))
EXACT = 1 - (1 - A * B) * (1 - C)


def margins(x):
    return {name: beta - x["u"][..., i] for i, (name, beta) in enumerate(BETAS.items())}


def assert_is_right(result):
    assert result.ok and result.pf == pytest.approx(EXACT, rel=4 * float(result.cov))
    # A share is a proportion among some 1 / CoV^2 failures.
    close = {"abs": 4 * 0.5 * float(result.cov) + 0.01}
    both, parts = A * B + C * A * (1 - B), result.parts
    assert list(parts.components) == list(BETAS)
    assert parts.components["a"] == pytest.approx(both / EXACT, **close)
    assert parts.cut_sets == pytest.approx({("a", "b"): A * B / EXACT, ("c",): C / EXACT}, **close)


@pytest.mark.parametrize("method", [rel.Auto, rel.SubsetSimulation, rel.DirectionalSampling])
def test_cut_sets_give_pf_and_each_part(method):
    result = rel.estimate(rel.Problem(margins, INPUTS, system=CUT_SETS), method(), key=KEY)
    assert_is_right(result)
    assert "Share of Pf by cut set: c 6" in str(result) and "a & b 3" in str(result)


@pytest.mark.slow
def test_an_array_of_margins_under_vmap_and_grad():
    def pf(shift, system):
        problem = rel.Problem(lambda x: shift + jnp.arange(3) / 2 - x["u"], INPUTS, system=system)
        result = rel.estimate(problem, rel.MonteCarlo(n=200_000), key=KEY)
        return result.pf, result

    shifts = np.array([0.0, 0.5])
    slope, result = jax.vmap(jax.grad(pf, has_aux=True), (0, None))(shifts, "parallel")
    betas = shifts[:, None] + np.arange(3) / 2
    exact = norm.sf(betas).prod(axis=1)
    np.testing.assert_allclose(result.pf, exact, rtol=4 * result.cov.max())
    error = 4 * np.hypot(result.cov.max(), 512**-0.5)
    np.testing.assert_allclose(slope, -exact * (norm.pdf(betas) / norm.sf(betas)).sum(1), error)
    np.testing.assert_allclose(result.parts.components[2], 1)


def test_form_shares_a_series_system_among_its_design_points():
    problem = rel.Problem(lambda x: jnp.array([3, 3.3, 9]) - x["u"], INPUTS, system="series")
    shares = rel.estimate(problem, rel.FORM(), key=KEY).parts.components
    exact = norm.sf([3, 3.3, np.inf])
    np.testing.assert_allclose(list(shares.values()), exact / exact.sum(), atol=2e-3)


@pytest.mark.slow
def test_one_run_of_a_black_box_gives_all_and_its_journal_keeps_them(tmp_path):
    calls = []

    def solve(system, fn):
        box = rel.BlackBox(fn, vectorized=True, journal=tmp_path / "j")
        problem = rel.Problem(box, INPUTS, system=system)
        return rel.estimate(problem, rel.MonteCarlo(n=20_000), key=KEY)

    result = solve(CUT_SETS, lambda x: calls.append(len(x["u"])) or margins(x))
    assert_is_right(result)
    assert sum(calls) == result.n_calls == 20_000
    # Another structure needs no further run.
    again = solve([["b"]], lambda x: 1 / 0)
    assert again.pf == pytest.approx(B, rel=4 * float(again.cov))
    with contextlib.closing(sqlite3.connect(tmp_path / "j")) as file:
        assert file.execute("PRAGMA user_version").fetchone() == (2,)


def test_a_black_box_under_jit_has_pf_but_no_parts():
    problem = rel.Problem(rel.BlackBox(margins, vectorized=True), INPUTS, system=CUT_SETS)
    result = jax.jit(lambda: rel.estimate(problem, rel.MonteCarlo(n=20_000), key=KEY))()
    assert result.parts is None and result.pf == pytest.approx(EXACT, rel=4 * float(result.cov))


def test_a_command_may_return_several_margins():
    def parse(folder):
        return dict(zip("ab", np.loadtxt(folder / "stdout.txt"), strict=True))

    command = rel.Command([sys.executable, "-c", "print({{u[0]}}, {{u[1]}})"], parse=parse)
    x, y = rel.simulate(rel.Problem(rel.BlackBox(command), INPUTS, system="parallel"), 3, key=KEY)
    np.testing.assert_allclose(y, x["u"][:, :2].max(axis=1))


@pytest.mark.parametrize("wrap", [lambda g: g, rel.BlackBox], ids=["JAX", "black box"])
@pytest.mark.parametrize(
    "g, system, message",
    [
        (margins, None, "system="),
        (margins, ["a", "b"], "list of cut sets"),
        (margins, [["a", "d"]], r"name \['d'\], but the margins are \['c', 'a', 'b'\]"),
        (lambda x: x["u"][0], "series", "a dict or a vector"),
        (lambda x: x["u"] > 0, "series", "real numbers"),
    ],
)
def test_mistakes_are_named(wrap, g, system, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rel.simulate(rel.Problem(wrap(g), INPUTS, system=system), 3, key=KEY)
