"""Answer the learning loop's requests with a problem's own `g`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrel.learning.predictor import Points
from jaxrel.learning.study import Request, Study, Told
from jaxrel.problems.cache import fresh_jit
from jaxrel.problems.kinds import AbstractProblem
from jaxrel.problems.log import finished, watching
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import raise_if_all_crashed, raise_nan
from jaxrel.surrogates.runs import Domain


def simulated(problem: AbstractProblem, study: Study, request: Request) -> Told:
    """If some of the runs are an error, the study first gets the others."""
    limit_state, (x, seeds) = StandardLimitState(problem), request
    shape = (len(x), limit_state.dim - problem.inputs.dim)
    inner = np.random.default_rng([0, *seeds.ravel()]).standard_normal(shape)
    point, inner = (a.astype(study.dtype) for a in (x, inner))
    with watching(problem) as log:
        y, z = finished(_margins(limit_state, study.layout, point, inner, seeds))
    y = np.asarray(y, float)
    kept, calls = ~np.isnan(y), study.calls + len(y)
    if kept.any() and not kept.all():
        study.add(Told(x[kept], y[kept]))
    if not (study.valued.any() or np.isfinite(y).any()):
        raise_if_all_crashed(log)
    if not kept.all():
        point = list(study.columns(x[np.argmin(kept)]).values())
        point += [column[np.argmin(kept)] for column in z]
        raise_nan(limit_state, point, int(np.sum(~kept)), calls, log)
    return Told(x, y)


@fresh_jit
def _margins(
    limit_state: StandardLimitState, layout: Domain, x: Points, inner: Points, seeds: np.ndarray
) -> tuple[Array, list[Array]]:
    """With the columns of the latent variables, if there are any."""
    latent = limit_state.problem.latent
    z = {} if latent is None else latent.from_normal(inner)
    y = limit_state.at_physical(layout.table(jnp.asarray(x)), z, jnp.asarray(seeds))
    return y, [z[name] for name in (() if latent is None else latent.names)]
