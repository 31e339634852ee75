"""`derivative`, on R - S, whose derivatives are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

KEY, SLOPE = jax.random.key(0), stats.norm.pdf(3)


def inputs_of(mean=5.0, std=0.6):
    return rel.Inputs({"R": rel.Normal(mean=mean, std=0.8), "S": rel.Normal(mean=2.0, std=std)})


def problem_of(at):
    return rel.Problem(
        lambda x: x["R"] - x["S"] - at["loads"].sum(), inputs_of(at["mean"], at["std"])
    )


AT = {"mean": 5, "std": 0.6, "loads": np.zeros(2)}
EXACT = {"mean": -SLOPE, "std": 1.8 * SLOPE, "loads": np.full(2, SLOPE)}


def test_all_is_shaped_like_the_parameters(tmp_path):
    found = rel.derivative(problem_of, AT, key=KEY)
    low, high = found.interval(0.999)
    for name, exact in EXACT.items():
        assert found.value[name].shape == found.standard_error[name].shape == np.shape(exact)
        assert np.all((low[name] < exact) & (exact < high[name]))
        assert np.all(found.standard_error[name] < 0.03 * np.abs(exact))
    assert found.ok and "loads[1]" in repr(found)
    rel.save(tmp_path / "derivative.jaxrel", found)
    assert repr(rel.load(tmp_path / "derivative.jaxrel")) == repr(found)


def test_form_runs_once_and_needs_no_key():
    found = rel.derivative(problem_of, AT, rel.FORM())
    assert found.value["std"] == pytest.approx(EXACT["std"], rel=1e-5)
    assert found.standard_error["std"] == 0 and found.estimates.pf.shape == (1,)


@pytest.mark.slow
def test_the_fit_error_is_the_scatter_over_fits():
    """The least-squares plane of noisy runs has a known distribution, and a plane a known Pf."""
    x, noise, rng = inputs_of().latin_hypercube(100, key=KEY), 0.2, np.random.default_rng(0)
    basis = np.column_stack([np.ones(100), (x["R"] - 5) / 0.8, (x["S"] - 2) / 0.6])
    y = basis @ [3, 0.8, -0.6] + noise * rng.standard_normal(100)
    model = rel.fit(rel.GP(trend="linear", noise=noise), x, y, inputs=inputs_of())
    found = rel.derivative(
        lambda mean: rel.Problem(lambda x: model(x).mean, inputs_of(mean)), 5.0, key=KEY
    )
    covariance = noise**2 * np.linalg.inv(basis.T @ basis)
    a, b, c = rng.multivariate_normal(np.linalg.lstsq(basis, y)[0], covariance, 100_000).T
    slopes = -stats.norm.pdf(a / np.hypot(b, c)) * b / 0.8 / np.hypot(b, c)
    # The GP allows for a little more than a plane, and 256 draws give a spread to 10%.
    assert 0.7 < found.fit_error / slopes.std() < 1.6
    assert found.interval()[0] < -SLOPE < found.interval()[1]


@pytest.mark.slow
def test_a_derivative_that_is_lost_under_jit_is_not_ok():
    def stepping(t):
        return rel.Problem(
            lambda x: jnp.where(x["R"] - x["S"] < t, -1.0, 1.0) * (1 + t), inputs_of()
        )

    found = jax.jit(
        lambda t: rel.derivative(stepping, t, rel.MonteCarlo(n=50_000), key=KEY, repeats=2)
    )(1.0)
    assert np.isnan(found.value) and not found.ok


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ((problem_of(AT), AT), TypeError, "use sensitivity"),
        ((problem_of, {}), ValueError, "no number"),
        ((problem_of, {"mean": "five"}), TypeError, "at"),
        ((lambda at: 1.0, 1.0), TypeError, "must be a Problem"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        rel.derivative(*arguments, key=KEY)
