"""Confidence intervals for a failure probability, in pure JAX."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxrel._checks import as_float, real, require
from jaxrel._compile import is_traced, jit
from jaxrel._roots import root

Values = Float[Array, "*batch"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_SPAN = 30.0  # In standard deviations. The slowest tail falls by a factor of e in each.


class ErrorModel(eqx.Module):
    """What an estimator knows of its error besides the CoV, from which any interval follows.

    Args:
        trials: If positive, Pf is a mean of this many values in [0, 1], and the interval is that
            of Clopper and Pearson (1934). It is exact for counted failures and cautious otherwise.
            If zero, log Pf is taken as normal with the estimate's CoV.
        dof: The degrees of freedom of that CoV, for Student's t in place of the normal.
        slack: Probability that the sampler cannot resolve. It widens the interval at both ends.
    """

    trials: Values
    dof: Values
    slack: Values

    def __init__(
        self, *, trials: ArrayLike = 0.0, dof: ArrayLike = np.inf, slack: ArrayLike = 0.0
    ) -> None:
        self.trials, self.dof, self.slack = as_float(trials), as_float(dof), as_float(slack)


def tail_of(level: ArrayLike) -> Float[Array, "..."]:
    """The probability that an interval of this level leaves on each side."""
    value = real("level", level)
    message = f"level must lie between 0 and 1, such as 0.95, not {level}."
    return require((value > 0) & (value < 1), (1 - value) / 2, message)


def bounds(error: ErrorModel, pf: Values, cov: Values, tail: ArrayLike) -> tuple[Values, Values]:
    """The interval that leaves the probability `tail` on each side."""
    numbers = (pf, cov, error.trials, error.dof, error.slack, tail)
    if is_traced(numbers):
        return _traced_bounds(*numbers)
    # SciPy's quantiles spare a second of compilation when a result is first printed.
    with np.errstate(all="ignore"):
        ends = _bounds(np, _logit_quantiles, *(np.asarray(a, float) for a in numbers))
    return as_float(ends[0]), as_float(ends[1])


@jit
def _traced_bounds(*numbers: Any) -> tuple[Values, Values]:
    def quantiles(a: Array, b: Array, tail: Array) -> tuple[Array, Array]:
        return jax.vmap(_beta_logit_quantile, (0, 0, None))(a, b, tail), ndtri(tail)

    return jnp.vectorize(functools.partial(_bounds, jnp, quantiles))(*numbers)


def _logit_quantiles(a: Any, b: Any, tail: Any) -> tuple[Any, Any]:
    odds = scipy.special.betaincinv(a, b, tail) / scipy.special.betainccinv(b, a, tail)
    return np.log(odds), scipy.special.ndtri(tail)


@jit
def widened(
    pf: Values, ends: tuple[Values, Values], stds: tuple[Values, Values], tail: ArrayLike
) -> tuple[Values, Values]:
    """The interval after a further, independent error of log Pf, of these sizes down and up."""
    some = jnp.where(pf > 0, pf, 1.0)
    down, up = (
        jnp.hypot(jnp.log(end / some), ndtri(tail) * std)
        for end, std in zip(ends, stds, strict=True)
    )
    low, high = pf * jnp.exp(-down), jnp.minimum(pf * jnp.exp(up), 1.0)
    return jnp.where(pf > 0, low, ends[0]), jnp.where(pf > 0, high, ends[1])


def _bounds(xp: Any, quantiles: Any, *numbers: Any) -> tuple[Any, Any]:
    pf, cov, trials, dof, slack, tail = xp.broadcast_arrays(*numbers)
    # Every branch gets harmless arguments where it is unused, to keep NaN out of derivatives.
    counted = trials > 0
    failed, survived = pf * trials, (1 - pf) * trials
    half_dof = xp.where(xp.isfinite(dof), dof, 2.0) / 2
    a = xp.stack([xp.maximum(failed, 0.5), xp.maximum(survived, 0.5), half_dof])
    (low, high, student), normal = quantiles(
        a, xp.stack([survived + 1, failed + 1, half_dof]), tail
    )
    low = xp.where(failed > 0.99, 1 / (1 + xp.exp(-low)), 0.0)
    high = xp.where(survived > 0.99, 1 / (1 + xp.exp(high)), 1.0)

    quantile = xp.where(xp.isfinite(dof), xp.sqrt(2 * half_dof) * xp.sinh(student / 2), normal)
    factor = xp.exp(quantile * xp.sqrt(xp.log1p(xp.where(counted, 1.0, cov) ** 2)))
    low = xp.where(counted, low, pf * factor)
    high = xp.where(counted, high, xp.where(factor == 0, 1.0, pf / factor))
    invalid = xp.where(xp.isnan(pf), xp.nan, 0.0)
    return xp.maximum(low - slack, 0.0) + invalid, xp.minimum(high + slack, 1.0) + invalid


def _beta_logit_quantile(a: Array, b: Array, tail: Array) -> Array:
    """The logit of a beta distribution's quantile, for `tail` up to one half.

    JAX's `betainc` loses its accuracy long before a billion trials. The logit has a log-concave
    density, so quadrature is easy and Newton's method on the log of its CDF always converges.
    """
    scale = jnp.sqrt(1 / a + 1 / b)
    smaller, total = jnp.minimum(a, b), a + b
    sign = jnp.where(a <= b, 1.0, -1.0)

    def log_density(z: Array) -> Array:
        offset = jnp.minimum(sign * scale * z, 80.0)
        return smaller * offset - total * jnp.log1p(smaller / total * jnp.expm1(offset))

    def log_mass(start: Array | float, direction: float) -> Array:
        nodes = start + direction * _SPAN * as_float((_NODES + 1) / 2)
        return logsumexp(log_density(nodes) + as_float(np.log(_WEIGHTS * _SPAN / 2)))

    target = jnp.log(tail) + jnp.logaddexp(log_mass(0.0, -1.0), log_mass(0.0, 1.0))

    # Far out, the log density falls by a * scale in each standard deviation.
    low = 2 * jnp.log(tail) / jnp.minimum(a * scale, 1.0) - 2
    z = root(lambda z: log_mass(z, -1.0), target, low, as_float(2), as_float(ndtri(tail)))
    return jnp.log(a / b) + scale * z
