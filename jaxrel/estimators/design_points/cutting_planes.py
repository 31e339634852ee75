"""One step of many short searches for design points, by cutting planes (Kelley, 1960).

Each gradient gives a plane that stands for the limit state, and the next point is the nearest one
beyond a search's last few planes. With one plane that is the step of Hasofer and Lind. Several
settle where that step would oscillate: on a sharp bend, and at the corner of a parallel system.
A sampler needs the points only roughly, so no call is spent on a line search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_PLANES, _SWEEPS, MAX_STEPS = 8, 12, 24
# In standard deviations: a point this near to the boundary is on it, and no plane is put further.
_TOLERANCE, _LONGEST = 0.03, 8.0


class Search(NamedTuple):
    """The state of one search.

    Attributes:
        u: The point to evaluate next, which is `aimed` if it is the nearest beyond the planes.
        inner: The last point that failed, if `has_failed`; else the last that had a slope.
        outer: The last safe point, or the origin.
        normals: The planes `normals @ u = offsets`, the newest last. An unused offset is -inf.
        gap: The last signed distance to the boundary, and `stride` what was taken for it.
    """

    u: Float[Array, " dim"]
    aimed: Bool[Array, ""]
    inner: Float[Array, " dim"]
    has_failed: Bool[Array, ""]
    outer: Float[Array, " dim"]
    normals: Float[Array, "planes dim"]
    offsets: Float[Array, " planes"]
    gap: Float[Array, ""]
    stride: Float[Array, ""]
    steps: Int[Array, ""]

    @staticmethod
    def at(u: Float[Array, " dim"]) -> "Search":
        no, zero = jnp.asarray(False), jnp.zeros(())
        planes = jnp.zeros((_PLANES, len(u))), jnp.full(_PLANES, -jnp.inf, float)
        return Search(u, no, u, no, 0 * u, *planes, zero, zero, jnp.int32(0))


class Finding(NamedTuple):
    """The half-space `alpha @ u >= beta` that a search has so far.

    Attributes:
        converged: Whether it lies beyond a design point.
        ended: Whether the search is over. Short of convergence, `alpha` only points at a failure.
        usable: Whether there is a half-space at all.
    """

    alpha: Float[Array, " dim"]
    beta: Float[Array, ""]
    converged: Bool[Array, ""]
    ended: Bool[Array, ""]
    usable: Bool[Array, ""]


def step(
    search: Search, value: Float[Array, ""], gradient: Float[Array, " dim"]
) -> tuple[Search, Finding]:
    """Take in G and its gradient at `search.u`. A NaN counts as a safe point with no slope."""
    u, fails = search.u, value <= 0
    normal, slope = direction(-gradient)
    sloped = (slope > 0) & jnp.isfinite(value)
    gap = jnp.where(sloped, jnp.clip(value / slope, -_LONGEST, _LONGEST), 0.0)
    stride, stalled = _stride(search, normal, gap)
    offset = _dot(normal, u) + stride
    # A plane that cuts off a failed point belongs to another region, and would lose this one.
    foreign = ~fails & search.has_failed & (_dot(normal, search.inner) < offset - _TOLERANCE)
    # So does one that the failure region has now been seen to cross.
    crossed = (gap < -_TOLERANCE) & (_dot(search.normals, u) < search.offsets + _TOLERANCE)
    normals = jnp.vstack([search.normals[1:], normal])
    offsets = jnp.append(jnp.where(crossed, -jnp.inf, search.offsets)[1:], offset)
    target = _nearest_beyond(normals, offsets)

    at_origin = jnp.abs(u).max() == 0
    on_boundary = (jnp.abs(gap) < _TOLERANCE) & ~stalled & (sloped | fails)
    converged = search.aimed & (on_boundary | (at_origin & fails))
    aimed = sloped & (~foreign | converged)
    inner = jnp.where(fails | (aimed & ~search.has_failed), u, search.inner)
    outer, has_failed = jnp.where(fails, search.outer, u), search.has_failed | fails
    closed = ~aimed & (jnp.linalg.norm(inner - outer) < _TOLERANCE)
    ended = converged | closed | (search.steps + 1 >= MAX_STEPS)

    guess = jnp.where(aimed & (converged | ~ended), target, inner)
    alpha, beta = direction(guess)
    # Where the origin fails, the plane itself says how far it is to safety.
    alpha, beta = jnp.where(beta > 0, alpha, normal), jnp.where(beta > 0, beta, offset)
    alpha = jnp.where(alpha.any(), alpha, jnp.eye(1, len(u))[0])
    finding = Finding(
        alpha, beta, converged, ended, converged | jnp.where(ended, has_failed, aimed)
    )

    new, old = (normals, offsets, gap, stride), search[5:9]
    planes = (jnp.where(aimed, a, b) for a, b in zip(new, old, strict=True))
    u = jnp.where(aimed, target, (inner + outer) / 2)
    return Search._make((u, aimed, inner, has_failed, outer, *planes, search.steps + 1)), finding


def direction(v: Float[Array, " dim"]) -> tuple[Float[Array, " dim"], Float[Array, ""]]:
    """The unit vector and the length, in any units. Both are zero unless the length is finite."""
    largest = jnp.abs(v).max()
    sound = (largest > 0) & jnp.isfinite(v).all()
    scaled = jnp.where(sound, v / largest, 0.0)
    length = jnp.where(sound, jnp.linalg.norm(scaled), 1.0)
    return scaled / length, jnp.where(sound, length * largest, 0.0)


def _stride(search: Search, normal: Array, gap: Array) -> tuple[Array, Bool[Array, ""]]:
    """How far to put the plane, and whether Newton's steps along one line have stalled.

    They crawl where G grows exponentially, and overshoot where it levels off. Then the last stride
    is doubled, or halved if it went too far.
    """
    along = (_dot(normal, search.normals[-1]) > 0.95) & (jnp.abs(gap) > 1e-3)
    stalled = along & (jnp.abs(gap) > 0.5 * jnp.abs(search.gap))
    back, last = gap * search.gap < 0, jnp.abs(search.stride)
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
