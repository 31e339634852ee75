"""The derivative of log Pf from failed samples, as a flow of probability through the boundary.

A line through a sample holds a failed segment around it, of probability m. The segment's ends
move by the implicit function theorem, and d log Pf is the weighted mean of d log m.

A family of lines sees nothing of a boundary that it only grazes. So each sample gets two: the ray
from the origin, which meets every region at a good angle unless the origin is near its boundary,
and the line in the samples' mean direction, which serves just then. They share each point of the
boundary by the fourth powers of their cosines to its normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import as_float, filled
from jaxrel._compile import bound, jit
from jaxrel.distributions.score import any_steps, has_steps
from jaxrel.estimators.aliases import Flag, Mask, Seeds
from jaxrel.estimators.counters import Count
from jaxrel.estimators.derivatives import facets, jumps, noise, steps
from jaxrel.estimators.derivatives.gradients import Moving
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.roots import Bracket, Lines, refine
from jaxrel.estimators.sampling.sample import Sample, systematic
from jaxrel.problems.standard import Space
from jaxrel.problems.switches import Smoothing

_CHUNK = 256
# A sample costs some 50 calls, so a derivative then costs about as many as its estimate did.
_CALLS_A_SAMPLE = 50
_GOOD_COV, _MAX_ROUNDS = 0.05, 12
# Steps along a line, in standard deviations. The least one grows, so that every walk ends.
_STEP, _LEAST_STEP, _GROWTH = 0.4, 0.005, 1.2
_STEP_OVER_NOISE = 10.0
# A segment is followed until its density has fallen by this much, in logs.
_NEGLIGIBLE = 8.0
# A root finder may stop this far from a jump.
_NEAR = 0.03
# Across a step that changes the log density by this much, its trapezoid is 5% off.
_LARGEST_STEP = 0.8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# Each sample has four walks: both ways along its ray, then both ways along its line.
_ON_RAY, _SIGN = np.tile([True, True, False, False], _CHUNK), np.tile([-1, 1], 2 * _CHUNK)
# The gradient so far, and the sums that tell whether to believe it.
_Total = tuple[list[Array], Array]
_Points = tuple[Float[Array, "n dim"], Seeds]


class _Source(NamedTuple):
    """The failed samples, an axis for each, and how many are to be followed."""

    failures: Sample
    axes: Float[Array, "n dim"]
    offset: Float[Array, ""]
    size: Float[Array, ""]


class _Walk(NamedTuple):
    bracket: Bracket
    position: Float[Array, " walks"]
    stride: Float[Array, " walks"]
    peak: Float[Array, " walks"]
    active: Bool[Array, " walks"]
    crossed: Bool[Array, " walks"]
    steps: Float[Array, ""]


class _Ends(NamedTuple):
    """Where the walks cross the boundary, those that do first. `flux` is the density over m."""

    points: Float[Array, "walks dim"]
    seeds: Array | None
    axis: Float[Array, "walks dim"]
    on_ray: Bool[Array, " walks"]
    flux: Float[Array, " walks"]
    at_step: Mask


def flow(
    driver: Driver, moving: Moving, data: tuple[Sample, Array, Count]
) -> tuple[list[Array], Flag]:
    """The rule for a sampler, whose `data` are its failed samples, its Pf and its calls."""
    (failures, pf, effort), space = data, driver.limit_state.space
    source, tested, heaviest = _source(failures, effort, driver.draw(4 * _CHUNK))
    smoothing = _smoothing(driver, tested, pf) if steps.may_step(driver.limit_state) else None
    roughness = noise.measured(driver, *heaviest)
    rates = steps.rates(driver, moving, roughness, smoothing)
    own = None if driver.limit_state.branches is None else facets.found(driver, pf)

    def add_chunk(state: tuple[Any, ...]) -> tuple[Any, ...]:
        lines, axis, walk = _start(source, state[0])

        def stride(state: tuple[Any, ...]) -> tuple[Any, ...]:
            walk, u, _ = state
            values = driver.evaluate(u, lines.seeds, walk.active, True).values
            return _stride(lines, walk, values, roughness)

        def add_batch(state: tuple[Any, ...]) -> tuple[Any, ...]:
            batch, mask, rest, more = _take(state[0])
            found = rates.slopes(batch.points, batch.seeds, mask)
            weights, sums = _weights(batch, found.values, found.gradients, rates.leap, own)
            part = rates.gradient(batch.points, batch.seeds, mask, found, weights)
            return rest, more, _added(state[2], (part, sums), weights)

        walk = driver.loop(lambda state: state[2], stride, (walk, lines.origins, np.True_))[0]
        roots = refine(driver, lines, walk.bracket, walk.crossed, True)
        stepping = any_steps(space.inputs) or any_steps(space.latent)
        at_step = bound(_at_step, space)(lines, roots) if stepping else np.zeros(4 * _CHUNK, bool)
        start = (*_ends(lines, axis, walk, roots, at_step), state[2])
        total = driver.loop(lambda state: state[1], add_batch, start)[2]
        return *_next(source, state[0], total[1]), total

    start = (filled(()), _has_some(source), (moving.zeros(), filled(3)))
    n, _, (found, sums) = driver.loop(lambda state: state[1], add_chunk, start)
    jumping = jumps.are_missed(driver, moving, *tested)
    jumping |= steps.are_fine_in_inputs(driver, heaviest[0])
    rest = moving.zeros() if own is None else facets.flow(driver, own, rates, moving.zeros())
    return _mean(found, n, rest), _is_sound(source, pf, sums, jumping)


def _smoothing(driver: Driver, tested: _Points, pf: Array) -> Smoothing | None:
    (u, seeds), normals = tested, _normals(driver.draw(4 * _CHUNK))
    jumping, slope = driver.cond(
        pf > 0, lambda: steps.found_near(driver, u, seeds, normals), lambda: (np.False_, filled(()))
    )
    return steps.smoothing(driver, u, seeds, jumping, _largest_step(slope, pf), steps.WIDTH)


@jit
def _normals(drawn: Draws) -> Float[Array, "chunk dim"]:
    return drawn.u[:_CHUNK]


@jit
def _largest_step(slope: Array, pf: Array) -> Float[Array, ""]:
    return _LARGEST_STEP * slope / facets.rough_beta(pf)


@jit
def _source(failures: Sample, effort: Count, drawn: Draws) -> tuple[_Source, _Points, _Points]:
    """With some of the samples, and the heaviest."""
    wanted = jnp.minimum(jnp.maximum(effort.as_float() / _CALLS_A_SAMPLE, 256), failures.used)
    # The mean direction of the other half of the samples. With many variables, a direction that a
    # sample or its chain helped to set would bias the flow.
    half = np.arange(len(failures.u)) % 128 // 64
    sums = (failures.weights * np.stack([half, 1 - half])) @ failures.u
    axes = _unit(jnp.where(sums.any(axis=1, keepdims=True), sums, sums[::-1]))
    # Sorted along one direction, separate regions get their due shares of a systematic sample.
    order = jnp.argsort(failures.u @ drawn.u[0])
    size = _CHUNK * jnp.ceil(wanted / _CHUNK)
    source = _Source(failures.take(order), axes[jnp.asarray(half)[order]], drawn.uniform[0], size)
    some, one = failures.resampled(_CHUNK), failures.take(failures.log_weights.argmax()[None])
    return source, (some.u, some.seeds), (one.u, one.seeds)


@jit
def _has_some(source: _Source) -> Bool[Array, ""]:
    return source.size > 0


@jit
def _start(source: _Source, index: Array) -> tuple[Lines, Array, _Walk]:
    """The walks of the samples from `index` on. Each round of `size` has another offset."""
    offset = (source.offset + index // source.size * 0.618034) % 1
    positions = (index % source.size + jnp.arange(_CHUNK) + offset) / source.size
    rows: Int[Array, " walks"] = jnp.repeat(systematic(source.failures.weights, positions), 4)
    samples, axis = source.failures.take(rows), source.axes[rows]
    lines = Lines(samples.u, jnp.where(_ON_RAY[:, None], _unit(samples.u), axis), samples.seeds)
    zero, none = jnp.zeros(len(rows)), jnp.zeros(len(rows), bool)
    walk = _Walk(Bracket(zero, zero, zero, zero), zero, zero, zero, ~none, none, jnp.zeros(()))
    return lines, axis, walk


@jit
def _next(source: _Source, index: Array, sums: Array) -> tuple[Array, Array]:
    """The next index, and whether it is wanted: in this round, or as few lines carry the flow."""
    index, (total, squares, _) = index + _CHUNK, sums
    rough = squares > total**2 * (_GOOD_COV**2 + 1 / index)
    again = rough & (index < jnp.minimum(_MAX_ROUNDS * source.size, source.failures.used))
    return index, (index % source.size > 0) | again


@jit
def _mean(gradient: list[Array], n: Array, rest: list[Array]) -> list[Array]:
    return jax.tree.map(lambda a, b: a / jnp.maximum(n, 1).astype(a.dtype) + b, gradient, rest)


def _log_density(lines: Lines, t: Array) -> Array:
    """The normal one along a line, or that of chi along a ray, over its value at the sample."""
    origin = jnp.sum(lines.origins * lines.directions, axis=1)
    ratio = jnp.where(_ON_RAY, jnp.maximum(1 + t / origin, 1e-30), 1.0)
    return (lines.origins.shape[1] - 1) * jnp.log(ratio) - t * (origin + t / 2)


@jit
def _stride(lines: Lines, walk: _Walk, values: Array, noise: Array) -> tuple[_Walk, Array, Array]:
    """One more step towards the ends of each failed segment. The first values the sample itself."""
    b, t, stride, peak, active, crossed, count = walk
    # Noise must not end a walk at once, or its segment would seem to hold next to no probability.
    values = jnp.where(count == 0, jnp.repeat(values[::4], 4), values)
    least = jnp.maximum(_LEAST_STEP * _GROWTH**count, _STEP_OVER_NOISE * noise)
    fails, log_density = active & (values <= 0), _log_density(lines, t)
    safe = active & ~fails & (count > 0)
    # Where G rises, step to just past its predicted root, so as not to jump a thin safe gap.
    rise = (values - b.failed_value) / stride
    longest = jnp.where(log_density > peak - _NEGLIGIBLE / 2, _STEP, 3 * _STEP)
    stride = jnp.fmin(jnp.where(rise > 0, least - values / rise, jnp.inf), longest)
    stride = jnp.where(count == 0, least, jnp.maximum(stride, least))
    b, peak = b.narrowed(t, values, fails, safe), jnp.maximum(peak, log_density)
    end = jnp.where(_ON_RAY, -jnp.sum(lines.origins * lines.directions, axis=1), -jnp.inf)
    active = fails & (t > end + 1e-6) & (log_density > peak - _NEGLIGIBLE)
    t = jnp.maximum(b.failed + _SIGN * stride, end)
    return _Walk(b, t, stride, peak, active, crossed | safe, count + 1), lines.at(t), active.any()


def _at_step(space: Space, lines: Lines, roots: Array) -> Bool[Array, " walks"]:
    """Where a discrete input changes its value, G may jump, and that end does not move.

    Only that input's probabilities would move it, and the score serves those.
    """

    def stepping(t: Array) -> Array:
        tables = zip((space.inputs, space.latent), space.physical(lines.at(t)), strict=True)
        columns = [x[k] for group, x in tables if group for k in group if has_steps(group[k])]
        return jnp.hstack([column.reshape(len(t), -1) for column in columns])

    ends = jax.vmap(stepping)(roots + _NEAR * jnp.array([[-1.1], [-1.0], [1.0], [1.1]]))
    before, across, after = jnp.abs(jnp.diff(ends, axis=0))
    # A count of a large mean has steps everywhere, so it is enough that one side has none.
    return (across > 100 * jnp.minimum(before, after)).any(axis=1)


@jit
def _ends(
    lines: Lines, axis: Array, walk: _Walk, roots: Array, at_step: Mask
) -> tuple[_Ends, Array]:
    t = jnp.where(walk.crossed, roots, walk.bracket.failed)
    densities = jnp.exp(_log_density(lines, as_float((_NODES + 1) / 2)[:, None] * t))
    halves = jnp.abs(t) * jnp.sum(as_float(_WEIGHTS / 2)[:, None] * densities, axis=0)
    mass = jnp.repeat(halves.reshape(-1, 2).sum(axis=1), 2)
    flux = jnp.where(walk.crossed & (mass > 0), jnp.exp(_log_density(lines, t)) / mass, 0.0)
    ends = _Ends(lines.at(t), lines.seeds, axis, jnp.asarray(_ON_RAY), flux, at_step)
    return jax.tree.map(lambda a: a[flux.argsort()[::-1]], ends), (flux > 0).any()


@jit
def _take(ends: _Ends) -> tuple[_Ends, Array, _Ends, Array]:
    """A batch, its mask, the rest, and whether any of those crosses."""
    batch = jax.tree.map(lambda a: a[:_CHUNK], ends)
    rest = ends._replace(flux=ends.flux.at[:_CHUNK].set(0))
    rest = jax.tree.map(lambda a: jnp.roll(a, -_CHUNK, axis=0), rest)
    return batch, batch.flux > 0, rest, rest.flux[0] > 0


@jit
def _weights(
    ends: _Ends, values: Array, gradients: Array, leap: Array, own: facets.Facets | None
) -> tuple[Array, Array]:
    """The derivative of log m in G at each end; and sums that tell whether to believe it.

    The gradients include the steps of G up to the size `leap`. The `own` lines take a share.
    """
    normal = _unit(gradients)
    size, radius = jnp.sum(normal * gradients, axis=1), jnp.linalg.norm(ends.points, axis=1)
    ray, line = (jnp.abs(jnp.sum(normal * v, axis=1)) for v in (_unit(ends.points), ends.axis))
    # Rays begin at the origin, so cannot see a boundary there.
    ray_weight, line_weight = ray**4 * (radius**2 / (1 + radius**2)) ** 2, line**4
    share = jnp.where(ends.on_ray, ray_weight, line_weight) / (ray_weight + line_weight + 1e-20)
    speed = share / jnp.maximum(jnp.where(ends.on_ray, ray, line), 1e-10) / size
    speed = speed if own is None else speed * own.others_share(ends.points, normal)
    jumps = ~((jnp.abs(values) < jnp.maximum(0.02 * size, leap)) & (size > 0) & jnp.isfinite(size))
    flows = jnp.where(jumps, 0.0, ends.flux * share)
    sums = jnp.stack([flows, flows**2, ends.flux * (jumps & ~ends.at_step)]).sum(axis=1)
    return jnp.where(jumps, 0.0, -ends.flux * speed), sums


@jit
def _added(total: _Total, part: _Total, weights: Array) -> _Total:
    gradient = jax.tree.map(lambda a, b: a + jnp.where(weights.any(), b, 0), total[0], part[0])
    return gradient, total[1] + part[1]


@jit
def _is_sound(source: _Source, pf: Array, sums: Array, jumping: Flag) -> Bool[Array, ""]:
    total, squares, lost = sums
    # If hardly a line meets the boundary, failure turns on something that the lines do not vary.
    enough = jnp.minimum(0.02 * jnp.minimum(source.size, source.failures.effective), 5.0)
    seen = (total**2 > squares * enough) & (lost <= 0.01 * total)
    return (seen | ((pf >= 1) & (lost == 0))) & ~jumping


def _unit(v: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    v = v / jnp.abs(v).max(axis=-1, keepdims=True)
    return jnp.nan_to_num(v / jnp.linalg.norm(v, axis=-1, keepdims=True))
