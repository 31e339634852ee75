"""Environmental contours, against published values and closed forms."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel as rel

matplotlib.use("agg")
P = 3 / (24 * 365.25 * 25)


def sea(scale=2.776):
    """That of Vanem and Bitner-Gregersen (2012)."""

    def period(x):
        sigma = 0.04 + 0.1748 * jnp.exp(-0.2243 * x["Hs"])
        return rel.LogNormal.from_log(mu=0.1 + 1.489 * x["Hs"] ** 0.1901, sigma=sigma)

    height = rel.Weibull.from_shape_scale(shape=1.471, scale=scale, loc=0.8888)
    return rel.Inputs({"Hs": height, "Tz": period})


def test_the_published_sea_states():
    points, wider = (
        jax.jit(rel.contour, static_argnums=2)(sea(), P, m) for m in ("iform", "isorm")
    )
    top = points["Hs"].argmax()
    assert_allclose(
        [points["Hs"][top], points["Tz"][top], wider["Hs"].max()], [15.23, 13.45, 17.35], atol=0.005
    )
    ax = rel.plot.contour(points, {"Hs": np.ones(9), "Tz": np.ones(9), "other": ["a"] * 9})
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines)) == ("Hs", "Tz", 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["iform", "direct"])
def test_the_largest_wave_and_its_derivative(method):
    top, slope = jax.value_and_grad(lambda s: rel.contour(sea(s), P, method)["Hs"].max())(2.776)
    assert_allclose([top, slope], [15.23, (15.23 - 0.8888) / 2.776], rtol=0.01)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_normal_inputs_give_an_ellipse_in_any_units(dim):
    std, rho = np.array([1e9, 1e-3, 1.0])[:dim], np.where(np.eye(dim), 1, 0.7)
    pairs = {(f"x[{i}]", f"x[{j}]"): 0.7 for j in range(dim) for i in range(j)}
    inputs = rel.Inputs(
        {"k": rel.Constant(2.0), "x": rel.Normal(mean=0.0, std=std)}, rel.GaussianCopula(pairs)
    )
    radii = {
        "iform": stats.norm.isf(P),
        "direct": stats.norm.isf(P),
        "isorm": stats.chi(dim).isf(P),
    }
    for method, radius in radii.items():
        points = rel.contour(inputs, P, method)
        z = np.asarray(points["x"]) / std
        found = np.sqrt(np.sum(z * np.linalg.solve(rho, z.T).T, axis=1))
        assert_allclose(found, radius, rtol=0.01 if method == "direct" else 1e-9)
        assert np.all(points["k"] == 2)
    assert rel.plot.contour(points).name == ("3d" if dim == 3 else "rectilinear")


@pytest.mark.parametrize(
    "laws, arguments, message",
    [
        ("a", (P,), "two or three inputs"),
        ("ab", (50,), "below 0.5"),
        ("ab", (P, "form"), "one of"),
        ("an", (P,), "discrete"),
    ],
)
def test_bad_input_is_named(laws, arguments, message):
    laws = {k: rel.Poisson(mean=2.0) if k == "n" else rel.Normal(mean=0.0, std=1.0) for k in laws}
    with pytest.raises(ValueError, match=message):
        rel.contour(rel.Inputs(laws), *arguments)
