"""A problem as estimators see it: a batched function of standard normal points."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, UInt32

from jaxrel import _devices
from jaxrel._compile import bound, filter_jit, is_eager, is_outermost
from jaxrel.distributions import Inputs
from jaxrel.distributions.foreign import as_distribution
from jaxrel.distributions.inputs import Given
from jaxrel.problems.arguments import as_margin
from jaxrel.problems.emulated import (
    AbstractEmulatedLimitState,
    AbstractFitted,
    AbstractFittedLimitState,
)
from jaxrel.problems.kinds import AbstractProblem, OnNan, Problem, check_problem
from jaxrel.problems.posterior import AbstractPosterior, as_inputs, prior_of
from jaxrel.problems.realisations import MARK
from jaxrel.problems.systems import Components, System
from jaxrel.problems.tracing import Traced, traced_repeatably
from jaxrel.simulators import BlackBox, journal, log
from jaxrel.simulators.reachable import reachable

Table = dict[str, Array]
_P = ParamSpec("_P")
_T = TypeVar("_T")
# The numbers that `g` may make for one chunk on an accelerator.
_MOST_NUMBERS = 2**27


class Points(NamedTuple):
    """What `g` is called with, at one point or with a row a point.

    Attributes:
        seeds: The data of a PRNG key, if `g` takes one.
        fill: Zero, or else what stands for the margin: NaN at a NaN input, and +inf at padding.
        halt: Whether a black box's crash is going to be an error, and so ends the batch.
    """

    x: Table
    z: Table
    seeds: UInt32[Array, "*n 2"] | None
    fill: Float[Array, "*n"]
    halt: Bool[Array, "*n"]


class Margins(NamedTuple):
    """G at each point, and for a system, which components have failed there."""

    values: Float[Array, " n"]
    components: Bool[Array, "n components"] | None


@final
class Space(eqx.Module):
    """Standard normal space, whose coordinates are the inputs' and then the latent variables'."""

    inputs: Inputs
    latent: Inputs | None

    @property
    def dim(self) -> int:
        return self.inputs.dim + (0 if self.latent is None else self.latent.dim)

    def physical(self, u: Float[Array, "*batch dim"]) -> tuple[Table, Table]:
        """The inputs and the latent variables (empty if there are none) at `u`."""
        inputs, latent = self.inputs, self.latent
        z = {} if latent is None else latent.from_normal(u[..., inputs.dim :])
        return inputs.from_normal(u[..., : inputs.dim]), z


@final
class _Pointwise(eqx.Module):
    """`g` at one point, with its errors explained."""

    g: Callable[..., Any]
    names: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    on_nan: OnNan = eqx.field(static=True)

    def __call__(self, point: Points) -> tuple[Float[Array, ""], Components | None]:
        # JAX sorts a dict's keys, and g may rely on the order that the user gave.
        x, *extra = (
            {k: t[k] for k in names}
            for t, names in zip((point.x, point.z), self.names, strict=False)
        )
        if point.seeds is not None:
            extra = [jax.random.wrap_key_data(point.seeds, impl="threefry2x32")]
        try:
            value, components = self._called(x, tuple(extra), point.halt)
        except KeyError as error:
            if len(error.args) != 1 or not isinstance(error.args[0], str | int):
                raise
            known = " and the latent variables are ".join(str(list(n)) for n in self.names)
            raise ValueError(
                f"g asked for the unknown name {error}. The inputs are {known}."
            ) from error
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "JAX cannot trace g. Use jax.numpy in place of numpy and math, jax.scipy in place "
                "of scipy, and jnp.where in place of if, min and max on the inputs. If g cannot be "
                "written in JAX, wrap it as BlackBox(g)."
            ) from error
        return value.astype(float), components

    def _called(self, x: Table, extra: tuple[Any, ...], halt: Array) -> tuple[Array, Any]:
        g, halt = self.g, halt if self.on_nan == "raise" else jnp.asarray(False)
        if isinstance(g, System):
            return g.evaluate(x, extra, halt)
        if isinstance(g, BlackBox):
            return g.evaluate(x, extra[0] if extra else None, halt, None)[0], None
        # The user's own jit would keep its first trace.
        while isinstance(g, jax.stages.Wrapped) and hasattr(g, "__wrapped__"):
            g = g.__wrapped__  # pyright: ignore[reportAttributeAccessIssue]
        return as_margin(g(x, *extra)), None


@final
class _Resolved(eqx.Module):
    """The same, where NaN becomes -inf or +inf as `on_nan` says."""

    function: Any
    on_nan: OnNan = eqx.field(static=True)

    def __call__(self, point: Points) -> tuple[Float[Array, ""], Components | None]:
        value, components = self.function(point)
        if self.on_nan != "raise":
            value = jnp.where(
                jnp.isnan(value), jnp.inf if self.on_nan == "safe" else -jnp.inf, value
            )
        return value, components


@final
class StandardLimitState(eqx.Module):
    """The target of every method: G(u), and under a posterior the weight of `u` too.

    It holds all that the problem reads, so it is safe as an argument of `jit`.

    Attributes:
        g: The margin and the components at one of the `Points`.
        keyed: Whether `g` draws from a PRNG key, so that G is not a function of `u` alone.
        opaque: Whether `g` calls a `BlackBox`.
        hidden: Whether a black box calls a fitted model, whose error cannot be followed there.
        mesh: The devices over which the rows of a batch are split.
        gradient: Once it is asked for, `g` with its derivative in the physical variables.
        posterior: If the target is weighted, the posterior whose prior the space has.
        branches: As `gradient`, for the variants of `g` that `branches.py` describes.
    """

    space: Space
    g: _Resolved
    keyed: bool = eqx.field(static=True)
    opaque: bool = eqx.field(static=True)
    hidden: bool = eqx.field(static=True)
    on_nan: OnNan = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    gradient: Callable[..., Any] | None = None
    posterior: AbstractPosterior | None = None
    branches: Callable[..., Any] | None = None

    @staticmethod
    def of(
        problem: AbstractProblem, mesh: Mesh | None = None, *, weighted: bool = False
    ) -> "StandardLimitState":
        """Trace the user's functions in a problem. A fitted model reads nothing but its arrays.

        A posterior is taken by its samples, unless the caller is going to use it `weighted`.
        """
        check_problem(problem)
        posterior = problem.inputs if isinstance(problem.inputs, AbstractPosterior) else None
        inputs = prior_of(problem.inputs) if weighted else as_inputs(problem.inputs)
        groups = [group for group in (inputs, problem.latent) if group is not None]
        keyed = problem.latent is None and not isinstance(problem, Problem)
        space = Space(traced_inputs(inputs), problem.latent and traced_inputs(problem.latent))
        g = _Pointwise(problem.g, tuple(group.names for group in groups), problem.on_nan)
        if not isinstance(problem.g, AbstractFittedLimitState):
            g = traced_repeatably("g", g, example(space, keyed))
        opaque = isinstance(g, Traced) and g.uses("black_box")
        if opaque and mesh is not None:
            raise ValueError("A black box runs on no device. Give it an executor, not a mesh.")
        boxes = reachable(problem.g, BlackBox) if opaque else []
        hidden = any(reachable(box.fn, AbstractFitted) for box in boxes)
        if isinstance(g, Traced) and g.uses("pure_callback", "io_callback") and not g.uses(MARK):
            hidden = hidden or bool(reachable(problem.g, AbstractFitted))
        g = _Resolved(g, problem.on_nan)
        found = StandardLimitState(space, g, keyed, opaque, hidden, problem.on_nan, mesh)
        if posterior is None or not weighted:
            return found
        opaque, hidden = (
            any(getattr(t, k) for t in (found, *posterior._terms)) for k in ("opaque", "hidden")
        )
        return dataclasses.replace(found, opaque=opaque, hidden=hidden, posterior=posterior)

    @property
    def dim(self) -> int:
        """The number of standard normal variables."""
        return self.space.dim

    @property
    def size(self) -> int:
        """About how many numbers one call of `g` makes."""
        g = self.g.function
        return self.dim + (g.program.size if isinstance(g, Traced) else 0)

    @property
    def model(self) -> Any:
        """The fitted limit state, if that is `g` itself."""
        return self.g.function.g if isinstance(self.g.function, _Pointwise) else None

    @property
    def has_models(self) -> bool:
        """Whether it calls a fitted model anywhere that knows its own error."""
        return self.hidden or bool(self._fitted_parts())

    @property
    def uncertain(self) -> bool:
        """Whether it has the error of such a model, or that of a posterior's samples."""
        return self.has_models or bool(self.space.inputs._atoms)

    @property
    def follows_its_models(self) -> bool:
        """Whether every such model in it can be varied."""
        # An input that a model gives would make a black box run again for every draw.
        feeding = self.opaque and self._fitted_parts(self.space)
        varied = all(getattr(part, "varied", True) for part in self._fitted_parts())
        return varied and not self.hidden and not feeding

    def _fitted_parts(
        self, within: eqx.Module | None = None
    ) -> list[Traced | AbstractFittedLimitState]:
        kinds = (Traced, AbstractFittedLimitState)
        parts = jax.tree.leaves(within or self, is_leaf=lambda node: isinstance(node, kinds))
        parts = [part for part in parts if isinstance(part, kinds)]
        return [p for p in parts if (p.uses(MARK) if isinstance(p, Traced) else p.uncertain)]

    @property
    def emulator(self) -> AbstractEmulatedLimitState | None:
        """`g`, if its failure probability given the inputs is known."""
        return self.model if isinstance(self.model, AbstractEmulatedLimitState) else None

    @property
    def averaged(self) -> bool:
        """Whether Pf and the fit's error can be had from that alone."""
        return self.emulator is not None and self.posterior is None and not self.space.inputs._atoms

    @property
    def components(self) -> Components | None:
        """For a system, their shape and names."""
        return self.g.function.program.shapes[1] if isinstance(self.g.function, Traced) else None

    def uses(self, *operations: str) -> bool:
        return isinstance(self.g.function, Traced) and self.g.function.uses(*operations)

    def bound(self, function: Callable[..., _T], *trees: Any) -> Callable[..., _T]:
        """Compile a function that calls `g`, unless that would make a callback of a black box."""
        plain = self.opaque and is_eager(trees)
        return functools.partial(function, *trees) if plain else bound(function, *trees)

    def recording(self) -> contextlib.AbstractContextManager[log.Log]:
        """Note the crashes of black boxes, and let their journals check the inputs."""
        inputs, latent = self.space.inputs, self.space.latent
        landmarks = functools.cache(lambda: journal.landmarks(inputs, latent))
        return log.recording(landmarks if is_outermost() else None, self.opaque)

    def chunk_size(self, on_a_cpu: int) -> int:
        """An accelerator gets more, unless `g` is a black box, or so large that it is kept busy."""
        if self.opaque or _devices.on_cpu():
            return on_a_cpu
        fitting = 2 ** (_MOST_NUMBERS // max(self.size, 1)).bit_length() // 2
        return max(on_a_cpu, min(fitting, _devices.chunk_size(on_a_cpu)))

    def at(self, x: Table, z: Table, seeds: Any = None) -> Float[Array, " n"]:
        """G for tables of inputs and latent variables."""
        points = unmasked(x, z, seeds)
        if is_eager((self.g, points)):
            return self.bound(margins, self.g)(points).values
        return margins(self.g, points).values

    def log_s(self, g: AbstractEmulatedLimitState, x: Table) -> Float[Array, " n"]:
        """The log of an emulator's failure probability at each row, under the same NaN rules."""
        log_s = g.log_failure_probability(_devices.spread(x, self.mesh)).astype(float)
        log_s = _devices.spread(log_s, self.mesh)
        if self.on_nan != "raise":
            log_s = jnp.where(jnp.isnan(log_s), 0.0 if self.on_nan == "fail" else -jnp.inf, log_s)
        return jnp.where(nan_rows(x), jnp.nan, log_s)


def located(
    space: Space, opaque: bool, u: Array, seeds: Array | None, mask: Array, tolerant: Array
) -> Points:
    """The points at `u`. A black box skips those outside `mask`, whose inputs are NaN."""
    x, z = jax.tree.map(lambda a: a.astype(float), space.physical(u))
    # A bad parameter cannot raise under jit and gives NaN inputs. Neither on_nan nor a
    # comparison inside g may turn those into a probability.
    fill = jnp.where(mask, jnp.where(nan_rows(x) | nan_rows(z), jnp.nan, 0.0), jnp.inf)
    if opaque:
        x = jax.tree.map(lambda a: jnp.where(mask, a.T, jnp.nan).T, x)
    return Points(x, z, seeds, fill.astype(float), ~tolerant)


@filter_jit
def unmasked(x: Table, z: Table, seeds: Array | None) -> Points:
    x, z = jax.tree.map(lambda a: a.astype(float), (x, z))
    undefined = nan_rows(x) | nan_rows(z)
    fill = jnp.where(undefined, jnp.nan, 0.0).astype(float)
    return Points(x, z, seeds, fill, jnp.ones_like(undefined))


def margins(g: Callable[[Points], Any], points: Points) -> Margins:
    values, components = jax.vmap(g)(points)
    values = jnp.where(points.fill == 0, values, points.fill)
    return Margins(values, components and components.failed)


def example(space: Space, keyed: bool) -> Any:
    """The shapes of one of the `Points`."""
    x, z = (
        {} if group is None else _shapes(group.shapes) for group in (space.inputs, space.latent)
    )
    seeds = jax.ShapeDtypeStruct((2,), jnp.uint32) if keyed else None
    return Points(x, z, seeds, _shapes({"": ()})[""], jax.ShapeDtypeStruct((), bool))  # pyright: ignore


def _shapes(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    mesh = jax.sharding.get_abstract_mesh()
    sharding = None if mesh.empty else NamedSharding(mesh, PartitionSpec())
    dtype = jnp.result_type(float)
    return {k: jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for k, shape in shapes.items()}


def traced_inputs(inputs: Inputs) -> Inputs:
    """The same inputs, with each conditional entry traced."""

    def entry(index: int, name: str) -> Any:
        given: Any = inputs[name]
        if isinstance(given, Given):
            return given
        parents = _shapes({k: inputs.shapes[k] for k in inputs.names[:index]})
        label = f"The function for input {name!r}"
        return traced_repeatably(
            label, lambda x: as_distribution(given({k: x[k] for k in parents})), parents
        )

    if all(isinstance(entry, Given) for entry in inputs.entries):
        return inputs
    return eqx.tree_at(lambda i: i.entries, inputs, tuple(map(entry, *zip(*enumerate(inputs)))))  # noqa: B905


def fresh_jit(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """`filter_jit`, for a function some of whose positional arguments are a user's `Inputs`."""
    compiled: Callable[..., _T] = filter_jit(function)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        return compiled(*(traced_inputs(a) if isinstance(a, Inputs) else a for a in args), **kwargs)

    return call


def nan_rows(table: Mapping[str, Array]) -> Bool[Array, " n"] | Bool[Array, ""]:
    """Whether each row of a table holds a NaN."""
    found = jnp.asarray(False)
    for column in table.values():
        found = found | jnp.isnan(column).any(axis=tuple(range(1, column.ndim)))
    return found
