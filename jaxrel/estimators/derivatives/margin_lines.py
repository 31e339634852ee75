"""Each margin's probability on a fixed set of lines, as a smooth function of the problem.

A line costs three or four calls, and the same key gives the same lines. So these values serve a
search for a design, and differences of their gradients give second derivatives. No other failure
region is looked for: whoever uses them must compare their Pf with an estimate.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, UInt32

from jaxrel._checks import as_float, filled
from jaxrel._compile import bound, jit, jit_with_static
from jaxrel.distributions.special import log_ndtr, log_normal_density
from jaxrel.estimators.aliases import Flag, Mask
from jaxrel.estimators.derivatives import jumps, steps
from jaxrel.estimators.derivatives.design_point import Parts
from jaxrel.estimators.derivatives.gradients import (
    Moving,
    derivative,
    may_be_rough,
    slopes_of,
    value_at,
)
from jaxrel.estimators.design_points.half_spaces import FAR
from jaxrel.estimators.design_points.margins import Planes, of_each_margin, union, where_visible
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling import roots
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.proposal import picked
from jaxrel.estimators.sampling.sobol import scramblings
from jaxrel.problems.branches import Branches
from jaxrel.problems.standard import StandardLimitState

_LEAST_LINES, _UNION_POINTS, _TESTED = 16, 256, 256
# The change of a log probability by which to measure how the shares follow it.
_PROBE = 0.3


class Layout(NamedTuple):
    """The planes, equally many lines along the normal of each, and the points for their union."""

    planes: Planes
    lines: roots.Lines
    mask: Bool[Array, " lines"]
    starts: Float[Array, " lines"]
    z: Float[Array, "n dim+1"]


class Crossings(NamedTuple):
    """Where the lines meet their margins, and what follows.

    Attributes:
        weights: The derivative of the log of each margin's probability in G at each point.
        log_pfs: The log of each margin's probability, and `log_pf` that of the series system's.
        shares: The derivative of `log_pf` in each of `log_pfs`.
    """

    u: Float[Array, "k n dim"]
    seeds: UInt32[Array, "k n 2"] | None
    slopes: Float[Array, "k n"]
    weights: Float[Array, "k n"]
    log_pfs: Float[Array, " k"]
    log_pf: Float[Array, ""]
    shares: Float[Array, " k"]


def laid_out(driver: Driver, lines: int) -> Layout:
    """At most so many lines in all, unless that leaves a margin too few."""
    planes = where_visible(driver, of_each_margin(driver))
    each = max(2 ** (lines // len(planes.betas)).bit_length() // 2, _LEAST_LINES)
    return _layout(planes, driver.draw(2), each)


def crossed(driver: Driver, layout: Layout, tolerance: float) -> Crossings:
    """Newton's steps end with one that is shorter than `tolerance`."""
    slopes, lines = slopes_of(driver, filled(()), driver.limit_state.branches), layout.lines

    def at(u: Array, mask: Mask) -> tuple[Array, Array]:
        return slopes(u, lines.seeds, mask)[1:3]

    ends = roots.newton(driver, at, lines, layout.starts, layout.mask, tolerance)
    found = _crossings(layout, *ends)
    *alone, is_alone = _alone(layout.planes.series, found[-1])
    # Most problems have one plane, and then the union need not be compiled.
    whole = driver.cond(
        is_alone, lambda: tuple(alone), lambda: union(layout.planes, found[-1], layout.z)
    )
    return Crossings._make((*found, *whole))


def has_steps(driver: Driver, moving: Moving, found: Crossings) -> Flag:
    """Whether G jumps near the boundary, which the gradients of these lines do not include."""
    missed = jumps.are_missed(driver, moving, u := _some(found), None)
    if not may_be_rough(driver.limit_state):
        return missed
    return missed | steps.found_near(driver, u, None, driver.draw(_TESTED).u)[0]


