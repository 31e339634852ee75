"""Plain and quasi-Monte Carlo."""

from collections.abc import Callable
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrel._checks import positive, real, require, show
from jaxrel.estimators import derivative
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.method import AbstractMethod
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import Status
from jaxrel.estimators.stream import Stream
from jaxrel.estimators.totals import Averages, Counts
from jaxrel.problems.arguments import as_count
from jaxrel.problems.emulated import AbstractEmulatedLimitState
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Count, NanTally

_Totals = TypeVar("_Totals", Counts, Averages)

_CHUNK = 2**14
# Small enough not to overshoot a target by much, and for an emulator's own quadrature.
_SMALL_CHUNK = 2**12


@final
class MonteCarloDetails(eqx.Module):
    """What a Monte Carlo estimate rests on.

    Attributes:
        effective_failures: The number of failed samples; on an emulator, (sum s)^2 / sum s^2.
    """

    effective_failures: Float[Array, "*batch"]


@final
class MonteCarlo(AbstractMethod):
    """Count failed samples, or on an emulator average s(x) (Pires et al., 2025).

    Assumes nothing of `g`, and needs about 1 / (Pf CoV^2) calls. Memory does not grow with them.

    Args:
        n: A fixed number of samples.
        target_cov: Instead, sample until the CoV is this small. With neither, it is 0.05.
        max_calls: The most samples to spend on `target_cov`.
        sobol: Use 16 independent scramblings of the Sobol sequence in place of random points.
    """

    n: int | None = eqx.field(static=True)
    target_cov: Float[Array, ""] | None
    max_calls: int = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)

    def __init__(
        self,
        n: int | None = None,
        *,
        target_cov: float | None = None,
        max_calls: int = 10_000_000,
        sobol: bool = False,
    ) -> None:
        if n is not None and target_cov is not None:
            raise ValueError("Give n or target_cov, not both. max_calls bounds a run to a target.")
        if not isinstance(sobol, bool):
            raise TypeError(f"sobol must be True or False, not {sobol!r}.")
        self.n = None if n is None else as_count(n, "n")
        target = 0.05 if target_cov is None else target_cov
        self.target_cov = _checked_target(target) if n is None else None
        self.max_calls = as_count(max_calls, "max_calls")
        self.sobol = sobol

    def run(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[MonteCarloDetails], NanTally]:
        emulator = limit_state.emulator
        if emulator is None:
            return derivative.without_derivative(lambda: self._count(limit_state, key))
        return self._average(limit_state, emulator, key)

    def _count(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[MonteCarloDetails], NanTally]:
        point_key, inner_key = jax.random.split(key)
        chunk = _SMALL_CHUNK if self.n is None else _CHUNK
        stream = self._stream(point_key, limit_state.dim, chunk)

        def add_chunk(index: Array, totals: Counts, nans: NanTally) -> tuple[Counts, NanTally]:
            u, mask = stream.points(index), stream.mask(index)
            keys = None
            if limit_state.keyed:
                keys = jax.random.split(jax.random.fold_in(inner_key, index), stream.size)
            values = limit_state(u, keys)
            failed = ((values <= 0) & mask).reshape(stream.groups, -1)
            return totals.add(failed), nans.add(u, jnp.isnan(values) & mask)

        _, calls, totals, nans = self._loop(stream, add_chunk, Counts.empty(stream))
        return self._estimate(totals, calls, totals.pf(calls.as_float()), None), nans

    def _average(
        self, limit_state: StandardLimitState, g: AbstractEmulatedLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[MonteCarloDetails], NanTally]:
        inputs = limit_state.problem.inputs
        stream = self._stream(key, inputs.dim, _SMALL_CHUNK)

        def evaluate(index: Array) -> tuple[Array, tuple[Array, Array]]:
            u = stream.points(index)
            x = inputs.from_normal(u)
            log_s = limit_state.log_s(g, x)
            return jnp.where(stream.mask(index), log_s, -jnp.inf), (u, g.outside_data(x))

        lifted = derivative.lift(evaluate, jnp.int32(0))
        constant = derivative.held_constant(lifted)

        def add_chunk(index: Array, totals: Averages, nans: NanTally) -> tuple[Averages, NanTally]:
            log_s, (u, outside) = constant(index)
            shape = (stream.groups, stream.width)
            totals = totals.add(log_s.reshape(shape), outside.reshape(shape))
            return totals, nans.add(u, jnp.isnan(log_s))

        chunks, calls, totals, nans = self._loop(stream, add_chunk, Averages.empty(stream))
        log_total = derivative.with_derivative_of_sum(totals.log_total, lifted, chunks)
        # The second factor is one. It carries the derivative, and the first keeps every digit.
        change = jnp.where(totals.log_total == -jnp.inf, 0.0, log_total - totals.log_total)
        pf = totals.pf(calls.as_float()) * jnp.exp(change)
        return self._estimate(totals, calls, pf, totals.extrapolated), nans

    def _stream(self, key: PRNGKeyArray, dim: int, chunk: int) -> Stream:
        return Stream(key, self.n or self.max_calls, dim, sobol=self.sobol, chunk=chunk)

    def _loop(
        self,
        stream: Stream,
        add_chunk: Callable[[Array, _Totals, NanTally], tuple[_Totals, NanTally]],
        empty: _Totals,
    ) -> tuple[Int[Array, ""], Count, _Totals, NanTally]:
        def unfinished(state: tuple[Any, ...]) -> Bool[Array, ""]:
            index, calls, totals, nans = state
            more = (index < stream.chunks) & ~nans.any
            if self.target_cov is None:
                return more
            met = self._meets_target(totals, calls)
            if self.sobol:
                # Sobol points are balanced at powers of two, and frequent looks at a CoV from so
                # few scramblings would stop on one that is small by chance.
                met = met & (index & (index - 1) == 0)
            return more & ~met

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            index, calls, totals, nans = state
            return index + 1, calls.add(stream.used(index)), *add_chunk(index, totals, nans)

        start = (jnp.int32(0), Count.of(0), empty, NanTally.empty(stream.dim))
        return jax.lax.while_loop(unfinished, step, start)

    def _meets_target(self, totals: Counts | Averages, calls: Count) -> Bool[Array, ""]:
        if self.target_cov is None:
            return jnp.asarray(True)
        return (totals.cov(calls.as_float()) <= self.target_cov) & ~totals.degenerate

    def _estimate(
        self, totals: Counts | Averages, calls: Count, pf: Array, extrapolated: Array | None
    ) -> Estimate[MonteCarloDetails]:
        n = calls.as_float()
        cov = totals.cov(n)
        error: ErrorModel = totals.error(n)
        # Slack of less than half a standard error hardly changes what the interval means.
        scatter = jnp.maximum(totals.pf(n) * cov, 1 / n)
        status = Status.first_of(
            ("no_failure", totals.pf(n) == 0),
            ("few_effective_samples", totals.degenerate),
            ("beyond_reach", error.slack > scatter / 2),
            ("budget_spent", ~self._meets_target(totals, calls)),
        )
        details = MonteCarloDetails(totals.effective_failures)
        return Estimate(pf, cov, status, calls, error, details, extrapolated)


def _checked_target(target_cov: Any) -> Float[Array, ""]:
    value = real("target_cov", target_cov)
    if value.ndim:
        raise ValueError(f"target_cov must be one number, not {show(value)}.")
    message = f"target_cov is a fraction, such as 0.05 for 5%, not {show(value)}."
    return require(value < 1, positive("target_cov", value), message)
