"""Reach the failure region through a chain of ever rarer events, by Markov chains.

The events are of one of two kinds. By value they are G(u) <= b for falling b, which is subset
simulation. By scale they are G(s u) <= 0 for s falling to 1, which reads only the sign of G. So
neither plateaus nor margins in different units can mislead it, though it loses small islands.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrel.distributions.special import ndtri_exp
from jaxrel.estimators.failures import Failures, systematic
from jaxrel.estimators.normal import normal_points
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger

_LOG_LEAST = np.log(1e-30).item()
_MAX_STEPS = 200
SIGHTINGS = 24
_ACCEPTANCE = 0.44
_FIRST_SCALE, _SCALE_SHARE, _LEAST_RATIO, _RETRIES = 3.0, 0.2, 0.7, 3


class _Points(NamedTuple):
    u: Float[Array, "n dim"]
    seeds: UInt32[Array, "n words"]
    values: Float[Array, " n"]


class Descent(NamedTuple):
    """One run through the levels.

    Attributes:
        families: The effective number of first-level ancestors of the failed points.
        sightings: Some points that failed on the first level, then rows of zeros.
    """

    pf: Float[Array, ""]
    families: Float[Array, ""]
    levels: Int[Array, ""]
    failures: Failures
    sightings: Float[Array, "sightings dim"]
    ledger: Ledger


class _State(NamedTuple):
    points: _Points
    ancestors: Int[Array, " n"]
    failed_first: Bool[Array, " n"]
    log_step: Float[Array, ""]
    log_p: Float[Array, ""]
    limits: Float[Array, " 2"]
    scales: Float[Array, " 2"]
    retries: Int[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    ledger: Ledger


def descend(
    limit_state: StandardLimitState,
    key: PRNGKeyArray,
    ledger: Ledger,
    *,
    chains: int,
    length: int,
    max_calls: ArrayLike = np.inf,
    by_scale: ArrayLike = False,
    spread_out: ArrayLike = False,
) -> Descent:
    """Run the levels with `chains` times `length` points in each.

    With `spread_out`, a last level of chains turns the few failed points into a full sample.
    """
    n, by_scale = chains * length, jnp.asarray(by_scale)
    point_key, seed_key, key = jax.random.split(key, 3)

    def step(state: _State) -> _State:
        scale, points = state.scales[1], state.points
        values, ledger = jax.lax.cond(
            by_scale | (state.steps == 0),
            lambda: _evaluate(limit_state, points.u, points.seeds, scale, state.ledger),
            lambda: (points.values, state.ledger),
        )
        failed = jnp.sum(values <= 0)
        limit = _next_limit(values, chains)
        spent = (ledger.calls.as_float() + 3 * n > max_calls) | (state.steps >= _MAX_STEPS)
        spent |= (state.log_p < _LOG_LEAST) | ledger.nans.any
        arrived = (limit <= 0) | (values <= limit).all() | _converging(state.limits, limit)
        # Too few points outlived the step in scale: try half of it.
        retry = by_scale & (2 * failed < chains) & (state.retries < _RETRIES) & (state.steps > 0)
        retry &= ~spent
        done = ~retry & (spent | jnp.where(by_scale, (scale == 1) | (failed == 0), arrived))
        limit = jnp.where(done | by_scale, 0.0, limit)
        inside = (values <= limit) & (~done | (scale == 1))
        log_p = state.log_p + jnp.log(inside.mean(dtype=float))
        following = state._replace(
            points=points._replace(values=jnp.where(inside, values, jnp.inf)),
            failed_first=jnp.where(state.steps == 0, values <= 0, state.failed_first),
            log_p=jnp.where(retry, state.log_p, log_p),
            limits=jnp.stack([state.limits[1], limit]),
            scales=jnp.where(
                retry,
                jnp.stack([state.scales[0], jnp.sqrt(state.scales.prod())]),
                jnp.stack([scale, _next_scale(scale, log_p)]),
            ),
            retries=jnp.where(retry, state.retries + 1, 0),
            steps=state.steps + 1,
            done=done,
            ledger=ledger,
        )
        moves = ~retry & inside.any() & (~done | (spread_out & ~ledger.nans.any))
        level_key = jax.random.fold_in(key, state.steps)
        return jax.lax.cond(
            moves,
            lambda: _move(limit_state, following, inside, limit, scale, chains, level_key),
            lambda: following,
        )

    u = normal_points(point_key, n, limit_state.dim)
    zero = jnp.zeros(())
    start = _State(
        _Points(u, limit_state.seeds(seed_key, n), jnp.zeros(n)),
        jnp.arange(n, dtype=jnp.int32),
        jnp.zeros(n, bool),
        zero + np.log(0.6).item(),
        zero,
        jnp.zeros(2) + jnp.inf,
        jnp.zeros(2) + jnp.where(by_scale, _FIRST_SCALE, 1.0),
        jnp.int32(0),
        jnp.int32(0),
        jnp.asarray(False),
        ledger,
    )
    end = jax.lax.while_loop(lambda state: ~state.done, step, start)
    points = end.points
    failures = Failures(points.u, points.seeds, jnp.where(points.values <= 0, zero, -jnp.inf))
    shares = jnp.zeros(n).at[end.ancestors].add(failures.weights)
    rows = jnp.resize(jnp.argsort(~end.failed_first), (SIGHTINGS,))
    sightings = u[rows] * end.failed_first[rows, None]
    families = 1 / jnp.sum(shares**2)
    return Descent(jnp.exp(end.log_p), families, end.steps, failures, sightings, end.ledger)


def _evaluate(
    limit_state: StandardLimitState, u: Array, seeds: Array, scale: Array, ledger: Ledger
) -> tuple[Array, Ledger]:
    # A widened point is no sample of the inputs, so a NaN there says nothing of Pf.
    values, ledger = ledger.evaluate(limit_state, scale * u, seeds, tolerant=scale > 1)
    return jnp.where(jnp.isnan(values), jnp.inf, values), ledger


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
    cut = ranked(values, kept)
    cut = jnp.where((values < cut).any(), cut, jnp.min(jnp.where(values > cut, values, jnp.inf)))
    return jnp.where((values < cut).any(), jnp.nextafter(cut, -jnp.inf), cut)


def _converging(limits: Float[Array, " 2"], limit: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the limits are settling on a least value of G above zero."""
    drop = limits[1] - limit
    return (drop < 1e-4 * limit) & (drop < 0.3 * (limits[0] - limits[1])) & (limits[0] < 1e30)


