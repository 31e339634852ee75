"""The derivative of log Pf from failed samples, as a flow of probability through the boundary.

A line through a sample holds a failed segment around it, of probability m. The segment's ends
move by the implicit function theorem, and d log Pf is the weighted mean of d log m.

A family of lines sees nothing of a boundary that it only grazes. So each sample gets two: the ray
from the origin, which meets every region at a good angle unless the origin is near its boundary,
and the line in the samples' mean direction, which serves just then. They share each point of the
boundary by the fourth powers of their cosines to its normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrel._checks import as_float
from jaxrel._devices import spread
from jaxrel.estimators.derivative import Moving, Slope
from jaxrel.estimators.failures import Failures, systematic
from jaxrel.estimators.jumps import jumps_with_parameters
from jaxrel.estimators.roots import Bracket, refine

_CHUNK = 128
# A sample costs some 50 calls, so a derivative then costs about as many as its estimate did.
_CALLS_A_SAMPLE = 50
# Steps along a line, in standard deviations. The least one grows, so that every walk ends.
_STEP, _LEAST_STEP, _GROWTH = 0.4, 0.005, 1.2
# A segment is followed until its density has fallen by this much, in logs.
_NEGLIGIBLE = 8.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Evidence(NamedTuple):
    """What the rule reads. `effort` is the estimate's calls; `cost` those of one `smooth`."""

    failures: Failures
    pf: Float[Array, ""]
    effort: Float[Array, ""]
    key: PRNGKeyArray
    plain: Callable[[Array, Array, Array], Array]
    cost: int
    mesh: Mesh | None


class _Ends(NamedTuple):
    """For each sample: the ray's two ends, then the line's. `flux` is the density there over m."""

    position: Float[Array, "samples 4"]
    flux: Float[Array, "samples 4"]


