"""The experimental design: the runs so far, and the form in which more are asked for."""

from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jaxrel._checks import as_float
from jaxrel.distributions import Inputs
from jaxrel.distributions.table import as_table, columns, require_aligned, require_finite
from jaxrel.learning.points import Points, Values, at_rows
from jaxrel.problems.kinds import AbstractProblem, NoisyProblem, OnNan, Problem
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.problems.standard import fresh_jit
from jaxrel.simulators.structure import Name, Structure
from jaxrel.surrogates.gp.coordinates import Coordinates
from jaxrel.surrogates.runs import Domain

Kind = Literal["deterministic", "noisy", "stochastic"]

# A run at the end of a bounded input stands this far out in standard normal space.
_EDGE = 6.0
# A run further out than this is in the wrong unit, or could tell nothing of Pf.
_FURTHEST = 16.0
# As a share of the spread of an input, the rounding that a user's table may have.
_ROUNDING = 1e-3
# A system with more margins than this gets one GP, of its own margin.
_MOST_GPS = 64


@final
class Setting(eqx.Module):
    """A problem without its `g`. Under a `posterior`, the inputs are an approximation of that."""

    inputs: Inputs
    kind: Kind = eqx.field(static=True)
    on_nan: OnNan = eqx.field(static=True)
    posterior: AbstractPosterior | None = None

    @staticmethod
    def on(inputs: Inputs | AbstractPosterior, kind: Kind, on_nan: OnNan) -> "Setting":
        if isinstance(inputs, Inputs):
            return Setting(inputs, kind, on_nan)
        return Setting(inputs._as_inputs()._smoothed, kind, on_nan, inputs)

    @staticmethod
    def of(problem: AbstractProblem) -> "Setting":
        random = "noisy" if isinstance(problem, NoisyProblem) else "stochastic"
        kind = "deterministic" if isinstance(problem, Problem) else random
        return Setting.on(problem.inputs, kind, problem.on_nan)


class Request(NamedTuple):
    """Runs to be made: their inputs as one matrix, and a seed each if they are random.

    Attributes:
        limit: In a search for hidden modes, the radius beyond which a run is not to be fitted.
    """

    x: Points
    seeds: UInt32[np.ndarray, "n words"]
    u: Points
    limit: float | None

    @property
    def searching(self) -> bool:
        """Whether the runs are so far out that it is no error if the simulator cannot make them."""
        return self.limit is not None


class Told(NamedTuple):
    """Runs that were made. A margin is infinite where `on_nan` gave a verdict for a value."""

    x: Points
    y: Values


class Runs(NamedTuple):
    """The same, with what else a simulator may give.

    Attributes:
        components: The margins of a system's components, whose names are `names`.
        slopes: The derivatives of `y` and then of each component, by each column of `x`.
    """

    x: Points
    y: Values
    names: tuple[Name, ...] = ()
    components: Float[np.ndarray, "n components"] | None = None
    slopes: Float[np.ndarray, "n margins columns"] | None = None

    def take(self, rows: np.ndarray) -> "Runs":
        return Runs._make(a[rows] if isinstance(a, np.ndarray) else a for a in self)


