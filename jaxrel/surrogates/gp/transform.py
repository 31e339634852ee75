"""A transform of a response that spans orders of magnitude, which no stationary GP can follow."""

from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.surrogates.gp.slopes import Slopes
from jaxrel.surrogates.gp.training import Fitted
from jaxrel.surrogates.warp import AbstractWarp

_RATIO, _STEPS = 4.0, 10
# The log likelihood that a transformed fit must gain, in all and for each run. One that is only a
# little likelier is often far too sure of itself.
_PRICE, _PRICE_A_RUN = 3.0, 0.5


@final
class ResponseTransform(AbstractWarp):
    """knee * asinh(y / knee): the response itself near zero, and its logarithm far from it."""

    knee: Any

    def forward(self, y: Any, xp: Any = jnp) -> tuple[Any, Any]:
        return self.knee * xp.arcsinh(y / self.knee), -xp.log(xp.hypot(1.0, y / self.knee))

    def inverse(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.knee * jnp.sinh(value / self.knee)


def transformed(transform: ResponseTransform | None, y: Any, xp: Any = jnp) -> Any:
    """A response as the GP has it."""
    return y if transform is None else transform.forward(y, xp)[0]


def restored(transform: ResponseTransform | None, value: Array) -> Array:
    """The inverse of `transformed`."""
    return value if transform is None else transform.inverse(value)


def likeliest(
    train: Callable[[np.ndarray, Slopes | None], Fitted],
    y: Float[np.ndarray, " n"],
    slopes: Slopes | None,
    earlier: ResponseTransform | None = None,
) -> tuple[Fitted, ResponseTransform | None]:
    """The best fit, to the responses as they are or transformed. Knees fall while that helps."""
    best, transform = train(y, slopes), None
    top = np.abs(y).max()
    if not np.ptp(y):
        return best, None
    first = 1 if earlier is None else max(round(np.log(top / earlier.knee) / np.log(_RATIO)) - 1, 1)
    rows = len(y) + (len(slopes.runs) if slopes else 0)
    cost, last = best.cost - _PRICE - _PRICE_A_RUN * rows, np.inf
    for step in range(min(first, _STEPS), _STEPS + 1):
        trial = ResponseTransform(np.asarray(top * _RATIO**-step))
        values, log_slopes = trial.forward(y, np)
        fitted = train(values, slopes and slopes.times(np.exp(log_slopes)))
        found = fitted.cost - log_slopes.sum() - (log_slopes[slopes.runs].sum() if slopes else 0)
        if found < cost:
            best, transform, cost = fitted, trial, found
        if found > min(last, best.cost + 2 * _PRICE if transform is None else np.inf):
            break
        last = found
    return best if transform is None else best._replace(cost=cost), transform