def flow(smooth: Moving, evidence: Evidence) -> Slope:
    """The gradient of log Pf in all that `smooth`, the limit state at one point, reads."""
    failures = evidence.failures
    order_key, offset_key, jump_key = jax.random.split(evidence.key, 3)
    dim, most = failures.u.shape[1], -(-len(failures.u) // _CHUNK)
    wanted = jnp.minimum(jnp.maximum(evidence.effort / _CALLS_A_SAMPLE, 256), failures.count)
    chunks = jnp.ceil(wanted / _CHUNK).astype(jnp.int32)
    n = chunks * _CHUNK
    # Sorted along one direction, separate regions get their due shares of a systematic sample.
    ranks = jnp.argsort(failures.u @ jax.random.normal(order_key, (dim,)))
    positions = (jnp.arange(most * _CHUNK) + jax.random.uniform(offset_key)) / n
    picks = ranks[systematic(failures.weights[ranks], positions)]
    samples, axes = failures.take(picks), _axes(failures, picks)

    def follow(index: Array, state: tuple[_Ends, Array]) -> tuple[_Ends, Array]:
        rows = index * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        found, calls = _segments(
            evidence.plain, *spread((samples.take(rows), axes[rows]), evidence.mesh)
        )
        return jax.tree.map(lambda a, b: a.at[rows].set(b), state[0], found), state[1] + calls

    zeros = jnp.zeros((most * _CHUNK, 4))
    ends, calls = jax.lax.fori_loop(
        jnp.int32(0), chunks, follow, (_Ends(zeros, zeros), jnp.int32(0))
    )
    position, flux = ends.position.ravel(), ends.flux.ravel()
    crossings = jnp.sum(flux > 0, dtype=jnp.int32)
    (order,) = jnp.nonzero(flux > 0, size=len(flux), fill_value=jnp.argmax(flux))

    def add_chunk(index: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        places = index * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        end = order[places]
        rows = (samples.u[end // 4], samples.seeds[end // 4], axes[end // 4])
        u, seeds, axis = spread(rows, evidence.mesh)
        on_ray = end % 4 < 2
        direction = jnp.where(on_ray[:, None], _unit(u), axis)
        points = u + position[end, None] * direction
        values, pull_back = smooth.vjp(lambda g, points: jax.vmap(g)(points, seeds), points)
        gradients = pull_back(jnp.ones_like(values))[1]
        share, speed, jumps = _shares(points, values, gradients, axis, on_ray)
        weight = jnp.where(places < crossings, flux[end], 0.0)
        cotangent = jnp.where(jumps, 0.0, -weight * speed / n).astype(values.dtype)
        # At a jump the pull-back may be NaN even for a cotangent of zero.
        clean = jnp.where(jumps[:, None], points[jnp.argmin(jumps)], points)
        clean_seeds = jnp.where(jumps[:, None], seeds[jnp.argmin(jumps)], seeds)
        part = jax.lax.cond(
            jumps.any(),
            lambda: smooth.vjp(lambda g: jax.vmap(g)(clean, clean_seeds))[1](cotangent)[0],
            lambda: pull_back(cotangent)[0],
        )
        part = jax.tree.map(lambda a: jnp.where(jumps.all(), 0.0, a), part)
        flows = jnp.where(jumps, 0.0, weight * share)
        sums = jnp.stack([flows.sum(), jnp.sum(flows**2), jnp.sum(weight * jumps)])
        return jax.tree.map(jnp.add, state, (part, sums))

    batches = -(-crossings // _CHUNK)
    start = (smooth.zeros(), jnp.zeros(3))
    gradient, (total, squares, lost) = jax.lax.fori_loop(jnp.int32(0), batches, add_chunk, start)
    # If hardly a line meets the boundary, failure turns on something that the lines do not vary.
    seen = total**2 > squares * jnp.minimum(0.02 * jnp.minimum(n, failures.effective), 5.0)
    sound = (seen & (lost <= 0.01 * total)) | ((evidence.pf >= 1) & (lost == 0))
    smooth_calls = batches * _CHUNK
    if samples.seeds.size:
        some = failures.resampled(_CHUNK, 0.5)
        jumps, more = jumps_with_parameters(smooth, some, jump_key)
        sound, smooth_calls = sound & ~jumps, smooth_calls + more
    return Slope(gradient, sound, calls + smooth_calls * evidence.cost)


def _unit(v: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
    v = v / jnp.abs(v).max(axis=-1, keepdims=True)
    return jnp.nan_to_num(v / jnp.linalg.norm(v, axis=-1, keepdims=True))


def _axes(failures: Failures, picks: Int[Array, " n"]) -> Float[Array, "n dim"]:
    """For each pick, the mean direction of the other half of the samples.

    With many variables, a direction that a sample or its chain helped to set would bias the flow.
    """
    half = np.arange(len(failures.u)) // 25 % 2
    sums = (failures.weights * np.stack([half, 1 - half])) @ failures.u
    sums = jnp.where(sums.any(axis=1, keepdims=True), sums, sums[::-1])
    return _unit(sums)[jnp.asarray(half)[picks]]


def _shares(
    points: Float[Array, "n dim"],
    values: Float[Array, " n"],
    gradients: Float[Array, "n dim"],
    axis: Float[Array, "n dim"],
    on_ray: Bool[Array, " n"],
) -> tuple[Array, Array, Array]:
    """Each line's share of its boundary point; that over G's slope on it; and whether G jumps."""
    normal = _unit(gradients)
    size = jnp.sum(normal * gradients, axis=1)
    radius = jnp.linalg.norm(points, axis=1)
    ray, line = (jnp.abs(jnp.sum(normal * v, axis=1)) for v in (_unit(points), axis))
    # Rays begin at the origin, so cannot see a boundary there.
    ray_weight, line_weight = ray**4 * (radius**2 / (1 + radius**2)) ** 2, line**4
    total = ray_weight + line_weight + 1e-20
    share = jnp.where(on_ray, ray_weight, line_weight) / total
    speed = share / jnp.maximum(jnp.where(on_ray, ray, line), 1e-10) / size
    return share, speed, ~((jnp.abs(values) < 0.02 * size) & jnp.isfinite(size))


def _segments(
    g: Callable[[Array, Array, Array], Array], samples: Failures, axis: Float[Array, "n dim"]
) -> tuple[_Ends, Int[Array, ""]]:
    """Walk from each sample, both ways along both lines, to the ends of its failed segments."""
    u, (n, dim) = samples.u, samples.u.shape
    directions = jnp.repeat(jnp.stack([_unit(u), axis], 1), 2, axis=1)
    origin = jnp.sum(directions * u[:, None], axis=-1)
    sign, power = as_float([-1, 1, -1, 1]), as_float([dim - 1, dim - 1, 0, 0])
    on_ray = np.array([True, True, False, False])
    seeds = jnp.repeat(samples.seeds, 4, axis=0)

    def evaluate(t: Array, mask: Array, calls: Array) -> tuple[Array, Array]:
        points = u[:, None] + t[..., None] * directions
        values = jax.vmap(g)(points.reshape(4 * n, dim), seeds, mask.ravel()).reshape(n, 4)
        return values.astype(t.dtype), calls + jnp.sum(mask, dtype=jnp.int32)

    def log_density(t: Array) -> Array:
        """Of the normal law along a line, or the chi law along a ray, over that at the sample."""
        ratio = jnp.where(on_ray, jnp.maximum(1 + t / origin, 1e-30), 1.0)
        return power * jnp.log(ratio) - t * (origin + t / 2)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        b, stride, peak, active, crossed, count, calls = state
        t = b.failed + sign * stride
        at_origin = on_ray & (t <= -origin)
        t = jnp.where(at_origin, -origin, t)
        values, calls = evaluate(t, active, calls)
        # The first step values the sample itself.
        fails = active & (values <= 0)
        safe = active & ~fails & (count > 0)
        # Where G rises, step to just past its predicted root, so as not to jump a thin safe gap.
        least, rise = _LEAST_STEP * _GROWTH**count, (values - b.failed_value) / stride
        longest = jnp.where(log_density(t) > peak - _NEGLIGIBLE / 2, _STEP, 3 * _STEP)
        stride = jnp.fmin(jnp.where(rise > 0, least - values / rise, jnp.inf), longest)
        stride = jnp.where(count == 0, least, jnp.maximum(stride, least))
        b = Bracket(
            jnp.where(fails, t, b.failed),
            jnp.where(safe, t, b.safe),
            jnp.where(fails, values, b.failed_value),
            jnp.where(safe, values, b.safe_value),
        )
        peak = jnp.maximum(peak, log_density(t))
        active = fails & ~at_origin & (log_density(t) > peak - _NEGLIGIBLE)
        return b, stride, peak, active, crossed | safe, count + 1, calls

    zero, none = jnp.zeros((n, 4)), jnp.zeros((n, 4), bool)
    state = (Bracket(zero, zero, zero, zero), zero, zero, ~none, none, jnp.zeros(()), jnp.int32(0))
    b, *_, crossed, _, calls = jax.lax.while_loop(lambda state: state[3].any(), step, state)
    roots, calls = refine(evaluate, b, crossed, calls)
    ends = jnp.where(crossed, roots, b.failed)
    nodes = as_float((_NODES + 1) / 2)[:, None, None] * ends
    halves = jnp.abs(ends) * jnp.tensordot(as_float(_WEIGHTS / 2), jnp.exp(log_density(nodes)), 1)
    mass = jnp.repeat(halves.reshape(n, 2, 2).sum(axis=2), 2, axis=1)
    flux = jnp.where(crossed & (mass > 0), jnp.exp(log_density(ends)) / mass, 0.0)
    return _Ends(ends, flux), calls
