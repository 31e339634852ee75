"""The integral of a fragility curve over a hazard, with each source of its error."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from jaxrel._compile import filter_jit, jit
from jaxrel.analysis.fragilities.hazard import Hazard
from jaxrel.estimators.counters import Count
from jaxrel.estimators.interval import ErrorModel, tail_of
from jaxrel.estimators.result import _MEANINGLESS, Estimate
from jaxrel.estimators.status import NAMES, Status

Ends = Float[Array, "*batch 2"]

# A Pf nearer to 1 than this tells nothing of the slope of beta.
CERTAIN = 1 - 1e-6
# With so many cells between two levels, the midpoint rule errs by some 1e-5 of the integral.
_CELLS, _TAIL_CELLS = 128, 512
# The grid goes on beyond the levels, and a level of 0 stands below the next, by these in log level.
_TAIL, _ZERO = 5.0, 3.5
# A kink in beta, where another failure mode takes over, errs by more than a parabola would.
_CAUTION = 2.0
# A share of the integral that is uncertain counts as large from here on: twice the default CoV.
_LARGE = 0.1
_Z = 1.959964
# The intervals of these statuses hold, so a level that has one counts by its share alone.
_BOUNDED = (
    *("ok", "budget_spent", "no_failure", "few_effective_samples"),
    *("beyond_reach", "beyond_data", "negligible"),
)


@final
class TotalDetails(eqx.Module):
    """The integral, and its errors downwards and upwards.

    Attributes:
        value: A probability, or a rate if the hazard was one.
        stds: The standard error of its logarithm, from sampling and from a model's fit.
        between: How much less and more it may be, for the curve's shape between the levels.
        beyond: The same for where the curve or the hazard is not known.
        shares: The change in the integral, in percent, for one percent more Pf at each level.
    """

    value: Float[Array, "*batch"]
    stds: Ends
    between: Ends
    beyond: Ends
    shares: Float[Array, "*batch levels"]


@final
class Total(Estimate[TotalDetails]):
    """A fragility curve integrated over a hazard, as `integrate` returns it.

    The coefficient of variation `cov` covers sampling and a model's fit. If the hazard gives yearly
    rates, `rate` is the yearly rate of failure, and `pf` is the probability of a failure within a
    year, 1 - exp(-rate).

    Attributes:
        is_rate: Whether the hazard gave rates, and not a distribution.
    """

    is_rate: bool = eqx.field(static=True, default=False)

    @property
    def rate(self) -> Float[Array, "*batch"]:
        """The mean number of failures in the hazard's unit of time."""
        if not self.is_rate:
            raise AttributeError(
                "The hazard was a distribution, so the result is no rate. Read pf."
            )
        return self.details.value

    def rate_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """An interval for `rate`, with the same errors as `interval`.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and the upper end.
        """
        return _ends(self.rate, self.details, tail_of(level))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """An interval for `pf`, with the errors of interpolation and of the ends added in full.

        Args:
            level: The confidence level, between 0 and 1.

        Returns:
            The lower and the upper end.
        """
        low, high = _ends(self.details.value, self.details, tail_of(level))
        return _as_pf(low, self.is_rate), _as_pf(high, self.is_rate)

    def _remarks(self) -> list[str]:
        found = jax.tree.map(np.asarray, self.details)
        if found.value.ndim or not found.value > 0:
            return []
        rate = f"The rate of failure is {found.value:.3e}. If it is yearly, so is Pf."
        between, beyond = (100 * a.max() / found.value for a in (found.between, found.beyond))
        return [rate] * self.is_rate + [
            f"The total may be off by {between:,.1f}% for the shape of the curve between the "
            f"levels, and by {beyond:,.1f}% for where it is not known."
        ]


@jit
def _ends(value: Array, found: TotalDetails, tail: Array) -> tuple[Array, Array]:
    reach, bias = -ndtri(tail) * found.stds, found.between + found.beyond
    low = jnp.maximum(value - bias[..., 0], 0.0) * jnp.exp(-reach[..., 0])
    return low, value * jnp.exp(reach[..., 1]) + bias[..., 1]


