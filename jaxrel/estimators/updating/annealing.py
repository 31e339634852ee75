"""The integral of the likelihood over an event, by annealed importance sampling (Neal, 2001).

Each draw starts from a mixture and takes Markov steps towards the posterior. Where the mixture fits
well it takes none, and this is plain importance sampling. Draws are independent either way, so the
error of their mean can be believed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxrel._checks import filled
from jaxrel._compile import jit
from jaxrel.estimators.aliases import Flag, Mask, Number
from jaxrel.estimators.budget import Budget
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.result import Run
from jaxrel.estimators.sampling.proposal import proposed
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.sampling.weighted import Plan, average
from jaxrel.estimators.updating.evidence import Particles, Target
from jaxrel.estimators.updating.gaussians import Gaussians
from jaxrel.estimators.updating.tempering import Goal, Trial, accept, propose

# The steps grow fourfold until this share of a pilot's draws is effective.
_EFFECTIVE, _GROWTH, _MAX_STEPS = 0.05, 4, 256
_LEAST_DRAWS = 6144
# The weights are divided by this much more than their mean, since an estimate is at most one.
HEADROOM = 10.0


class Annealer(NamedTuple):
    """A mixture, the size of the Markov steps from it, and the calls that a draw takes."""

    mixture: Gaussians
    log_step: Float[Array, ""]
    steps: Float[Array, ""]

    def draw(self, driver: Driver, target: Target, mask: Mask, log_unit: Number) -> Sample:
        start = proposed(self.mixture, driver.draw(len(mask)))
        found = target(start.u, start.seeds, mask)

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            now, _, alive, index, _ = state
            trial = propose(self.mixture, now, self.log_step, index, driver.draw(len(mask)))
            return _stepped(state, self.steps, trial, target(trial.u, trial.seeds, alive))

        state = _started(found, start.log_weights, mask, self.steps, log_unit)
        found, log_weights, *_ = driver.loop(lambda state: state[4], step, state)
        return Sample(found.u, log_weights, found.seeds)

    def tuned(
        self, driver: Driver, target: Target, n: int, max_calls: int
    ) -> tuple["Annealer", Float[Array, ""]]:
        """With as few steps as serve; and the log of a rough integral."""

        def pilot(state: tuple[Any, ...]) -> tuple[Any, ...]:
            found = self._replace(steps=state[0]).draw(driver, target, np.ones(n, bool), filled(()))
            return _judged(found, state[0], driver.calls, filled((), max_calls))

        start = (filled((), 1), filled(()), np.True_)
        steps, log_mean, _ = driver.loop(lambda state: state[2], pilot, start)
        return self._replace(steps=steps), log_mean

    def integral(
        self, driver: Driver, target: Target, n: int, budget: Budget, log_unit: Array, hopeful: Flag
    ) -> Run:
        """In units of exp(`log_unit`), from batches of `n`; from few, unless it is `hopeful`."""
        plan = plan_of(budget)
        plan = plan._replace(cost=self.steps, most=jnp.where(hopeful, plan.most, _LEAST_DRAWS))
        return average(driver, lambda mask: self.draw(driver, target, mask, log_unit), plan, n)


def plan_of(budget: Budget) -> Plan:
    return Plan.of(budget, _LEAST_DRAWS, 0.0)


def _power(index: Array, steps: Array) -> Array:
    """Slow at first, since some draws begin where the likelihood is tiny."""
    return (index / steps) ** 3


@jit
def _started(
    found: Particles, log_weights: Array, mask: Mask, steps: Array, log_unit: Number
) -> Any:
    alive = mask & (found.values <= 0).all(axis=1) & (found.log_likelihood > -jnp.inf)
    index = jnp.int32(1)
    logs = _power(index, steps) * (found.log_likelihood + log_weights) - log_unit
    return found, jnp.where(alive, logs, -jnp.inf), alive, index, (steps > 1) & alive.any()


@jit
def _stepped(state: tuple[Any, ...], steps: Array, trial: Trial, found: Particles) -> Any:
    now, logs, alive, index, _ = state
    power = _power(index, steps)
    now, taken = accept(now, Goal(jnp.zeros(now.values.shape[1]), power, power), trial, found)
    ratios = now.log_likelihood + jnp.where(taken, trial.log_weights[1], trial.log_weights[0])
    logs = jnp.where(alive, logs + (_power(index + 1, steps) - power) * ratios, -jnp.inf)
    return now, logs, alive, index + 1, index + 1 < steps


@jit
def _judged(found: Sample, steps: Array, calls: Array, max_calls: Array) -> tuple[Array, ...]:
    # Steps cannot mend draws that miss the event.
    n, poor = len(found.u), found.effective < _EFFECTIVE * found.used
    more = poor & (steps < _MAX_STEPS) & (calls + 4 * _GROWTH * steps * n < max_calls)
    log_mean = jnp.where(found.used > 0, logsumexp(found.log_weights) - jnp.log(n), 0.0)
    return jnp.where(more, _GROWTH * steps, steps), log_mean.astype(float), more
