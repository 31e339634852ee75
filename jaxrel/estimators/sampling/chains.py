"""Find the failure regions with many Markov chains that are independent of each other.

The chains of a subset simulation soon share a few ancestors, and so lose regions. Here each takes
preconditioned Crank-Nicolson steps on its own, and accepts those that fail or that lower G. Half
begin at a sample of the inputs. The others begin at a failed sample of widened inputs, which
neither plateaus nor margins in different units can hide, and then forget that they were wide.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.kernel import stepped, taken, widths
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.sample import Sample

# The moves between two looks at the chains. The last so many give the sample.
MOVES = 8
# A chain gets furthest, both downhill and within a half-space, at about this rate of acceptance.
_ACCEPTANCE, _GAIN = 0.28, 0.25
# Against the points of a pilot sample, each half counts as this many for every chain.
_WORTH = 0.8
# The chains stop when this share has settled, or a few have by the first limit on the moves. It
# takes some 2.5 beta^2 moves to settle.
_SETTLED, _FEW, _PATIENCE, _MAX_MOVES = 0.45, 0.02, 160, 400


class _Chains(NamedTuple):
    """Points with G there, which is infinite before a chain has begun.

    Attributes:
        excess: By how much the variance of a chain's start still exceeds one.
    """

    u: Float[Array, "n dim"]
    seeds: UInt32[Array, "n 2"] | None
    values: Any
    excess: Float[Array, " n"]
    log_step: Any


def search(driver: Driver, n: int, max_calls: ArrayLike) -> tuple[Array, Array]:
    """Failed points of `n` chains in two halves, each weighted by what it is worth."""
    wide = np.arange(n) % 2 == 1

    def move(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        now, trial, moves, values = state
        now, trial, moves = _move(now, trial, moves, values, driver.draw(n))
        # A widened point is no sample of the inputs, so a NaN there says nothing of Pf.
        return (now, trial, moves, driver.evaluate(trial.u, trial.seeds, None, wide).values), now.u

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        chains, u = driver.repeat(move, state[0], MOVES)
        return chains, *_look(chains[0], u, chains[2], driver.calls, max_calls)

    blank, nothing = Sample.empty(driver.limit_state, n), filled(n, np.inf)
    start: Any = _Chains(blank.u, blank.seeds, nothing, filled(n), filled(n))
    sample = (filled((2, MOVES * n // 2, driver.dim)), filled((2, MOVES * n // 2)))
    state = (
        (start, start._replace(values=None, log_step=None), np.int32(0), filled(n, np.nan)),
        sample,
        np.True_,
    )
    return driver.loop(lambda state: state[2], turn, state)[1]


@jit
def _move(
    now: _Chains, trial: _Chains, moves: Array, values: Array, drawn: Draws
) -> tuple[_Chains, _Chains, Array]:
    """Accept or reject the trial points, at which G has these values, and propose the next."""
    wide, begun = np.arange(len(values)) % 2 == 1, now.values < jnp.inf
    accepted = values <= jnp.where(wide, 0.0, jnp.maximum(now.values, 0.0))
    log_step = jnp.minimum(now.log_step + _GAIN * (accepted - _ACCEPTANCE), 0.0)
    now = taken(accepted, trial._replace(values=values), now._replace(log_step=None))
    now = now._replace(log_step=jnp.where(begun, log_step, -0.5))
    begun, size, seeds = now.values < jnp.inf, jnp.exp(now.log_step), now.seeds
    if seeds is not None:
        # With a key in g, one move in three draws a new key in place of a new point.
        seeds = jnp.where((~begun | (moves % 3 == 0))[:, None], drawn.seeds, seeds)
        size *= moves % 3 > 0
    width = jnp.where(wide, widths(drawn.uniform), 1.0)
    u = stepped(now.u, jnp.where(begun, size, width), drawn.u)
    excess = jnp.where(begun, (1 - size**2) * now.excess, width**2 - 1)
    return now, _Chains(u, seeds, None, excess, None), moves + 1


@jit
def _look(
    now: _Chains, u: Array, moves: Array, calls: Array, max_calls: ArrayLike
) -> tuple[tuple[Array, Array], Array]:
    """The sample that the last moves give, and whether to go on."""
    n, dim = now.u.shape
    # In many dimensions even a little excess variance sets a point apart from the failed inputs.
    weights = (now.values <= 0) / (1 + dim * now.excess**2 / 4.0)
    settled = jnp.mean((now.values <= 0) & (now.excess < 0.5))
    more = (settled < jnp.where(moves < _PATIENCE, _SETTLED, _FEW)) & (moves < _MAX_MOVES)
    weights = jnp.tile(weights.reshape(2, -1), MOVES)
    weights = jnp.where(weights > 0, _WORTH * n * weights / weights.sum(axis=1)[:, None], 0)
    u = u.reshape(MOVES, 2, -1, dim).swapaxes(0, 1).reshape(2, -1, dim)
    return (u, weights), more & (calls + MOVES * n <= max_calls)
