"""A Gaussian process for each margin of a system."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrel.distributions import AbstractDistribution, Inputs, Normal
from jaxrel.problems import Problem
from jaxrel.simulators.structure import Name, Structure
from jaxrel.surrogates.base import AbstractModel
from jaxrel.surrogates.gp.margin import WIDENING, AbstractMargin, Margin
from jaxrel.surrogates.gp.model import GPModel


@final
class SystemModel(AbstractModel):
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

    def _response(self, x: Float[Array, "*batch dim"]) -> AbstractDistribution:
        scores = jnp.array([-1.0, 0.0, 1.0]).reshape(3, *[1] * (x.ndim - 1))
        each = jnp.stack([model._response(x).from_normal(scores) for model in self.models], -1)
        low, median, high = Structure(self.rule).assess(self.names, each, jnp)[0]
        return Normal(mean=median, std=jnp.maximum(high - low, jnp.finfo(high.dtype).tiny) / 2)

    def _problem(self, threshold: Float[Array, ""], above: bool, inputs: Inputs) -> Problem:
        margins = tuple(model._margin(threshold, 1.0) for model in self.models)
        sign = -1.0 if above else 1.0
        return Problem(_SystemMargin(margins, self.names, Structure(self.rule), sign), inputs)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {model}" for name, model in self.components.items())


@final
class _SystemMargin(AbstractMargin):
    """At each point, the component that decides the system's state stands for its uncertainty."""

    margins: tuple[Margin, ...]
    names: tuple[Name, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    sign: float = eqx.field(static=True)

    def __call__(self, x: Mapping[str, Array]) -> Float[Array, ""]:
        return self._combined([margin(x) for margin in self.margins])

    def located(self, x: Mapping[str, Array]) -> Float[Array, "*batch dim"]:
        return self.margins[0].located(x)

    def outside_data(self, x: Mapping[str, Array]) -> Bool[Array, " n"]:
        return self.margins[0].outside_data(x)

    def gap(self, z: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return self._combined([margin.gap(z) for margin in self.margins])

    def correlation(self, z: Float[Array, "n dim"], nodes: int) -> Float[Array, "n nodes"]:
        gaps = [margin.gap(z) for margin in self.margins]
        apart = jnp.abs(jnp.stack(gaps) - self.sign * self._combined(gaps))
        own = apart.argmin(axis=0) == jnp.arange(len(gaps))[:, None]
        each = jnp.stack([margin.correlation(z, nodes) for margin in self.margins])
        return jnp.sum(each * own[:, :, None] * own[:, None, :nodes], axis=0)

    def widened(self, x: Mapping[str, Array]) -> Float[Array, ""]:
        def own(margin: Margin) -> Array:
            mean, std = margin.posterior.moments(margin.located(x)[None])
            value = mean[0] - margin.level - self.sign * WIDENING * std[0]
            return value / margin.posterior.design.scale

        return self._combined([own(margin) for margin in self.margins])

    def _combined(self, values: list[Array]) -> Array:
        return self.sign * self.structure.assess(self.names, jnp.stack(values, -1), jnp)[0]
