"""Importance sampling of a stochastic simulator, guided by an emulator."""

from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import real
from jaxrel._compile import bound
from jaxrel.distributions import Inputs
from jaxrel.estimators.aliases import Mask
from jaxrel.estimators.budget import Budget
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.result import Run
from jaxrel.estimators.sampling import population
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.sample import Sample, systematic
from jaxrel.estimators.sampling.weighted import Plan, average
from jaxrel.problems.emulated import AbstractEmulatedLimitState

# The runs of one batch are picked from so many points of the emulator.
_BATCH, _CANDIDATES = 256, 2**14


@final
class StochasticImportanceSampling(AbstractMethod):
    """Importance sampling of a stochastic simulator, guided by an emulator (Choe et al., 2015).

    It runs the simulator at inputs drawn in proportion to f(x) sqrt(s(x)), where f is the density
    of the inputs and s(x) is the failure probability given them. The emulator gives s(x), and so
    only chooses where to run. Pf is unbiased however wrong the emulator is, which makes this a
    check on an emulator's own Pf.

    Args:
        emulated: `model.problem()` of an emulator, with the failure of the problem to be estimated.
            For a model of g itself, the model will do.
        n: A fixed number of runs.
        target_cov: Instead, run until the coefficient of variation is this small. With neither, it
            is 0.05.
        max_calls: The most runs to spend on `target_cov`.
        defensive: The share of the runs that follow the inputs' distribution. No run weighs more
            than one over this.

    Example:
        >>> problem = rel.catalog.stochastic_rs().problem
        >>> x, y = rel.simulate(problem, 500, key=key)
        >>> model = rel.fit(rel.Ensemble(), x, y, key=key, inputs=problem.inputs)
        >>> method = rel.StochasticImportanceSampling(model, target_cov=0.02)
        >>> print(f"{rel.estimate(problem, method, key=key).pf:.3f}")  # exactly 0.00315
        0.003
    """

    guide: AbstractEmulatedLimitState
    budget: Budget
    defensive: float
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def __init__(
        self,
        emulated: Any,
        n: int | None = None,
        *,
        target_cov: float | None = None,
        max_calls: int = 100_000,
        defensive: float = 0.1,
    ) -> None:
        problem: Any = emulated.problem() if callable(getattr(emulated, "problem", 0)) else emulated
        if not isinstance(getattr(problem, "g", None), AbstractEmulatedLimitState):
            raise TypeError(
                "emulated must be a model from fit(Ensemble(), ...), GLaM() or SPCE(), or its "
                f"model.problem(...), not {type(emulated).__name__}."
            )
        self.guide, self.shapes = problem.g, tuple(problem.inputs.shapes.items())
        self.budget = Budget(n, target_cov, max_calls)
        self.defensive = float(real("defensive", defensive))
        if not 0 < self.defensive <= 1:
            raise ValueError(f"defensive is a share, above 0 and at most 1, not {defensive}.")

    def run(self, driver: Driver) -> Run:
        inputs = driver.limit_state.space.inputs
        if not driver.keyed and driver.dim == inputs.dim:
            raise TypeError(
                "StochasticImportanceSampling takes a StochasticProblem. For a deterministic one, "
                "use Auto() or ImportanceSampling()."
            )
        if any(inputs.shapes.get(name) != shape for name, shape in self.shapes):
            raise ValueError(
                f"The emulator reads inputs of names and shapes {dict(self.shapes)}, but the "
                f"problem has {inputs.shapes}."
            )
        centres = bound(_centres, self.guide, inputs)(driver.key)
        chosen = bound(_chosen, self.guide, inputs, self.defensive)

        def draw(mask: Mask) -> Sample:
            sample = chosen(centres, driver.draw(_BATCH))
            return sample.having(driver.evaluate(sample.u, sample.seeds, mask))

        return average(driver, draw, Plan.of(self.budget, 2 * _BATCH, self.defensive), _BATCH)


def _log_root(guide: AbstractEmulatedLimitState, inputs: Inputs, u: Array) -> Float[Array, " n"]:
    log_s = guide.log_failure_probability(inputs.from_normal(u))
    return jnp.where(jnp.isnan(log_s), -jnp.inf, 0.5 * log_s)


def _centres(guide: AbstractEmulatedLimitState, inputs: Inputs, key: PRNGKeyArray) -> Array:
    return population.towards(lambda u: _log_root(guide, inputs, u), inputs.dim, key, 1).centres


def _chosen(
    guide: AbstractEmulatedLimitState,
    inputs: Inputs,
    defensive: float,
    centres: Array,
    drawn: Draws,
) -> Sample:
    """One batch of runs, picked from many candidates.

    Systematic picks repeat no row, so the runs' own scatter shows that of the candidates too.
    They are shuffled, as a budget may take only the first few.
    """
    words = jax.lax.bitcast_convert_type(drawn.uniform[1:3].astype(jnp.float32), jnp.uint32)
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    u, log_weights = population.draw(centres, _CANDIDATES, key)
    plain = jax.nn.softmax(log_weights)
    guided = jax.nn.softmax(log_weights + _log_root(guide, inputs, u))
    chances = defensive * plain + (1 - defensive) * jnp.where(jnp.isnan(guided), plain, guided)
    rows = systematic(chances, (jnp.argsort(drawn.normal) + drawn.uniform[0]) / _BATCH)
    # The density's unknown constant cancels: a run weighs its candidate's weight over its chance
    # of being picked, which is exact.
    log_weights = log_weights[rows] - jnp.log(chances[rows] * _CANDIDATES)
    return Sample(drawn.u.at[:, : inputs.dim].set(u[rows]), log_weights, drawn.seeds)
