"""Run a problem's simulator on a space-filling design."""

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel.problems.arguments import as_count, as_key
from jaxrel.problems.cache import fresh_jit
from jaxrel.problems.kinds import AbstractProblem, check_problem
from jaxrel.problems.log import finished, watching
from jaxrel.problems.standard import StandardLimitState, Table
from jaxrel.problems.tally import raise_if_all_crashed, raise_nan, warn_of_outage


def simulate(
    problem: AbstractProblem, n: int, *, key: PRNGKeyArray, replications: int = 1
) -> tuple[Table, Float[Array, " runs"]]:
    """Run `g` on a Latin hypercube of the inputs, with fresh inner randomness in every run.

    Args:
        problem: A problem of any kind.
        n: Points in the design.
        key: A PRNG key.
        replications: Runs at each point. They take consecutive rows.

    Returns:
        The table `x` and the values `y` of `g`, with `n * replications` rows. A NaN from `g`
        raises (under `jit` it stays), or is -inf with `on_nan="fail"` and +inf with `"safe"`.
    """
    check_problem(problem)
    limit_state = StandardLimitState(problem)
    n, replications = as_count(n, "n"), as_count(replications, "replications")
    with watching(problem) as log:
        x, z, y = finished(_run(limit_state, n, replications, as_key(key)))
    raise_if_all_crashed(log)
    warn_of_outage(log, problem.on_nan, 2)
    x = {name: x[name] for name in problem.inputs.names}
    is_nan = jnp.isnan(y)
    if not isinstance(is_nan, jax.core.Tracer) and is_nan.any():
        rows = np.flatnonzero(is_nan)
        latent_names = () if problem.latent is None else problem.latent.names
        columns = [*x.values(), *(z[name] for name in latent_names)]
        point = [jax.lax.stop_gradient(column[rows[0]]) for column in columns]
        raise_nan(limit_state, point, len(rows), len(y), log)
    return x, y


@fresh_jit
def _run(
    limit_state: StandardLimitState, n: int, replications: int, key: PRNGKeyArray
) -> tuple[Table, Table, Float[Array, " runs"]]:
    design_key, inner_key = jax.random.split(key)
    problem, runs = limit_state.problem, n * replications
    design = problem.inputs.latin_hypercube(n, key=design_key)
    x = {name: jnp.repeat(column, replications, axis=0) for name, column in design.items()}
    z = {} if problem.latent is None else problem.latent.sample(runs, key=inner_key)
    return x, z, limit_state.at_physical(x, z, limit_state.seeds(inner_key, runs))
