"""What an estimation method must provide."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrel.estimators import boundary, derivative, score
from jaxrel.estimators.failures import Failures
from jaxrel.estimators.result import Estimate
from jaxrel.problems import differences
from jaxrel.problems.characteristic import Characteristic
from jaxrel.problems.emulated import AbstractFittedLimitState, AbstractUncertainLimitState
from jaxrel.problems.kinds import AbstractProblem
from jaxrel.problems.standard import StandardLimitState
from jaxrel.problems.tally import NanTally


class Run(NamedTuple):
    """A method's result.

    Attributes:
        nans: The points that gave NaN. With none, its point is that of any other invalid status.
        differentiable: False if a derivative was asked for and could not be found.
    """

    result: Estimate[Any]
    nans: NanTally
    differentiable: Bool[Array, ""]

    def with_derivative(self, factor: derivative.Factor) -> "Run":
        """The run whose Pf is multiplied by this factor of one."""
        fields = (self.result.pf * factor.value, self.result.calls.add(factor.calls))
        result = eqx.tree_at(lambda r: (r.pf, r.calls), self.result, fields)
        return Run(result, self.nans, self.differentiable & factor.sound)


class AbstractMethod(eqx.Module):
    """The settings of one way to estimate Pf."""

    @abc.abstractmethod
    def run(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Run:
        """Estimate Pf in pure JAX, with a derivative rule from `derivative.py`.

        `estimate` compiles this, voids the result if a NaN was tallied, and raises or warns.
        A method only sets the status.
        """

    def first_try(self, limit_state: StandardLimitState) -> "AbstractMethod | None":
        """A method that is quicker to compile, and whose result, if it is `ok`, is this one's."""
        return None


class AbstractSampler(AbstractMethod):
    """A method that leaves weighted samples of the failure region, which give its derivative."""

    @abc.abstractmethod
    def sample(
        self, limit_state: StandardLimitState, key: PRNGKeyArray
    ) -> tuple[Estimate[Any], NanTally, Failures]:
        """Estimate Pf, with no regard for derivatives."""

    def run(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Run:
        result, nans, failures = derivative.constant(lambda: self.sample(limit_state, key))
        result = with_extrapolation(result, limit_state, failures.u, failures.weights)
        run, point = Run(result, nans, jnp.asarray(True)), (failures.u[0], failures.seeds[0])
        if limit_state.opaque or limit_state.keyed:
            density = derivative.lift(lambda u: score.log_density(limit_state, u), point[0])
            run = run.with_derivative(derivative.factor(score.mean_score, density, failures))
            limit_state = score.without_scored(limit_state)

        def plain(u: Array, seed: Array, used: Array) -> Array:
            return limit_state(u[None], seed[None], used[None], tolerant=True)[0]

        evidence = boundary.Evidence(
            failures,
            result.pf,
            result.calls.as_float(),
            jax.random.fold_in(key, 2**31 - 1),
            derivative.held_constant(derivative.lift(plain, *point, jnp.asarray(True))),
            differences.smooth_cost(limit_state),
            limit_state.mesh,
        )
        smooth = derivative.lift(lambda u, seed: differences.smooth(limit_state, u, seed), *point)
        return run.with_derivative(derivative.factor(boundary.flow, smooth, evidence))


def with_extrapolation(
    result: Estimate[Any],
    limit_state: StandardLimitState,
    u: Float[Array, "n dim"],
    shares: Float[Array, " n"],
) -> Estimate[Any]:
    """On a fitted model, with the share of Pf that these points put outside its data."""
    g = limit_state.problem.g
    g = g.g if isinstance(g, Characteristic) else g
    if not isinstance(g, AbstractFittedLimitState):
        return result
    outside = derivative.constant(lambda: g.outside_data(limit_state.physical(u)[0]))
    return dataclasses.replace(result, extrapolated=jnp.sum(shares * outside))


def with_fit_error(
    result: Estimate[Any], problem: AbstractProblem, key: PRNGKeyArray
) -> Estimate[Any]:
    """On a model that knows its own error, the result whose CoV and interval include it."""
    g, settled = problem.g, result.approximate or result.fit_cov is not None
    if settled or not isinstance(g, AbstractUncertainLimitState):
        return result
    pf, key = jax.lax.stop_gradient(result.pf), jax.random.fold_in(key, 2**31 - 2)
    return result.with_fit(derivative.constant(lambda: g.fit_error(problem.inputs, pf, key)))
