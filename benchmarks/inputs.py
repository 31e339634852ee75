"""Inputs from other libraries, from measurements and from time series, beside their peers.

python benchmarks/inputs.py tails            # Pf = 1e-7 in each tail of SciPy's families
python benchmarks/inputs.py fits             # likelihood and coverage on generated samples
python benchmarks/inputs.py speed            # a ranking from cold, and fits beside SciPy's
python benchmarks/inputs.py storms           # the 50-year level of synthetic hourly series
python benchmarks/inputs.py coles            # the examples of Coles (2001), from OpenTURNS
python benchmarks/inputs.py record FILE      # a file of dates and values, beside pyextremes
python benchmarks/inputs.py contours         # beside virocon
"""

import argparse
import time
import timeit
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, signal, stats

import jaxrel as rel
from jaxrel.distributions.times import as_times

# SciPy's name and shape parameters.
TAILS = {
    **dict.fromkeys(["cauchy", "laplace", "halfnorm", "hypsecant", "levy", "maxwell", "moyal"], ()),
    **dict.fromkeys(["gumbel_l", "logistic", "wald", "gibrat", "semicircular", "cosine"], ()),
    **dict.fromkeys(["chi", "fisk", "gamma", "gennorm", "invgamma", "loggamma", "lomax"], (3,)),
    **dict.fromkeys(["nakagami", "rice", "skewnorm", "t", "weibull_max", "weibull_min"], (3,)),
    **dict.fromkeys(["fatiguelife", "genextreme", "gompertz", "invgauss", "lognorm"], (0.3,)),
    **dict.fromkeys(["pearson3", "exponnorm"], (0.5,)),
    **dict.fromkeys(["beta", "betaprime", "burr12", "exponweib", "f", "johnsonsu"], (3, 4)),
}
# Each family in SciPy, a range of its shape, and what its fit holds fixed.
FITS = {
    rel.Normal: (stats.norm, [], {}),
    rel.LogNormal: (stats.lognorm, [(0.05, 1)], {"floc": 0}),
    rel.Gumbel: (stats.gumbel_r, [], {}),
    rel.GumbelMin: (stats.gumbel_l, [], {}),
    rel.Weibull: (stats.weibull_min, [(0.8, 20)], {"floc": 0}),
    rel.Frechet: (stats.invweibull, [(2.5, 12)], {"floc": 0}),
    rel.Gamma: (stats.gamma, [(0.7, 50)], {"floc": 0}),
    rel.Logistic: (stats.logistic, [], {}),
    rel.GEV: (stats.genextreme, [(-0.3, 0.3)], {}),
    rel.GeneralizedPareto: (stats.genpareto, [(-0.2, 0.4)], {"floc": 0}),
}


def exact_quantile(dist: Any, p: float, side: int) -> float:
    """Where adaptive quadrature of the density gives this tail, since SciPy's own may be rough."""
    end, median = dist.support()[side > 0], dist.median()
    guess = dist.isf(p) if side > 0 else dist.ppf(p)
    reach = min(abs(end - guess), abs(guess - median))

    def gap(x: float) -> float:
        span = abs(end - x) / reach
        tail = integrate.quad(lambda s: dist.pdf(x + side * reach * s), 0, span, epsabs=0)[0]
        return np.log(reach * tail / p)

    return optimize.brentq(gap, guess - 0.01 * reach, guess + 0.01 * reach, xtol=1e-12 * reach)


def tails(_: Any) -> None:
    errors, covered = [], []
    for seed, (name, shapes) in enumerate(TAILS.items()):
        dist = getattr(stats, name)(*shapes, loc=0.5, scale=2.0)
        inputs = rel.Inputs({"x": dist})
        for side in (-1, 1):
            level, sign = jnp.asarray(exact_quantile(dist, 1e-7, side)), jnp.asarray(side * 1.0)
            problem = rel.Problem(lambda x: sign * (level - x["x"]), inputs)  # noqa: B023
            low, high = rel.estimate(problem, key=jax.random.key(2 * seed + (side > 0))).interval()
            own = inputs["x"].sf(level) if side > 0 else inputs["x"].cdf(level)
            errors.append(abs(float(own) / 1e-7 - 1))
            covered.append(bool(low <= 1e-7 <= high))
        print(f"{name:14}{max(errors[-2:]):9.1e}  {covered[-2:]}  {inputs['x']!r:.80}", flush=True)
    print(f"{sum(covered)} of {len(covered)} cover; the worst tail is off by {max(errors):.1e}")


