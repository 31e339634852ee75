"""Synthetic deterministic problems from a seed, each with its exact Pf.

A problem has one shape of failure region, or two in series. It is then rotated, its inputs get
arbitrary units, and its margin is rescaled and bent, none of which changes Pf.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr

import jaxrel as rel

DIMENSIONS = (2, 3, 6, 10, 20, 40)
_Z = np.linspace(-12, 12, 4801)


class Shape(NamedTuple):
    """A margin `g(v, t)` of `size` standard normals, and its Pf, which falls as `t` rises."""

    size: int
    g: Callable[[Any, float], Any]
    pf: Callable[[float], float]


def _mean(function: Callable[[np.ndarray], np.ndarray]) -> float:
    """Over a standard normal variable."""
    return float(np.trapezoid(function(_Z) * stats.norm.pdf(_Z), _Z))


def _union(pfs: np.ndarray) -> float:
    with np.errstate(divide="ignore"):
        return float(-np.expm1(np.log1p(-np.minimum(pfs, 1.0)).sum(axis=0)))


def plane(rng: np.random.Generator, most: int) -> Shape:
    return Shape(1, lambda v, t: t - v[0], lambda t: ndtr(-t))


def paraboloid(rng: np.random.Generator, most: int) -> Shape:
    k = rng.integers(1, most)
    bend = rng.choice([-0.3, -0.1, 0.2, 1.5]) / np.sqrt(k)
    squares = np.where(_Z < 0, stats.chi2(k).ppf(ndtr(_Z)), stats.chi2(k).isf(ndtr(-_Z)))
    return Shape(
        k + 1,
        lambda v, t: t - v[0] + bend * jnp.sum(v[1:] ** 2),
        lambda t: _mean(lambda _: ndtr(-t - bend * squares)),
    )


def waves(rng: np.random.Generator, most: int) -> Shape:
    height, rate = rng.uniform(0.3, 1.0), rng.uniform(1, 5)
    return Shape(
        2,
        lambda v, t: t - v[0] + height * jnp.sin(rate * v[1]),
        lambda t: _mean(lambda z: ndtr(-t - height * np.sin(rate * z))),
    )


def weakest(rng: np.random.Generator, most: int) -> Shape:
    """Independent parts in series, whose margins may be in different units."""
    k = rng.integers(2, most + 1)
    extra = rng.uniform(0, rng.choice([0.0, 0.7]), k)
    units = 10 ** rng.uniform(0, rng.choice([0.0, 2.0]), k)
    return Shape(
        k, lambda v, t: jnp.min(units * (t + extra - v)), lambda t: _union(ndtr(-t - extra))
    )


def correlated(rng: np.random.Generator, most: int) -> Shape:
    """Parts in series that share a load."""
    k, rho = rng.integers(1, most), rng.uniform(0.3, 0.9)
    rest = np.sqrt(1 - rho**2)
    return Shape(
        k + 1,
        lambda v, t: t - rho * v[0] - rest * v[1:].max(),
        lambda t: _mean(lambda z: -np.expm1(k * stats.norm.logcdf((t - rho * z) / rest))),
    )


def cut_sets(rng: np.random.Generator, most: int) -> Shape:
    """Groups of parts in parallel, and those in series."""
    width = rng.integers(2, min(most, 5) + 1)
    groups = rng.integers(1, min(most // width, 4) + 1)
    return Shape(
        width * groups,
        lambda v, t: t - v.reshape(groups, width).min(axis=1).max(),
        lambda t: _union(np.full(groups, ndtr(-t) ** width)),
    )


def shell(rng: np.random.Generator, most: int) -> Shape:
    k, offset = rng.integers(2, most + 1), rng.choice([1e-3, 0.3, 1.0])
    return Shape(
        k,
        lambda v, t: t - jnp.linalg.norm(v.at[0].add(offset)),
        lambda t: stats.ncx2(k, offset**2).sf(max(t, 0) ** 2),
    )


def skewed_sum(rng: np.random.Generator, most: int) -> Shape:
    """Of exponential variables."""
    k = rng.integers(2, most + 1)
    return Shape(
        k,
        lambda v, t: k + k**0.5 * t + rel.Normal(mean=0.0, std=1.0).log_sf(v).sum(),
        lambda t: stats.gamma(k).sf(k + k**0.5 * t),
    )


def island(rng: np.random.Generator, most: int) -> Shape:
    k, radius = rng.integers(2, min(most, 4) + 1), rng.uniform(0.5, 2.0)
    return Shape(
        k,
        lambda v, t: jnp.linalg.norm(v.at[0].add(-t)) - radius,
        lambda t: stats.ncx2(k, max(t, 1e-3) ** 2).cdf(radius**2),
    )


def slab(rng: np.random.Generator, most: int) -> Shape:
    """A resonance."""
    half = 10 ** rng.uniform(-1.7, -0.5)
    return Shape(
        1,
        lambda v, t: jnp.abs(v[0] - t) - half,
        lambda t: ndtr(half - max(t, 0)) - ndtr(-half - max(t, 0)),
    )


SHAPES = (plane, paraboloid, waves, weakest, correlated, cut_sets, shell, skewed_sum, island, slab)
BENDS = (lambda m: m, lambda m: m, jnp.sinh, jnp.arctan, lambda m: jnp.minimum(m, 1.5))


def generated(seed: int) -> tuple[str, rel.Problem, float]:
    """A name, the problem and its Pf, which lies between 1e-8 and 1e-3."""
    rng = np.random.default_rng(seed)
    dim, target = int(rng.choice(DIMENSIONS)), 10 ** rng.uniform(-8, -3)
    parts, names, start = [], [], 0
    for share in (1.0,) if dim < 6 or rng.random() < 0.7 else (0.6, 0.4):
        make = SHAPES[rng.integers(len(SHAPES))]
        shape = make(rng, dim if share == 1 else dim // 2)
        t = optimize.brentq(lambda t: shape.pf(t) - share * target, -40, 60)  # noqa: B023
        parts.append((shape, t, start, 10 ** rng.uniform(-1, 1)))
        names.append(f"{make.__name__} {shape.size}")
        start += shape.size
    rotation = stats.ortho_group.rvs(dim, random_state=rng)
    std, bend, unit = 10 ** rng.uniform(-5, 9, dim), rng.integers(5), 10 ** rng.uniform(-6, 6)
    mean = std * rng.normal(0, 10, dim)

    def g(x: Any) -> Any:
        v = rotation @ ((x["x"] - mean) / std)
        margins = [k * shape.g(v[i : i + shape.size], t) for shape, t, i, k in parts]
        return unit * BENDS[bend](jnp.min(jnp.stack(margins)))

    problem = rel.Problem(g, rel.Inputs({"x": rel.Normal(mean=mean, std=std)}))
    pf = _union(np.array([shape.pf(t) for shape, t, *_ in parts]))
    return f"{' or '.join(names)} in {dim}", problem, pf


def named() -> dict[str, tuple[rel.Problem, float]]:
    """A sum of many skewed inputs, a shell, and the weakest of many parts."""
    rotation = stats.ortho_group.rvs(25, random_state=0)

    def on_normals(g: Callable[[Any], Any], dim: int) -> rel.Problem:
        inputs = rel.Inputs({"u": rel.Normal(mean=np.zeros(dim), std=1.0)})
        return rel.Problem(lambda x: g(x["u"]), inputs)

    lives = rel.Inputs({"x": rel.Exponential(mean=np.ones(20))})
    largest = _union(np.full(25, ndtr(-4.8)))
    return {
        "20 exponentials": (
            rel.Problem(lambda x: 48 - x["x"].sum(), lives),
            stats.gamma(20).sf(48),
        ),
        "shell in 10": (on_normals(lambda u: 45 - u @ u, 10), stats.chi2(10).sf(45)),
        "largest of 25": (on_normals(lambda u: 4.8 - (rotation @ u).max(), 25), largest),
    }
