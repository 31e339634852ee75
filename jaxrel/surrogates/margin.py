"""The limit state that a model of a deterministic simulator stands for."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, final

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxrel.problems import realisations
from jaxrel.problems.emulated import AbstractFittedLimitState

if TYPE_CHECKING:
    from jaxrel.surrogates.base import AbstractDeterministicModel


@final
class Margin(AbstractFittedLimitState):
    """The prediction less a threshold, or the reverse if failure lies `above` that."""

    model: "AbstractDeterministicModel"
    threshold: Float[Array, ""]
    above: bool = eqx.field(static=True)

    uncertain: ClassVar[bool] = True

    def __call__(self, x: Mapping[str, Array]) -> Float[Array, ""]:
        with realisations.taken() as variation:
            matrix = realisations.marked(self.model.domain.matrix(x))
            margin = self.model._value(matrix, variation) - self.threshold
        return -margin if self.above else margin

    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        return self.model._outside_data(x)
