"""A table of quantiles, for a distribution of which only the density is known.

Other libraries often take an upper tail as one less the cdf, which is wrong from a probability of
about 1e-12. A density keeps its digits. So it is integrated here from both ends, in a variable y
that covers the real line and makes power laws exponential.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrel._checks import as_float, concrete
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.marginals.moments import moments
from jaxrel.distributions.special import log_ndtr, log_normal_density

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# The table ends where the density has fallen by the first, in logs, and is never below the second.
_DROP, _FLOOR = 58.0, 72.0
# What lies beyond its ends is at most this share of the tail at a normal score of 8.
_LEAST_ERROR = 1e-9


@final
class Axis(eqx.Module):
    """The map between x and y. A bound that is None is infinite."""

    low: Any
    high: Any
    centre: Any
    width: Any

    def y(self, x: Any, xp: Any = jnp) -> Any:
        if self.low is None and self.high is None:
            return xp.arcsinh((x - self.centre) / self.width)
        lower = 0.0 if self.low is None else xp.log((x - self.low) / self.width)
        return lower - (0.0 if self.high is None else xp.log((self.high - x) / self.width))

    def x(self, y: Any, xp: Any = jnp) -> Any:
        if self.low is None and self.high is None:
            return self.centre + self.width * xp.sinh(y)
        if self.high is None:
            return self.low + self.width * xp.exp(y)
        if self.low is None:
            return self.high - self.width * xp.exp(-y)
        inset = (self.high - self.low) / (1 + xp.exp(xp.where(y > 0, y, -y)))
        return xp.where(y > 0, self.high - inset, self.low + inset)

    def log_stretch(self, y: Any, xp: Any = jnp) -> Any:
        """The log of dx / dy."""
        if self.low is None and self.high is None:
            return xp.log(self.width / 2) + xp.logaddexp(y, -y)
        if self.low is None or self.high is None:
            return xp.log(self.width) + (y if self.high is None else -y)
        return xp.log(self.high - self.low) - 2 * xp.logaddexp(y / 2, -y / 2)

    def resolved(self, xp: Any, dtype: Any) -> tuple[Any, Any]:
        """The range of y in which x keeps enough digits of its distance from a bound."""
        info, ends = np.finfo(dtype), []
        for bound, sign in ((self.low, -1), (self.high, 1)):
            least = 0.0 if bound is None else float(info.eps) ** 0.6 * abs(bound) / self.width
            ends.append(-sign * xp.log(xp.maximum(least, float(info.tiny) ** 0.8)))
        return ends[0], ends[1]


class Table(NamedTuple):
    """At each node: y, its normal score, and du / dy."""

    y: Any
    u: Any
    slopes: Any


@final
class Tabulated(AbstractDistribution):
    """A distribution given by cubic pieces between its quantiles, out to a normal score of 9.

    Attributes:
        error: An estimate of the largest relative error of a tail probability.
    """

    axis: Axis
    table: Table
    error: Float[Array, "*shape"]
    name: str = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.error.shape

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return moments(self)[0]

    @property
    def std(self) -> Float[Array, "*shape"]:
        return moments(self)[1]

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        u, slope = jax.jvp(self.to_normal, (as_float(x),), (jnp.ones(np.shape(as_float(x))),))
        outside = jnp.isinf(u) | (slope <= 0)
        inner = log_normal_density(jnp.where(outside, 0.0, u))
        return jnp.where(outside, -jnp.inf, inner + jnp.log(jnp.where(outside, 1.0, slope)))

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return log_ndtr(self.to_normal(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return log_ndtr(-self.to_normal(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        return _from_normal(self.axis, self.table, as_float(u))

    def to_normal(self, x: Values) -> Float[Array, "..."]:
        return _to_normal(self.axis, self.table, as_float(x))

    def __repr__(self) -> str:
        known = concrete(self.error)
        error = "" if known is None else f", with tails right to about {known.max():.0e}"
        return f"<a table of {self.name}{error}>"


def tabulate(
    log_density: Callable[[Any], Any], axis: Axis, name: str, xp: Any = np, panels: int = 1024
) -> Tabulated:
    """In NumPy, or in JAX if the density is to carry its derivatives.

    The `axis` of one variable has the median and the spread as its centre and width. There are so
    many `panels` on each side of the centre.
    """
    fixed = jax.lax.stop_gradient if xp is jnp else lambda a: a
    still, dtype = fixed(axis), float if xp is np else jnp.result_type(float)
    first, last = still.resolved(xp, dtype)

    def log_h(y: Any) -> Any:
        """The log density of y. Where x has no digits left, it goes on as a power law."""
        inner = xp.concatenate(
            [xp.clip(y, first, last), xp.stack([first, first + 1, last - 1, last])]
        )
        h = log_density(axis.x(inner, xp)) + axis.log_stretch(inner, xp)
        h = xp.where(xp.isfinite(h), h, -1e30)
        rates = [xp.maximum(rate, 1e-3) for rate in (h[-3] - h[-4], h[-2] - h[-1])]
        return h[:-4] - rates[0] * xp.maximum(first - y, 0) - rates[1] * xp.maximum(y - last, 0)

    middle = still.y(still.centre, xp)
    unit = xp.minimum(still.width * xp.exp(-still.log_stretch(middle, xp)), 1.0)
    reach = -0.8 * float(np.log(np.finfo(dtype).tiny))
    trials = np.linspace(-1, 1, 401) * xp.arcsinh(reach / unit)
    h = fixed(log_h(middle + unit * xp.sinh(trials)))
    top, step = h.max(), trials[1] - trials[0]
    held = xp.where(h > top - _DROP, trials, 0.0)
    shares = np.linspace(0, 1, panels + 1)
    nodes = xp.concatenate([(held.min() - step) * shares[:0:-1], (held.max() + step) * shares])
    y = middle + unit * xp.sinh(nodes)
    inside = y[:-1, None] + xp.diff(y)[:, None] * ((_NODES + 1) / 2)
    h = xp.exp(xp.maximum(log_h(xp.concatenate([y, inside.ravel()])) - top, -_FLOOR))
    masses = xp.diff(y) * (h[len(y) :].reshape(inside.shape) * (_WEIGHTS / 2)).sum(axis=1)
    masses = xp.concatenate([h[:1] * (y[1] - y[0]), masses, h[len(y) - 1, None] * (y[-1] - y[-2])])
    total = masses.sum()
    below, above = xp.cumsum(masses)[:-1] / total, xp.cumsum(masses[::-1])[-2::-1] / total
    ndtri = scipy.special.ndtri if xp is np else jax.scipy.special.ndtri
    u = xp.where(below < above, 1, -1) * ndtri(xp.where(below < above, below, above))
    slopes = h[: len(y)] / total * xp.exp(-log_normal_density(u))
    # A cubic piece over two panels errs some ten times as much as those over one.
    guess = (u[:-2:2] + u[2::2]) / 2 + (y[2::2] - y[:-2:2]) * (slopes[:-2:2] - slopes[2::2]) / 8
    guess += (y[1::2] - (y[:-2:2] + y[2::2]) / 2) * slopes[1::2]
    misses = xp.where(abs(u[1::2]) < 8, abs(guess - u[1::2]) * (1 + abs(u[1::2])), 0.0)
    error = fixed(_LEAST_ERROR + misses.max() / 4 + abs(xp.log(total) + top))
    return jax.tree.map(as_float, Tabulated(axis, Table(y, u, slopes), error, name))


@jax.jit
def _from_normal(axis: Axis, table: Table, u: Array) -> Array:
    return axis.x(_cubic(u, table.u, table.y, 1 / table.slopes))


@jax.jit
def _to_normal(axis: Axis, table: Table, x: Array) -> Array:
    below = x <= (-jnp.inf if axis.low is None else axis.low)
    above = x >= (jnp.inf if axis.high is None else axis.high)
    u = _cubic(axis.y(jnp.where(below | above, axis.centre, x)), *table)
    return jnp.where(below, -jnp.inf, jnp.where(above, jnp.inf, u))


def _piece(x: Array, nodes: Array, values: Array, slopes: Array) -> Array:
    """Hermite's cubic, kept monotone as by Fritsch and Carlson (1980), and straight at the ends."""
    inner = jnp.clip(x, nodes[0], nodes[-1])
    i = jnp.clip(jnp.searchsorted(nodes, inner, side="right") - 1, 0, len(nodes) - 2)
    width, rise = nodes[i + 1] - nodes[i], values[i + 1] - values[i]
    t = (inner - nodes[i]) / jnp.where(width > 0, width, 1.0)
    a, b = (jnp.minimum(slopes[j] * width, 3 * rise) for j in (i, i + 1))
    cubic = values[i] + t * (a + t * (3 * rise - 2 * a - b + t * (a + b - 2 * rise)))
    beyond = jnp.where(x == inner, 0.0, x - inner)
    return cubic + beyond * ((values[-1] - values[0]) / (nodes[-1] - nodes[0]))


_cubic = jnp.vectorize(_piece, signature="(),(k),(k),(k)->()")
