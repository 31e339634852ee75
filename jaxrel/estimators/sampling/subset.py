"""Subset simulation: reach the failure region through ever rarer events, by Markov chains.

Several independent runs can go side by side.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.kernel import stepped, taken
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.sample import Sample, systematic
from jaxrel.problems.standard import Margins

LOG_LEAST, _MAX_LEVELS = math.log(1e-30), 200
# One step size follows this rate (Papaioannou et al., 2015). A size for each variable, from the
# chains' own spread, would halve Pf outside a sphere in 100 dimensions.
_ACCEPTANCE, _LOG_FIRST_STEP = 0.44, math.log(0.6)


class _Points(NamedTuple):
    u: Float[Array, "*n dim"]
    values: Float[Array, "*n"]
    seeds: UInt32[Array, "*n 2"] | None
    components: Bool[Array, "*n components"] | None


class _Chains(NamedTuple):
    points: _Points
    log_step: Float[Array, " runs"]
    moves: Float[Array, " runs"]


class Levels(NamedTuple):
    """How far each run has come.

    Attributes:
        points: Those of its last level.
        ancestors: The point of the first level from which each descends.
        limits: The values that bound its last two events.
    """

    points: _Points
    ancestors: Int[Array, "runs n"]
    limits: Float[Array, "runs 2"]
    log_pf: Float[Array, " runs"]
    number: Int[Array, " runs"]
    done: Bool[Array, " runs"]

    @property
    def failures(self) -> Sample:
        """For each run, its failed points, equally weighted."""
        u, values, seeds, components = self.points
        return Sample(u, jnp.zeros_like(values), seeds, values, components).below()


def run_levels(
    driver: Driver,
    chains: int,
    length: int,
    runs: int = 1,
    *,
    max_calls: ArrayLike = np.inf,
    spread_out: bool = False,
) -> Levels:
    """Runs with `chains` times `length` points a level.

    With `spread_out`, a last level of chains turns the few failed points into a full sample.
    """

    def level(state: tuple[_Chains, Levels, Any]) -> tuple[_Chains, Levels, Any]:
        start, levels, _ = state
        event = levels._replace(points=None, ancestors=None)

        def move(now: _Chains) -> tuple[_Chains, tuple[_Points, Array]]:
            drawn = driver.draw(runs * chains)
            proposed, request = _propose(now, event, drawn)
            now = _accept(now, event, proposed, driver.evaluate(*request))
            return now, (now.points, drawn.uniform)

        end, (points, uniform) = driver.repeat(move, start, length)
        return _select(levels, end.log_step, points, uniform, driver.calls, max_calls, spread_out)

    def blank(n: int) -> _Points:
        u, values, seeds, _, components = Sample.empty(driver.limit_state, runs * n)
        return _by_run(_Points(u, values, seeds, components), runs)

    n, zeros = chains * length, np.zeros(runs, np.int32)
    ancestors, limits = np.tile(np.arange(n, dtype=np.int32), (runs, 1)), filled((runs, 2), np.inf)
    first: Any = (blank(n), ancestors, limits, filled(runs), zeros, zeros > 0)
    state = (_Chains(blank(chains), filled(runs), filled(runs)), Levels(*first), np.True_)
    return driver.loop(lambda state: state[2], level, state)[1]


def _by_run(rows: Any, runs: int) -> Any:
    return jax.tree.map(lambda a: a.reshape(runs, -1, *a.shape[1:]), rows)


def _reseeded(chains: _Chains, event: Levels) -> Bool[Array, "runs chains"]:
    """With a key in g, each chain takes turns to move its point and to draw a new key."""
    turns = (jnp.arange(chains.points.values.shape[1]) + chains.moves[:, None]) % 2 == 1
    return turns & (event.number[:, None] > 0) & (chains.points.seeds is not None)


@jit
def _propose(chains: _Chains, event: Levels, drawn: Draws) -> tuple[_Points, tuple[Any, ...]]:
    """The steps of the first level have size 1, so are fresh."""
    now, drawn, reseeded = chains.points, _by_run(drawn, len(event.done)), _reseeded(chains, event)
    size = jnp.where(reseeded, 0.0, jnp.exp(chains.log_step)[:, None])
    u, seeds = stepped(now.u, size, drawn.u), now.seeds
    if seeds is not None:
        seeds = jnp.where((reseeded | (event.number[:, None] == 0))[..., None], drawn.seeds, seeds)
    request = (u, seeds, jnp.broadcast_to(~event.done[:, None], size.shape))
    request = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), request)
    return _Points(u, now.values, seeds, None), request


@jit
def _accept(chains: _Chains, event: Levels, proposed: _Points, found: Margins) -> _Chains:
    values, components = _by_run(found, len(event.done))
    accepted, moved = values <= event.limits[:, 1:], ~_reseeded(chains, event)
    points = taken(accepted, proposed._replace(values=values, components=components), chains.points)
    excess = jnp.mean(moved * (accepted - _ACCEPTANCE), axis=1, dtype=values.dtype)
    gain = min(1.5, accepted.shape[1] / 10) / jnp.sqrt(chains.moves + 1)
    return _Chains(points, jnp.clip(chains.log_step + gain * excess, -20, 0), chains.moves + 1)


@jit
def _select(
    levels: Levels,
    log_step: Array,
    points: _Points,
    uniform: Array,
    calls: Array,
    max_calls: ArrayLike,
    spread_out: ArrayLike,
) -> tuple[_Chains, Levels, Array]:
    """Set the next event from the points of a level, and start chains at those inside it."""
    length, runs, chains = points.values.shape
    spent = calls + 2 * points.values.size > max_calls

    def one(old: Levels, log_step: Array, points: _Points, offset: Array) -> tuple[_Chains, Levels]:
        points = jax.tree.map(lambda a: a.reshape(length * chains, *a.shape[2:]), points)
        values, limit = points.values, _next_limit(points.values, chains)
        last = (jnp.sum(values <= 0) >= chains) | (values <= limit).all() | spent
        last |= converging(old.limits, limit) | (old.log_pf < LOG_LEAST)
        limit = jnp.where(last | (old.number >= _MAX_LEVELS), 0.0, limit)
        inside = (values <= limit).astype(float)
        rows = systematic(inside, (jnp.arange(chains) + offset) / chains)
        done = (limit == 0) & (~jnp.asarray(spread_out) | (old.limits[1] == 0) | ~inside.any())
        new = Levels(
            points,
            jnp.where(done, old.ancestors, jnp.tile(old.ancestors[rows], length)),
            jnp.stack([old.limits[1], limit]),
            old.log_pf + jnp.log(inside.mean()),
            old.number + 1,
            done,
        )
        log_step = jnp.where(old.number == 0, _LOG_FIRST_STEP, log_step)
        start = _Chains(jax.tree.map(lambda a: a[rows], points), log_step, jnp.zeros(()))
        return start, jax.tree.map(lambda a, b: jnp.where(old.done, a, b), old, new)

    start, levels = jax.vmap(one, (0, 0, 1, 0))(levels, log_step, points, uniform[0, :runs])
    return start, levels, ~levels.done.all()


def ranked(values: Float[Array, " n"], rank: int) -> Float[Array, ""]:
    """`sort(values)[rank]`, through integers of the same order, which a CPU sorts far faster."""

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    keys = flipped(jax.lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))
    chosen = flipped(jax.lax.sort(keys, is_stable=False)[rank])
    return jax.lax.bitcast_convert_type(chosen, values.dtype)


def _next_limit(values: Float[Array, " n"], kept: int) -> Float[Array, ""]:
    """The largest limit that leaves out the value ranked after the `kept` lowest, and its ties.

    Cutting just below the next value, not at the last one kept, leaves the share unbiased. If the
    lowest values all tie with it, they are kept.
    """
    cut, least = ranked(values, kept), values.min()
    cut = jnp.where(least < cut, cut, jnp.min(jnp.where(values > cut, values, jnp.inf)))
    return jnp.where(least < cut, jnp.nextafter(cut, -jnp.inf), cut)


def converging(limits: Float[Array, " 2"], limit: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the limits are settling on a least value of G above zero."""
    drop = limits[1] - limit
    return (drop < 1e-4 * limit) & (drop < 0.3 * (limits[0] - limits[1])) & (limits[0] < 1e30)
