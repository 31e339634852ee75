"""Pf under a posterior: the integral of the likelihood over the failure region, over the evidence.

Two searches place the proposal, since each can miss what the other finds. One goes from the
posterior to failure. The other goes from the prior's failures to the evidence, and so finds a mode
that has next to no posterior probability but always fails.
"""

import dataclasses
from typing import cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import filled
from jaxrel._compile import is_traced, jit, jit_with_static
from jaxrel.estimators.budget import Budget
from jaxrel.estimators.derivatives.rules import held_constant
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.interval import ErrorModel
from jaxrel.estimators.method import AbstractSamplingMethod, Outcome
from jaxrel.estimators.result import Details, Estimate, Run
from jaxrel.estimators.sampling.chains import search
from jaxrel.estimators.sampling.guide import Guide
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.sampling.weighted import CHUNK, WeightedDetails
from jaxrel.estimators.status import Status
from jaxrel.estimators.updating import derivative
from jaxrel.estimators.updating.annealing import HEADROOM, Annealer, plan_of
from jaxrel.estimators.updating.evidence import Particles, Target
from jaxrel.estimators.updating.gaussians import Gaussians, fit_gaussians, joined
from jaxrel.estimators.updating.posterior import Posterior
from jaxrel.estimators.updating.tempering import Tempered, particles_for, temper
from jaxrel.problems.standard import StandardLimitState

# Fresh points of the posterior, for the derivative of its evidence.
_EVIDENCE_POINTS = 8192


def posterior_of(limit_state: StandardLimitState) -> Posterior:
    return cast(Posterior, limit_state.posterior)


@final
class UpdatedDetails(eqx.Module):
    """What a Pf under a posterior rests on.

    Attributes:
        effective_failures: (sum w)^2 / sum w^2 over the failed samples.
        posterior_cov: The part of `cov` that is the error of the posterior's evidence.
    """

    effective_failures: Float[Array, "*batch"]
    posterior_cov: Float[Array, "*batch"]


@final
class Tempering(AbstractSamplingMethod):
    """What `Auto` does on a weighted target; or `MonteCarlo`, which has no `searches`."""

    budget: Budget
    searches: bool = eqx.field(static=True)

    @staticmethod
    def like(method: AbstractSamplingMethod) -> "Tempering":
        return (
            method if isinstance(method, Tempering) else Tempering(method.budget, not method._plain)
        )

    def adapt(self, driver: Driver) -> Guide:
        spent = posterior_of(driver.limit_state)._sampling_error
        return Guide.of(self._annealer(driver)[0].mixture, plan_of(_left(self.budget, spent)))

    def run(self, driver: Driver) -> Run:
        posterior, n = posterior_of(driver.limit_state), self._particles(driver)
        target = posterior._observed().target(driver, True)
        budget = _left(self.budget, posterior._sampling_error)
        annealer, found, margins = self._annealer(driver)
        if self.searches:
            annealer = annealer.tuned(driver, target, n, budget.max_calls)[0]
        run = annealer.integral(driver, target, n, budget, posterior.log_evidence + HEADROOM, found)
        result = _unless_cut_short(run.result, found)
        trials = filled((), n) if self.searches else run.extra
        summary = dataclasses.replace(posterior, prior=None, _evidence=None)
        return run._replace(result=_updated(result, summary, self.budget, trials, margins))

    def _particles(self, driver: Driver) -> int:
        return particles_for(driver.dim, self.budget.max_calls)

    def _annealer(self, driver: Driver) -> tuple[Annealer, Array | np.bool_, Array | None]:
        """The proposal, whether it was found, and the margins at points of the posterior."""
        posterior, drawn = posterior_of(driver.limit_state), driver.draw(self._particles(driver))
        u, own = _from_posterior(posterior._samples, drawn), posterior._annealer
        if not self.searches:
            assert own is not None
            return own._replace(mixture=fit_gaussians(u, filled(len(u), 1))), np.True_, None
        target = posterior._observed().target(driver, True)
        start = target(u, drawn.seeds, np.ones(len(u), bool))
        return *self._searched(driver, target, start), start.values

    def _searched(self, driver: Driver, target: Target, start: Particles) -> tuple[Annealer, Array]:
        """The proposal, and whether either search has arrived."""
        (n, constraints), max_calls = start.values.shape, self.budget.max_calls
        last = np.arange(constraints) == constraints - 1
        first, mixture = temper(
            driver, target, start, (np.where(last, np.inf, 0), 1), max_calls / 2
        )
        if driver.keyed or max_calls < 64 * CHUNK:
            return Annealer(mixture, first.log_step, filled((), 1)), first.goal.reached
        u, some = _pooled(*search(driver, CHUNK, 0.6 * max_calls), n)
        limits = np.where(last | (np.arange(constraints) == 0), 0, np.inf)

        def from_failures() -> tuple[Tempered, Gaussians]:
            failed = target(u, None, np.ones(n, bool))
            return temper(driver, target, failed, (limits, 0), 0.8 * max_calls, settled=False)

        second, other = driver.cond(some, from_failures, lambda: (first, mixture))
        share, found = _share(first, second)
        return Annealer(joined(mixture, other, share), first.log_step, filled((), 1)), found

    def _solve(self, limit_state: StandardLimitState, key: PRNGKeyArray) -> Outcome:
        # The user may well pass the key that made the posterior.
        key, posterior = jax.random.fold_in(key, 2**31 - 3), posterior_of(limit_state)
        (outcome, run), evidence = self._sampled(limit_state, key), posterior._observed()
        g = dataclasses.replace(limit_state, posterior=None)
        for factor in derivative.factors(evidence, g, run.failures, key):
            outcome = outcome.times(factor)
        if is_traced(eqx.filter(evidence.terms, eqx.is_inexact_array)):
            # From points of its own, so that independent estimates show all of this error.
            key = jax.random.fold_in(key, 1)
            samples = held_constant(posterior)._redrawn(key, _EVIDENCE_POINTS)
            for factor in derivative.factors(evidence, None, samples, key):
                outcome = outcome.times(factor._replace(value=1 / factor.value))
        return outcome


