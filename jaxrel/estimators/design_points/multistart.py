"""Search for design points from random starts, until more searches find nothing new.

The starts are spread so wide that about one in twenty lies beyond any plane that matters, however
steep or hidden its margin is. The searches share a batch, and one that ends makes way for the next.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Bool, Float

from jaxrel._compile import jit
from jaxrel.distributions.special import log_ndtr
from jaxrel.estimators.aliases import Mask
from jaxrel.estimators.design_points import cutting_planes
from jaxrel.estimators.design_points.cutting_planes import Search
from jaxrel.estimators.design_points.half_spaces import HalfSpaces
from jaxrel.estimators.design_points.span import Span
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.kernel import taken
from jaxrel.estimators.sampling.normal import Draws

# From points and a mask of those that count: G, and its gradient in standard normal space.
Gradients = Callable[[Array, Mask], tuple[Array, Array]]

ROWS, _LEAST_STARTS = 128, 512
# The starts' standard deviations are even in the log, from one to this many times the distance of
# the nearest design point. Narrow ones find a small region, or one with a gentle margin, which a
# broad or steep one hides wherever that has failed.
_WIDEST = 1.2
# That distance is first taken to be this; and the second, while none is known.
_FIRST_DISTANCE, _FURTHEST = 4.0, 8.0
# With so many equal regions, the unconfirmed share falls by a factor of e for twice as many starts.
_MOST_REGIONS = 1024


class Searched(NamedTuple):
    """What the searches found.

    Attributes:
        span: That of the gradients at the first starts.
        complete: Whether they stopped because more would find next to nothing.
        cut_short: Whether they stopped for want of calls.
        log_unexplained: The log of a rough probability of failures from which they found no way
            to a design point.
        jumps: Whether one met a jump of `g` across zero. No slope tells how near to the origin the
            region behind it comes, so nothing bounds its probability.
    """

    found: HalfSpaces
    span: Span
    complete: Bool[Array, ""]
    cut_short: Bool[Array, ""]
    log_unexplained: Float[Array, ""]
    jumps: Bool[Array, ""]


class _State(NamedTuple):
    """The searches under way, and what those before them found.

    Attributes:
        first: The first starts and their widths, and `normals` the gradients' directions there.
        lost: Those of them that failed, and have led to no design point.
    """

    searches: Search
    active: Bool[Array, " rows"]
    found: HalfSpaces
    starts: Float[Array, ""]
    first: tuple[Float[Array, "rows dim"], Float[Array, " rows"]]
    normals: Float[Array, "rows dim"]
    is_first: Bool[Array, " rows"]
    lost: Bool[Array, " rows"]
    jumps: Bool[Array, ""]
    more: Bool[Array, ""]


def search(driver: Driver, gradients: Gradients, tolerance: Array, max_calls: Array) -> Searched:
    """Go on until the unconfirmed share is under `tolerance`, or shows that it never will be."""

    def turn(state: _State) -> _State:
        seen = gradients(state.searches.u, state.active)
        return _turn(state, *seen, driver.draw(ROWS), tolerance, driver.calls, max_calls)

    start = _begin(driver.draw(ROWS), driver.calls, max_calls)
    return _concluded(driver.loop(lambda state: state.more, turn, start), tolerance)


def _starts(drawn: Draws, distance: Array | float) -> tuple[Array, Array]:
    widths = (_WIDEST * distance) ** drawn.uniform
    return widths[:, None] * drawn.u, widths


@jit
def _begin(drawn: Draws, calls: Array, max_calls: Array) -> _State:
    first, yes = _starts(drawn, _FIRST_DISTANCE), jnp.ones(ROWS, bool)
    found, starts = HalfSpaces.none(drawn.u.shape[1]), jnp.full((), ROWS, float)
    searches = Search.at(first[0])
    jumps, more = jnp.asarray(False), calls < max_calls
    return _State(searches, yes, found, starts, first, 0 * drawn.u, yes, ~yes, jumps, more)


@jit
def _turn(
    state: _State,
    values: Array,
    gradients: Array,
    drawn: Draws,
    tolerance: Array,
    calls: Array,
    max_calls: Array,
) -> _State:
    searches, finding = jax.vmap(cutting_planes.step)(state.searches, values, gradients)
    # A search whose planes already lead to a known point need not go there.
    known = ~finding.ended & finding.usable & state.found.has(finding.alpha, finding.beta)
    ended = state.active & (finding.ended | known)
    found = state.found.added(finding.alpha, finding.beta, ended & finding.usable)
    at_start = state.is_first & (searches.steps == 1)
    normals = jnp.where(at_start[:, None], searches.planes.normals[:, -1], state.normals)
    lost = jnp.where(at_start, values <= 0, state.lost)
    lost &= ~(state.is_first & ended & ~finding.lost)

    # Hopeless, as on a sphere, if the share falls more slowly than there is room for.
    reachable = jnp.exp((_LEAST_STARTS + ROWS - state.starts) / (2 * _MOST_REGIONS))
    wanted = (found.unconfirmed > tolerance) & (found.unconfirmed < reachable)
    idle, nearest = ended | ~state.active, jnp.where(found.hits > 0, found.betas, jnp.inf).min()
    begun = idle & (wanted | (state.starts + jnp.cumsum(idle) <= _LEAST_STARTS))
    fresh = Search.at(_starts(drawn, jnp.clip(nearest, 3.0, _FURTHEST))[0])
    searches = taken(begun, fresh, searches)
    active, starts = ~idle | begun, state.starts + begun.sum()
    more = active.any() & (calls < max_calls)
    is_first, jumps = state.is_first & ~ended, state.jumps | (state.active & finding.jumps).any()
    return _State(
        searches, active, found, starts, state.first, normals, is_first, lost, jumps, more
    )


@jit
def _concluded(state: _State, tolerance: Array) -> Searched:
    found, (points, widths) = state.found, state.first
    relevant = found.log_masses > logsumexp(found.log_masses) + np.log(1e-3).item()
    inside = ((points @ found.alphas.T > found.betas - 0.5) & relevant).any(axis=1)
    # The distance of a plane beyond which so many of the starts are to be expected.
    distances, count = jnp.linspace(0.0, 12.0, 49), jnp.sum(state.lost & ~inside)
    expected = ndtr(-distances[:, None] / widths).sum(axis=1)
    distance = jnp.where(expected < count, distances, jnp.inf).min()
    # A little more than was aimed for is left to the sampler.
    complete = ~state.active.any() & (found.unconfirmed <= 2 * tolerance)
    span = Span.of(state.normals)
    return Searched(found, span, complete, state.active.any(), log_ndtr(-distance), state.jumps)
