"""How a copula meets the entries of an `Inputs`."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.table import as_table, require_finite

_LEAST_ROWS = 10


class AbstractDependence(eqx.Module):
    """An invertible map from independent standard normals to the inputs' normal scores."""

    @abc.abstractmethod
    def correlate(self, u: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """Dependent scores, each of them standard normal."""

    @abc.abstractmethod
    def decorrelate(self, z: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """The inverse of `correlate`."""

    @property
    def coordinates(self) -> tuple[int, ...] | None:
        """Those that it changes, or None for all."""
        return None

    @property
    def singular(self) -> bool:
        """Whether one score determines another, so that there is no density."""
        return False

    @property
    def least_pivot(self) -> Any:
        """The least standard deviation of a score given those before it, where that is known."""
        return float(not self.singular)

    def log_density(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        """That of the copula, at these scores."""
        index = np.arange(len(z)) if self.coordinates is None else np.array(self.coordinates, int)

        def independent(own: Array) -> tuple[Array, ...]:
            return (self.decorrelate(z.at[index].set(own))[index],) * 2

        jacobian, u = jax.jacfwd(independent, has_aux=True)(z[index])
        # In the order of the draws the Jacobian is triangular.
        return jnp.sum((z[index] ** 2 - u**2) / 2 + jnp.log(jnp.diag(jacobian)))


class AbstractCopula(eqx.Module):
    """A statement of dependence, which takes effect once it knows the marginals."""

    @abc.abstractmethod
    def bind(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        marginals: Mapping[str, AbstractDistribution],
    ) -> AbstractDependence:
        """Resolve against the entries. Conditional ones have a shape but no marginal."""

    def members(self, labels: Sequence[str], dependence: AbstractDependence) -> set[str]:
        """Which of the inputs' scalar components it joins."""
        own = dependence.coordinates
        return set(labels if own is None else (labels[i] for i in own))

    def among(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        marginals: Mapping[str, AbstractDistribution],
        fields: Sequence[str],
    ) -> AbstractDependence:
        """Resolve against all the entries but the random fields, which are independent of them."""
        try:
            return self.bind({k: v for k, v in shapes.items() if k not in fields}, marginals)
        except ValueError as error:
            if not fields:
                raise
            raise ValueError(
                f"{error} A copula leaves out the random fields {list(fields)}, whose correlation "
                "is their kernel's. To make a field depend on another input, combine the two in g."
            ) from None


def component_labels(shapes: Mapping[str, tuple[int, ...]]) -> list[tuple[str, str]]:
    """For each scalar component in order, its entry's name and a label such as `load[2]`."""
    return [
        (name, f"{name}{list(index)}" if shape else name)
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def places_of(
    names: Sequence[str],
    shapes: Mapping[str, tuple[int, ...]],
    marginals: Mapping[str, AbstractDistribution],
) -> list[int]:
    """The coordinates of the scalar components that a copula names."""
    components = component_labels(shapes)
    labels = [label for _, label in components]
    for name in names:
        if labels.count(name) != 1:
            raise ValueError(
                f"The copula names {name!r}, which is not one of the scalar inputs {labels}."
            )
        if (entry := components[labels.index(name)][0]) not in marginals:
            raise ValueError(conditional_refusal(entry))
    return [labels.index(name) for name in names]


def observed(table: Any, names: Sequence[str] | None) -> tuple[list[str], Float[np.ndarray, "n d"]]:
    """The labels of the scalar components in some columns of a table, and their values."""
    if isinstance(names, str):
        raise TypeError(f"names must be a list of columns, got {names!r}.")
    columns = as_table(table, names)
    require_finite(columns)
    labels = [label for _, label in component_labels({k: v.shape[1:] for k, v in columns.items()})]
    n = len(next(iter(columns.values())))
    if n < _LEAST_ROWS or len(labels) < 2:
        raise ValueError(
            f"A copula needs at least {_LEAST_ROWS} rows of two columns, and the table has {n} of "
            f"{len(labels)}."
        )
    matrix = np.hstack([column.reshape(n, -1) for column in columns.values()])
    if constant := [k for k, column in zip(labels, matrix.T, strict=True) if not np.ptp(column)]:
        raise ValueError(f"The columns {constant} are constant. Leave them out of the copula.")
    return labels, matrix


def conditional_refusal(name: str) -> str:
    """Why a copula may not touch a conditional entry."""
    return (
        f"The copula involves {name!r}, whose distribution is already given as a function of "
        "earlier inputs; it would no longer have that distribution. Put all of its dependence in "
        "that function, or all of it in the copula."
    )
