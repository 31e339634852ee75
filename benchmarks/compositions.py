"""Fitted models, systems, posteriors, fields and wrappers, put together from a seed.

python benchmarks/compositions.py [first seed] [seeds]

Each margin is a capacity h(x) less one normal load. Given the rest, Pf and its derivative in the
load's mean are therefore known, and NumPy averages them over a million weighted Sobol points.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from numpy.random import Generator
from scipy import optimize, special, stats
from tinygp import kernels

import jaxrel as rel

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", rel.ReliabilityWarning)

Numbers, Point, Member = np.ndarray | Array, dict[str, Array], Callable[[Array, Array], Array]

INPUTS = ("plain", "dependent", "field", "fitted", "measured", "proof load", "loaded")
MODELS = ("GP", "noisy GP", "PCE", "coarse and GP", "Ensemble")
WRAPPERS = ("lambda", "jit", "scan")
NAMES, PLACES = ("a", "b", "c"), np.linspace(0, 1, 8)
# The three inputs, the scatter of two simulators, and the scale of a Student's t.
WIDE = 1.4 * special.ndtri(stats.qmc.Sobol(6, seed=0).random_base2(20))
WEIGHTS = special.softmax(np.sum(WIDE**2, axis=1) * (1 / 1.4**2 - 1) / 2)


class Capacity(NamedTuple):
    """A plane, a quadratic and a wave in the three inputs, with a scatter that may vary."""

    slopes: np.ndarray
    squares: np.ndarray
    wave: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def of(rng: Generator, stochastic: bool) -> "Capacity":
        slopes, squares = rng.normal(size=3), rng.normal(size=(3, 3)) * rng.uniform(0, 0.06)
        scatter = rng.uniform(0.2, 0.6) * stochastic
        sizes = [rng.uniform(-0.3, 0.3), rng.uniform(0, 0.4), scatter, rng.uniform(-0.2, 0.2)]
        slopes *= rng.uniform(0.6, 1.2) / np.linalg.norm(slopes)
        return Capacity(slopes, squares, rng.normal(size=3) * 0.7, np.array(sizes))

    def coarse(self, t: Numbers, xp: ModuleType = np) -> Numbers:
        return xp.asarray(self.sizes)[0] + t @ self.slopes

    def __call__(self, t: Numbers, z: Numbers | float = 0.0, xp: ModuleType = np) -> Numbers:
        _, wave, scatter, trend = xp.asarray(self.sizes)
        rest = ((t @ self.squares) * t).sum(axis=-1) + wave * xp.sin(t @ self.wave)
        return self.coarse(t, xp) + rest + scatter * xp.exp(trend * t[..., 0]) * z


def inputs_of(kind: str, rng: Generator, key: Array) -> tuple[object, np.ndarray, np.ndarray]:
    """The inputs or a posterior, and weighted points of all but the load."""
    entries = {name: rel.Normal(mean=0.0, std=1.0) for name in NAMES}
    t, weights, copula, evidence = WIDE[:, :3].copy(), WEIGHTS, None, None
    if kind == "dependent":
        rho = rng.uniform(-0.7, 0.7)
        copula = rel.GaussianCopula({("a", "b"): rho})
        t[:, 1] = rho * t[:, 0] + np.sqrt(1 - rho**2) * t[:, 1]
    elif kind == "field":
        length = rng.uniform(0.3, 3)
        entries["a"] = rel.RandomField(kernels.Exp(scale=length), PLACES, variance=1.0)
        t[:, 0] *= np.exp(-np.abs(PLACES[:, None] - PLACES) / length).mean() ** 0.5
    elif kind == "fitted":
        tests = rng.normal(size=30)
        entries["a"] = rel.fit_marginal(tests, rel.Normal).predictive
        scale = np.sqrt(29 / stats.chi2.isf(special.ndtr(WIDE[:, 5]).clip(1e-15, 1 - 1e-15), 29))
        t[:, 0] = tests.mean() + tests.std(ddof=1) * np.sqrt(1 + 1 / 30) * t[:, 0] * scale
    elif kind == "proof load":
        level = np.array([rng.uniform(-1.5, 0.0)])
        evidence, weights = (
            {"survived": lambda x: x["a"] - jnp.asarray(level)[0]},
            WEIGHTS * (t[:, 0] > level),
        )
    elif kind in ("measured", "loaded"):
        known = np.array([rng.normal(), rng.uniform(0.3, 1), rng.choice([0.0, 0.7])])

        def log_likelihood(x: Point) -> Array:
            value, noise, share = jnp.asarray(known)
            return norm.logpdf(value, x["a"] + share * x["b"], noise)

        evidence = {"log_likelihood": log_likelihood}
        weights = WEIGHTS * stats.norm.pdf(known[0], t[:, 0] + known[2] * t[:, 1], known[1])
    inputs = rel.Inputs(entries | {"load": rel.Normal(mean=0.0, std=1.0)}, copula)
    inputs = inputs if evidence is None else rel.update(inputs, key=key, **evidence)
    if kind == "loaded":
        with tempfile.TemporaryDirectory() as folder:
            rel.save(Path(folder) / "posterior", inputs)
            inputs = rel.load(Path(folder) / "posterior")
    return inputs, t, weights / weights.sum()


def fitted(kind: str, capacity: Capacity, rng: Generator, key: Array) -> Member:
    """The capacity as a function of a point and a normal score, from runs of it."""
    if kind == "exact":
        return lambda t, z: capacity(t, 0.0, jnp)
    n = {"coarse and GP": 24, "GP": 48, "Ensemble": 1000}.get(kind, 120)
    design = rel.Inputs({name: rel.Normal(mean=0.0, std=rng.uniform(1.2, 1.8)) for name in NAMES})
    x = design.latin_hypercube(n, key=key)
    t = np.column_stack([x[name] for name in NAMES])
    y = capacity(t, rng.normal(size=n)) - capacity.coarse(t) * (kind == "coarse and GP")
    y += rng.normal(size=n) * rng.uniform(0.03, 0.2) * (kind == "noisy GP")
    surrogate = {"PCE": rel.PCE(), "Ensemble": rel.Ensemble()}.get(kind, rel.GP())
    model = rel.fit(surrogate, x, y, inputs=design, key=key)

    def predicted(t: Array, z: Array) -> Array:
        response = model(dict(zip(NAMES, t, strict=True)))
        value = response.from_normal(z) if kind == "Ensemble" else response.mean
        return value + capacity.coarse(t, jnp) if kind == "coarse and GP" else value

    return predicted


def wrapped(kind: str, function: Member) -> Member:
    if kind == "scan":
        return lambda t, z: jax.lax.scan(
            lambda s, _: (s + function(t, z) / 2, None), 0.0, length=2
        )[0]
    return jax.jit(function) if kind == "jit" else function


def solved(seed: int) -> tuple:
    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), 4)
    kind, wrapper, rule = (
        rng.choice(INPUTS),
        rng.choice(WRAPPERS),
        rng.choice(["series", "parallel"], p=[0.8, 0.2]),
    )
    kinds = [rng.choice(MODELS), *rng.choice([*MODELS, "exact"], size=rng.integers(2))]
    capacities = [Capacity.of(rng, name == "Ensemble") for name in kinds]
    inputs, t, weights = inputs_of(kind, rng, keys[0])
    members = [
        wrapped(wrapper, fitted(*each, rng, key))
        for *each, key in zip(kinds, capacities, keys[1:], strict=False)
    ]
    numbers = np.array([rng.uniform(0.5, 1.0), 10 ** rng.uniform(-0.5, 0.5)])
    each = [capacity(t, WIDE[:, 3 + k]) for k, capacity in enumerate(capacities)]
    least, std = (np.min if rule == "series" else np.max)(each, axis=0), numbers[0]
    pf = stats.norm.sf(rng.uniform(2.0, 3.8))
    mean = optimize.brentq(lambda m: weights @ special.ndtr((m - least) / std) - pf, -20, 20)
    slope = weights @ stats.norm.pdf(mean, least, std)

    def problem_of(mean: Array) -> rel.Problem | rel.StochasticProblem:
        def margin(k: int) -> Callable[..., Array]:
            def g(x: Point, z: Point | None = None) -> Array:
                (std, unit), t = (
                    jnp.asarray(numbers),
                    jnp.stack([jnp.mean(x[name]) for name in NAMES]),
                )
                capacity = members[k](t, 0.0 if z is None else z["z"][k])
                return unit**k * (capacity - mean - std * x["load"])

            return g

        g = getattr(rel, rule)(*map(margin, range(len(members))))
        if "Ensemble" not in kinds:
            return rel.Problem(g, inputs)
        return rel.StochasticProblem(
            g, inputs, rel.Inputs({"z": rel.Normal(mean=np.zeros(2), std=1.0)})
        )

    label = f"{kind}; {wrapper}; {f', {rule} with '.join(kinds)}"
    try:
        found = rel.derivative(problem_of, mean, key=keys[3])
    except rel.ReliabilityError:
        result = rel.estimate(problem_of(mean), key=keys[3])
        return (
            label,
            result,
            result.pf / pf,
            np.array(result.interval()) / pf,
            np.nan,
            np.full(2, np.nan),
        )
    # Each of its runs is what `estimate` gives.
    result = jax.tree.map(lambda a: a[0], found.estimates)
    ends = np.array(result.interval()) / pf, np.array(found.interval()) / slope
    return label, result, result.pf / pf, ends[0], found.value / slope, ends[1]


def main(first: int = 2112, seeds: int = 100) -> None:
    rows = []
    for seed in range(first, first + seeds):
        start = time.process_time()
        label, result, ratio, ends, slope, slope_ends = solved(seed)
        rows.append([result.ok, ratio, *ends, slope, *slope_ends])
        numbers = "Pf {1:.2f} ({2:.2f} to {3:.2f}), slope {4:.2f} ({5:.2f} to {6:.2f})".format(
            *rows[-1]
        )
        print(
            f"{seed} {label}: {numbers}, {result.status}, {time.process_time() - start:.0f} s",
            flush=True,
        )
        if seed % 8 == 7:
            jax.clear_caches()  # Linux allows a process only so many compiled programs.
    ok, ratio, low, high, slope, slope_low, slope_high = np.array(rows, float).T
    given, ok = np.isfinite(slope), ok > 0
    print(f"{seeds} compositions, {ok.sum()} ok, {np.sum(~given)} derivatives refused")
    for name, value, a, b in (
        ("Pf", ratio, low, high),
        ("derivative", slope, slope_low, slope_high),
    ):
        known = np.isfinite(value)
        print(
            f"{name}: {np.sum((a <= 1) & (b >= 1))} of {known.sum()} cover; median error "
            f"{np.nanmedian(np.abs(value - 1)):.1%}; median width {np.nanmedian(b / a):.2f}; "
            f"{np.sum(ok & ((a > 2) | (b < 0.5)))} ok and off by a factor of 2"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