@jit
def _from_posterior(samples: Sample, drawn: Draws) -> Float[Array, "n dim"]:
    """With fresh latent variables."""
    return drawn.u.at[:, : samples.u.shape[1]].set(samples.resampled(len(drawn.u)).u)


@jit_with_static(2)
def _pooled(u: Array, weights: Array, n: int) -> tuple[Array, Array]:
    sample = Sample(u.reshape(-1, u.shape[-1]), jnp.log(weights.ravel()))
    return sample.resampled(n).u, sample.used > 0


@jit
def _share(first: Tempered, second: Tempered) -> tuple[Array, Array]:
    one, other = (state.goal.reached & ~state.lost for state in (first, second))
    return jnp.where(one == other, 0.5, one.astype(float)), one | other


@jit
def _unless_cut_short(result: Estimate[Details], arrived: Array | np.bool_) -> Estimate[Details]:
    """If no search has arrived, the failures that were drawn may be the least of them."""
    short = ~arrived & (result.pf > 0)
    status = result.status._overruled("search_cut_short", short)
    return dataclasses.replace(result, status=status, cov=jnp.where(short, jnp.inf, result.cov))


@jit
def _left(budget: Budget, spent: Array) -> Budget:
    """What the posterior's error leaves of the target."""
    if budget.target_cov is None:
        return budget
    left = jnp.sqrt(jnp.fmax(budget.target_cov**2 - spent**2, budget.target_cov**2 / 4))
    return eqx.tree_at(lambda b: b.target_cov, budget, left)


@jit
def _updated(
    result: Estimate[WeightedDetails],
    posterior: Posterior,
    budget: Budget,
    trials: Array,
    values: Array | None,
) -> Estimate[UpdatedDetails]:
    """From the integral in its unit, and from the `values` at so many `trials` of the posterior."""
    spent, pf = posterior._sampling_error, jnp.minimum(result.pf * np.exp(HEADROOM).item(), 1)
    cov = jnp.hypot(result.cov, spent)
    dof = cov**4 / (result.cov**4 / result.error.dof + spent**4 / posterior._dof)
    # The trials are picked from samples, and so are not quite independent.
    trials, counted = 1 / (1 / trials + 1 / posterior._samples.effective), pf == 0
    if values is not None:
        # Near one, a count is better than a ratio of two integrals.
        share = jnp.mean(values[:, -1] <= 0, dtype=float)
        own = jnp.sqrt((1 - share) / (share * trials))
        better = (own < cov) & (pf > 0.5)
        pf, cov = jnp.where(better, share, pf), jnp.where(better, own, cov)
        counted |= better
    short = budget.target_cov is not None and cov > 1.001 * budget.target_cov
    status = result.status.unless("rough_posterior", ~posterior.status._sampled | short)
    status = Status(jnp.where(posterior.status.invalid, posterior.status.code, status.code))
    trials = jnp.where(counted, trials, 0.0)
    error = ErrorModel(trials=trials, dof=jnp.where(jnp.isnan(dof), jnp.inf, dof))
    details = UpdatedDetails(result.details.effective_failures, spent)
    return Estimate(pf, cov, status, result.calls, error, details)
