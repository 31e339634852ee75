"""The runs that learning has made."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrel._checks import as_float
from jaxrel.distributions import Inputs
from jaxrel.learning.predictor import Points, Values, blocks
from jaxrel.learning.threads import BlasThreads
from jaxrel.problems.blackbox import finished, watching
from jaxrel.problems.cache import fresh_jit
from jaxrel.problems.kinds import AbstractProblem
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import raise_if_all_crashed, raise_nan
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.runs import Domain


class Study:
    """Points `u` have a column for each input that is random. Constant ones take no part.

    Attributes:
        x: The runs' inputs, as one matrix.
        y: Their margins, which are infinite where `on_nan` gave a verdict in place of a value.
    """

    def __init__(self, problem: AbstractProblem, rng: np.random.Generator) -> None:
        self.threads = BlasThreads()
        self.limit_state, self.inputs, self.rng = StandardLimitState(problem), problem.inputs, rng
        self.dtype, self.noisy = jnp.result_type(float), self.limit_state.keyed
        shapes, edge = self.inputs.shapes, as_float(np.zeros(self.inputs.dim))
        self.layout = Domain(edge, edge, tuple(shapes), tuple(shapes.values()))
        self.typical = self._physical(rng.standard_normal((512, self.inputs.dim)))
        for name, column in self.layout.table(self.typical).items():  # pyright: ignore
            if np.isnan(column).any():
                raise ValueError(f"The input {name} is NaN at times. Check its parameters.")
        self.normal = Coordinates.of(self.typical, self.layout, self.inputs)
        self.random = np.asarray(self.normal.gain) > 0
        self.dim = int(self.random.sum())
        if not self.dim:
            raise ValueError("Every input is constant, so there is nothing to learn.")
        self.u, self.y = np.zeros((0, self.dim)), np.zeros(0)
        self.x = np.zeros((0, self.inputs.dim))

    @property
    def valued(self) -> Bool[np.ndarray, " n"]:
        """The runs that gave a value, to which alone a surrogate is fitted."""
        return np.isfinite(self.y)

    def table(self) -> tuple[dict[str, Array], Array]:
        """The runs as a user gets them."""
        table = self.layout.table(self.x)  # pyright: ignore[reportArgumentType]
        return {name: as_float(column) for name, column in table.items()}, as_float(self.y)

    def run(self, u: Points) -> Values:
        """Call the simulator, and keep what it gave."""
        x = self._physical(self._whole(u))
        latent = self.limit_state.dim - self.inputs.dim
        seeds = self.rng.integers(
            2**32, size=(len(u), 2 * (self.noisy or latent > 0)), dtype=np.uint32
        )
        inner = np.random.default_rng([0, *seeds.ravel()]).standard_normal((len(u), latent))
        points = (a.astype(self.dtype) for a in (x, inner))
        with self.threads.released(), watching() as log:
            y, z = finished(_margins(self.limit_state, self.layout, *points, seeds))
        y = np.asarray(y, float)
        kept, calls = ~np.isnan(y), len(self.y) + len(y)
        self.u, self.x = np.vstack([self.u, u[kept]]), np.vstack([self.x, x[kept]])
        self.y = np.append(self.y, y[kept])
        if not self.valued.any():
            raise_if_all_crashed(log)
        if not kept.all():
            point = list(self.layout.table(x[np.argmin(kept)]).values())
            point += [column[np.argmin(kept)] for column in z]
            raise_nan(self.limit_state, point, int(np.sum(~kept)), calls, log)
        return y

    def _whole(self, u: Points) -> Points:
        if self.random.all():
            return u
        whole = np.zeros((len(u), len(self.random)))
        whole[:, self.random] = u
        return whole

    def _physical(self, u: Points) -> Points:
        parts = [_matrix(self.inputs, self.layout, part) for part in blocks(u, self.dtype)]
        return np.concatenate(parts, dtype=float)[: len(u)]


@fresh_jit
def _matrix(inputs: Inputs, layout: Domain, u: Points) -> Array:
    return layout.matrix(inputs.from_normal(u))


@fresh_jit
def _margins(
    limit_state: StandardLimitState, layout: Domain, x: Points, inner: Points, seeds: np.ndarray
) -> tuple[Array, list[Array]]:
    """With the columns of the latent variables, if there are any."""
    latent = limit_state.problem.latent
    z = {} if latent is None else latent.from_normal(inner)
    y = limit_state.at_physical(layout.table(jnp.asarray(x)), z, jnp.asarray(seeds))
    return y, [z[name] for name in (() if latent is None else latent.names)]
