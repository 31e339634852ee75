"""Copulas of separate groups of inputs, which are independent of each other."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.copulas.base import AbstractCopula, AbstractDependence, component_labels


@final
class GroupDependence(AbstractDependence):
    """Each part leaves the coordinates of the others as they are."""

    parts: tuple[AbstractDependence, ...]

    @property
    def singular(self) -> bool:
        return any(part.singular for part in self.parts)

    @property
    def least_pivot(self) -> Any:
        return functools.reduce(jnp.minimum, (part.least_pivot for part in self.parts))

    def correlate(self, u: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        return functools.reduce(lambda z, part: part.correlate(z), self.parts, u)

    def decorrelate(self, z: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        return functools.reduce(lambda u, part: part.decorrelate(u), self.parts, z)

    def log_density(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return sum((part.log_density(z) for part in self.parts), jnp.zeros(()))


@final
class Groups(AbstractCopula):
    """What a list of copulas becomes."""

    copulas: tuple[AbstractCopula, ...]

    def bind(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        marginals: Mapping[str, AbstractDistribution],
    ) -> GroupDependence:
        parts = tuple(copula.bind(shapes, marginals) for copula in self.copulas)
        labels = [label for _, label in component_labels(shapes)]
        members = [
            copula.members(labels, part) for copula, part in zip(self.copulas, parts, strict=True)
        ]
        for first, second in itertools.combinations(members, 2):
            if shared := sorted(first & second):
                raise ValueError(
                    f"{shared} are in two copulas of the list, whose groups must be separate. A "
                    "matrix joins all the inputs, so give a dict of pairs. For groups that "
                    "overlap, use one GaussianCopula, StudentCopula or VineCopula."
                )
        return GroupDependence(parts)

    def __repr__(self) -> str:
        return repr(list(self.copulas))


def as_copula(copula: Any) -> AbstractCopula | None:
    listed = list(copula) if isinstance(copula, list | tuple) else [copula] * (copula is not None)
    if not all(isinstance(one, AbstractCopula) for one in listed):
        raise TypeError(
            f"copula must be a GaussianCopula or another copula, a list of them, or None, got "
            f"{copula!r}."
        )
    return Groups(tuple(listed)) if len(listed) > 1 else next(iter(listed), None)
