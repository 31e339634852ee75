"""`update`: from a prior and evidence to a posterior."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrel._checks import count, filled
from jaxrel._compile import is_traced, jit
from jaxrel._signatures import needs_key
from jaxrel.distributions import Inputs
from jaxrel.estimators.aliases import Flag
from jaxrel.estimators.budget import MAX_CALLS, Budget
from jaxrel.estimators.counters import Count
from jaxrel.estimators.derivatives import rules
from jaxrel.estimators.drivers import Driver, drive
from jaxrel.estimators.result import Run
from jaxrel.estimators.status import INVALID, Status
from jaxrel.estimators.updating import derivative
from jaxrel.estimators.updating.annealing import HEADROOM, Annealer
from jaxrel.estimators.updating.blocks import blocks_of
from jaxrel.estimators.updating.evidence import Evidence, Particles
from jaxrel.estimators.updating.fitted import of_the_evidence
from jaxrel.estimators.updating.posterior import Posterior
from jaxrel.estimators.updating.tempering import Tempered, particles_for, temper
from jaxrel.problems.arguments import as_key
from jaxrel.problems.posterior import as_inputs
from jaxrel.problems.undefined import describe

Observation = Callable[..., Any] | Sequence[Callable[..., Any]] | None

_LEAST_CALLS = 512
_NAN = "log_likelihood or survived returned NaN. Truncate the inputs to where it is defined."


@needs_key
def update(
    inputs: Inputs | Posterior,
    *,
    key: PRNGKeyArray,
    log_likelihood: Observation = None,
    survived: Observation = None,
    target_cov: float = 0.02,
    max_calls: int = MAX_CALLS,
) -> Posterior:
    """The inputs after measurements, a proof load or past service (Straub and Papaioannou, 2015).

    Tempered sequential Monte Carlo (Del Moral et al., 2006) finds the posterior's modes, and
    importance sampling then gives its evidence and its samples. It needs no gradient. Evidence that
    the prior makes impossible is a `ReliabilityError`.

    Args:
        inputs: The prior; or a posterior, to which this evidence is added.
        key: A JAX random key, such as `jax.random.key(0)`.
        log_likelihood: `log_likelihood(x)` is the log density of the measurements at one point. It
            may be a `BlackBox`, call one or a fitted model, or be a list of such functions.
        survived: `survived(x)` is a margin that is known to have been above zero, such as the
            capacity less a proof load; or a list of them. A past load is one more input.
        target_cov: The coefficient of variation (CoV) to reach in the evidence. It is part of the
            CoV of every Pf under the posterior.
        max_calls: The most points at which to evaluate the functions.

    Returns:
        A `Posterior`, with `log_evidence` and `sample`. `estimate(Problem(g, posterior))` gives the
        updated Pf, which is differentiable in the measurements and in the proof load.

    Example:
        >>> inputs = rel.Inputs(
        ...     {"R": rel.Normal(mean=5.0, std=0.8), "S": rel.Normal(mean=2.0, std=0.6)}
        ... )
        >>> tested = rel.update(inputs, key=key, survived=lambda x: x["R"] - 3.5)
        >>> result = rel.estimate(rel.Problem(lambda x: x["R"] - x["S"], tested), key=key)
        >>> print(f"{result.beta:.1f}")  # from 3.0
        3.6
    """
    if not isinstance(inputs, Inputs | Posterior):
        raise TypeError(
            f"inputs must be an Inputs or a posterior, not {type(inputs).__name__}. A problem has "
            "them as problem.inputs."
        )
    if isinstance(inputs, Posterior) and inputs._evidence is not None:
        prior, known = inputs.prior, inputs._evidence
        known.check_unchanged()
    else:
        prior, known = as_inputs(inputs), Evidence()
    evidence, key = known.added(prior, log_likelihood, survived), as_key(key)
    budget = Budget(None, target_cov, max_calls)
    count("max_calls", budget.max_calls, _LEAST_CALLS)
    fixed, budget = rules.held_constant((evidence, budget))
    carrier = fixed.carrier(fixed.terms[0])
    with carrier.recording() as log:
        posterior, seen = drive(_sampled, carrier, key, fixed, budget, keeps=True)
        log.raise_if_all_crashed()
        status = posterior.status._overruled("not_a_logarithm", fixed.is_probability())
        posterior = dataclasses.replace(posterior, status=status)
        posterior, space = _with_fit_error(posterior, fixed, key), carrier.space
        posterior._announce(
            lambda name: INVALID.get(name, _NAN).format(
                point=describe(space, space.physical(seen.u[0]))
            )
        )
        log_evidence = posterior.log_evidence
        for factor in derivative.factors(evidence, None, posterior._samples, key):
            log_evidence += jnp.log(factor.value)
    evidence = dataclasses.replace(evidence, seen=seen)
    found = dataclasses.replace(
        posterior, prior=prior, log_evidence=log_evidence, _evidence=evidence
    )
    if carrier.opaque or is_traced(posterior):
        return found
    # They cannot be found once the posterior is an argument of `jit`.
    with jax.core.eval_context():
        return dataclasses.replace(found, _informed=blocks_of(fixed, prior, posterior._samples))


def _with_fit_error(posterior: Posterior, evidence: Evidence, key: PRNGKeyArray) -> Posterior:
    """With the error and the faults of fitted models, and of a loaded posterior's samples."""
    if not any(term.uncertain for term in evidence.terms):
        return posterior
    carrier, own = evidence.carrier(evidence.terms[0]), posterior.log_evidence_error
    weighted = dataclasses.replace(posterior, prior=carrier.space.inputs, _evidence=evidence)
    std, faults = of_the_evidence(dataclasses.replace(carrier, posterior=weighted), key)
    error, status = jnp.hypot(own, std), posterior.status.or_else(faults)
    return dataclasses.replace(posterior, log_evidence_error=error, status=status, _without_fit=own)