def _next_scale(scale: Float[Array, ""], log_p: Float[Array, ""]) -> Float[Array, ""]:
    """The scale at which a half-space of this probability would keep a fifth of it."""
    now, then = ndtri_exp(jnp.stack([log_p, log_p + np.log(_SCALE_SHARE).item()]))
    return jnp.maximum(scale * jnp.fmax(now / then, _LEAST_RATIO), 1.0)


def _move(
    limit_state: StandardLimitState,
    state: _State,
    inside: Bool[Array, " n"],
    limit: Float[Array, ""],
    scale: Float[Array, ""],
    chains: int,
    key: PRNGKeyArray,
) -> _State:
    """Grow chains from the points inside the event, by preconditioned Crank-Nicolson steps.

    One step size follows the acceptance rate (Papaioannou et al., 2015). A size for each variable,
    from the chains' own spread, would halve Pf outside a sphere in 100 dimensions.
    """
    # Importing BlackJAX starts JAX's backend and makes arrays, which must not be traced.
    with jax.ensure_compile_time_eval():
        from blackjax.mcmc import random_walk
    kernel, length = random_walk.build_rmh(), len(inside) // chains
    offset_key, noise_key, seed_key, accept_key = jax.random.split(key, 4)
    positions = (jnp.arange(chains) + jax.random.uniform(offset_key)) / chains
    rows = systematic(inside.astype(float), positions)
    first = jax.tree.map(lambda a: a[rows], state.points)

    def metropolis(key: PRNGKeyArray, current: _Points, proposed: _Points) -> tuple[Any, Any]:
        # The proposal leaves the normal law unchanged, so the target is the event's indicator.
        def log_target(point: _Points) -> Array:
            return jnp.where(point.values <= limit, jnp.zeros(()), -jnp.inf)

        chain = random_walk.RWState(current, log_target(current))  # pyright: ignore
        chain, info = kernel(key, chain, log_target, lambda *_: proposed)
        return chain.position, info.is_accepted

    def step(carry: tuple[Any, ...], drawn: tuple[Array, ...]) -> tuple[tuple[Any, ...], _Points]:
        (points, log_step, ledger), (index, noise, seeds) = carry, drawn
        size = jnp.exp(log_step)
        u = jnp.sqrt(1 - size**2) * points.u + size * noise
        # With a key in g, each chain takes turns to move its point and to draw a new key.
        reseeded = limit_state.keyed & ((jnp.arange(chains) + index) % 2 == 1)
        u = jnp.where(reseeded[:, None], points.u, u)
        seeds = jnp.where(reseeded[:, None], seeds, points.seeds)
        values, ledger = _evaluate(limit_state, u, seeds, scale, ledger)
        # An indicator's test needs no random number, so the chains can share a key.
        test = jax.vmap(metropolis, (None, 0, 0))
        points, accepted = test(accept_key, points, _Points(u, seeds, values))
        rate = jnp.nan_to_num(jnp.mean(accepted, dtype=float, where=~reseeded), nan=_ACCEPTANCE)
        gain = min(1.5, chains / 10) / jnp.sqrt(index + 1.0)
        return (points, jnp.clip(log_step + gain * (rate - _ACCEPTANCE), -20, 0.0), ledger), points

    # All steps' random numbers at once, which is several times as fast as a few in each.
    count = (length - 1) * chains
    drawn = normal_points(noise_key, count, limit_state.dim), limit_state.seeds(seed_key, count)
    drawn = (a.reshape(length - 1, chains, a.shape[1]) for a in drawn)
    carry = (first, state.log_step, state.ledger)
    (_, log_step, ledger), later = jax.lax.scan(step, carry, (jnp.arange(length - 1), *drawn))
    points = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]).reshape(len(inside), *a.shape[1:]), first, later
    )
    ancestors = jnp.tile(state.ancestors[rows], length)
    return state._replace(points=points, ancestors=ancestors, log_step=log_step, ledger=ledger)