def _as_pf(value: Array, is_rate: bool) -> Array:
    return -jnp.expm1(-value) if is_rate else jnp.minimum(value, 1.0)


class Grid(NamedTuple):
    """Fine cells, on the scale of the intensity in which beta is interpolated.

    Attributes:
        nodes: The levels on that scale, and `points` the middles of the cells and the two ends.
        edges: The edges of the cells, as intensities, and `intensities` the `points` as such.
    """

    nodes: Float[Array, " n"]
    points: Float[Array, " edges+1"]
    edges: Float[Array, " edges"]
    intensities: Float[Array, " edges+1"]


@jit
def grid_of(levels: Float[Array, " n"], pf: Float[Array, " n"]) -> Grid:
    """The scale is the logarithm, on which a lognormal curve is straight, wherever it can be."""
    logs = (levels[0] > 0) | ((levels[0] == 0) & (pf[0] == 0))
    nodes = jnp.log(jnp.where(levels > 0, levels, 1.0))
    nodes = jnp.where(logs, jnp.where(levels > 0, nodes, nodes[1] - _ZERO), levels)
    tail = jnp.where(logs, _TAIL, nodes[-1] - nodes[0]) * jnp.linspace(0, 1, _TAIL_CELLS)[1:] ** 2
    inner = nodes[:-1, None] + jnp.diff(nodes)[:, None] * (jnp.arange(_CELLS) / _CELLS)[None]
    edges = jnp.concatenate([nodes[0] - tail[::-1], inner.ravel(), nodes[-1:], nodes[-1] + tail])
    points = jnp.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])

    def unscaled(values: Array) -> Array:
        plain = jnp.where(levels[0] == 0, jnp.maximum(values, 0.0), values)
        return jnp.where(logs, jnp.exp(jnp.where(logs, values, 0.0)), plain)

    return Grid(nodes, points, unscaled(edges), unscaled(points))


def informative(pf: Float[Array, "*n"]) -> Bool[Array, "*n"]:
    """Whether a Pf has a beta worth interpolating."""
    return (pf > 0) & (pf < CERTAIN)


def _betas(pf: Array, used: Array) -> Array:
    return -ndtri(jnp.where(used, pf, 0.5))


@jit
def _interpolated(grid: Grid, pf: Array, used: Array) -> Array:
    """Pf from straight lines through the betas of the `used` levels, continued past their ends."""
    nodes, points, number = grid.nodes, grid.points, used.sum()
    order = jnp.argsort(~used, stable=True)
    passed = jnp.sum(used[None] & (nodes[None] <= points[:, None]), axis=1)
    right = jnp.clip(passed, 1, jnp.maximum(number - 1, 1))
    i, j, betas = order[right - 1], order[right], _betas(pf, used)
    line = betas[i] + (betas[j] - betas[i]) * (points - nodes[i]) / (nodes[j] - nodes[i])
    return jnp.where(number > 1, ndtr(-line), jnp.interp(points, nodes, pf))


def interpolated(levels: Array, values: Array, pf: Array | None = None) -> tuple[Any, Any]:
    """For a picture, a line from the first level to the last, on the scale of the curve `pf`."""
    grid = grid_of(levels, values if pf is None else pf)
    x, line = np.asarray(grid.intensities), _interpolated(grid, values, informative(values))
    i = np.clip(np.searchsorted(levels, x) - 1, 0, len(levels) - 2)
    pairs, inside = np.asarray(values)[[i, i + 1]], (x >= levels[0]) & (x <= levels[-1])
    return x[inside], np.clip(np.asarray(line), pairs.min(axis=0), pairs.max(axis=0))[inside]


