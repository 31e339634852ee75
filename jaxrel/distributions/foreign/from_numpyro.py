"""NumPyro's distributions. Their parameters stay JAX arrays, so derivatives reach them.

Their own `icdf` takes a probability, which has lost its digits in a far upper tail, and many have
none. So they too become a family of this library, or a table of their density.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel.distributions as own
from jaxrel._checks import as_float, concrete
from jaxrel._compile import filter_jit
from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.foreign.generic import confirmed, finite_or_none, held, listed, stacked
from jaxrel.distributions.marginals.tabulated import Axis, Tabulated, tabulate


def _gamma(d: Any) -> AbstractDistribution:
    return own.Gamma.from_shape_scale(shape=d.concentration, scale=1 / d.rate)


def _truncated(d: Any) -> AbstractDistribution:
    return own.Truncated(d.base_dist, low=getattr(d, "low", None), high=getattr(d, "high", None))


def _categorical(d: Any) -> AbstractDistribution:
    return own.Categorical(np.arange(d.probs.shape[-1]), d.probs)


def _mixture(d: Any) -> AbstractDistribution:
    weights = d.mixing_distribution.probs
    if hasattr(d, "component_distributions"):
        return own.Mixture(d.component_distributions, weights)
    joint = converted(d.component_distribution)
    parts = [_component(joint, (..., k)) for k in range(d.mixture_size)]
    return own.Mixture(parts, weights)


def _expanded(d: Any) -> AbstractDistribution:
    found = converted(d.base_dist)
    if isinstance(found, own.Categorical | own.Mixture):
        raise ValueError("Give each draw of a count or a mixture as an input of its own.")
    extra = len(found.shape)

    def expand(leaf: Any) -> Any:
        rest = leaf.shape[extra:] if isinstance(found, Tabulated) else ()
        return jnp.broadcast_to(leaf, d.shape() + rest)

    return jax.tree.map(expand, found)


def _component(dist: AbstractDistribution, index: tuple[Any, ...]) -> AbstractDistribution:
    def pick(leaf: Any) -> Any:
        rest = leaf.shape[len(dist.shape) :] if isinstance(dist, Tabulated) else ()
        return jnp.broadcast_to(leaf, dist.shape + rest)[*index, *[slice(None)] * len(rest)]

    return jax.tree.map(pick, dist)


# By the name of NumPyro's class.
_FAMILIES: dict[str, Callable[[Any], AbstractDistribution]] = {
    "Normal": lambda d: own.Normal(mean=d.loc, std=d.scale),
    "LogNormal": lambda d: own.LogNormal.from_log(mu=d.loc, sigma=d.scale),
    "Gumbel": lambda d: own.Gumbel.from_loc_scale(loc=d.loc, scale=d.scale),
    "Weibull": lambda d: own.Weibull.from_shape_scale(shape=d.concentration, scale=d.scale),
    "Gamma": _gamma,
    "Chi2": _gamma,
    "Exponential": lambda d: own.Exponential.from_rate(rate=d.rate),
    "Beta": lambda d: own.Beta.from_shapes(alpha=d.concentration1, beta=d.concentration0),
    "Uniform": lambda d: own.Uniform(low=d.low, high=d.high),
    "Logistic": lambda d: own.Logistic.from_loc_scale(loc=d.loc, scale=d.scale),
    "StudentT": lambda d: own.StudentT(dof=d.df, loc=d.loc, scale=d.scale),
    "Delta": lambda d: own.Constant(d.v),
    "Poisson": lambda d: own.Poisson(mean=d.rate),
    "CategoricalProbs": _categorical,
    "CategoricalLogits": _categorical,
    "LeftTruncatedDistribution": _truncated,
    "RightTruncatedDistribution": _truncated,
    "TwoSidedTruncatedDistribution": _truncated,
    "MixtureSameFamily": _mixture,
    "MixtureGeneral": _mixture,
    "ExpandedDistribution": _expanded,
    "Independent": lambda d: converted(d.base_dist),
}


def converted(value: Any) -> AbstractDistribution:
    kind = type(value)
    if kind.__module__.startswith("numpyro") and kind.__name__ in _FAMILIES:
        return _FAMILIES[kind.__name__](value)
    name = f"NumPyro's {kind.__name__}"
    if getattr(value, "event_shape", None) != ():
        raise TypeError(
            f"{name} is not the distribution of one variable. Give each input its own, and join "
            "them by a copula."
        )
    support, shape = value.support, value.batch_shape
    low, high = (finite_or_none(getattr(support, f"{k}_bound", None)) for k in ("lower", "upper"))
    if support.is_discrete:
        return _count(value, low, high, name)
    if hasattr(value, "transforms"):
        low, high = _ends(value, low, high)
    table = stacked([_table(value, low, high, index, name) for index in np.ndindex(shape)], shape)

    still = jax.tree.map(held, value)

    def tails(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = np.asarray(still.cdf(x))
        return below, 1 - below

    with contextlib.suppress(NotImplementedError, ImportError):
        confirmed(table, tails, 1e3 * float(jnp.finfo(table.error.dtype).eps))
    return table


def _ends(value: Any, *stated: Any) -> list[Any]:
    """A transformed distribution may state a wider support than its base's is mapped to."""
    support = value.base_dist.support
    ends = [getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)]
    for transform in value.transforms:
        ends = [transform(as_float(end)) for end in ends]
    found = []
    for own_end, end in zip(stated, (jnp.minimum(*ends), jnp.maximum(*ends)), strict=True):
        known = concrete(jax.lax.stop_gradient(end))
        found.append(end if known is not None and np.isfinite(known).all() else own_end)
    return found