def generated(seed: int) -> tuple[Any, Any, np.ndarray]:
    """A family, its member in SciPy, and 20 to 250 values in any units."""
    rng, family = np.random.default_rng(seed), list(FITS)[seed % len(FITS)]
    (kind, ranges, fixed), scale = FITS[family], 10 ** rng.uniform(-4, 6)
    loc = 0 if fixed else scale * rng.uniform(-10, 30)
    dist = kind(*(rng.uniform(*ends) for ends in ranges), loc=loc, scale=scale)
    return family, dist, dist.rvs(int(20 * 12.5 ** rng.random()), random_state=rng)


def fits(arguments: Any) -> None:
    gains, by_error, by_posterior, refused, poor = [], [], [], [], 0
    for seed in range(arguments.first, arguments.first + 200):
        family, dist, x = generated(seed)
        theirs = dist.dist(*dist.dist.fit(x, **FITS[family][2]))
        try:
            fit = rel.fit_marginal(x, family)
        except rel.ReliabilityError:
            refused.append(f"{family.__name__} of {len(x)} (SciPy's shape {theirs.args[0]:.2f})")
            continue
        gains.append(fit.log_likelihood - theirs.logpdf(x).sum())
        truth, intervals, poor = rel.Inputs({"x": dist})["x"], fit.interval(), poor + (not fit.ok)
        for name, value in fit.parameters.items():
            exact = float(getattr(truth, "_shape" if name == "shape" else name))
            by_error.append(abs(value - exact) < 1.96 * fit.standard_errors[name])
            by_posterior.append(intervals[name][0] < exact < intervals[name][1])
    print(
        f"{len(gains)} fits, {poor} of them poor; no maximum for {refused}. Log likelihood less "
        f"SciPy's: least {min(gains):.1e}, over 0.01 in {np.sum(np.array(gains) > 0.01)}. "
        f"Intervals cover {np.mean(by_error):.1%} by standard errors, and "
        f"{np.mean(by_posterior):.1%} by the posterior."
    )