def _envelope(grid: Grid, pf: Array, ends: Array, is_rate: bool) -> tuple[Array, Array, Array]:
    """The least and the greatest Pf at each point, and whether it lies beyond what is known."""
    (nodes, points), (low, high), used = grid[:2], ends, informative(pf)
    i = jnp.clip(jnp.searchsorted(nodes, points) - 1, 0, len(nodes) - 2)
    line, betas = _interpolated(grid, pf, used), _betas(pf, used)
    # Between two levels, the parabolas through the next level on each side tell the error.
    bends = jnp.diff(jnp.diff(betas) / jnp.diff(nodes)) / (nodes[2:] - nodes[:-2])
    found = jnp.pad(used[:-2] & used[1:-1] & used[2:], 1)
    bends = jnp.where(found, jnp.pad(bends, 1), 0.0)
    shifts = jnp.stack([bends[i], bends[i + 1], jnp.zeros_like(points)])
    shifts *= _CAUTION * ((points - nodes[i]) * (points - nodes[i + 1]))[None]
    smooth = found[i] | found[i + 1]
    least = jnp.where(smooth, ndtr(ndtri(line) - shifts.max(0)), jnp.minimum(low[i], low[i + 1]))
    most = jnp.where(smooth, ndtr(ndtri(line) - shifts.min(0)), jnp.maximum(high[i], high[i + 1]))
    # Past an end the curve is taken not to turn, but above the last level anything may fail.
    under, over = points < nodes[0], points > nodes[-1]
    falls = (pf[0] > pf[-1]) | (low[0] > high[1])
    rises = (pf[-1] > pf[0]) & (high[-1] >= low[-2])
    least = jnp.where(under, 0.0, jnp.where(over, jnp.where(rises, low[-1], 0.0), least))
    most = jnp.where(under, jnp.where(falls, 1.0, high[0]), jnp.where(over, 1.0, most))
    if is_rate:
        # Weak events are countless, so a flat bound would be infinite. Beta gets half its slope.
        first = jnp.argmax(used)
        flatter = ndtr((ndtri(line) + ndtri(high[first].clip(max=CERTAIN))) / 2)
        most = jnp.where((points < nodes[first]) & (used.sum() > 1), jnp.fmin(most, flatter), most)
    return least, most, under | over | (pf[i] + pf[i + 1] == 0)


def _confined(values: Array, least: Array, most: Array) -> Array:
    """As `clip`, but the derivative survives where rounding alone crosses a bound."""
    fixed = jax.lax.stop_gradient(values)
    return values * jnp.where(fixed > most, most / fixed, 1.0) + jnp.maximum(least - fixed, 0.0)


