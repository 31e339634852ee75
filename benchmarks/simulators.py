"""Synthetic stochastic simulators, each drawn from a seed, with their exact Pf.

A response is mean(x) + scale(x) * scatter. The seed draws 1 to 10 inputs, the kind of mean, the
scale, the kind of scatter, the units, and whether failure is a high response or a low one. Means
and scatters come from SciPy and NumPy alone, and owe nothing to the library's emulators.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxrel as rel
from jaxrel.distributions import AbstractDistribution

Function = Callable[[np.ndarray], np.ndarray]
MEANS = ("smooth", "levelling", "kinked")
SCATTERS = ("light", "bounded", "skewed", "heavy", "two regimes", "changing")


class Marginals(AbstractDistribution):
    """One family for each component, so that simulators of one size share their compiled code."""

    families: tuple[Any, ...]
    chosen: Any

    def _each(self, read: Callable[[Any], Any]) -> Any:
        cases = [self.chosen == k for k in range(len(self.families))]
        return jnp.select(cases, [read(family) for family in self.families])

    shape = property(lambda self: self.chosen.shape)
    mean = property(lambda self: self._each(lambda family: family.mean))
    std = property(lambda self: self._each(lambda family: family.std))

    def log_prob(self, x: Any) -> Any:
        return self._each(lambda family: family.log_prob(x))

    def log_cdf(self, x: Any) -> Any:
        return self._each(lambda family: family.log_cdf(x))

    def log_sf(self, x: Any) -> Any:
        return self._each(lambda family: family.log_sf(x))

    def from_normal(self, u: Any) -> Any:
        return self._each(lambda family: family.from_normal(u))


class Scatter(NamedTuple):
    """A mixture of distributions. `parts(s)` gives (share, SciPy distribution) pairs at inputs."""

    name: str
    parts: Callable[[np.ndarray], list[tuple[Any, Any]]]
    mirrored: bool = False

    def sf(self, s: np.ndarray, e: np.ndarray) -> np.ndarray:
        return sum(p * (d.cdf(-e) if self.mirrored else d.sf(e)) for p, d in self.parts(s))

    def draw(self, s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        e, left = np.zeros(len(s)), rng.random(len(s))
        for share, part in self.parts(s):
            e = np.where((left >= 0) & (left < share), part.ppf(rng.random(len(s))), e)
            left = left - share
        return -e if self.mirrored else e


class Simulator:
    """The simulator of one seed. Failure is a response past `threshold(pf)` on its `side`.

    Its scatter is multiplied by `noise`, so that 0 makes it deterministic.
    """

    def __init__(self, seed: int, noise: float = 1.0) -> None:
        self.seed, rng = seed, np.random.default_rng([12, seed])
        self.dim = dim = int(rng.integers(1, 11))
        self.kinds = (MEANS[seed % 3], SCATTERS[seed // 3 % 6])
        self._chosen = rng.integers(5, size=dim)
        self._centre, self._cov = 10 ** rng.uniform(-3, 6, dim), rng.uniform(0.05, 0.45, dim)
        self._shape = self._cov**-1.086
        typical = self._standard(rng.standard_normal((4096, dim)))
        self.mean_name, mean = _mean(self.kinds[0], dim, rng)
        centre, spread = mean(typical).mean(), mean(typical).std()
        self._mean = lambda s: (mean(s) - centre) / spread
        scale, ratio = _scale(self._mean, dim, rng), np.exp(rng.uniform(np.log(0.15), np.log(1.5)))
        self.noise, size = noise * ratio, np.sqrt(np.mean(scale(typical) ** 2))
        self._scale = lambda s: self.noise / size * scale(s) + 1e-30
        self.scatter = _scatter(self.kinds[1], self._mean, dim, rng)
        self.side = "above" if rng.random() < 0.7 else "below"
        self._unit = 10 ** rng.uniform(-3, 6) * (1 if self.side == "above" else -1)
        self._offset = rng.uniform(0, 12)

    @property
    def inputs(self) -> rel.Inputs:
        mean, std = self._centre, self._centre * self._cov
        families = (
            rel.Normal(mean=mean, std=std),
            rel.LogNormal(mean=mean, std=std),
            rel.Uniform(low=mean - 3**0.5 * std, high=mean + 3**0.5 * std),
            rel.Gumbel(mean=mean, std=std),
            rel.Weibull.from_shape_scale(shape=self._shape, scale=mean),
        )
        return rel.Inputs({"x": Marginals(families, jnp.asarray(self._chosen))})

    def runs(self, n: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Independent runs whose inputs follow their distribution."""
        rng = np.random.default_rng([13, self.seed, n])
        s = self._standard(rng.standard_normal((n, self.dim)))
        x = {"x": self._centre * (1 + self._cov * s)}
        return x, self(x, rng)

    def __call__(self, x: dict[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        s = (np.asarray(x["x"]) / self._centre - 1) / self._cov
        response = self._mean(s) + self._scale(s) * self.scatter.draw(s, rng)
        return self._unit * (self._offset + response)

    def threshold(self, pf: float) -> tuple[float, float]:
        """A threshold whose Pf is near this one, and its Pf, which is exact to about 1%.

        Pf is the mean of the exact s(x), by importance sampling with Sobol points.
        """
        centres, level = np.zeros((1, self.dim)), 0.0
        for power in (14, 14, 14, 17):
            u, weights = _points(centres, power)
            s = self._standard(u)
            mean, scale = self._mean(s), self._scale(s)

            def terms(level: float, at: Any = (s, mean, scale, weights)) -> np.ndarray:
                return at[3] * self.scatter.sf(at[0], (level - at[1]) / at[2])

            if power == 14:
                level = optimize.brentq(
                    lambda c, terms=terms: np.log(terms(c).sum() / pf + 1e-9), 0, 1e3, rtol=1e-4
                )
                shares = terms(level) / terms(level).sum()
                centres = u[np.random.default_rng(0).choice(len(u), 48, p=shares)]
        return self._unit * (self._offset + level), float(terms(level).sum())

    def _standard(self, u: np.ndarray) -> np.ndarray:
        """The inputs at standard normal points, as (x / centre - 1) / CoV."""
        cov, log_std = self._cov, np.sqrt(np.log1p(self._cov**2))
        options = (
            u,
            np.expm1(log_std * u - log_std**2 / 2) / cov,
            3**0.5 * (2 * special.ndtr(u) - 1),
            -(np.log(-special.log_ndtr(u)) + np.euler_gamma) * 6**0.5 / np.pi,
            ((-special.log_ndtr(-u)) ** (1 / self._shape) - 1) / cov,
        )
        return np.choose(self._chosen, options)

    def __repr__(self) -> str:
        mirrored = " mirrored" * self.scatter.mirrored
        return (
            f"{self.dim} inputs, {self.mean_name}, {self.scatter.name}{mirrored} {self.noise:.2f}"
        )


def _points(centres: np.ndarray, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Weighted points: half from a wide normal distribution, and half around the centres."""
    n, dim = 2**power, centres.shape[1]
    wide = np.sqrt(1 + 16 / (dim + 1))
    u = special.ndtri(np.clip(stats.qmc.Sobol(dim, rng=power).random_base2(power), 1e-12, 1))
    picks = np.random.default_rng(1).integers(len(centres), size=n // 2)
    u = np.vstack([wide * u[: n // 2], centres[picks] + u[n // 2 :]])
    near = np.exp(u @ centres.T - 0.5 * np.sum(centres**2, axis=1)).mean(axis=1)
    far = np.exp(0.5 * np.sum(u * u, axis=1) * (1 - wide**-2)) / wide**dim
    return np.clip(u, -9, 9), 2 / (near + far) / n


def _direction(dim: int, rng: np.random.Generator) -> np.ndarray:
    """Weights of unit length, of which some matter far more than others."""
    weights = rng.standard_normal(dim) * rng.permutation(rng.uniform(0.5, 1) ** np.arange(dim))
    return weights / np.linalg.norm(weights)


def _mean(kind: str, dim: int, rng: np.random.Generator) -> tuple[str, Function]:
    a, b, c = (_direction(dim, rng) for _ in range(3))
    first = np.eye(dim)[np.argmax(np.abs(a))]
    # The shape is that of one input, as with the wind on a turbine, or of a sum of them.
    main = first if rng.random() < 0.4 else a
    k, knee, rest = rng.uniform(0.5, 1.5), rng.uniform(-0.5, 1.5), rng.uniform(0, 0.3)
    phases, bend = rng.uniform(0, 2 * np.pi, dim), rng.uniform(-0.1, 0.25)
    options: dict[str, dict[str, Function]] = {
        "smooth": {
            "quadratic": lambda s: s @ a + bend * (s @ b) ** 2 + rest * (s @ a) * (s @ c),
            "waves": lambda s: s @ a + 0.6 * np.sin(k * s + phases) @ b + rest * np.sin(s @ c),
            "product": lambda s: np.exp(0.3 * k * np.arcsinh(s / 2) @ (2 * a)),
            "peak": lambda s: (
                0.5 * s @ a + 2 / (1 + (k * s @ first - knee) ** 2 + (s @ b) ** 2 / 4)
            ),
        },
        "levelling": {
            "tanh": lambda s: np.tanh(0.7 * k * (s @ main - knee / 2)) + rest * s @ b,
            "soft cap": lambda s: -np.logaddexp(0, 2 * k * (knee - s @ main)) / 2 + rest * s @ b,
            "arctan": lambda s: (2 + np.arctan(k * s @ main)) * (1 + rest / 2 * s @ b),
        },
        "kinked": {
            "cap": lambda s: np.minimum(s @ main, knee + bend * (s @ main - knee)) + rest * s @ b,
            "hinge": lambda s: s @ a + k * np.maximum(s @ main - knee, 0),
            "two planes": lambda s: np.maximum(s @ a, k * s @ b - knee),
            "ridge": lambda s: -np.abs(s @ main - knee) + 0.4 * s @ main + rest * s @ b,
        },
    }
    name = str(rng.choice(list(options[kind])))
    return name, options[kind][name]


def _scale(mean: Function, dim: int, rng: np.random.Generator) -> Function:
    a, k = _direction(dim, rng), rng.uniform(0.1, 0.35)
    options: list[Function] = [
        lambda s: np.ones(len(s)),
        lambda s: np.exp(k * 3 * np.arcsinh(s @ a / 3)),
        lambda s: 0.2 + np.logaddexp(0, 2 + 2 * k * mean(s)),
        lambda s: 1 + 4 * k * special.expit(2 * s @ a),
        lambda s: np.hypot(1, 2 * k * (1 + s @ a)),
    ]
    return options[rng.integers(len(options))]


def _standardised(family: Any, *shapes: Any) -> Any:
    mean, variance = family.stats(*shapes)
    return family(*shapes, loc=-mean / np.sqrt(variance), scale=variance**-0.5)


def _scatter(kind: str, mean: Function, dim: int, rng: np.random.Generator) -> Scatter:
    between, a, follows_mean = rng.uniform, _direction(dim, rng), rng.random() < 0.5
    plain: dict[str, dict[str, tuple[Any, ...]]] = {
        "light": {
            "normal": (stats.norm,),
            "logistic": (stats.logistic,),
            "exponential power": (stats.gennorm, between(1.6, 3.5)),
        },
        "bounded": {
            "beta": (stats.beta, between(1.5, 6), between(1.5, 8)),
            "triangular": (stats.triang, between(0.2, 0.8)),
            "truncated normal": (stats.truncnorm, -between(1.5, 3), between(2, 3)),
        },
        "skewed": {
            "Gumbel": (stats.gumbel_r,),
            "Weibull": (stats.weibull_min, between(1.3, 3)),
            "gamma": (stats.gamma, between(2, 10)),
            "lognormal": (stats.lognorm, between(0.2, 0.5)),
            "inverse Gaussian": (stats.invgauss, between(0.05, 0.3)),
        },
        "heavy": {
            "Student": (stats.t, between(3.5, 9)),
            "Laplace": (stats.laplace,),
            "Frechet": (stats.genextreme, -between(0.05, 0.2)),
            "log-logistic": (stats.fisk, between(5, 10)),
        },
    }
    if kind in plain:
        name = str(rng.choice(list(plain[kind])))
        frozen = _standardised(*plain[kind][name])
        return Scatter(name, lambda s: [(1.0, frozen)], kind == "skewed" and rng.random() < 0.2)

    def along(s: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return ends[0] + np.diff(ends) * special.expit(1.5 * (mean(s) if follows_mean else s @ a))

    def regimes(share: Any, usual: Any, other: Any) -> list[tuple[Any, Any]]:
        return [(1 - share, usual), (share, other)]

    rare, common = np.exp(between(np.log(0.005), np.log(0.08))), between(0.2, 0.5)
    shift, width = between(1.5, 4), between(0.7, 2)
    normal, gumbel, other = stats.norm(), _standardised(stats.gumbel_r), stats.norm(shift, width)
    tails, shapes, shares = map(rng.permutation, ([-0.1, 0.3], [1.4, 4.0], [0.003, 0.12]))
    options: dict[str, dict[str, Any]] = {
        "two regimes": {
            "rare regime": lambda s: regimes(rare, normal, other),
            "Gumbel and rare regime": lambda s: regimes(rare, gumbel, other),
            "rare Gumbel regime": lambda s: regimes(rare, normal, stats.gumbel_r(shift, width / 2)),
            "two modes": lambda s: regimes(common, stats.norm(0, 0.6), stats.norm(shift / 2, 0.5)),
        },
        "changing": {
            "changing GEV": lambda s: [(1.0, stats.genextreme(along(s, tails), scale=0.9))],
            "changing Weibull": lambda s: [
                (1.0, stats.weibull_min(k := along(s, shapes), loc=-k, scale=1.1 * k))
            ],
            "changing regime": lambda s: regimes(along(s, shares), normal, other),
        },
    }
    name = str(rng.choice(list(options[kind])))
    return Scatter(name, options[kind][name])
