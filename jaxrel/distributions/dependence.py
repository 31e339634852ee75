"""How a copula meets the entries of an `Inputs`."""

import abc
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxrel.distributions.base import AbstractDistribution


class AbstractDependence(eqx.Module):
    """An invertible map from independent standard normals to the inputs' normal scores."""

    @abc.abstractmethod
    def correlate(self, u: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """Dependent scores, each of them standard normal."""

    @abc.abstractmethod
    def decorrelate(self, z: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """The inverse of `correlate`."""


class AbstractCopula(eqx.Module):
    """A statement of dependence, which takes effect once it knows the marginals."""

    @abc.abstractmethod
    def bind(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        marginals: Mapping[str, AbstractDistribution],
    ) -> AbstractDependence:
        """Resolve against the entries. Conditional ones have a shape but no marginal."""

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


def conditional_refusal(name: str) -> str:
    """Why a copula may not touch a conditional entry."""
    return (
        f"The copula involves {name!r}, whose distribution is already given as a function of "
        "earlier inputs; it would no longer have that distribution. Put all of its dependence in "
        "that function, or all of it in the copula."
    )