@filter_jit
def integral(
    curve: Estimate[eqx.Module], grid: Grid, hazard: Hazard, sampled: Any, whole: Any
) -> Total:
    """`sampled` and `whole` are the 95% intervals of the levels, without a fit's error and with."""
    fixed, still, masses, whole = jax.lax.stop_gradient((curve, grid, hazard.masses, whole))
    pf, used = fixed.pf, informative(fixed.pf)
    least, most, unknown = _envelope(still, pf, jnp.stack(whole), hazard.is_rate)
    # Where the envelope hugs the line it must not hold back the errors of the levels.
    i = jnp.clip(jnp.searchsorted(still.nodes, still.points) - 1, 0, len(pf) - 2)
    free = used[i] & used[i + 1] & ~unknown
    limits = jnp.where(free, 0.0, least), jnp.where(free, 1.0, most)

    def total(pf: Array, grid: Grid = still, masses: Array = masses) -> Array:
        return jnp.sum(masses * _confined(_interpolated(grid, pf, used), *limits))

    line = _confined(_interpolated(still, pf, used), *limits)
    early, late = still.intensities < hazard.known[0], still.intensities > hazard.known[1]
    # Outside its table the hazard is a guess: in size below it, and in place above it.
    at_end = line[jnp.argmax(late)]
    least = jnp.where(early, 0.0, jnp.where(late, jnp.minimum(least, at_end), least))
    most = jnp.where(early, 2 * most, jnp.where(late, 1.0, most))
    gaps = masses[None] * jnp.stack([line - least, most - line]).clip(0)
    beyond = jnp.where((unknown | early | late)[None], gaps, 0.0).sum(axis=1)
    between = (gaps.sum(axis=1) - beyond).clip(0)

    value, slopes = jax.value_and_grad(total)(pf)
    some = jnp.where(value > 0, value, 1.0)

    def change(moved: Array) -> Array:
        moved = jnp.clip(moved, 1e-3 * pf, 1 - (1 - pf) / 10)
        return total(jnp.where(used, moved, pf)) / some - (value > 0)

    def stds(down: Array, up: Array) -> Array:
        return jnp.stack([-jnp.log1p(-down.clip(0, CERTAIN)), jnp.log1p(up.clip(0))]) / _Z

    # Each level has a key of its own, so their sampling errors add in quadrature.
    alone = jnp.where(
        jnp.eye(len(pf), dtype=bool)[None], jnp.stack(sampled)[:, None], pf[None, None]
    )
    changes = jax.lax.map(jax.vmap(change), jax.lax.stop_gradient(alone))
    sampling = stds(*(jnp.linalg.norm(c.clip(0)) for c in (-changes.min(0), changes.max(0))))
    fit = jnp.zeros(2)
    if fixed.fit_cov is not None:
        # One model gives every level, so its errors move them all together.
        down, up = fixed._fit_stds()
        fit = stds(-change(pf * jnp.exp(-_Z * down)), change(pf * jnp.exp(_Z * up.clip(max=40))))

    shares = slopes * pf / some
    invalid = jnp.where(fixed.status.invalid.any() | jnp.isnan(value), jnp.nan, 1.0)
    moving = total(curve.pf, grid, hazard.masses) * invalid
    details = TotalDetails(moving, jnp.hypot(sampling, fit), between, beyond, shares)
    status = _status(fixed.status, value, details).unless("beyond_data", fit.sum() > _MEANINGLESS)
    sampled_cov, fit_cov = (jnp.sqrt(jnp.expm1(s.mean() ** 2)) for s in (sampling, fit))
    sampled_cov = jnp.where(value > 0, sampled_cov, jnp.inf) * invalid
    fitted, outside = fixed.fit_cov is not None, fixed.extrapolated
    return Total(
        _as_pf(moving, hazard.is_rate),
        jnp.hypot(sampled_cov, fit_cov),
        Status(jnp.where(jnp.isnan(invalid), jnp.int32(NAMES.index("nan")), status.code)),
        jax.lax.scan(_added, Count.of(0), curve.calls)[0],
        ErrorModel(),
        details,
        None if outside is None else jnp.nansum(shares * outside).clip(0, 1),
        curve.approximate,
        fit_cov if fitted else None,
        sampled_cov if fitted else None,
        is_rate=hazard.is_rate,
    )


def _added(total: Count, more: Count) -> tuple[Count, None]:
    return Count(total.high + more.high, total.low).add(more.low), None


def _status(levels: Status, value: Array, found: TotalDetails) -> Status:
    """That of a level whose interval may be wrong; else its own; else that of a large level."""
    short = ~jnp.isin(levels.code, jnp.array([NAMES.index(name) for name in _BOUNDED]))
    status = Status(jnp.where(short.any(), levels.code[jnp.argmax(short)], 0))
    status = status.unless("no_failure", value == 0)
    between, beyond = found.between.max(), found.beyond.max()
    status = status.unless("narrow_levels", (beyond > _LARGE * value) & (beyond >= between))
    status = status.unless("coarse_levels", between > _LARGE * value)
    short = jnp.where(levels == "ok", 0.0, jnp.abs(found.shares))
    inherits = (status == "ok") & (short.sum() > _LARGE)
    return Status(jnp.where(inherits, levels.code[jnp.argmax(short)], status.code))
