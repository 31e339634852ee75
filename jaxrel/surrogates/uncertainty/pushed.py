"""An emulator's response as a probe of its checks moves it."""

from typing import final

from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel.distributions import AbstractDistribution
from jaxrel.distributions.base import Values
from jaxrel.surrogates.uncertainty.observed import ObservedCurve


@final
class Pushed(AbstractDistribution):
    """A response plus `shift`. The quantiles that `observed` contradicts move by `push` too."""

    response: AbstractDistribution
    shift: Float[Array, "*shape"]
    observed: ObservedCurve | None
    push: Float[Array, ""]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.response.shape

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return self.response.mean + self.shift

    @property
    def std(self) -> Float[Array, "*shape"]:
        return self.response.std

    def log_prob(self, x: Values) -> Float[Array, "..."]:
        return self.response.log_prob(self._before(x))

    def log_cdf(self, x: Values) -> Float[Array, "..."]:
        return self.response.log_cdf(self._before(x))

    def log_sf(self, x: Values) -> Float[Array, "..."]:
        return self.response.log_sf(self._before(x))

    def from_normal(self, u: Values) -> Float[Array, "..."]:
        y = self.response.from_normal(u)
        return y + self._move(y)

    def _before(self, x: Values) -> Float[Array, "..."]:
        return as_float(x) - self._move(as_float(x))

    def _move(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.shift + self.push * (self.observed is not None and self.observed.wrong_at(y))
