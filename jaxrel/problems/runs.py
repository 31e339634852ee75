"""Run a problem's simulator on a space-filling design."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import concrete
from jaxrel._compile import filter_jit
from jaxrel._signatures import needs_key
from jaxrel.problems.arguments import as_count, as_key
from jaxrel.problems.kinds import AbstractProblem, check_problem
from jaxrel.problems.standard import Space, StandardLimitState, Table
from jaxrel.problems.undefined import raise_nan


@needs_key
def simulate(
    problem: AbstractProblem, n: int, *, key: PRNGKeyArray, replications: int = 1
) -> tuple[Table, Float[Array, " runs"]]:
    """Run `g` on a Latin hypercube of the inputs, with fresh inner randomness in every run.

    Use it to make the experimental design for `fit`, or to look at the margins. For Pf, use
    `estimate`. The design is that of McKay, Beckman and Conover (1979).

    Args:
        problem: A problem of any kind.
        n: The number of points in the design.
        key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.
        replications: The number of runs at each point. They take consecutive rows.

    Returns:
        The table `x`, which is a dict of columns, and the values `y` of `g`, with
        `n * replications` rows. A NaN from `g` raises (under `jax.jit` it stays), or is -inf with
        `on_nan="fail"` and +inf with `"safe"`.

    Example:
        >>> x, y = rel.simulate(rel.catalog.linear_rs().problem, 1000, key=key)
        >>> print(list(x), y.shape, f"{np.mean(y):.1f}")
        ['R', 'S'] (1000,) 3.0
    """
    check_problem(problem)
    n, replications = as_count(n, "n"), as_count(replications, "replications")
    key, limit_state = as_key(key), StandardLimitState.of(problem)
    x, z, seeds = _design(limit_state.space, limit_state.keyed, n, replications, key)
    with limit_state.recording() as log:
        y = limit_state.at(x, z, seeds)
        log.raise_if_all_crashed()
        log.warn_of_outage(problem.on_nan)
        known = concrete(jax.lax.stop_gradient(y))
        if known is not None and len(rows := np.flatnonzero(np.isnan(known))):
            point = jax.tree.map(lambda column: column[rows[0]], (x, z))
            raise_nan(limit_state.space, point, len(rows), len(y))
    return {name: x[name] for name in problem.inputs.names}, y


@filter_jit
def _design(
    space: Space, keyed: bool, n: int, replications: int, key: PRNGKeyArray
) -> tuple[Table, Table, Array | None]:
    design_key, inner_key = jax.random.split(key)
    design, runs = space.inputs.latin_hypercube(n, key=design_key), n * replications
    x = {name: jnp.repeat(column, replications, axis=0) for name, column in design.items()}
    z = {} if space.latent is None else space.latent.sample(runs, key=inner_key)
    return x, z, jax.random.bits(inner_key, (runs, 2), jnp.uint32) if keyed else None
