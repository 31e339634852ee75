"""Importance sampling of a stochastic simulator, guided by an emulator."""

from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import real
from jaxrel.estimators import population
from jaxrel.estimators.budget import Budget
from jaxrel.estimators.failures import Failures, systematic
from jaxrel.estimators.method import AbstractSampler
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.weighted import Weighted, accumulate, room_in
from jaxrel.problems import StochasticProblem
from jaxrel.problems.emulated import AbstractEmulatedLimitState
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Ledger, NanTally

# The runs of one batch are picked from so many points of the emulator.
_BATCH, _CANDIDATES = 256, 2**14


@final
class StochasticImportanceSampling(AbstractSampler):
    """Run the simulator at inputs drawn in proportion to f(x) sqrt(s(x)) (Choe et al., 2015).

    The emulator gives s(x), and so only chooses where to run. Pf is unbiased however wrong it is,
    which makes this a check on an emulator's own Pf.

    Args:
        emulated: `model.problem()` of an emulator, with the failure of the problem to be
            estimated. For a model of g itself, the model will do.
        n: A fixed number of runs.
        target_cov: Instead, run until the CoV is this small. With neither, it is 0.05.
        max_calls: The most runs to spend on `target_cov`.
        defensive: The share of the runs that follow the inputs' own law. No run weighs more than
            one over this.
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

    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[Any], NanTally, Failures]:
        inputs = limit_state.problem.inputs
        if not isinstance(limit_state.problem, StochasticProblem):
            raise TypeError(
                "StochasticImportanceSampling takes a StochasticProblem. For a deterministic one, "
                "use Auto() or ImportanceSampling()."
            )
        if any(inputs.shapes.get(name) != shape for name, shape in self.shapes):
            raise ValueError(
                f"The emulator reads inputs of names and shapes {dict(self.shapes)}, but the "
                f"problem has {inputs.shapes}."
            )

        def log_root(u: Float[Array, "n dim"]) -> Float[Array, " n"]:
            log_s = self.guide.log_failure_probability(inputs.from_normal(u))
            return jnp.where(jnp.isnan(log_s), -jnp.inf, 0.5 * log_s)

        search_key, key = jax.random.split(key)
        centres = population.towards(log_root, inputs.dim, search_key, rounds=1).centres

        def draw(key: PRNGKeyArray, mask: Array, ledger: Ledger) -> tuple[Failures, Ledger]:
            point_key, pick_key, latent_key, seed_key = jax.random.split(key, 4)
            u, log_weights = population.draw(centres, _CANDIDATES, point_key)
            rows, log_chances = self._picked(log_weights, log_root(u), pick_key)
            latent = jax.random.normal(latent_key, (_BATCH, limit_state.dim - inputs.dim))
            u, seeds = jnp.hstack([u[rows], latent]), limit_state.seeds(seed_key, _BATCH)
            values, ledger = ledger.evaluate(limit_state, u, seeds, mask)
            # The density's unknown constant cancels: a run weighs its candidate's weight over its
            # chance of being picked, which is exact.
            log_weights = log_weights[rows] - log_chances - jnp.log(_CANDIDATES)
            return Failures(u, seeds, jnp.where(values <= 0, log_weights, -jnp.inf)), ledger

        start = Weighted.empty(limit_state, Ledger.empty(limit_state.dim))
        so_far = accumulate(draw, start, key, room_in(self.budget, 2 * _BATCH), _BATCH)
        result = so_far.estimate(self.budget.target_cov, self.defensive)
        return result, so_far.ledger.nans, so_far.failures

    def _picked(
        self, log_weights: Float[Array, " n"], log_roots: Float[Array, " n"], key: PRNGKeyArray
    ) -> tuple[Array, Float[Array, " batch"]]:
        """Rows, and the log of the chance that one pick is each.

        Systematic picks repeat no row, so the runs' own scatter shows that of the candidates too.
        They are shuffled, as a budget may take only the first few.
        """
        plain, guided = jax.nn.softmax(log_weights), jax.nn.softmax(log_weights + log_roots)
        guided = jnp.where(jnp.isnan(guided), plain, guided)
        chances = self.defensive * plain + (1 - self.defensive) * guided
        offset_key, order_key = jax.random.split(key)
        positions = jax.random.permutation(order_key, _BATCH) + jax.random.uniform(offset_key)
        rows = systematic(chances, positions / _BATCH)
        return rows, jnp.log(chances[rows])