def steepness(layout: Layout, found: Crossings) -> float:
    """The slope of the log of a margin's share in that of its probability.

    It is one for independent margins, and larger the more they overlap.
    """
    shares, log_pfs = np.asarray(found.shares), np.asarray(found.log_pfs)
    if np.count_nonzero(shares) < 2:
        return 1.0
    changes = (np.argsort(np.argsort(shares)) % 2 * -_PROBE).astype(shares.dtype)
    moved = np.asarray(union(layout.planes, as_float(log_pfs + changes), layout.z)[1])
    if len(set(changes[both := (shares > 0) & (moved > 0)])) < 2:
        return 1.0
    logs = np.log(moved[both] / shares[both])
    return max(np.polyfit(changes[both], logs, 1, w=np.sqrt(shares[both] + 1e-6))[0], 1.0)


def gradients(limit_state: StandardLimitState, moving: Moving, found: Crossings) -> list[Array]:
    """Those of `log_pfs`, a row for each, in each array that moves."""
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (found.u, found.seeds, found.weights)
    )
    function = derivative(limit_state, Partial(_sum, moving.rest), moving.parameters, *shapes)
    return bound(_each_gradient, function, moving.parameters)(found.u, found.seeds, found.weights)


def margin_at(parts: Parts, u: Float[Array, "n dim"], seeds: Array | None) -> Float[Array, " n"]:
    """The margins that the seeds select."""
    space, g = parts
    g = g if seeds is None else eqx.tree_at(lambda g: g.function, g, replace_fn=Branches)
    return jax.vmap(lambda u, seed: value_at(space, g, u, seed))(u, seeds)


def _sum(rest: Parts, moving: Parts, u: Array, seeds: Array | None, weights: Array) -> Array:
    # A derivative may be NaN even where its weight is zero, so those rows repeat another.
    u = jnp.where(weights[:, None] != 0, u, u[jnp.argmax(weights != 0)])
    return jnp.sum(weights * margin_at(eqx.combine(moving, rest), u, seeds))


def _each_gradient(
    function: Partial, moving: Parts, u: Array, seeds: Array | None, weights: Array
) -> list[Array]:
    rows = jax.tree.leaves(jax.vmap(lambda *row: function(moving, *row)[1])(u, seeds, weights))
    return [jnp.where(weights.any(axis=1), part.T, 0).T for part in rows]


@jit_with_static(2)
def _layout(planes: Planes, numbers: Draws, each: int) -> Layout:
    k, dim = planes.alphas.shape
    seeds = jax.lax.bitcast_convert_type(numbers.uniform.astype(jnp.float32), jnp.uint32)
    rows = jax.tree.map(lambda a: jnp.repeat(a, each, axis=0), planes)
    origins = roots.across(rows.alphas, scramblings(seeds, k, each, dim).reshape(-1, dim))
    lines = roots.Lines(origins + rows.centres, rows.alphas, rows.variants)
    z = scramblings(~seeds, 1, _UNION_POINTS, dim + 1)[0]
    return Layout(planes, lines, rows.series, rows.betas, z)


@jit
def _crossings(layout: Layout, t: Array, slopes: Array) -> tuple[Array, ...]:
    k = len(layout.planes.betas)
    rows = (layout.lines.at(t), layout.lines.seeds, t, slopes)
    u, seeds, t, slopes = jax.tree.map(lambda a: a.reshape(k, -1, *a.shape[1:]), rows)
    totals = logsumexp(log_ndtr(-t), axis=1, keepdims=True)
    weights = jnp.where(slopes < 0, jnp.exp(log_normal_density(t) - totals) / slopes, 0.0)
    log_pfs = jnp.where(layout.planes.series, totals[:, 0] - np.log(t.shape[1]).item(), -jnp.inf)
    return u, seeds, slopes, weights, log_pfs


@jit
def _alone(series: Array, log_pfs: Array) -> tuple[Array, Array, Flag]:
    """The log probability and the shares of a union of one plane, and whether it is that.

    One that is all but impossible, or likely, is left to `union`, which bounds it.
    """
    log_pf = log_pfs.max()
    return (
        log_pf,
        series.astype(log_pfs.dtype),
        (series.sum() == 1) & (log_pf > -(FAR**2) / 2) & (log_pf < -1),
    )


@jit
def _some(found: Crossings) -> Float[Array, "tested dim"]:
    """Points from each margin in proportion to its share."""
    rows = jnp.arange(_TESTED)
    margins = picked(found.shares / found.shares.sum(), (rows + 0.5) / _TESTED)
    return found.u[margins, rows % found.u.shape[1]]
