"""The joint distribution of a model's named inputs."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrel._checks import as_float, count
from jaxrel._compile import filter_jit
from jaxrel._signatures import needs_key
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.copulas.base import AbstractCopula, AbstractDependence
from jaxrel.distributions.copulas.groups import as_copula
from jaxrel.distributions.fields.field import RandomField
from jaxrel.distributions.foreign import as_distribution
from jaxrel.distributions.marginals.empirical import Empirical
from jaxrel.distributions.marginals.extreme import GEV, Gumbel
from jaxrel.distributions.marginals.gamma import Beta, Gamma
from jaxrel.distributions.marginals.gld import GLD
from jaxrel.distributions.marginals.truncated import Truncated
from jaxrel.distributions.marginals.weibull import Weibull
from jaxrel.distributions.table import columns
from jaxrel.distributions.updates import AbstractUpdate, Affine, Atoms

Given: TypeAlias = AbstractDistribution | RandomField
Entry: TypeAlias = Given | Callable[[dict[str, Array]], AbstractDistribution]

_LONG = (Beta, Empirical, GEV, GLD, Gamma, Gumbel, Truncated, Weibull)


@final
class _Function(eqx.Module):
    """Keeps a plain function out of the leaves, so that an `Inputs` can cross `jax.jit`."""

    function: Callable[[dict[str, Array]], Any] = eqx.field(static=True)


@final
class Inputs(eqx.Module):
    """Named random inputs, and their map to and from standard normal space.

    Every problem takes one. The map is the transformation of Rosenblatt (1952), which with a
    `GaussianCopula` is that of Nataf (1962). A point is a dict from name to value, and a table is a
    dict from name to column. `inputs["R"]` gives the entry of that name.

    Args:
        mapping: From name to distribution, in the order that the coordinates take. An entry may
            instead be a `RandomField`, or a function that takes a dict of the entries before it, at
            one point, and returns a distribution. A distribution may be SciPy's or NumPyro's.
        copula: The dependence between the entries that are neither functions nor fields; or a list
            of copulas, for separate groups of them. By default they are independent.

    Attributes:
        names: The names of the entries, in their order.

    Example:
        >>> inputs = rel.Inputs({
        ...     "wind": rel.Normal(mean=20.0, std=4.0),
        ...     "wave": lambda x: rel.Normal(mean=0.25 * x["wind"], std=0.5),
        ... })
        >>> point = inputs.from_normal([1.0, 2.0])
        >>> print(f"{point['wind']:.1f} {point['wave']:.1f}")
        24.0 7.0
    """

    entries: tuple[Any, ...]
    copula: AbstractCopula | None
    dependence: AbstractDependence | None
    names: tuple[str, ...] = eqx.field(static=True)
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    # If they stand for a posterior, what leads to it. The earliest update comes first.
    _updates: tuple[AbstractUpdate, ...] | None

    def __init__(self, mapping: Mapping[str, Any], copula: Any = None) -> None:
        if not isinstance(mapping, Mapping):
            raise TypeError(f"mapping must map names to distributions, got {mapping!r}.")
        if not mapping:
            raise ValueError("mapping must hold at least one input.")
        copula, mapping = as_copula(copula), {k: _converted(k, v) for k, v in mapping.items()}
        shapes: dict[str, tuple[int, ...]] = {}
        for name, entry in mapping.items():
            shapes[name] = _entry_shape(name, entry, shapes)
        marginals = {k: v for k, v in mapping.items() if isinstance(v, AbstractDistribution)}
        self.entries = tuple(
            _Function(entry) if callable(entry) and jax.tree_util.all_leaves([entry]) else entry
            for entry in mapping.values()
        )
        self.copula = copula
        fields = [name for name, entry in mapping.items() if isinstance(entry, RandomField)]
        self.dependence = None if copula is None else copula.among(shapes, marginals, fields)
        self.names = tuple(shapes)
        self._shapes = tuple(shapes.values())
        self._updates = None

    @classmethod
    def from_data(cls, table: Any, marginals: Any = "empirical") -> "Inputs":
        """The inputs that a table of observed points suggests, with their own dependence.

        Each column gets an `Empirical` marginal, or a `Constant`. The copula is that of a Gaussian
        mixture fitted to the normal scores, with its size chosen by Akaike's information criterion
        (AIC), so it follows curved and fan-shaped dependence that one correlation cannot. The same
        rows give the same result.

        Args:
            table: A dict of columns or a DataFrame, with one row for each observation.
            marginals: "fitted" gives each column the best family of `fit_marginal` instead, so that
                its tails are no guess. A dict says so column by column, where a value may also be a
                family, a list of families, or a distribution.

        Returns:
            An `Inputs` with one entry for each column.
        """
        from jaxrel.distributions.fitting.joint import learn_inputs  # SciPy is slow to import.

        return cls(*learn_inputs(table, marginals))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """A dict from each name to the shape of that entry at one point."""
        return dict(zip(self.names, self._shapes, strict=True))

    @property
    def dim(self) -> int:
        """The number of standard normal coordinates: one for each scalar or term of a field."""
        return sum(math.prod(shape) for shape in self._normal_shapes.values())

    @property
    def _size(self) -> int:
        """The number of values at one point. With a field it is more than `dim`."""
        return sum(math.prod(shape) for shape in self._shapes)

    @property
    def _discrete(self) -> list[str]:
        """The entries that have values with a probability of their own."""

        def marginal(i: int, name: str) -> Any:
            if isinstance(entry := self[name], Given):
                return getattr(entry, "marginal", entry)
            earlier = list(self.shapes.items())[:i]
            return jax.eval_shape(
                lambda: as_distribution(entry({k: jnp.ones(s) for k, s in earlier}))
            )

        return [name for i, name in enumerate(self.names) if marginal(i, name)._discrete]

    @property
    def _normal_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each entry's standard normal coordinates."""
        return {
            name: (entry.terms,) if isinstance(entry, RandomField) else shape
            for name, entry, shape in zip(self.names, self.entries, self._shapes, strict=True)
        }

    @property
    def _coordinates(self) -> dict[str, np.ndarray]:
        """The places of each entry's standard normal coordinates."""
        sizes = [math.prod(shape) for shape in self._normal_shapes.values()]
        parts = np.split(np.arange(self.dim), np.cumsum(sizes)[:-1])
        return dict(zip(self.names, parts, strict=True))

    @property
    def _coupled(self) -> np.ndarray:
        """The coordinates on which the copula acts, which are all but the fields'."""
        sizes = [math.prod(shape) for shape in self._normal_shapes.values()]
        return np.flatnonzero(
            np.repeat([not isinstance(e, RandomField) for e in self.entries], sizes)
        )

    def _with_updates(self, updates: Sequence[AbstractUpdate]) -> "Inputs":
        updated = copy.copy(self)
        object.__setattr__(updated, "_updates", tuple(updates) or None)
        return updated

    @property
    def _before_updates(self) -> "Inputs":
        return self._with_updates(()) if self._updates else self

    @property
    def _smoothed(self) -> "Inputs":
        """With a normal approximation in place of a posterior's samples."""
        updates = self._updates or ()
        return self._with_updates([u.smoothed() if isinstance(u, Atoms) else u for u in updates])

    @property
    def _atoms(self) -> list[Atoms]:
        return [update for update in self._updates or () if isinstance(update, Atoms)]

    def _informed(self, name: str) -> bool:
        """Whether an update has moved this entry's own coordinates."""
        moved = [i for update in self._updates or () for i in update.coordinates]
        return bool(np.isin(self._coordinates[name], moved).any())

    def _in_prior(self, u: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """The same points in the standard normal space of the inputs before any update."""
        for update in reversed(self._updates or ()):
            u = update(u)
        return u

    def _picked(self, u: Float[Array, "n dim"]) -> Iterator[tuple[Atoms, Int[Array, " n"]]]:
        """Each set of a posterior's samples, with the one that each point picks."""
        for update in reversed(self._updates or ()):
            if isinstance(update, Atoms):
                yield update, update.picked(u)
            u = update(u)

    def _through(self, function: Callable[[Array], Array], u: Array) -> Array:
        """With one of the copula's maps applied to its coordinates."""
        if len(coupled := self._coupled) == self.dim:
            return function(u)
        return u.at[..., coupled].set(function(u[..., coupled]))

    def __getitem__(self, name: str) -> Entry:
        if name not in self.names:
            raise KeyError(f"No input is named {name!r}; the inputs are {list(self.names)}.")
        entry = self.entries[self.names.index(name)]
        return entry.function if isinstance(entry, _Function) else entry

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def replace(self, mapping: Mapping[str, Any]) -> "Inputs":
        """New `Inputs` with the entries of `mapping` in place of those of the same names.

        The order and the copula stay, and the original is not changed.
        """
        if not isinstance(mapping, Mapping):
            raise TypeError(f"mapping must map names to distributions, got {mapping!r}.")
        if unknown := [name for name in mapping if name not in self.names]:
            raise ValueError(f"Cannot replace {unknown}; the inputs are {list(self.names)}.")
        new = Inputs({name: mapping.get(name, self[name]) for name in self.names}, self.copula)
        if self._updates and (
            new._normal_shapes != self._normal_shapes or any(map(self._informed, mapping))
        ):
            raise ValueError(
                "These inputs stand for a posterior, whose informed entries cannot be replaced. "
                "Replace them in the prior, and call update again."
            )
        return new._with_updates(self._updates or ())

    def from_normal(self, u: Values) -> dict[str, Float[Array, "..."]]:
        """The points for independent standard normal coordinates `u`, of shape `(..., dim)`.

        Returns:
            A dict from each name to its values, with the leading axes of `u`.
        """
        u = as_float(u)
        if u.shape[-1:] != (self.dim,):
            raise ValueError(f"u must have shape (..., {self.dim}), got {u.shape}.")
        u = self._in_prior(u)
        z = u if self.dependence is None else self._through(self.dependence.correlate, u)
        batch, start, scores = u.shape[:-1], 0, {}
        for name, shape in self._normal_shapes.items():
            stop = start + math.prod(shape)
            scores[name], start = z[..., start:stop].reshape(batch + shape), stop
        return self._mapped(lambda d, v: d.from_normal(v), scores, None, len(batch))

    def to_normal(self, table: Any) -> Float[Array, "*batch dim"]:
        """The inverse of `from_normal`, for one point or a table. Other columns are ignored.

        Returns:
            The independent standard normal coordinates, of shape `(..., dim)`.
        """
        x = {name: as_float(column) for name, column in columns(table, self.names).items()}
        first = x[self.names[0]]
        batch = first.shape[: max(first.ndim - len(self._shapes[0]), 0)]
        for name, shape in self.shapes.items():
            if x[name].shape != batch + shape:
                raise ValueError(
                    f"Column {name!r} must have shape {batch + shape}, got {x[name].shape}."
                )
        scores = self._mapped(lambda d, v: d.to_normal(v), x, x, len(batch))
        parts = [
            scores[k].reshape(*batch, math.prod(shape)) for k, shape in self._normal_shapes.items()
        ]
        z = jnp.concatenate(parts, axis=-1)
        u = z if self.dependence is None else self._through(self.dependence.decorrelate, z)
        for update in self._updates or ():
            if not isinstance(update, Affine):
                raise TypeError("A posterior's samples have no map back to normal space.")
            u = update.undone(u)
        return u

    @needs_key
    def sample(self, n: int, *, key: PRNGKeyArray) -> dict[str, Float[Array, "n ..."]]:
        """A table of `n` independent random points.

        Args:
            n: The number of points.
            key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.

        Returns:
            A dict from each name to an array with `n` rows.
        """
        return self.from_normal(jax.random.normal(key, (count("n", n), self.dim)))

    @needs_key
    def latin_hypercube(self, n: int, *, key: PRNGKeyArray) -> dict[str, Float[Array, "n ..."]]:
        """A table of `n` points, one in each of `n` equally likely slices of every coordinate.

        See McKay, Beckman and Conover (1979). With dependent inputs it is the independent
        standard normal coordinates that are stratified.

        Args:
            n: The number of points.
            key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.

        Returns:
            A dict from each name to an array with `n` rows.
        """
        return self.from_normal(_stratified_normals(key, count("n", n), self.dim))

    def _mapped(
        self,
        method: Callable[[Given, Array], Array],
        values: dict[str, Array],
        x: dict[str, Array] | None,
        batch_ndim: int,
    ) -> dict[str, Array]:
        """A method of each entry. Conditional ones are given `x`, or else the results."""
        alike, found = self._alike(), {}
        for names in alike:
            stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *(self[name] for name in names))
            columns = jax.vmap(method)(stacked, jnp.stack([values[name] for name in names]))
            found |= dict(zip(names, columns, strict=True))
        for i, name in enumerate(self.names):
            if name not in found:
                earlier = {parent: (x or found)[parent] for parent in self.names[:i]}
                found[name] = self._apply(name, method, earlier, values[name], batch_ndim)
        return {name: found[name] for name in self.names}

    def _alike(self) -> list[list[str]]:
        """Entries of one family whose code is long. Mapped together, they compile it once."""
        groups: dict[Any, list[str]] = {}
        for name in self.names:
            if isinstance(self[name], _LONG):
                leaves, structure = jax.tree.flatten(self[name])
                if all(map(eqx.is_array, leaves)):
                    groups.setdefault((structure, *(a.shape for a in leaves)), []).append(name)
        return [names for names in groups.values() if len(names) > 1]

    def _apply(
        self,
        name: str,
        method: Callable[[Given, Array], Array],
        earlier: dict[str, Array],
        values: Array,
        batch_ndim: int,
    ) -> Array:
        entry = self[name]
        if isinstance(entry, Given):
            return method(entry, values)
        names = tuple(earlier)

        def at_point(parents: tuple[Array, ...], value: Array) -> Array:
            return method(as_distribution(entry(dict(zip(names, parents, strict=True)))), value)

        mapped = at_point
        for _ in range(batch_ndim):
            mapped = jax.vmap(mapped)
        return mapped(tuple(earlier.values()), values)

    def __repr__(self) -> str:
        lines = [
            f"    {name!r}: {entry if isinstance(entry, eqx.Module) else '<conditional>'},"
            for name, entry in ((name, self[name]) for name in self.names)
        ]
        copula = "" if self.copula is None else f", copula={self.copula!r}"
        return "\n".join(["Inputs({", *lines, f"}}{copula}){', updated' * bool(self._updates)}"])