def best_time(function: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    return min(timeit.repeat(lambda: function(*args, **kwargs), number=1, repeat=15))


def speed(_: Any) -> None:
    start = time.perf_counter()
    ranked = len(rel.fit_marginal(stats.gumbel_r(5).rvs(100, random_state=0)).ranking)
    print(f"A ranking of {ranked} families from cold: {time.perf_counter() - start:.1f} s")
    for seed, (family, (kind, _, fixed)) in enumerate(FITS.items()):
        x = generated(seed)[1].rvs(100, random_state=0)
        own, theirs = best_time(rel.fit_marginal, x, family), best_time(kind.fit, x, **fixed)
        print(f"{family.__name__:18}{1e3 * own:6.2f} ms, {own / theirs:6.2f} times SciPy's")


def stormy(rng: np.random.Generator, years: int) -> tuple[np.ndarray, float]:
    """Hours of correlated weather and seasonal storms, and the level of 50 years."""
    n, rate = years * 8766, rng.uniform(4, 20)
    peaks = [
        stats.genpareto(rng.uniform(-0.2, 0.2), 2, 0.8),
        stats.weibull_min(rng.uniform(1, 2.5), 2, 1.5),
        stats.lognorm(rng.uniform(0.2, 0.4), 0, 3),
        stats.gumbel_r(3, 0.6),
    ][rng.integers(4)]
    x = np.exp(0.25 * signal.lfilter([0.2], [1, -0.98], rng.normal(size=n)))
    hours = rng.integers(n, size=rng.poisson(2 * rate * years))
    for hour in hours[rng.random(len(hours)) < 0.5 + 0.45 * np.cos(2 * np.pi * hours / 8766)]:
        near = np.arange(max(hour - 60, 0), min(hour + 60, n))
        rise = np.exp(-(((near - hour) / rng.uniform(6, 24)) ** 2))
        rough = np.where(near == hour, 1, rng.uniform(0.85, 1, len(near)))
        x[near] = np.maximum(x[near], peaks.rvs(random_state=rng) * rise * rough)
    return x, peaks.isf(1 / (50 * rate))


def storms(arguments: Any) -> None:
    rows = []
    for seed in range(arguments.first, arguments.first + 200):
        rng = np.random.default_rng(seed)
        x, exact = stormy(rng, (10, 20, 40)[seed % 3])
        # A month in twenty is missing.
        hours = np.flatnonzero(np.repeat(rng.random(len(x) // 730 + 1) > 0.05, 730)[: len(x)])
        level = rel.fit_extremes(x[hours], hours, unit="h").return_level(50)
        low, high = level.interval()
        rows.append((low < exact < high, level.ok, abs(level.value / exact - 1), high / low))
    covers, ok, error, width = np.array(rows, float).T
    print(
        f"{covers.mean():.1%} cover and {ok.mean():.1%} are ok; the median error is "
        f"{np.median(error):.1%}, and the median interval spans a factor of {np.median(width):.2f}"
    )


def coles(_: Any) -> None:
    from openturns.usecases import coles

    data = coles.Coles()
    years, levels = np.array(data.portpirie).T
    rain = np.array(data.rain)[:, -1]
    daily = {"unit": "d", "threshold": 30.0, "separation": 0}
    for fit in (
        rel.fit_extremes(levels, years),
        rel.fit_extremes(rain, np.arange(len(rain)), **daily),
    ):
        print(fit, fit.parameters, fit.standard_errors, fit.log_likelihood, sep="\n")


def record(arguments: Any) -> None:
    import pandas as pd
    from pyextremes import EVA

    table = rel.read_table(arguments.file)
    series = pd.Series(table.iloc[:, 1].to_numpy(), as_times(table.iloc[:, 0].to_numpy()))
    threshold = rel.fit_extremes(series).threshold
    for own, theirs, family in (
        (
            {"threshold": threshold},
            {"method": "POT", "threshold": threshold, "r": "72h"},
            "genpareto",
        ),
        (
            {"block": "1y", "family": rel.Gumbel},
            {"method": "BM", "min_last_block": 0.5},
            "gumbel_r",
        ),
    ):
        peer = EVA(series)
        peer.get_extremes(**theirs)
        peer.fit_model(distribution=family)
        fit = rel.fit_extremes(series, **own)
        print(
            f"{family}: {len(fit.rows)} and {len(peer.extremes)} extremes; the 50-year level is "
            f"{fit.return_level(50).value:.4f}, and theirs {peer.get_return_value(50)[0]:.4f}"
        )


def contours(_: Any) -> None:
    import virocon

    def mu(h: Any, a: float = 0.1, b: float = 1.489, c: float = 0.1901) -> Any:
        return a + b * h**c

    def sigma(h: Any, a: float = 0.04, b: float = 0.1748, c: float = -0.2243) -> Any:
        return a + b * np.e ** (c * h)

    laws = {
        "Hs": rel.Weibull.from_shape_scale(shape=1.471, scale=2.776, loc=0.8888),
        "Tz": lambda x: rel.LogNormal.from_log(mu=mu(x["Hs"]), sigma=sigma(x["Hs"])),
    }
    given = {"mu": virocon.DependenceFunction(mu), "sigma": virocon.DependenceFunction(sigma)}
    period = {
        "distribution": virocon.LogNormalDistribution(),
        "conditional_on": 0,
        "parameters": given,
    }
    height = {"distribution": virocon.WeibullDistribution(alpha=2.776, beta=1.471, gamma=0.8888)}
    model, rare = virocon.GlobalHierarchicalModel([height, period]), 3 / (24 * 365.25 * 25)
    angles = np.linspace(0, 2 * np.pi, 72)
    normals = np.stack([np.cos(angles), np.sin(angles)])
    for method, p, theirs in (
        ("iform", rare, virocon.IFORMContour(model, rare)),
        ("isorm", rare, virocon.ISORMContour(model, rare)),
        ("direct", 1e-3, virocon.DirectSamplingContour(model, 1e-3, n=2_000_000, deg_step=5)),
    ):
        own = np.stack(
            list(rel.contour(rel.Inputs(laws), p, method)[name] for name in laws), axis=1
        )
        gap = (own @ normals).max(axis=0) - (theirs.coordinates @ normals).max(axis=0)
        size = np.linalg.norm(np.ptp(own, axis=0))
        print(f"{method}: its extents are within {abs(gap).max() / size:.2%} of its size")


def main() -> None:
    studies = {f.__name__: f for f in (tails, fits, speed, storms, coles, record, contours)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
