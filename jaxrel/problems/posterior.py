"""A posterior as the verbs see it: its prior with a weight, or inputs made from its samples."""

import abc
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxrel.distributions import Inputs

if TYPE_CHECKING:
    from jaxrel.problems.standard import Points, StandardLimitState

_T = TypeVar("_T")


class AbstractPosterior(eqx.Module):
    """Inputs after `update`.

    Attributes:
        prior: The inputs before any update.
    """

    prior: Inputs

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs, in their order."""
        return self.prior.names

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """A dict from each name to the shape of that input at one point."""
        return self.prior.shapes

    @property
    def dim(self) -> int:
        """The number of standard normal coordinates."""
        return self.prior.dim

    def __iter__(self) -> Iterator[str]:
        return iter(self.prior)

    @property
    @abc.abstractmethod
    def _terms(self) -> "tuple[StandardLimitState, ...]":
        """The functions of its evidence. A loaded posterior has none, and so has no weight."""

    @abc.abstractmethod
    def _log_weight(self, point: "Points") -> Float[Array, ""]:
        """The log of its density over the prior's."""

    @abc.abstractmethod
    def _as_inputs(self) -> Inputs:
        """Ordinary inputs, which take the informed coordinates from its weighted samples."""

    @abc.abstractmethod
    def _with_prior(self, prior: Inputs) -> Self:
        """With a prior of the same values, which may carry derivatives."""

    @abc.abstractmethod
    def _replaced(self, prior: Inputs, names: Iterable[str]) -> Self:
        """With a prior that differs in these inputs, if the evidence says nothing of them."""


def prior_of(inputs: Inputs | AbstractPosterior) -> Inputs:
    return inputs.prior if isinstance(inputs, AbstractPosterior) else inputs


def as_inputs(inputs: _T | AbstractPosterior) -> _T | Inputs:
    """A posterior as ordinary inputs, and anything else as it is."""
    return inputs._as_inputs() if isinstance(inputs, AbstractPosterior) else inputs


def with_entries(
    inputs: Inputs | AbstractPosterior, new: Inputs, names: Iterable[str]
) -> Inputs | AbstractPosterior:
    """`new`, which has other entries of these names; or the same posterior of that."""
    return inputs._replaced(new, names) if isinstance(inputs, AbstractPosterior) else new
