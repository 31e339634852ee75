"""A surrogate's margin as the learning loop sees it: NumPy points in standard normal space.

Every call is cut into blocks of set sizes, so it compiles once for each size of the padded design.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeAlias, cast

import numpy as np
from jaxtyping import Array, Float, Int

from jaxrel._compile import filter_jit
from jaxrel.learning.points import BLOCK, Points, Values, at_rows, blocks
from jaxrel.simulators.structure import Name, Structure
from jaxrel.surrogates.gp.posterior import Posterior
from jaxrel.surrogates.gp.transform import ResponseTransform, transformed

# The name of a system's component, or None for the limit state's own margin.
Part: TypeAlias = Name | None

# The rare-event samplers head for where the mean is within this many standard deviations of
# failure, so that they cover the uncertainty on both sides of the limit state.
_WIDENING = 2.0

_moments: Callable[..., tuple[Array, Array]] = filter_jit(Posterior.moments)
_correlation: Callable[..., Array] = filter_jit(Posterior.correlation)


class AbstractPredictor(abc.ABC):
    """A normal distribution of the margin at each point.

    Attributes:
        noise_std: That of a further run.
    """

    dim: int
    noise_std: float

    @property
    @abc.abstractmethod
    def parts(self) -> Mapping[Part, "Predictor"]:
        """The GP of each margin."""

    @abc.abstractmethod
    def bounded(self, u: Points) -> tuple[Values, Values, Values]:
        """The mean, the standard deviation, and a lower bound that leads towards failure."""

    @abc.abstractmethod
    def correlation(self, u: Points) -> Float[np.ndarray, "n leading"]:
        """Between the points and the first block of them."""

    @abc.abstractmethod
    def observed(self, u: Points, margins: Mapping[Part, Values]) -> Values:
        """What runs gave for each of the `parts`, in the units of the mean."""

    @abc.abstractmethod
    def widened(self, factors: Mapping[Part, float]) -> "AbstractPredictor":
        """With the standard deviation of each of the `parts` multiplied by its factor."""

    def moments(self, u: Points) -> tuple[Values, Values]:
        """The mean and the standard deviation."""
        return self.bounded(u)[:2]

    def median(self, u: Points) -> Values:
        """The mean, or for a system, a continuous function of the same sign."""
        return self.moments(u)[0]


@dataclasses.dataclass(frozen=True)
class Predictor(AbstractPredictor):
    """What a GP believes of `sign * (response - threshold)`.

    Attributes:
        locate: From standard normal points to the GP's coordinates.
        inflation: A factor on the GP's standard deviation.
    """

    posterior: Posterior
    locate: Callable[[Points], Points]
    dim: int
    noise_std: float = 0.0
    transform: ResponseTransform | None = None
    inflation: float = 1.0
    threshold: float = 0.0
    sign: float = 1.0

    @property
    def parts(self) -> Mapping[Part, "Predictor"]:
        return {None: self}

    def bounded(self, u: Points) -> tuple[Values, Values, Values]:
        z, dtype = self.locate(u), self.posterior.design.z.dtype
        mean, std = at_rows(lambda part: _moments(self.posterior, part), z, dtype, large=True)
        mean, std = self.sign * (mean - self.threshold), self.inflation * std
        return mean, std, mean - _WIDENING * std

    def correlation(self, u: Points) -> Float[np.ndarray, "n leading"]:
        parts = blocks(self.locate(u), self.posterior.design.z.dtype)
        found = [_correlation(self.posterior, block, parts[0]) for block in parts]
        return np.concatenate(found)[: len(u), : len(u)]

    def observed(self, u: Points, margins: Mapping[Part, Values]) -> Values:
        return transformed(self.transform, margins[None], np)

    def widened(self, factors: Mapping[Part, float]) -> "Predictor":
        return dataclasses.replace(self, inflation=self.inflation * factors[None])


class SystemPredictor(AbstractPredictor):
    """At each point, the component that decides the system's state stands for the system.

    That is the one whose mean, in its own standard deviations, is the system's. So the margins'
    units do not matter, and runs go only where a component's sign does.
    """

    def __init__(self, parts: Mapping[Part, Predictor], structure: Structure) -> None:
        self._parts, self.structure = parts, structure
        self.names = cast("tuple[Name, ...]", tuple(parts))
        self.units = np.array([float(part.posterior.design.scale) for part in parts.values()])
        self.dim = parts[self.names[0]].dim
        self.noise_std = max([part.noise_std for part in parts.values()] / self.units)

    @property
    def parts(self) -> Mapping[Part, Predictor]:
        return self._parts

    def each(self, u: Points) -> Float[np.ndarray, "3 n components"]:
        """`bounded` for each component, over the spread of its runs."""
        return np.stack([part.bounded(u) for part in self.parts.values()], axis=-1) / self.units

    def bounded(self, u: Points) -> tuple[Values, Values, Values]:
        mean, std, lower = self.each(u)
        chosen = np.arange(len(u)), self._deciding(mean / std)
        return mean[chosen], std[chosen], self._combined(lower)

    def median(self, u: Points) -> Values:
        return self._combined(self.each(u)[0])

    def correlation(self, u: Points) -> Float[np.ndarray, "n leading"]:
        deciding, found = self._deciding_at(u), np.zeros((len(u), min(len(u), BLOCK)))
        for index, part in enumerate(self.parts.values()):
            rows = np.flatnonzero(deciding == index)
            if len(leading := rows[rows < BLOCK]):
                found[np.ix_(rows, leading)] = part.correlation(u[rows])[:, : len(leading)]
        return found.astype(self.parts[self.names[0]].posterior.design.z.dtype)

    def observed(self, u: Points, margins: Mapping[Part, Values]) -> Values:
        each = [part.observed(u, {None: margins[name]}) for name, part in self.parts.items()]
        return (np.stack(each, axis=-1) / self.units)[np.arange(len(u)), self._deciding_at(u)]

    def widened(self, factors: Mapping[Part, float]) -> "SystemPredictor":
        parts = {name: part.widened({None: factors[name]}) for name, part in self.parts.items()}
        return SystemPredictor(parts, self.structure)

    def _combined(self, values: Float[np.ndarray, "n components"]) -> Values:
        return self.structure.assess(self.names, values, np)[0]

    def _deciding(self, gaps: Float[np.ndarray, "n components"]) -> Int[np.ndarray, " n"]:
        return np.argmax(gaps == self._combined(gaps)[:, None], axis=1)

    def _deciding_at(self, u: Points) -> Int[np.ndarray, " n"]:
        return self._deciding(np.divide(*self.each(u)[:2]))
