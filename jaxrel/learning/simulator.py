"""Answer the learning loop's requests with a problem's own `g`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.distributions import Inputs
from jaxrel.learning.predictor import Points
from jaxrel.learning.study import Request, Study, Told
from jaxrel.problems.kinds import AbstractProblem
from jaxrel.problems.standard import StandardLimitState, Table, fresh_jit
from jaxrel.problems.undefined import raise_nan
from jaxrel.surrogates.runs import Domain


def simulated(problem: AbstractProblem, study: Study, request: Request) -> Told:
    """If some of the runs are an error, the study first gets the others."""
    limit_state, (x, seeds) = StandardLimitState.of(problem), request
    shape = (len(x), limit_state.dim - problem.inputs.dim)
    inner = np.random.default_rng([0, *seeds.ravel()]).standard_normal(shape)
    tables = _tables(problem.latent, study.layout, *(a.astype(study.dtype) for a in (x, inner)))
    with limit_state.recording() as log:
        log.learning = True
        y = np.asarray(limit_state.at(*tables, seeds if limit_state.keyed else None), float)
        kept, calls = ~np.isnan(y), study.calls + len(y)
        if kept.any() and not kept.all():
            study.add(Told(x[kept], y[kept]))
        if not (study.valued.any() or np.isfinite(y).any()):
            log.raise_if_all_crashed()
        if not kept.all():
            point = jax.tree.map(lambda column: column[np.argmin(kept)], tables)
            raise_nan(limit_state.space, point, int(np.sum(~kept)), calls)
    return Told(x, y)


@fresh_jit
def _tables(latent: Inputs | None, layout: Domain, x: Points, inner: Points) -> tuple[Table, Table]:
    return layout.table(jnp.asarray(x)), {} if latent is None else latent.from_normal(inner)
