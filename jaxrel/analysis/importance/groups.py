"""The sets of standard normal coordinates that get an index each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import concrete
from jaxrel._compile import bound
from jaxrel.distributions import Inputs, RandomField
from jaxrel.distributions.inputs import Given
from jaxrel.problems.standard import StandardLimitState

_PROBES = 64


class Groups(NamedTuple):
    """Groups of coordinates. With `own`, the last is the latent variables and the key.

    Attributes:
        shapes: Each name, with the shape of its indices: a vector has one for each component.
        masks: The coordinates of each group.
    """

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    masks: Bool[np.ndarray, "groups dim"]
    own: bool

    @staticmethod
    def of(limit_state: StandardLimitState, given: Any) -> "Groups":
        inputs, given = limit_state.space.inputs, _checked(given, limit_state.space.inputs)
        shapes, rows = {}, []
        for name, places in inputs._coordinates.items():
            if not any(name in members for members in given.values()):
                whole = isinstance(inputs[name], RandomField)
                shapes[name] = () if whole else inputs.shapes[name]
                rows += [places] if whole else list(places[:, None])
        for name, members in given.items():
            if name in shapes:
                raise ValueError(f"The group {name!r} has the name of an input that is not in it.")
            shapes[name] = ()
            rows.append(np.concatenate([inputs._coordinates[member] for member in members]))
        own = limit_state.keyed or limit_state.space.latent is not None
        rows += [np.arange(inputs.dim, limit_state.dim)] * own
        masks = np.array([np.isin(np.arange(limit_state.dim), row) for row in rows])
        return Groups(tuple(shapes.items()), masks, own)

    @property
    def reseeded(self) -> Bool[np.ndarray, " groups"]:
        """Which group holds the key."""
        return (np.arange(len(self.masks)) == len(self.masks) - 1) & self.own

    def named(self, values: Float[Array, " groups"]) -> dict[str, Array]:
        """The values of all but the own randomness, by name."""
        ends = np.cumsum([np.prod(s, dtype=int) for _, s in self.shapes])
        parts = zip(self.shapes, (0, *ends), ends, strict=False)
        return {k: values[a:b].reshape(shape) for (k, shape), a, b in parts}

    def independent(self, inputs: Inputs) -> Any:
        """Whether each group is independent of the rest. If it is known not to be, raise."""
        given = all(isinstance(entry, Given) for entry in inputs.entries)
        if given and inputs.dependence is None and not inputs._updates:
            return np.True_
        masks = self.masks[:, : inputs.dim]
        probes = np.random.default_rng(0).normal(size=(2, _PROBES, inputs.dim))
        tied = bound(_tied, jax.lax.stop_gradient(inputs))(masks, jnp.asarray(probes, float))
        if (known := concrete(tied)) is None:
            return ~tied.any()
        if known.any():
            involved = masks[known.any(axis=1)].sum(axis=0)
            pairs = zip(inputs._coordinates.items(), known.sum(axis=0), strict=True)
            names = [k for (k, places), moved in pairs if moved or involved[places].any()]
            raise ValueError(
                f"The inputs {names} depend on each other, and Sobol indices hold only for groups "
                f'that are independent. Pass groups={{"dependent": {names}}}, or several such '
                "groups. value_of_information ranks single inputs of a copula. If a fit inferred "
                "a dependence that is not real, give it the inputs= that you believe in."
            )
        return np.True_


def mixed(inputs: Inputs, mask: Any, first: dict[str, Array], second: dict[str, Array]) -> Any:
    """The first table, with the second's values for the coordinates in `mask`."""

    def own(name: str, places: np.ndarray) -> Array:
        whole = isinstance(inputs[name], RandomField)
        return mask[places[0]] if whole else mask[places].reshape(inputs.shapes[name])

    pairs = inputs._coordinates.items()
    return {k: jnp.where(own(k, places), second[k], first[k]) for k, places in pairs}


def _tied(inputs: Inputs, masks: Array, u: Array) -> Bool[Array, "groups entries"]:
    """The entries whose values differ as a group is redrawn before or after the map."""
    first, second = inputs.from_normal(u[0]), inputs.from_normal(u[1])

    def one(mask: Array) -> Array:
        before = inputs.from_normal(jnp.where(mask, u[1], u[0]))
        after, tolerance = mixed(inputs, mask, first, second), jnp.finfo(u.dtype).eps ** 0.5
        gaps = {k: jnp.abs(before[k] - after[k]) - tolerance * jnp.abs(after[k]) for k in inputs}
        return jnp.stack([(gaps[k] > tolerance * first[k].std()).any() for k in inputs])

    return jax.lax.map(one, masks)


def _checked(given: Any, inputs: Inputs) -> Mapping[str, Sequence[str]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(members, list | tuple | set) and members
        for name, members in given.items()
    ):
        raise TypeError(
            f'groups must map names to lists of inputs, as {{"loads": ["G", "Q"]}}, not {given!r}.'
        )
    if unknown := [k for members in given.values() for k in members if k not in inputs.names]:
        raise ValueError(f"groups names {unknown}, but the inputs are {list(inputs.names)}.")
    return given
