"""The runs that learning has made, and the GP of them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrel._checks import as_float
from jaxrel.distributions import Inputs
from jaxrel.learning.predictor import Points, Predictor, Values, blocks
from jaxrel.learning.threads import BlasThreads
from jaxrel.problems.blackbox import finished, watching
from jaxrel.problems.cache import fresh_jit
from jaxrel.problems.kinds import AbstractProblem
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import raise_if_all_crashed, raise_nan
from jaxrel.surrogates import GP
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.gp.model import GPModel
from jaxrel.surrogates.gp.squash import Squash, squashed
from jaxrel.surrogates.gp.training import Fitted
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
        self.fitted: Fitted | None = None
        self.squash: Squash | None = None

    @property
    def valued(self) -> Bool[np.ndarray, " n"]:
        """The runs that gave a value, to which alone a GP is fitted."""
        return np.isfinite(self.y)

    def table(self) -> tuple[dict[str, Array], Array]:
        """The runs as a user gets them."""
        table = self.layout.table(self.x)  # pyright: ignore[reportArgumentType]
        return {name: as_float(column) for name, column in table.items()}, as_float(self.y)

    def run(self, u: Points) -> Values:
        """Call the simulator, and keep what it gave. Returns that as the last GP would have it."""
        x = self._physical(self._whole(u))
        seeds = self.rng.integers(2**32, size=(len(u), 2 * self.noisy), dtype=np.uint32)
        with self.threads.released(), watching() as log:
            y = finished(_margins(self.limit_state, self.layout, x.astype(self.dtype), seeds))
        y = np.asarray(y, float)
        kept, calls = ~np.isnan(y), len(self.y) + len(y)
        self.u, self.x = np.vstack([self.u, u[kept]]), np.vstack([self.x, x[kept]])
        self.y = np.append(self.y, y[kept])
        if not self.valued.any():
            raise_if_all_crashed(log)
        if not kept.all():
            point = list(self.layout.table(x[np.argmin(kept)]).values())
            raise_nan(self.limit_state, point, int(np.sum(~kept)), calls, log)
        return squashed(self.squash, y, np)

    def fit(self, surrogate: GP) -> Predictor:
        """Fit the GP to the runs so far."""
        if surrogate.space == "physical":
            physical = Coordinates.of(self.typical, self.layout, None)

            def locate(u: Points) -> Points:
                return physical.known(self._physical(self._whole(u)), self.layout)
        else:
            locate = self._whole
        y, exact = self.y[self.valued], not self.noisy and _is_auto(surrogate)
        noise = np.zeros(len(y)) if exact else surrogate.noise_of(len(y))
        earlier = None if self.fitted is None else (self.fitted, self.squash)
        fitted, self.squash = surrogate.train(
            locate(self.u[self.valued]), y, noise, self.rng, earlier
        )
        self.fitted = fitted
        return Predictor(fitted.posterior, locate, self.dim, float(fitted.noise_std[0]))

    def model(self, surrogate: GP, predictor: Predictor) -> GPModel:
        """The last fit, as a user gets it."""
        x, physical = self.x[self.valued], surrogate.space == "physical"
        domain = dataclasses.replace(self.layout, low=as_float(x.min(0)), high=as_float(x.max(0)))
        coordinates = Coordinates.of(self.typical, domain, None) if physical else self.normal
        noise = as_float(predictor.noise_std)
        return GPModel(self.inputs, domain, predictor.posterior, self.squash, coordinates, noise)

    def _whole(self, u: Points) -> Points:
        if self.random.all():
            return u
        whole = np.zeros((len(u), len(self.random)))
        whole[:, self.random] = u
        return whole

    def _physical(self, u: Points) -> Points:
        parts = [_matrix(self.inputs, self.layout, part) for part in blocks(u, self.dtype)]
        return np.concatenate(parts, dtype=float)[: len(u)]


def _is_auto(surrogate: GP) -> bool:
    return isinstance(surrogate.noise, str) and surrogate.noise == "auto"


@fresh_jit
def _matrix(inputs: Inputs, layout: Domain, u: Points) -> Array:
    return layout.matrix(inputs.from_normal(u))


@fresh_jit
def _margins(
    limit_state: StandardLimitState, layout: Domain, x: Points, seeds: np.ndarray
) -> Array:
    return limit_state.at_physical(layout.table(jnp.asarray(x)), {}, jnp.asarray(seeds))
