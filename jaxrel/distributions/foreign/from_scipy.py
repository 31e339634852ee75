"""SciPy's distributions, frozen or of the newer kind."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

import jaxrel.distributions as own
from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.foreign.generic import confirmed, listed, stacked
from jaxrel.distributions.marginals.tabulated import Axis, Tabulated, tabulate

_Maker = Callable[..., AbstractDistribution | None]
# The error of a tail probability that SciPy finds by integrating the density.
_QUADRATURE = 1e-7


def _from_zero(make: _Maker) -> _Maker:
    """For a family that has no `loc` here."""
    return lambda *a: None if np.any(a[-2]) else make(*a[:-2], a[-1] + 0 * a[-2])


def _gamma(shape: Any, scale: Any) -> AbstractDistribution:
    return own.Gamma.from_shape_scale(shape=shape, scale=scale)


def _truncated_normal(a: Any, b: Any, loc: Any, scale: Any) -> AbstractDistribution:
    return own.Truncated(own.Normal(mean=loc, std=scale), low=loc + a * scale, high=loc + b * scale)


# By SciPy's name, from its shape parameters, loc and scale.
_FAMILIES: dict[str, _Maker] = {
    "norm": lambda loc, scale: own.Normal(mean=loc, std=scale),
    "lognorm": _from_zero(lambda s, scale: own.LogNormal.from_log(mu=np.log(scale), sigma=s)),
    "gumbel_r": lambda loc, scale: own.Gumbel.from_loc_scale(loc=loc, scale=scale),
    "gumbel_l": lambda loc, scale: own.GumbelMin.from_loc_scale(loc=loc, scale=scale),
    "genextreme": lambda c, loc, scale: own.GEV(loc=loc, scale=scale, shape=-c),
    "genpareto": lambda c, loc, scale: own.GeneralizedPareto(loc=loc, scale=scale, shape=c),
    "pareto": lambda b, loc, scale: own.GeneralizedPareto(
        loc=loc + scale, scale=scale / b, shape=1 / b
    ),
    "weibull_min": lambda c, loc, scale: own.Weibull.from_shape_scale(
        shape=c, scale=scale + 0 * loc, loc=loc if loc.any() else None
    ),
    "invweibull": lambda c, loc, scale: own.Frechet(shape=c, scale=scale, loc=loc),
    "expon": _from_zero(lambda scale: own.Exponential(mean=scale)),
    "rayleigh": _from_zero(lambda scale: own.Rayleigh.from_scale(scale=scale)),
    "gamma": _from_zero(_gamma),
    "erlang": _from_zero(_gamma),
    "chi2": _from_zero(lambda dof, scale: _gamma(dof / 2, 2 * scale)),
    "uniform": lambda loc, scale: own.Uniform(low=loc, high=loc + scale),
    "triang": lambda c, loc, scale: own.Triangular(low=loc, mode=loc + c * scale, high=loc + scale),
    "beta": lambda a, b, loc, scale: own.Beta.from_shapes(
        alpha=a, beta=b, low=loc, high=loc + scale
    ),
    "t": lambda dof, loc, scale: own.StudentT(dof=dof, loc=loc, scale=scale),
    "logistic": lambda loc, scale: own.Logistic.from_loc_scale(loc=loc, scale=scale),
    "truncnorm": _truncated_normal,
    "poisson": _from_zero(lambda mu, one: own.Poisson(mean=mu * one)),
}


def converted(value: Any) -> AbstractDistribution:
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        if value.numargs or getattr(stats, str(value.name), None) is value:
            raise TypeError(
                f"scipy.stats.{value.name} is a family. Call it with its parameters, as in "
                "stats.norm(loc=5, scale=0.5)."
            )
        value = value()
    with (
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        np.errstate(all="ignore"),
    ):
        if isinstance(getattr(value, "dist", None), stats.rv_continuous | stats.rv_discrete):
            return _frozen(value)
        if hasattr(value, "iccdf"):
            return _new_style(value)
    raise TypeError(
        f"SciPy's {type(value).__name__} is not the distribution of one variable. Give each input "
        "its own, and join them by a copula."
    )


def _frozen(frozen: Any) -> AbstractDistribution:
    family, discrete = frozen.dist, isinstance(frozen.dist, stats.rv_discrete)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    arguments = [np.asarray(({"loc": 0, "scale": 1} | given)[name], float) for name in names]
    name = f"SciPy's {family.name}({', '.join(f'{k}={v}' for k, v in given.items())})"
    if np.isnan(frozen.support()).any():
        raise ValueError(f"{name} has a parameter that its family does not allow.")
    if hasattr(family, "xk"):
        return own.Categorical(family.xk + arguments[-2], family.pk)
    known = family.name in _FAMILIES and type(family) is type(getattr(stats, family.name))
    if known and (found := _FAMILIES[family.name](*arguments)) is not None:
        return found
    if discrete:
        return _count(frozen.logpmf, frozen.support(), frozen.median(), name)
    table = _table(frozen.logpdf, frozen.support(), frozen.ppf, name)
    return confirmed(table, lambda x: (frozen.cdf(x), frozen.sf(x)), _QUADRATURE)


def _new_style(variable: Any) -> AbstractDistribution:
    name, support = f"SciPy's {variable}", variable.support()
    if np.isnan(support).any():
        raise ValueError(f"{name} has a parameter that its family does not allow.")
    if isinstance(variable, stats.Mixture):
        return own.Mixture(variable.components, variable.weights)
    if isinstance(variable, stats.Normal):
        return own.Normal(mean=variable.mean(), std=variable.standard_deviation())
    if isinstance(variable, stats.Uniform):
        return own.Uniform(low=support[0], high=support[1])
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
        return _count(variable.logpmf, support, variable.median(), name)
    table = _table(variable.logpdf, support, variable.icdf, name)
    return confirmed(table, lambda x: (variable.cdf(x), variable.ccdf(x)), _QUADRATURE)


def _count(log_mass: Any, support: Any, median: Any, name: str) -> AbstractDistribution:
    if np.ndim(median):
        raise ValueError(f"{name} is a vector of counts. Give each as an input of its own.")
    return listed(log_mass, float(support[0]), float(support[1]), float(median), name)


def _table(log_density: Any, support: Any, quantile: Any, name: str) -> Tabulated:
    low, high, first, median, third = np.broadcast_arrays(
        *support, *map(quantile, (0.25, 0.5, 0.75))
    )

    def one(index: tuple[int, ...]) -> Tabulated:
        def own_density(x: np.ndarray) -> np.ndarray:
            return log_density(x.reshape(-1, *[1] * len(index)))[:, *index]

        centre, width = median[index], (third - first)[index] / 2
        below, above = (
            end[index] if np.isfinite(end[index]) else _edge(own_density, centre, side * width)
            for end, side in ((low, -1), (high, 1))
        )
        return tabulate(own_density, Axis(below, above, centre, width), name)

    return stacked(list(map(one, np.ndindex(median.shape))), median.shape)


def _edge(log_density: Any, centre: float, step: float) -> float | None:
    """Where a density ends short of its stated support, as that of `pearson3` does."""
    trials = centre + step * np.r_[0, 2.0 ** np.arange(12)]
    logs = log_density(trials)
    if (last := np.flatnonzero(logs > -np.inf).max(initial=0)) == len(trials) - 1:
        return None
    inside, outside = trials[last : last + 2]
    for _ in range(13):
        points = np.linspace(inside, outside, 33)
        place = min(np.flatnonzero(log_density(points) > -np.inf).max(initial=0), 31)
        inside, outside = points[place : place + 2]
    # A light tail that underflows has no edge.
    return outside if log_density(np.array([outside - 0.01 * step]))[0] > logs[0] - 60 else None