class ExperimentalDesign:
    """Points `u` have a column for each standard normal variable that moves an input.

    Args:
        structure: That of a system whose components' margins the runs will give.
        gradients: Whether the runs will give gradients.

    Attributes:
        x: The runs' inputs, as one matrix.
        y: Their margins, as `Told` has them.
        components: Those of a system's components, by name. They are NaN where they are not known.
        slopes: The gradients in `u` of `y` and then of each component, likewise.
        distant: The runs of a search that are too far out to be fitted.
        given: How many runs were made before learning began.
        calls: The calls of `g`. A run from a journal is one, and so is a probe that gave no value.
    """

    def __init__(
        self,
        setting: Setting,
        rng: np.random.Generator,
        structure: Structure | None = None,
        gradients: bool = False,
    ) -> None:
        self.inputs, self.on_nan, self.rng = setting.inputs, setting.on_nan, rng
        self.posterior = setting.posterior
        self.kind, self.structure, self.gradients = setting.kind, structure, gradients
        self.dtype, self.noisy = jnp.result_type(float), setting.kind != "deterministic"
        shapes = self.inputs.shapes
        edge = as_float(np.zeros(sum(int(np.prod(shape)) for shape in shapes.values())))
        self.layout = Domain(edge, edge, tuple(shapes), tuple(shapes.values()))
        self.typical = self.physical(rng.standard_normal((512, self.inputs.dim)))
        for name, column in self.columns(self.typical).items():
            if np.isnan(column).any():
                raise ValueError(f"The input {name} is NaN at times. Check its parameters.")
        self.normal = Coordinates.of(self.typical, self.layout, self.inputs)
        self.random = np.asarray(self.normal.gain) > 0
        self.dim, self.given, self.calls = int(self.random.sum()), 0, 0
        if not self.dim:
            raise ValueError("Every input is constant, so there is nothing to learn.")
        self.u, self.x, self.y = np.zeros((0, self.dim)), self.typical[:0], np.zeros(0)
        self.components: dict[Name, Values] = {}
        self.slopes = np.zeros((0, 1, self.dim)) if gradients else None
        self.distant = np.zeros(0, bool)

    @property
    def fitted(self) -> Bool[np.ndarray, " n"]:
        """The runs to which a surrogate is fitted."""
        return np.isfinite(self.y) & ~self.distant

    @property
    def undefined(self) -> Bool[np.ndarray, " n"]:
        """The runs that gave only the verdict of `on_nan`."""
        return ~np.isfinite(self.y)

    @property
    def spread(self) -> Values:
        """The unit in which each column of `x` is compared."""
        constant = np.ptp(self.typical, axis=0) == 0
        return self.typical.std(axis=0) + 1e-3 * np.abs(self.typical[0]) * constant

    def columns(self, x: Points) -> dict[str, Any]:
        return self.layout.table(x)  # pyright: ignore[reportArgumentType]

    def table(self) -> tuple[dict[str, Array], Array]:
        """The runs as a user gets them."""
        return {k: as_float(column) for k, column in self.columns(self.x).items()}, as_float(self.y)

    def margins_at(self, rows: np.ndarray) -> dict[Name | None, Values]:
        """Each component's by its name, and the limit state's own as None."""
        return {name: y[rows] for name, y in ({None: self.y} | self.components).items()}

    def responses(self, rows: np.ndarray) -> dict[Name | None, tuple[Values, Points | None]]:
        """The values and gradients to fit: of the components if all are known, or else of `y`."""
        found = {
            name: (y, None if self.slopes is None else self.whole(self.slopes[rows, index]))
            for index, (name, y) in enumerate(self.margins_at(rows).items())
        }
        own = {None: found.pop(None)}
        known = all(np.isfinite(y).all() for y, _ in found.values())
        return found if known and 0 < len(found) <= _MOST_GPS else own  # pyright: ignore

    def request(self, u: Points, limit: float | None = None) -> Request:
        seeds = self.rng.integers(2**32, size=(len(u), 2 * self.noisy), dtype=np.uint32)
        return Request(self.physical(self.whole(u)), seeds, u, limit)

    def give(self, told: Told | None) -> None:
        """Start on runs that a user already has, which are no calls."""
        if told is not None and len(told.y):
            self.add(Runs(*told))
            self.given, self.calls = len(told.y), 0

    def add(self, runs: Runs, request: Request | None = None) -> None:
        """Keep runs, which may be at other points than were asked for."""
        self.calls += len(runs.y)
        as_asked = request is not None and np.array_equal(runs.x, request.x)
        u = request.u if request and as_asked else self._located(runs.x)[:, self.random]
        distant = np.zeros(len(u), bool)
        if request is not None and request.searching:
            distant = np.linalg.norm(u, axis=1) > request.limit
            kept = np.isfinite(runs.y) | (~distant & (self.on_nan != "raise"))
            runs, u, distant = runs.take(kept), u[kept], distant[kept]
        self._add_details(runs, u)
        self.u, self.x = np.vstack([self.u, u]), np.vstack([self.x, runs.x])
        self.y, self.distant = np.append(self.y, runs.y), np.append(self.distant, distant)

    def _add_details(self, runs: Runs, u: Points) -> None:
        old, new = np.full(len(self.y), np.nan), np.full(len(u), np.nan)
        told = {} if runs.components is None else dict(zip(runs.names, runs.components.T))  # noqa: B905
        self.components = {
            name: np.append(self.components.get(name, old), told.get(name, new))
            for name in self.components or told
        }
        if self.slopes is not None:
            slopes = np.full((len(old) + len(u), 1 + len(self.components), self.dim), np.nan)
            slopes[: len(old), : self.slopes.shape[1]] = self.slopes
            for row in range(len(u) if runs.slopes is not None else 0):
                pair = self.whole(u)[row], runs.slopes[row, : slopes.shape[1]]  # pyright: ignore
                found = _pulled_back(self.inputs, self.layout, *map(as_float, pair))
                slopes[len(old) + row] = np.asarray(found)[:, self.random]
            self.slopes = slopes

    def checked(self, x: Any, y: Any, searching: bool = False) -> Told:
        """A user's runs, which the inputs must be able to give."""
        if x is None or y is None:
            raise TypeError("Give both x and y: the inputs of the runs, and their values of g.")
        require_aligned(x, y)
        if np.asarray(y).dtype == bool:
            raise TypeError("y must be the margin g, which is 0 or less on failure, not a boolean.")
        if np.ndim(y) == 0 and not hasattr(x, "columns"):
            one, shapes = columns(x, self.inputs.names), self.inputs.shapes
            x = {name: [a] if np.shape(a) == shapes[name] else a for name, a in one.items()}
        table, values = as_table(x, self.inputs.names), as_table({"y": np.ravel(y)})["y"]
        require_finite(table)
        for name, shape in self.inputs.shapes.items():
            if table[name].shape != (len(values), *shape):
                raise ValueError(
                    f"For {len(values):,} values of y, x[{name!r}] must have the shape "
                    f"{(len(values), *shape)}, not {table[name].shape}."
                )
        if not len(values):
            return Told(self.x[:0], values)
        if self.on_nan == "raise" and not searching and np.isnan(values).any():
            raise ValueError(
                f"y is NaN in row {np.isnan(values).argmax()}. Leave that run out, or say what it "
                'means with on_nan="fail" or "safe".'
            )
        matrix = np.hstack([column.reshape(len(values), -1) for column in table.values()])
        for name, rows in self.columns(~self.possible(matrix)).items():
            if rows.any():
                row = np.argwhere(rows)[0, 0]
                raise ValueError(
                    f"Row {row} has {name}={table[name][row]}, which the inputs never take. Check "
                    "its unit, or leave the run out."
                )
        verdict = -np.inf if self.on_nan == "fail" else np.inf
        return Told(matrix, np.where(np.isnan(values), verdict, values))

    def possible(self, x: Points) -> Bool[np.ndarray, "n dim"]:
        """Whether the inputs can take each value, but for rounding."""
        return np.abs(self.physical(self._located(x)) - x) <= _ROUNDING * self.spread

    def _located(self, x: Points) -> Points:
        u = at_rows(lambda part: _normal(self.inputs, self.layout, part), x, self.dtype)
        u = np.clip(np.nan_to_num(u, posinf=_EDGE, neginf=-_EDGE), -_FURTHEST, _FURTHEST)
        return u * self.random

    def whole(self, u: Points) -> Points:
        if self.random.all():
            return u
        whole = np.zeros((len(u), len(self.random)))
        whole[:, self.random] = u
        return whole

    def physical(self, u: Points) -> Points:
        return at_rows(lambda part: _matrix(self.inputs, self.layout, part), u, self.dtype)


@fresh_jit
def _matrix(inputs: Inputs, layout: Domain, u: Points) -> Array:
    return layout.matrix(inputs.from_normal(u))


@fresh_jit
def _normal(inputs: Inputs, layout: Domain, x: Points) -> Array:
    return inputs.to_normal(layout.table(jnp.asarray(x)))


@fresh_jit
def _pulled_back(inputs: Inputs, layout: Domain, u: Array, slopes: Array) -> Array:
    """Gradients in the inputs' values, as gradients in standard normal space."""
    pull_back = jax.vjp(lambda u: layout.matrix(inputs.from_normal(u)), u)[1]
    return jax.vmap(pull_back)(slopes)[0]
