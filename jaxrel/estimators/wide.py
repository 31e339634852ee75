"""Average an emulator's s(x) over fixed Sobol points that reach far into every tail.

The points do not depend on the problem. So one set serves a whole exceedance curve, and the
estimate is a smooth function of every parameter, whose derivative equals its finite difference.
"""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.distributions import AbstractDistribution, Inputs
from jaxrel.estimators import derivative
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import Status
from jaxrel.estimators.stream import Stream
from jaxrel.estimators.totals import Averages
from jaxrel.estimators.weighted import WeightedDetails
from jaxrel.problems.emulated import AbstractEmulatedLimitState
from jaxrel.problems.standard import StandardLimitState, Table, nan_rows
from jaxrel.problems.tally import Count, NanTally

# An equal share of the points comes from the normal law that best suits each reliability index.
_BETAS = np.array([0.0, 2.5, 4.5, 7.0])
REACH = 12.0
_CHUNK = 2**12
MIN_POINTS = len(_BETAS) * _CHUNK
_POINTS, _MAX_NUMBERS = 2**18, 2**22


def scales_for(dim: int) -> Float[np.ndarray, " 4"]:
    """The standard deviations of the ever wider normal laws."""
    return np.sqrt(1 + _BETAS**2 / (dim + 1))


@final
class WideSample(eqx.Module):
    """Weighted points from a mixture of ever wider normal laws, in chunks."""

    stream: Stream
    u: Float[Array, "chunks size dim"]
    x: Table
    log_weights: Float[Array, "chunks size"]
    undefined: Bool[Array, "chunks size"]

    def __init__(self, inputs: Inputs, n: int, key: PRNGKeyArray) -> None:
        n, dim = max(MIN_POINTS, 1 << (n - 1).bit_length()), inputs.dim
        self.stream = stream = Stream(key, n, dim, sobol=True, chunk=_CHUNK)
        scales = jnp.asarray(scales_for(dim), float)

        def chunk(index: Array) -> tuple[Array, Table, Array, Array]:
            u = stream.points(index) * scales[index // (stream.chunks // len(scales))]
            squares = jnp.sum(u * u, axis=1, keepdims=True)
            log_ratios = 0.5 * squares * (1 - scales**-2) - dim * jnp.log(scales)
            u = jnp.clip(u, -REACH, REACH)
            x = inputs.from_normal(u)
            undefined = nan_rows(x)
            if not all(isinstance(inputs[name], AbstractDistribution) for name in inputs):
                # A conditional entry may have no distribution this far out. Its NaN must stay
                # out of the derivative.
                x = inputs.from_normal(jnp.where(undefined[:, None], 0.0, u))
            return u, x, np.log(len(scales)).item() - logsumexp(log_ratios, axis=1), undefined

        chunks = jnp.arange(stream.chunks, dtype=jnp.int32)
        self.u, self.x, self.log_weights, self.undefined = jax.lax.map(chunk, chunks)

    def map(self, function: Callable[[Table], Any]) -> Any:
        """A function of a table, chunk by chunk, in memory that a derivative does not grow."""
        return jax.lax.map(jax.checkpoint(function), self.x)

    def normalised(self) -> "WideSample":
        """With weights whose mean is exactly one, which makes a mean near one accurate too."""
        total = logsumexp(self.log_weights) - np.log(self.stream.n).item()
        return eqx.tree_at(lambda sample: sample.log_weights, self, self.log_weights - total)

    def flat(self) -> tuple[Table, Float[Array, " n"]]:
        """All the points as one table, and log weights with which sums are means."""
        x = {name: column.reshape(-1, *column.shape[2:]) for name, column in self.x.items()}
        return x, self._terms(-np.log(self.stream.n).item()).ravel()

    def log_mean(self, log_values: Float[Array, "chunks size"]) -> Float[Array, ""]:
        """The log of the mean of a positive function over the inputs."""
        return logsumexp(self._terms(log_values)) - np.log(self.stream.n).item()

    def estimate(
        self, log_s: Float[Array, "chunks size"], outside: Bool[Array, "chunks size"]
    ) -> tuple[Estimate[WeightedDetails], NanTally]:
        """Pf from s(x) at the points, and from which of them lie outside the emulator's data."""
        stream, n = self.stream, jnp.asarray(self.stream.n, float)

        def by_group(values: Array) -> Array:
            values = values.reshape(stream.chunks, stream.groups, stream.width)
            return values.swapaxes(0, 1).reshape(stream.groups, -1)

        terms = by_group(jax.lax.stop_gradient(self._terms(log_s)))
        totals = Averages.empty(stream.groups).add(terms, by_group(outside))
        none = totals.pf(n) == 0
        pf = jnp.where(none, 0.0, jnp.exp(self.log_mean(jnp.where(none, 0.0, log_s))))
        error = totals.error(n)
        # Points where an input is undefined are left out only if they could not matter.
        lost = jnp.sum(jnp.where(self.undefined, jnp.exp(self.log_weights), 0.0)) / n
        is_nan = jnp.where(self.undefined, lost > 1e-3 * pf, jnp.isnan(log_s))
        result = Estimate(
            pf - jax.lax.stop_gradient(jnp.maximum(pf - 1, 0.0)),
            totals.cov(n),
            Status.first_of(("no_failure", none), ("few_effective_samples", totals.degenerate)),
            Count.of(stream.n),
            # Only the points of the narrowest law count towards a bound that assumes nothing.
            ErrorModel(trials=error.trials / len(_BETAS), dof=error.dof, slack=lost),
            WeightedDetails(totals.effective_failures),
            totals.extrapolated,
        )
        u = self.u.reshape(-1, stream.dim)
        return result, NanTally.empty(stream.dim).add(u, is_nan.ravel())

    def _terms(self, log_values: Array | float) -> Array:
        return jnp.where(self.undefined, -jnp.inf, log_values + self.log_weights)


def average(
    limit_state: StandardLimitState,
    g: AbstractEmulatedLimitState,
    most: int,
    key: PRNGKeyArray,
) -> tuple[Estimate[WeightedDetails], NanTally]:
    """Pf of an emulator's problem. All the points are held at once, so many inputs get fewer."""
    problem = limit_state.problem
    n = min(_POINTS, _MAX_NUMBERS // problem.inputs.dim, most)
    sample = WideSample(problem.inputs, n, key)
    log_s, outside = sample.map(lambda x: (limit_state.log_s(g, x), g.outside_data(x)))
    result, nans = sample.estimate(log_s, outside)
    fit = derivative.constant(lambda: g.fit_error_given(*sample.flat(), log_s.ravel(), result.pf))
    return result if fit is None else result.with_fit(fit), nans
