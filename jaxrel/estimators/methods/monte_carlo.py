"""Plain and quasi-Monte Carlo."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxrel._checks import filled
from jaxrel._compile import filter_jit, jit
from jaxrel._devices import spread
from jaxrel.distributions.score import weighted
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.counters import Count
from jaxrel.estimators.derivatives import rules
from jaxrel.estimators.drivers import Driver, drive
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.method import AbstractSamplingMethod, Outcome, on_emulator
from jaxrel.estimators.result import Estimate, Run
from jaxrel.estimators.sampling.guide import Guide
from jaxrel.estimators.sampling.moments import Counts, Moments
from jaxrel.estimators.sampling.normal import UNRESOLVED
from jaxrel.estimators.sampling.sample import Sample, extended
from jaxrel.estimators.sampling.stream import Stream
from jaxrel.estimators.sampling.weighted import Plan, WeightedDetails
from jaxrel.estimators.status import Status
from jaxrel.problems.standard import StandardLimitState

_Mean = TypeVar("_Mean", Counts, Moments)

_CHUNK = 2**15
# Small enough not to overshoot a target by much, and for an emulator's own quadrature.
_SMALL_CHUNK = 2**12
# In one chunk. A field on a fine mesh has far more values than coordinates.
_MAX_VALUES = 2**23


@final
class MonteCarlo(AbstractSamplingMethod):
    """Monte Carlo simulation, which counts the samples that fail.

    It assumes nothing of `g`, so choose it for a cheap `g` or to check another method. For a given
    coefficient of variation (CoV) it needs about 1 / (Pf CoV^2) calls. Memory does not grow with
    them. On an emulator it averages s(x), the failure probability given the inputs (Pires et al.,
    2025).

    Args:
        n: A fixed number of samples.
        target_cov: Instead, sample until the CoV is this small. With neither, it is 0.05.
        max_calls: The most samples to spend on `target_cov`.
        sobol: Use 16 independent scramblings of the Sobol sequence in place of random points.

    Example:
        >>> problem = rel.catalog.linear_rs().problem  # R - S, whose exact beta is 3
        >>> result = rel.estimate(problem, rel.MonteCarlo(n=1_000_000), key=key)
        >>> print(f"{result.beta:.1f} {result.cov:.2f}")
        3.0 0.03
    """

    budget: Budget
    sobol: bool = eqx.field(static=True)
    # Its speed comes from drawing, transforming and counting in one loop.
    _fused = True
    _plain = True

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

    def run(self, driver: Driver) -> Run:
        chunk = _SMALL_CHUNK if self.budget.n is None else _CHUNK
        point_key, inner_key = jax.random.split(driver.key)
        stream = self._stream(point_key, driver.limit_state, driver.dim, chunk)

        def add_chunk(index: Array, counts: Counts, failures: Any) -> tuple[Counts, Any]:
            sample, mask = _chunk(stream, inner_key if driver.keyed else None, index)
            sample = sample.having(driver.evaluate(sample.u, sample.seeds, mask))
            return _counted(counts, sample.margins), failures and extended(failures, sample)

        empty = Counts(Count.of(0, (stream.groups,)), filled((), stream.dim * UNRESOLVED))
        size = min(Sample.capacity(driver.dim), stream.n)
        room = Sample.empty(driver.limit_state, size) if driver.keeps else None
        _, counts, failures = self._loop(driver, stream, add_chunk, empty, room)
        return Run(self._estimate(counts, driver.count), failures)

    def adapt(self, driver: Driver) -> Guide:
        return Guide.plain(driver.dim, Plan.of(self.budget, _SMALL_CHUNK, 1.0))

    def _solve(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Outcome:
        if not limit_state.averaged:
            return super()._solve(limit_state, key)
        return drive(MonteCarlo._average, limit_state, key, self, fused=True)

    @staticmethod
    def _average(driver: Driver, self: "MonteCarlo") -> Outcome:
        limit_state: Any = driver.limit_state
        inputs, g = limit_state.space.inputs, limit_state.emulator
        stream = self._stream(driver.key, limit_state, inputs.dim, _SMALL_CHUNK)

        def evaluate(index: Array) -> tuple[Array, tuple[Array, Array]]:
            u = spread(stream.points(index), limit_state.mesh)
            x, log_weights = weighted(inputs, u)
            log_s = limit_state.log_s(g, x) + log_weights
            return jnp.where(stream.mask(index), log_s, -jnp.inf), (u, g.outside_data(x))

        lifted = rules.lift(evaluate, jnp.int32(0))
        constant = rules.held_constant(lifted)

        def add_chunk(index: Array, moments: Moments, _: None) -> tuple[Moments, None]:
            log_s, (u, outside) = constant(index)
            driver.charge(stream.mask(index).sum())
            driver.refuse(u, jnp.isnan(log_s))
            return moments.add(*(a.reshape(stream.groups, -1) for a in (log_s, outside))), None

        chunks, moments, _ = self._loop(
            driver, stream, add_chunk, Moments.empty(stream.groups), None
        )
        log_total = rules.with_derivative_of_sum(moments.log_total, lifted, chunks)
        # This factor is one. It carries the derivative, and the mean keeps every digit.
        change = jnp.where(moments.log_total == -jnp.inf, 0.0, log_total - moments.log_total)
        result = self._estimate(moments, driver.count)
        pf, outside = result.pf * jnp.exp(change), moments.extrapolated
        return on_emulator(driver, dataclasses.replace(result, pf=pf, extrapolated=outside))

    def _stream(
        self, key: PRNGKeyArray, limit_state: StandardLimitState, dim: int, chunk: int
    ) -> Stream:
        n, space = self.budget.n or self.budget.max_calls, limit_state.space
        size = sum(group._size for group in (space.inputs, space.latent) if group is not None)
        chunk = limit_state.chunk_size(
            min(chunk, 2 ** max((_MAX_VALUES // size).bit_length() - 1, 4))
        )
        return Stream(key, n, dim, sobol=self.sobol, chunk=chunk)

    def _loop(
        self,
        driver: Driver,
        stream: Stream,
        add_chunk: Callable[[Array, _Mean, Any], tuple[_Mean, Any]],
        empty: _Mean,
        failures: Any,
    ) -> tuple[Any, _Mean, Any]:
        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            mean, failures = add_chunk(*state[1:])
            return *self._next(state[1], mean, driver.calls, stream.chunks), mean, failures

        return driver.loop(lambda state: state[0], step, (np.True_, np.int32(0), empty, failures))[
            1:
        ]

    @filter_jit
    def _next(self, index: Array, mean: Any, n: Array, chunks: int) -> tuple[Array, Array]:
        """Whether another chunk follows this one, and its index."""
        met = self._meets_target(mean, n) & (self.budget.target_cov is not None)
        if self.sobol:
            # Sobol points are balanced at powers of two, and frequent looks at a CoV from so few
            # scramblings would stop on one that is small by chance.
            met &= index & (index + 1) == 0
        return (index + 1 < chunks) & ~met, index + 1

    def _meets_target(self, mean: Counts | Moments, n: Array) -> Bool[Array, ""]:
        if self.budget.target_cov is None:
            return jnp.asarray(True)
        return (mean.cov(n) <= self.budget.target_cov) & ~mean.degenerate

    @filter_jit
    def _estimate(self, mean: Counts | Moments, calls: Count) -> Estimate[WeightedDetails]:
        n = calls.as_float()
        pf, cov = mean.pf(n), mean.cov(n)
        error: ErrorModel = mean.error(n)
        status = Status.first_of(
            ("no_failure", pf == 0),
            ("few_effective_samples", mean.degenerate),
            # Slack of less than half a standard error hardly changes what the interval means.
            ("beyond_reach", error.slack > jnp.maximum(pf * cov, 1 / n) / 2),
            ("budget_spent", ~self._meets_target(mean, n)),
        )
        return Estimate(pf, cov, status, calls, error, WeightedDetails(mean.effective_failures))


@jit
def _chunk(stream: Stream, key: PRNGKeyArray | None, index: Array) -> tuple[Sample, Array]:
    shape = (stream.size, 2)
    seeds = (
        None if key is None else jax.random.bits(jax.random.fold_in(key, index), shape, "uint32")
    )
    return Sample(stream.points(index), jnp.zeros(stream.size), seeds), stream.mask(index)


@jit
def _counted(counts: Counts, margins: Any) -> Counts:
    return counts.add((margins <= 0).reshape(len(counts.failures.low), -1))
