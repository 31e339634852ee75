"""A Gaussian process for each margin of a system."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrel.distributions import AbstractDistribution, Inputs, Normal
from jaxrel.problems import Problem
from jaxrel.problems.posterior import AbstractPosterior
from jaxrel.problems.realisations import Variation
from jaxrel.simulators.structure import Name, Structure
from jaxrel.surrogates.base import AbstractDeterministicModel, Matrix
from jaxrel.surrogates.gp.model import GPModel


@final
class SystemModel(AbstractDeterministicModel):
    """What `learn` fits to a system. `model(x)` is a normal approximation of the system's margin.

    Attributes:
        components: The GP model of each margin, by name.
    """

    models: tuple[GPModel, ...]
    names: tuple[Name, ...] = eqx.field(static=True)
    rule: Any = eqx.field(static=True)

    @property
    def components(self) -> dict[Name, GPModel]:
        return dict(zip(self.names, self.models, strict=True))

    def _response(self, x: Matrix) -> AbstractDistribution:
        return self._varied(x, None)

    def _varied(self, x: Matrix, variation: Variation | None) -> AbstractDistribution:
        scores = jnp.array([-1.0, 0.0, 1.0]).reshape(3, *[1] * (x.ndim - 1))
        each = [model._varied(x, variation).from_normal(scores) for model in self.models]
        low, median, high = self._combined(each)
        return Normal(mean=median, std=jnp.maximum(high - low, jnp.finfo(high.dtype).tiny) / 2)

    def _value(self, x: Matrix, variation: Variation | None) -> Float[Array, "*batch"]:
        return self._combined([model._value(x, variation) for model in self.models])

    def _combined(self, values: list[Array]) -> Array:
        return Structure(self.rule).assess(self.names, jnp.stack(values, -1), jnp)[0]

    def _outside(self, x: Matrix) -> Bool[Array, "*batch"]:
        return self.models[0]._outside(x)

    def _problem(
        self, threshold: Float[Array, ""], above: bool, inputs: Inputs | AbstractPosterior
    ) -> Problem:
        models = tuple(dataclasses.replace(model, inputs=None) for model in self.models)
        bare = dataclasses.replace(self, models=models)
        return AbstractDeterministicModel._problem(bare, threshold, above, inputs)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {model}" for name, model in self.components.items())
