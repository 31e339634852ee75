"""Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006) towards a posterior within an event.

Each stage tightens a constraint as subset simulation does, or else raises the power of the
likelihood. The particles then move by Crank-Nicolson steps about a component of a mixture that is
fitted to them, so a step is as narrow as the likelihood across it and as wide as the prior along
it. They only place the proposal. Results come from fresh, independent draws, in `annealing`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.distributions.special import log_ndtr
from jaxrel.estimators.aliases import Flag, Number, Seeds
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling import kernel
from jaxrel.estimators.sampling.adaptive import level_of
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.proposal import picked
from jaxrel.estimators.sampling.sample import systematic
from jaxrel.estimators.sampling.subset import LOG_LEAST, converging
from jaxrel.estimators.updating.evidence import Particles, Target
from jaxrel.estimators.updating.gaussians import Gaussians, evened, fit_gaussians

# The share of the particles that a level keeps, and that a rise of the power leaves effective.
_KEPT, _EFFECTIVE = 0.25, 0.35
# The moves of a stage end when the particles are this little correlated with their starts.
_CORRELATION, _MAX_MOVES, _ACCEPTANCE = 0.3, 32, 0.3
_MAX_STAGES, _PATIENCE = 300, 24
# At the goal, stages go on while this share of the particles has so high a log weight.
_THIN, _THIN_SHARE, _REFITS = 3.0, 0.03, 6


class Goal(NamedTuple):
    """The distribution of the particles: values within `limits`, and this power of the likelihood.

    `base` is the power of the prior over the mixture, which is below 1 only while annealing.
    """

    limits: Float[Array, " constraints"]
    power: Float[Array, ""]
    base: Float[Array, ""]

    @property
    def reached(self) -> Bool[Array, ""]:
        return (self.limits <= 0).all() & (self.power >= 1)


class Tempered(NamedTuple):
    """How far the particles have come.

    Attributes:
        log_mass: The log probability of the constraints so far.
        earlier: The limit before the present one, of the constraint that is being tightened.
        stalls: The stages that have made no progress.
        lost: Whether the goal is impossible, or as good as that.
    """

    particles: Particles
    goal: Goal
    log_step: Float[Array, ""]
    log_mass: Float[Array, ""]
    earlier: Float[Array, ""]
    stages: Float[Array, ""]
    stalls: Float[Array, ""]
    lost: Bool[Array, ""]
    more: Bool[Array, ""]


def particles_for(dim: int, max_calls: int) -> int:
    """Enough for a covariance matrix; but fewer if the calls would not last for 16 batches."""
    return max(min(1024 * (1 if dim <= 16 else 2 if dim <= 40 else 4), max_calls // 256 * 16), 32)


def temper(
    driver: Driver,
    target: Target,
    particles: Particles,
    start: tuple[np.ndarray | list[float], float],
    max_calls: float,
    *,
    settled: bool = True,
) -> tuple[Tempered, Gaussians]:
    """From particles with the limits and the power of `start`, until the calls reach `max_calls`.

    Unless they are `settled`, they may lie outside the limits, and move before the first stage.
    """
    radius = filled((), scipy.special.chdtri(driver.dim, np.exp(LOG_LEAST)))
    everyone = np.ones(len(particles.u), bool)

    def stage(state: Tempered) -> Tempered:
        state, weights = _reweighted(state, settled)
        weights = evened(state.particles.u, weights, state.particles.log_likelihood)
        mixture = fit_gaussians(state.particles.u, weights, state.particles.log_likelihood)

        def move(moving: tuple[Any, ...]) -> tuple[Any, ...]:
            state, correlations, moves, _ = moving
            drawn = driver.draw(len(everyone))
            trial = propose(mixture, state.particles, state.log_step, moves, drawn)
            found = target(trial.u, trial.seeds, everyone)
            return _moved(state, correlations, moves, trial, found, driver.calls, max_calls)

        state = _resampled(state, weights, driver.draw(len(everyone)))
        moving = (state, filled(len(everyone), 1), np.int32(0), state.more)
        state = driver.loop(lambda moving: moving[3], move, moving)[0]
        return _checked(state, mixture, radius, driver.calls, max_calls)

    limits, zero = np.asarray(start[0], jnp.result_type(float)), filled(())
    goal = Goal(limits, filled((), start[1]), filled((), 1))  # pyright: ignore[reportArgumentType]
    first: Any = (particles, goal, zero, zero, filled((), np.inf), zero, zero, np.False_, np.True_)
    state = driver.loop(lambda state: state.more, stage, Tempered(*first))
    return state, fit_gaussians(
        state.particles.u, filled(len(everyone), 1), state.particles.log_likelihood
    )


@jit
def _reweighted(state: Tempered, settled: Flag) -> tuple[Tempered, Array]:
    """The next goal, and the weights that lead to it."""
    (limits, power, _), (_, _, logs, values) = state.goal, state.particles
    n, column, constrained = len(logs), jnp.argmax(limits > 0), (limits > 0).any()
    values, old = values[:, column], limits[column]
    limit = level_of(values, round(_KEPT * n))

    possible = logs > -jnp.inf
    gaps = jnp.where(possible, logs - logs.max(), -jnp.inf)

    def halve(_: int, ends: Array) -> Array:
        weights, middle = jnp.exp(jnp.exp(ends.mean()) * gaps), ends.mean()
        enough = weights.sum() ** 2 >= _EFFECTIVE * possible.sum() * jnp.sum(weights**2)
        return jnp.where(enough, ends.at[0].set(middle), ends.at[1].set(middle))

    rise = jnp.exp(jax.lax.fori_loop(0, 16, halve, jnp.array([-60.0, 1.0], float))[0])
    # A last stage that is a little too long is cheaper than one more.
    rise = jnp.where(power + 1.3 * rise >= 1, 1 - power, rise)

    going = settled | (state.stages > 0)
    tighten, raise_ = going & constrained, going & ~constrained & possible.any() & (power < 1)
    weights = jnp.where(tighten, values <= limit, jnp.where(raise_, jnp.exp(rise * gaps), 1.0))
    weights *= (state.particles.values <= limits).all(axis=1)
    goal = state.goal._replace(
        limits=jnp.where(tighten, limits.at[column].set(limit), limits),
        power=jnp.where(raise_, jnp.where(rise == 1 - power, 1.0, power + rise), power),
    )
    log_mass = state.log_mass + jnp.where(tighten, jnp.log(weights.mean()), 0.0)
    stalls = state.stalls + (~raise_ & ~(tighten & (limit < old)))
    settling = (limit > 0) & (limit < old) & converging(jnp.stack([state.earlier, old]), limit)
    lost = (stalls > _PATIENCE) | (log_mass < LOG_LEAST) | (tighten & settling)
    earlier = jnp.where(tighten & (limit > 0), old, jnp.inf)
    progress = (log_mass, earlier, state.stages + 1, stalls, lost, ~lost)
    return Tempered(state.particles, goal, state.log_step, *progress), weights


@jit
def _resampled(state: Tempered, weights: Array, drawn: Draws) -> Tempered:
    rows = systematic(weights, (jnp.arange(len(weights)) + drawn.uniform[0]) / len(weights))
    return state._replace(particles=jax.tree.map(lambda a: a[rows], state.particles))


@jit
def _checked(
    state: Tempered, mixture: Gaussians, radius: Array, calls: Array, max_calls: Number
) -> Tempered:
    ratios = state.particles.log_likelihood + mixture.log_weight(state.particles.u)
    rough = jnp.mean(ratios > jnp.sort(ratios)[len(ratios) // 20] + _THIN) > _THIN_SHARE
    done = state.goal.reached & (~rough | (state.stalls >= _REFITS))
    lost = state.lost | (jnp.sum(state.particles.u**2, axis=1).mean() > radius)
    more = ~lost & ~done & (state.stages < _MAX_STAGES)
    return state._replace(lost=lost, more=more & (calls + len(state.particles.u) <= max_calls))


class Trial(NamedTuple):
    """Proposed points.

    Attributes:
        kept: The correlation of each with the point that it would replace.
        local: Whether it is a step of the adapted size.
        log_weights: The log of the prior over the mixture, at the old point and at the new.
        log_uniform: What decides on its acceptance.
    """

    u: Float[Array, "n dim"]
    seeds: Seeds
    kept: Float[Array, " n"]
    local: Bool[Array, " n"]
    log_weights: Float[Array, "2 n"]
    log_uniform: Float[Array, " n"]


@jit
def propose(
    mixture: Gaussians, now: Particles, log_step: Array, moves: Int[Array, ""], drawn: Draws
) -> Trial:
    """Moves that leave the mixture as it is. One in three is a fresh draw, and so joins modes."""
    n, dim = now.u.shape
    turn, seeds = jnp.arange(n) + moves, now.seeds
    # With a key in g, another draws a new key in place of a new point.
    fresh, reseeded = turn % 3 == 0, (turn % 3 == 1) & (seeds is not None)
    # Short steps spread the copies of a particle in a mode that no component has yet.
    short = turn % 6 == 2
    step = jnp.exp(log_step) * jnp.where(short, 10.0 ** (-1 - turn // 6 % 3), 1.0)
    local = mixture.local(now.u)
    parts = mixture.log_parts(now.u, local)
    running = jnp.cumsum(jax.nn.softmax(parts, axis=0), axis=0)
    own = jnp.sum(running < drawn.uniform * running[-1], axis=0, dtype=jnp.int32)
    chosen = jnp.where(fresh, picked(mixture.shares.ravel(), drawn.uniform), own)
    size = jnp.where(fresh, 1.0, jnp.where(reseeded, 0.0, step))
    kept, stds = jnp.sqrt(1 - size**2), mixture.stds.reshape(-1, dim)[chosen]
    old = local[chosen // mixture.shares.shape[1], jnp.arange(n)]
    u = mixture.placed(chosen, kernel.stepped(old, size, stds * drawn.u))
    if seeds is not None:
        seeds = jnp.where((fresh | reseeded)[:, None], drawn.seeds, seeds)
    log_weights = jnp.stack([-logsumexp(parts, axis=0), mixture.log_weight(u)])
    return Trial(u, seeds, kept, ~fresh & ~reseeded & ~short, log_weights, log_ndtr(drawn.normal))


def accept(now: Particles, goal: Goal, trial: Trial, found: Particles) -> tuple[Particles, Array]:
    """The Metropolis-Hastings step, and who took it."""
    gain = jnp.where(goal.power > 0, goal.power * (found.log_likelihood - now.log_likelihood), 0.0)
    gain += goal.base * (trial.log_weights[1] - trial.log_weights[0])
    taken = (trial.log_uniform < gain) & (found.values <= goal.limits).all(axis=1)
    return kernel.taken(taken, found, now), taken


@jit
def _moved(
    state: Tempered,
    correlations: Array,
    moves: Array,
    trial: Trial,
    found: Particles,
    calls: Array,
    max_calls: Number,
) -> tuple[Tempered, Array, Array, Array]:
    particles, taken = accept(state.particles, state.goal, trial, found)
    excess = jnp.sum(taken & trial.local) / trial.local.sum() - _ACCEPTANCE
    log_step = jnp.clip(state.log_step + 2 * excess.astype(float), -20.0, 0.0)
    correlations *= jnp.where(taken, trial.kept, 1.0)
    more = (correlations.mean() > _CORRELATION) & (moves + 1 < _MAX_MOVES)
    more &= calls + len(taken) <= max_calls
    return state._replace(particles=particles, log_step=log_step), correlations, moves + 1, more