def _sampled(driver: Driver, evidence: Evidence, budget: Budget) -> tuple[Posterior, Particles]:
    """The posterior without its functions, and a few of the particles."""
    n, target = particles_for(driver.dim, budget.max_calls), evidence.target(driver, False)
    start = target(driver.draw(n).u, None, np.ones(n, bool))
    limits = [0.0] + [np.inf] * len(evidence.survivals)
    power = 0.0 if evidence.likelihoods else 1.0
    state, mixture = temper(driver, target, start, (limits, power), 0.75 * budget.max_calls)
    lost = state.lost | evidence.conflicts(state.particles)
    annealer = Annealer(mixture, state.log_step, filled((), 1))
    annealer, log_mean = driver.cond(
        lost,
        lambda: (annealer, filled(())),
        lambda: annealer.tuned(driver, target, n, budget.max_calls),
    )
    run = annealer.integral(driver, target, n, budget, log_mean + HEADROOM, ~lost)
    return _posterior(run, state, annealer, log_mean, (driver.nans.any, lost), driver.count)


@jit
def _posterior(
    run: Run,
    state: Tempered,
    annealer: Annealer,
    log_mean: Array,
    faults: tuple[Flag, Array],
    calls: Count,
) -> tuple[Posterior, Particles]:
    result, (is_nan, lost) = run.result, faults
    fault = Status.first_of(("nan", is_nan), ("impossible", lost | (result.pf == 0)))
    status = Status(jnp.where(fault.invalid, fault.code, result.status.code))
    # Out of calls before the particles had arrived, the proposal may miss a mode.
    status = status.unless("budget_spent", ~state.goal.reached)
    void = jnp.where(fault.invalid, jnp.nan, 0.0)
    log_evidence, error = jnp.log(result.pf) + log_mean + HEADROOM + void, result.cov + void
    rounding = jnp.finfo(error.dtype).eps * jnp.abs(log_evidence)
    status, error = status.unless("rounded", rounding > 0.01), jnp.hypot(error, rounding)
    samples = run.failures._replace(u=run.failures.u + void)
    parts: Any = (None, log_evidence, error, status, calls, result.error.dof, samples, annealer)
    return Posterior(*parts), jax.tree.map(lambda a: a[:: len(a) // 4], state.particles)