def _count(value: Any, low: Any, high: Any, name: str) -> AbstractDistribution:
    if value.batch_shape:
        raise ValueError(f"{name} is a vector of counts. Give each as an input of its own.")
    if value.has_enumerate_support:
        values = value.enumerate_support()
        return own.Categorical(as_float(values), jnp.exp(value.log_prob(values)))
    if (mean := concrete(jax.lax.stop_gradient(value.mean))) is None:
        raise TypeError(
            f"The values of {name} must be listed before JAX traces. Make the Inputs outside jit, "
            "or use a Poisson or a Categorical."
        )
    ends = (-np.inf if low is None else float(low), np.inf if high is None else float(high))
    return listed(value.log_prob, *ends, float(np.round(mean)), name)


def _table(value: Any, low: Any, high: Any, index: tuple[int, ...], name: str) -> Tabulated:
    def own_part(array: Any) -> Any:
        return (
            None if array is None else jnp.broadcast_to(as_float(array), value.batch_shape)[index]
        )

    still = jax.tree.map(held, value)
    try:
        first, centre, third = (still.icdf(p) for p in (0.25, 0.5, 0.75))
        width = abs(third - first) / 2
    except (NotImplementedError, ImportError):
        centre, width = _from_draws(still)
    return _tabulated(value, Axis(*map(own_part, (low, high, centre, width))), index, name)


def _from_draws(value: Any) -> tuple[Any, Any]:
    """A rough median and spread, which only place the nodes."""
    draws = value.sample(jax.random.key(0), (255,))
    first, median, third = jnp.quantile(draws, jnp.array([0.25, 0.5, 0.75]), axis=0)
    return median, (third - first) / 2


@filter_jit
def _tabulated(value: Any, axis: Axis, index: tuple[int, ...], name: str) -> Tabulated:
    def log_density(x: Any) -> Any:
        x = x.reshape(-1, *[1] * len(index))
        # Where the density underflows, its derivative may be NaN.
        fine = jnp.isfinite(jax.lax.stop_gradient(value.log_prob(x))[:, *index]).reshape(x.shape)
        logs = value.log_prob(jnp.where(fine, x, axis.centre))[:, *index]
        return jnp.where(fine.ravel(), logs, -jnp.inf)

    return tabulate(log_density, axis, name, jnp)