def _converted(name: str, entry: Any) -> Any:
    try:
        return as_distribution(entry)
    except (TypeError, ValueError) as error:
        error.add_note(f"That is the input {name!r}.")
        raise


def _entry_shape(name: str, entry: Any, earlier: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    if not isinstance(name, str):
        raise TypeError(f"Input names must be strings, got {name!r}.")
    if isinstance(entry, Given):
        return entry.shape
    if not callable(entry) or isinstance(entry, type):
        raise TypeError(
            f"Input {name!r} must be a distribution, or a function of earlier inputs that returns "
            f"one, got {entry!r}. For a fixed number, use Constant(value)."
        )

    def probe() -> Array:
        try:
            result = entry({parent: jnp.ones(shape) for parent, shape in earlier.items()})
        except KeyError as error:
            raise ValueError(
                f"Input {name!r} asks for {error}, but only {list(earlier)} come before it."
            ) from error
        if not isinstance(result := as_distribution(result), AbstractDistribution):
            raise TypeError(
                f"The function for input {name!r} must return a distribution, got "
                f"{type(result).__name__}. For a derived quantity, return Constant(value)."
            )
        return jnp.zeros(result.shape)

    return jax.eval_shape(probe).shape


@filter_jit
def _stratified_normals(key: PRNGKeyArray, n: int, dim: int) -> Float[Array, "n dim"]:
    order_key, offset_key = jax.random.split(key)
    slices = jnp.broadcast_to(jnp.arange(n)[:, None], (n, dim))
    slices = jax.random.permutation(order_key, slices, axis=0, independent=True)
    offset = jax.random.uniform(offset_key, (n, dim))
    offset = jnp.maximum(offset, jnp.finfo(offset.dtype).eps / 2)
    # Count from the nearer end, so that no probability rounds to one.
    nearer = jnp.minimum(slices, n - 1 - slices)
    u = ndtri((nearer.astype(offset.dtype) + offset) / n)
    return jnp.where(slices == nearer, u, -u)
