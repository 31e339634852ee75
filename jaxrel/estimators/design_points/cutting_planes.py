"""One step of many short searches for design points, by cutting planes (Kelley, 1960).

Each gradient gives a plane that stands for the limit state, and the next point is the nearest one
beyond a search's last few planes. With one plane that is the step of Hasofer and Lind. Several
settle where that step would oscillate: on a sharp bend, and at the corner of a parallel system.
A sampler needs the points only roughly, so no call is spent on a line search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import filled

_PLANES, _SWEEPS, MAX_STEPS = 8, 12, 24
# In standard deviations: a point this near to the boundary is on it, and no plane is put further.
_TOLERANCE, _LONGEST = 0.03, 8.0
# A search that gives up further inside than this has not found the boundary by its slope.
_DEEP = 1.0
# A safe and a failed point within the tolerance of each other have a jump between them, if the
# slope of each puts the boundary further away than this.
_JUMP = 5 * _TOLERANCE


class _Planes(NamedTuple):
    """The planes `normals @ u = offsets`, the newest last. An unused offset is -inf.

    Attributes:
        gaps: The signed distance to the boundary where each was made, and `strides` what was taken
            for it.
    """

    normals: Float[Array, "planes dim"]
    offsets: Float[Array, " planes"]
    gaps: Float[Array, " planes"]
    strides: Float[Array, " planes"]


class Search(NamedTuple):
    """The state of one search.

    Attributes:
        u: The point to evaluate next, which is `aimed` if it is the nearest beyond the planes.
        inner: The last point that failed, or until one does, the last that had a slope.
        depth: How far inside the boundary it is by its slope; NaN until a point has failed.
        outer: The last safe point, or the origin, and `clearance` how far outside it is.
        refuted: The last point that was aimed at, but whose slope led to another region.
    """

    u: Float[Array, " dim"]
    aimed: Bool[Array, ""]
    inner: Float[Array, " dim"]
    depth: Float[Array, ""]
    outer: Float[Array, " dim"]
    clearance: Float[Array, ""]
    refuted: Float[Array, " dim"]
    planes: _Planes
    steps: Int[Array, ""]

    @staticmethod
    def at(u: Float[Array, "n dim"]) -> "Search":
        """One search for each row."""
        n, dim = u.shape
        zeros, nan, steps = filled((n, _PLANES)), filled(n, np.nan), np.zeros(n, np.int32)
        planes = _Planes(filled((n, _PLANES, dim)), zeros - np.inf, zeros, zeros)
        points = (u, nan, filled((n, dim)), nan, filled((n, dim), np.nan))
        return Search._make((u, steps > 0, *points, planes, steps))


class Finding(NamedTuple):
    """The half-space `alpha @ u >= beta` that a search has so far.

    Attributes:
        usable: Whether there is one at all.
        ended: Whether it is over. Short of a design point, `alpha` only points at a failure.
        lost: Whether it ended deep inside the failure region.
        jumps: Whether it ended where G jumps across zero, or has no slope to cross it by.
        converged: Whether it ended at a design point.
    """

    alpha: Float[Array, " dim"]
    beta: Float[Array, ""]
    usable: Bool[Array, ""]
    ended: Bool[Array, ""]
    lost: Bool[Array, ""]
    jumps: Bool[Array, ""]
    converged: Bool[Array, ""]


def step(
    search: Search, value: Float[Array, ""], gradient: Float[Array, " dim"]
) -> tuple[Search, Finding]:
    """Take in G and its gradient at `search.u`. A NaN counts as a safe point with no slope."""
    u, old, fails, had_failed = search.u, search.planes, value <= 0, search.depth >= 0
    normal, slope = direction(-gradient)
    sloped = (slope > 0) & jnp.isfinite(value)
    gap = jnp.where(sloped, jnp.clip(value / slope, -_LONGEST, _LONGEST), 0.0)
    stride, stalled = _stride(old, normal, gap)
    offset = _dot(normal, u) + stride
    # A plane that cuts off a failed point belongs to another region, and would lose this one.
    foreign = ~fails & had_failed & (_dot(normal, search.inner) < offset - _TOLERANCE)
    # So does one that the failure region has now been seen to cross.
    crossed = (gap < -_TOLERANCE) & (_dot(old.normals, u) < old.offsets + _TOLERANCE)
    kept = old._replace(offsets=jnp.where(crossed, -jnp.inf, old.offsets))
    new = _Planes(normal, offset, gap, stride)
    planes = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), kept, new)
    target = _nearest_beyond(planes.normals, planes.offsets)

    on_boundary = (jnp.abs(gap) < _TOLERANCE) & ~stalled & (sloped | fails)
    converged = search.aimed & (on_boundary | (fails & ~u.any()))
    refuted = jnp.where(search.aimed & (foreign | ~(sloped | fails)), u, search.refuted)
    # To aim there again would undo the bisection that has followed.
    again = fails & (jnp.linalg.norm(target - refuted) < _TOLERANCE)
    aimed = sloped & (~(foreign | again) | converged)
    inner = jnp.where(fails | (aimed & ~had_failed), u, search.inner)
    distance = jnp.where(sloped, jnp.abs(gap), _LONGEST)
    depth = jnp.where(fails, distance, search.depth)
    outer = jnp.where(fails, search.outer, u)
    clearance = jnp.where(fails, search.clearance, distance)
    closed = ~aimed & (jnp.linalg.norm(inner - outer) < _TOLERANCE)
    ended = converged | closed | (search.steps + 1 >= MAX_STEPS)

    alpha, beta = direction(jnp.where(aimed & (converged | ~ended), target, inner))
    # Where the origin fails, the plane itself says how far it is to safety.
    alpha, beta = jnp.where(beta > 0, alpha, normal), jnp.where(beta > 0, beta, offset)
    alpha = jnp.where(alpha.any(), alpha, jnp.eye(1, len(u))[0])
    usable = converged | jnp.where(ended, depth >= 0, aimed)
    jumps = closed & (depth > _JUMP) & (clearance > _JUMP)
    lost = ended & ~converged & (depth > _DEEP)
    finding = Finding(alpha, beta, usable, ended, lost, jumps, converged)

    planes = jax.tree.map(lambda a, b: jnp.where(aimed, a, b), planes, old)
    u = jnp.where(aimed, target, (inner + outer) / 2)
    return Search(
        u, aimed, inner, depth, outer, clearance, refuted, planes, search.steps + 1
    ), finding


def direction(v: Float[Array, " dim"]) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """The unit vector and the length, in any units. Both are zero unless the length is finite."""
    largest = jnp.abs(v).max()
    sound = (largest > 0) & jnp.isfinite(v).all()
    scaled = jnp.where(sound, v / largest, 0.0)
    length = jnp.where(sound, jnp.linalg.norm(scaled), 1.0)
    return scaled / length, jnp.where(sound, length * largest, 0.0)


def _stride(planes: _Planes, normal: Array, gap: Array) -> tuple[Array, Bool[Array, ""]]:
    """How far to put the plane, and whether Newton's steps in this direction have stalled.

    They crawl where G grows exponentially, and overshoot where it levels off. Then the last stride
    is doubled, or halved if it went too far.
    """
    alike = _dot(planes.normals, normal) > 0.95
    k, along = _PLANES - 1 - alike[::-1].argmax(), alike.any() & (jnp.abs(gap) > 1e-3)
    stalled = along & (jnp.abs(gap) > 0.5 * jnp.abs(planes.gaps[k]))
    back, last = gap * planes.gaps[k] < 0, jnp.abs(planes.strides[k])
    size = jnp.where(stalled & ~back, jnp.maximum(jnp.abs(gap), 2 * last), jnp.abs(gap))
    size = jnp.where(along & back, jnp.where(stalled, last / 2, jnp.minimum(size, last)), size)
    return jnp.sign(gap) * jnp.minimum(size, _LONGEST), stalled


def _nearest_beyond(normals: Float[Array, "k dim"], offsets: Float[Array, " k"]) -> Array:
    """The shortest u with `normals @ u >= offsets`, by Hildreth's (1957) ascent in the dual."""
    gram = jnp.matmul(normals, normals.T, precision="highest")

    def ascend(index: Array, multipliers: Array) -> Array:
        k = index % len(offsets)
        moved = multipliers[k] + offsets[k] - _dot(gram[k], multipliers)
        return multipliers.at[k].set(jnp.maximum(moved, 0.0))

    multipliers = jax.lax.fori_loop(0, _SWEEPS * len(offsets), ascend, jnp.zeros(len(offsets)))
    return _dot(normals.T, multipliers)


def _dot(a: Array, b: Float[Array, " n"]) -> Array:
    return jnp.sum(a * b, axis=-1)
