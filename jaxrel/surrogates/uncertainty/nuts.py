"""Posterior draws of a fit's coefficients by the No-U-Turn sampler (Hoffman and Gelman, 2014)."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import as_float
from jaxrel._compile import filter_jit
from jaxrel.surrogates.uncertainty.evidence import Block
from jaxrel.surrogates.uncertainty.laplace import Laplace

_CHAINS, _WARM_UP, _DRAWS, _KEPT_EVERY = 4, 150, 256, 4
_MAX_R_HAT, _MAX_DIVERGENT = 1.05, 0.01


@final
class Chains(eqx.Module):
    """How the posterior sampling of a fit went.

    Attributes:
        r_hat: The largest split R-hat over the coefficients. Near 1, the chains agree.
        divergences: The transitions that diverged, after the warm-up.
        n_draws: All the transitions after the warm-up.
    """

    r_hat: Float[Array, ""]
    divergences: Array
    n_draws: Array

    @property
    def ok(self) -> bool:
        """Whether R-hat is at most 1.05, and at most 1% of the transitions diverged."""
        return not self._poor

    @property
    def _poor(self) -> Array:
        return ~((self.r_hat <= _MAX_R_HAT) & (self.divergences <= _MAX_DIVERGENT * self.n_draws))

    def _faults(self) -> list[str]:
        return [
            f"The posterior was not sampled well ({self}), so the intervals may be too narrow. "
            'Add runs, or compare with uncertainty="laplace".'
        ] * (not self.ok)

    def __repr__(self) -> str:
        return (
            f"NUTS: R-hat {self.r_hat:.3f}, {self.divergences} divergences in "
            f"{self.n_draws:,} draws"
        )


def sample(
    log_likelihood: Callable[[Float[Array, "k n"]], Float[Array, ""]],
    block: Block,
    found: Laplace,
    folded: Callable[[np.ndarray], np.ndarray],
    key: PRNGKeyArray,
) -> tuple[Float[np.ndarray, "draws terms"], Chains]:
    """Changes of the coefficients, sampled in the space that the Laplace approximation whitens.

    Args:
        log_likelihood: A pytree that takes the changes of the parameters at the runs.
        folded: Maps draws onto one of the copies of the posterior that a symmetry makes.
    """
    # Importing BlackJAX starts JAX's backend.
    from blackjax.diagnostics import potential_scale_reduction

    owners = np.arange(len(block.evidence.scores))[:, None] == block.places
    owners, functions, factor, precision = map(
        as_float, (owners, block.functions, found.factor, block.precision)
    )
    white, divergent = _chains(
        log_likelihood, owners, functions, factor, precision, jax.random.split(key, _CHAINS)
    )
    draws = folded(np.asarray(white, float) @ found.factor.T)
    halves = draws.reshape(2 * _CHAINS, _DRAWS // 2, -1)
    r_hat = jnp.max(potential_scale_reduction(as_float(halves)))
    chains = Chains(r_hat, divergent.sum(), jnp.asarray(divergent.size))
    return draws.reshape(_CHAINS * _DRAWS, -1)[::_KEPT_EVERY], chains


@filter_jit
def _chains(
    log_likelihood: Callable[[Array], Array],
    owners: Float[Array, "k terms"],
    functions: Float[Array, "terms n"],
    factor: Float[Array, "terms terms"],
    precision: Float[Array, " terms"],
    keys: PRNGKeyArray,
) -> tuple[Float[Array, "chains draws terms"], Array]:
    import blackjax
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    def log_density(white: Array) -> Array:
        change = jnp.matmul(factor, white, precision="highest")
        local = jnp.matmul(owners * change, functions, precision="highest")
        return log_likelihood(local) - 0.5 * jnp.sum(precision * change**2)

    kernel: Any = blackjax.nuts.build_kernel()
    start_tuning, tune, tuned = dual_averaging_adaptation(target=0.85)
    ones = jnp.ones(len(factor))

    # One loop serves the warm-up and the draws, so that the sampler is compiled once.
    def step(carry: tuple[Any, Any], turn: tuple[Array, PRNGKeyArray]) -> tuple[Any, Any]:
        (state, tuning), (warming, key) = carry, turn
        size = jnp.where(warming, jnp.exp(tuning.log_step_size), tuned(tuning))
        state, info = kernel(key, state, log_density, size, ones, 6)
        tuning = jax.lax.cond(warming, lambda: tune(tuning, info.acceptance_rate), lambda: tuning)
        return (state, tuning), (state.position, info.is_divergent)

    def chain(key: PRNGKeyArray) -> tuple[Array, Array]:
        keys = jax.random.split(key, _WARM_UP + _DRAWS + 1)
        start = blackjax.nuts.init(jax.random.normal(keys[0], ones.shape), log_density)
        turns = (jnp.arange(_WARM_UP + _DRAWS) < _WARM_UP, keys[1:])
        tuning = jax.tree.map(lambda a: a + jnp.zeros((), jnp.result_type(a)), start_tuning(0.3))
        _, (positions, divergent) = jax.lax.scan(step, (start, tuning), turns)
        return positions[_WARM_UP:], divergent[_WARM_UP:]

    return jax.lax.map(chain, keys)
