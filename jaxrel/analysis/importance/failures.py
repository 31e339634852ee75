"""What the failed samples of an estimate tell of each input, at few further calls or none.

By Bayes' rule, Pf given an input is Pf times that input's density among the failures, over its own
(Papaioannou and Straub, 2021). A histogram of its normal score gives this. The samples are split
into parts, and a part is only ever multiplied or judged by the others, so that narrow bins add no
bias.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._compile import jit, jit_with_static
from jaxrel.analysis.importance.margin import Indices
from jaxrel.estimators import AbstractMethod, Auto, Estimate
from jaxrel.estimators.capabilities import as_method
from jaxrel.estimators.derivatives import rules
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.fit_error import with_fit_error
from jaxrel.estimators.outcome import raise_if_invalid
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.problems.standard import StandardLimitState

PARTS, _REACH = 16, 10
# Bins to a standard deviation. A step in Pf inside a bin then costs an index under 1%.
_FINE = 128


def failed_samples(
    limit_state: StandardLimitState, method: AbstractMethod | None, key: PRNGKeyArray, name: str
) -> tuple[Estimate[eqx.Module], Sample]:
    """An estimate with its samples. A derivative through them is refused."""
    method = Auto(target_cov=0.01) if method is None else method
    method = as_method(method, "samples", name, limit_state.space.inputs)
    outcome, run = method._sampled(limit_state, key)
    raise_if_invalid(outcome, limit_state.space)
    return with_fit_error(outcome.result, limit_state, key, None), run.failures


def without_derivative(limit_state: StandardLimitState, name: str) -> StandardLimitState:
    return rules.refusing(
        limit_state,
        f"{name} counts failed samples, so it has no derivative in the problem's parameters. Take "
        "a finite difference, with a low target_cov.",
    )


def histogram(
    scores: Float[Array, " n"], failures: Sample, pf: Array, fineness: int
) -> tuple[Float[Array, "parts bins"], Float[Array, " bins"]]:
    """The probability of failure within each bin, from each part; and that of the bins."""
    edges = np.linspace(0, _REACH, _REACH * fineness + 1)
    half = -np.diff(scipy.special.ndtr(-np.append(edges[:-1], np.inf)))
    bins = jnp.clip(jnp.floor(scores * fineness).astype(int) + len(half), 0, 2 * len(half) - 1)
    # By its digits, so that the copies of a point that a Markov chain leaves share a part.
    digits = jax.lax.bitcast_convert_type(failures.u.sum(axis=1).astype(jnp.float32), jnp.uint32)
    masses = jnp.zeros((PARTS, 2 * len(half))).at[(digits >> 3) % PARTS, bins]
    return masses.add(PARTS * pf * failures.weights), jnp.asarray(
        np.append(half[::-1], half), float
    )


def inflation(result: Estimate[eqx.Module], failures: Sample) -> Float[Array, ""]:
    """By how much the error of Pf exceeds what independent samples would give."""
    return jnp.fmax(result.sampling_cov * jnp.sqrt(failures.effective), 1.0)


@jit
def first_order(
    result: Estimate[eqx.Module], failures: Sample, coordinates: Array
) -> tuple[Array, Array]:
    """The indices of single coordinates, and their errors by a jackknife over the parts."""

    def one(coordinate: Array) -> tuple[Array, Array]:
        masses, widths = histogram(failures.u[:, coordinate], failures, result.pf, _FINE)
        masses /= result.pf
        pairs = jnp.matmul(masses / widths, masses.T, precision="highest") * (1 - jnp.eye(PARTS))
        shares = masses.sum(axis=1)

        def index(pairs: Array, shares: Array, parts: int) -> Array:
            share = shares / parts
            given = result.pf * pairs / (parts * (parts - 1)) / share
            return (given - result.pf * share) / (1 - result.pf * share)

        without = index(pairs.sum() - 2 * pairs.sum(axis=1), shares.sum() - shares, PARTS - 1)
        return index(pairs.sum(), shares.sum(), PARTS), without.std() * (PARTS - 1) ** 0.5

    values, errors = jax.lax.map(one, coordinates)
    return values, errors * inflation(result, failures)


def still_failing(
    driver: Driver,
    result: Estimate[eqx.Module],
    failures: Sample,
    rows: tuple[Array, Array],
    n: int,
) -> Indices:
    """The index of what each row of masks keeps, and the total index of what it draws afresh."""
    points = _even(failures, n)

    def evaluate(index: Any) -> tuple[Any, Array]:
        u, seeds, mask, index = _redrawn(points, rows, index, driver.draw(n))
        return index, driver.evaluate(u, seeds, mask).values

    return _shares(result, failures, driver.repeat(evaluate, np.int32(0), len(rows[0]))[1])


@jit_with_static(1)
def _even(failures: Sample, n: int) -> Sample:
    return failures.resampled(n)


@jit
def _redrawn(points: Sample, rows: Any, index: Array, drawn: Draws) -> tuple[Any, ...]:
    mask, reseeded = (a[index] for a in rows)
    seeds = None if points.seeds is None else jnp.where(reseeded, drawn.seeds, points.seeds)
    return jnp.where(mask, drawn.u, points.u), seeds, points.log_weights == 0, index + 1


@jit
def _shares(
    result: Estimate[eqx.Module], failures: Sample, values: Float[Array, "rows n"]
) -> Indices:
    pf, n = result.pf, values.shape[1]
    share = jnp.mean(values <= 0, axis=1, dtype=float)
    total = (1 - share) / (1 - pf)
    # A share of none or of all is still uncertain by about one sample.
    variance = (share * (1 - share) + 1 / n) * (
        1 / n + inflation(result, failures) ** 2 / failures.effective
    )
    error = jnp.hypot(jnp.sqrt(variance), total * pf * result.sampling_cov) / (1 - pf)
    return Indices(jnp.stack([1 - total, total]), jnp.stack([error, error]))
