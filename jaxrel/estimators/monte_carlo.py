"""Plain and quasi-Monte Carlo."""

from collections.abc import Callable
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxrel.estimators import derivative
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.method import AbstractSampler, Run
from jaxrel.estimators.result import Estimate
from jaxrel.estimators.status import Status
from jaxrel.estimators.stream import Stream
from jaxrel.estimators.totals import Averages, Counts
from jaxrel.estimators.weighted import WeightedDetails
from jaxrel.problems.emulated import AbstractEmulatedLimitState
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import Count, NanTally

_Totals = TypeVar("_Totals", Counts, Averages)
_Seen = tuple[NanTally, Any]  # With the failed samples, if they are counted.

_CHUNK = 2**15
# Small enough not to overshoot a target by much, and for an emulator's own quadrature.
_SMALL_CHUNK = 2**12


@final
class MonteCarlo(AbstractSampler):
    """Count failed samples, or on an emulator average s(x) (Pires et al., 2025).

    Assumes nothing of `g`, and needs about 1 / (Pf CoV^2) calls. Memory does not grow with them.

    Args:
        n: A fixed number of samples.
        target_cov: Instead, sample until the CoV is this small. With neither, it is 0.05.
        max_calls: The most samples to spend on `target_cov`.
        sobol: Use 16 independent scramblings of the Sobol sequence in place of random points.
    """

    budget: Budget
    sobol: bool = eqx.field(static=True)

    def __init__(
        self,
        n: int | None = None,
        *,
        target_cov: float | None = None,
        max_calls: int = MAX_CALLS,
        sobol: bool = False,
    ) -> None:
        if not isinstance(sobol, bool):
            raise TypeError(f"sobol must be True or False, not {sobol!r}.")
        self.budget, self.sobol = Budget(n, target_cov, max_calls), sobol

    def run(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Run:
        if limit_state.emulator is None:
            return super().run(limit_state, key)
        return Run(*self._average(limit_state, limit_state.emulator, key), jnp.asarray(True))

    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[WeightedDetails], NanTally, Failures]:
        point_key, inner_key = jax.random.split(key)
        chunk = _SMALL_CHUNK if self.budget.n is None else _CHUNK
        stream = self._stream(point_key, limit_state.dim, limit_state.chunk_size(chunk))

        def add_chunk(index: Array, totals: Counts, seen: _Seen) -> tuple[Counts, _Seen]:
            u, mask = limit_state.spread(stream.points(index)), stream.mask(index)
            seeds = limit_state.seeds(jax.random.fold_in(inner_key, index), stream.size)
            # The branch is always taken. It stops XLA from repeating g for each use of its values.
            columns = u.T
            values = jax.lax.cond(
                index >= 0,
                lambda: limit_state(columns.T, seeds, mask).astype(float),
                lambda: jnp.zeros(stream.size),
            )
            failed = (values <= 0) & mask
            found = Failures(u, seeds, jnp.where(failed, jnp.zeros(()), -jnp.inf))
            seen = (seen[0].add(u, jnp.isnan(values) & mask), seen[1].extend(found))
            return totals.add(failed.reshape(stream.groups, -1)), seen

        failures = Failures.empty(limit_state, stream.n)
        _, calls, totals, seen = self._loop(stream, add_chunk, Counts.empty(stream), failures)
        return self._estimate(totals, calls, totals.pf(calls.as_float()), None), *seen

    def _average(
        self, limit_state: StandardLimitState, g: AbstractEmulatedLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[WeightedDetails], NanTally]:
        inputs = limit_state.problem.inputs
        stream = self._stream(key, inputs.dim, limit_state.chunk_size(_SMALL_CHUNK))

        def evaluate(index: Array) -> tuple[Array, tuple[Array, Array]]:
            u = limit_state.spread(stream.points(index))
            x = inputs.from_normal(u)
            log_s = limit_state.log_s(g, x)
            return jnp.where(stream.mask(index), log_s, -jnp.inf), (u, g.outside_data(x))

        lifted = derivative.lift(evaluate, jnp.int32(0))
        constant = derivative.held_constant(lifted)

        def add_chunk(index: Array, totals: Averages, seen: _Seen) -> tuple[Averages, _Seen]:
            log_s, (u, outside) = constant(index)
            shape = (stream.groups, stream.width)
            totals = totals.add(log_s.reshape(shape), outside.reshape(shape))
            return totals, (seen[0].add(u, jnp.isnan(log_s)), None)

        empty = Averages.empty(stream.groups)
        chunks, calls, totals, (nans, _) = self._loop(stream, add_chunk, empty, None)
        log_total = derivative.with_derivative_of_sum(totals.log_total, lifted, chunks)
        # The second factor is one. It carries the derivative, and the first keeps every digit.
        change = jnp.where(totals.log_total == -jnp.inf, 0.0, log_total - totals.log_total)
        pf = totals.pf(calls.as_float()) * jnp.exp(change)
        return self._estimate(totals, calls, pf, totals.extrapolated), nans

    def _stream(self, key: PRNGKeyArray, dim: int, chunk: int) -> Stream:
        return Stream(
            key, self.budget.n or self.budget.max_calls, dim, sobol=self.sobol, chunk=chunk
        )

    def _loop(
        self,
        stream: Stream,
        add_chunk: Callable[[Array, _Totals, _Seen], tuple[_Totals, _Seen]],
        empty: _Totals,
        failures: Failures | None,
    ) -> tuple[Int[Array, ""], Count, _Totals, _Seen]:
        def unfinished(state: tuple[Any, ...]) -> Bool[Array, ""]:
            index, calls, totals, (nans, _) = state
            more = (index < stream.chunks) & ~nans.any
            if self.budget.target_cov is None:
                return more
            met = self._meets_target(totals, calls)
            if self.sobol:
                # Sobol points are balanced at powers of two, and frequent looks at a CoV from so
                # few scramblings would stop on one that is small by chance.
                met = met & (index & (index - 1) == 0)
            return more & ~met

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            index, calls, totals, seen = state
            return index + 1, calls.add(stream.used(index)), *add_chunk(index, totals, seen)

        start = (jnp.int32(0), Count.of(0), empty, (NanTally.empty(stream.dim), failures))
        return jax.lax.while_loop(unfinished, step, start)

    def _meets_target(self, totals: Counts | Averages, calls: Count) -> Bool[Array, ""]:
        if self.budget.target_cov is None:
            return jnp.asarray(True)
        return (totals.cov(calls.as_float()) <= self.budget.target_cov) & ~totals.degenerate

    def _estimate(
        self, totals: Counts | Averages, calls: Count, pf: Array, extrapolated: Array | None
    ) -> Estimate[WeightedDetails]:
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
        details = WeightedDetails(totals.effective_failures)
        return Estimate(pf, cov, status, calls, error, details, extrapolated)
