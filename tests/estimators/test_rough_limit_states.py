"""Design points where the slope at a point is noise, and what a search that fails says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxrel as rel

UNIT = rel.Normal(mean=0.0, std=1.0)
PLANE = rel.Inputs({"X": UNIT, "Y": UNIT})
PIPE = rel.Inputs(
    {
        "fy": rel.LogNormal(mean=4e8, std=4e7),
        "t": rel.LogNormal(mean=0.01, std=5e-4),
        "p": rel.Gumbel(mean=7e6, std=1e6),
    }
)
both = pytest.mark.parametrize("method", [rel.FORM(), rel.SORM()], ids=["FORM", "SORM"])


@both
def test_an_empirical_input(method):
    for seed in range(20):
        loads = np.random.default_rng(seed).normal(2.5, 0.6, 500)
        inputs = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.8), "S": rel.Empirical(loads)})
        result = rel.estimate(rel.Problem(lambda x: x["R"] - x["S"], inputs), method)
        assert result.pf == pytest.approx(norm.cdf((loads - 5) / 0.8).mean(), rel=0.15)


def pipe(digits, shift=0.0):
    def margin(x):
        return float(f"{2 * x['fy'] * x['t'] / 0.6:.{digits}g}") - x["p"]

    moved = PIPE.replace({"p": rel.Gumbel(mean=7e6 + shift, std=1e6)})
    return rel.Problem(rel.BlackBox(margin), moved)


@pytest.mark.slow
@both
@pytest.mark.parametrize("digits", [4, 5])
def test_a_solver_that_prints_few_digits(method, digits):
    def solve(digits):
        return jax.value_and_grad(lambda s: rel.estimate(pipe(digits, s), method).pf)(0.0)

    # Four digits leave the limit state uncertain by 0.003 in beta, and so Pf by 1%.
    np.testing.assert_allclose(solve(digits), solve(17), rtol=0.03)
    assert rel.estimate(pipe(digits), method).pf == pytest.approx(7.61e-4, rel=0.05)


@pytest.mark.slow
def test_a_correlation_that_is_singular_only_by_rounding():
    points = np.linspace(0, 1, 50)
    copula = rel.GaussianCopula(np.exp(-(((points[:, None] - points) / 0.3) ** 2)))
    inputs = rel.Inputs({"x": rel.Normal(mean=np.zeros(50), std=1.0)}, copula)
    result = rel.estimate(rel.Problem(lambda x: 3 + x["x"].mean(), inputs), rel.FORM(starts=1))
    assert result.pf == pytest.approx(2.682e-6, rel=1e-3)


def noisy(x):
    return 3 - x["X"] + 0.3 * np.sin(1e6 * x["Y"])


@pytest.mark.parametrize(
    "g, method, cause",
    [
        (rel.BlackBox(noisy), rel.FORM(starts=1), "noisy, or is rounded too coarsely"),
        (lambda x: 3 - jnp.round(x["X"]), rel.FORM(), "no slope there"),
        (lambda x: 1 + (x["X"] - 1) ** 2, rel.FORM(), "never fail"),
        (lambda x: 9 - x["X"] + x["Y"] ** 2, rel.FORM(starts=1, max_steps=1), "max_steps"),
        (lambda x: jnp.maximum(2 - x["X"], 1 - x["Y"]), rel.FORM(), "has a kink"),
    ],
)
def test_a_search_that_fails_names_its_cause(g, method, cause):
    with pytest.raises(rel.ReliabilityError, match=cause):
        rel.estimate(rel.Problem(g, PLANE), method)
