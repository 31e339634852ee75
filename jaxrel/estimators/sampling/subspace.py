"""Adapt a proposal of tails to pilot samples, in the subspace of the gradients at their failures.

One pilot sample sets the shares of the kinds. Only if the weights then still scatter widely is a
mixture fitted, along the leading eigenvectors of the gradients' second moment (Uribe et al., 2021).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._compile import jit
from jaxrel.estimators.design_points.cutting_planes import direction
from jaxrel.estimators.design_points.multistart import ROWS, Gradients, Searched
from jaxrel.estimators.drivers import Driver
from jaxrel.estimators.sampling.adaptive import level_of
from jaxrel.estimators.sampling.mixture_fit import fit_mixture, pooled, shares_of
from jaxrel.estimators.sampling.proposal import proposed
from jaxrel.estimators.sampling.sample import Sample
from jaxrel.estimators.sampling.tails import Tails
from jaxrel.estimators.sampling.weighted import CHUNK

_MAX_FITS = 10
# With fewer failures than this in a pilot sample, so many of its lowest points stand in for them.
_KEPT = CHUNK // 10
# A fit is made if it could save a good part of this many draws, and of as many more for each fit
# before it. So the fits never cost much more than they could save.
_WORTH_A_FIT = 3500.0


class Adapted(NamedTuple):
    """A proposal, and what its last pilot sample showed.

    Attributes:
        variance: The squared CoV of one draw.
        outside: The share of the gradients' directions that the subspace lacks; one before a fit.
        halves: Two independent sets of failed points, and `worth` their effective numbers.
    """

    proposal: Tails
    variance: Float[Array, ""]
    outside: Float[Array, ""]
    halves: Float[Array, "2 n dim"]
    worth: Float[Array, " 2"]
    fits: Float[Array, ""]
    more: Bool[Array, ""]


def adapt(
    driver: Driver, gradients: Gradients, searched: Searched, target_cov: Array, max_calls: Array
) -> Adapted:
    def turn(state: Adapted) -> Adapted:
        pilot = proposed(state.proposal, driver.draw(CHUNK))
        pilot = pilot._replace(margins=driver.evaluate(pilot.u).values)
        state = _judged(state, pilot, searched.complete, target_cov, driver.calls, max_calls)

        def refit() -> Adapted:
            joined, points = _pooled(state, pilot)
            return _fitted(joined, gradients(points, np.ones(ROWS, bool))[1], driver.draw(ROWS).u)

        return driver.cond(state.more, refit, lambda: state)

    return driver.loop(lambda state: state.more, turn, _begin(searched, driver.calls, max_calls))


@jit
def _begin(searched: Searched, calls: Array, max_calls: Array) -> Adapted:
    found, zero = searched.found, jnp.zeros(())
    halves = jnp.zeros((2, CHUNK, found.alphas.shape[1]))
    more = found.hits.any() & (calls + CHUNK <= max_calls)
    proposal = Tails.beyond(found, searched.span)
    return Adapted(proposal, zero, zero + 1, halves, jnp.zeros(2), zero, more)


@jit
def _judged(
    state: Adapted,
    pilot: Sample,
    complete: Array,
    target_cov: Array,
    calls: Array,
    max_calls: Array,
) -> Adapted:
    failures = pilot.below()
    proposal, moment = state.proposal.reweighted(failures.u, failures.log_weights)
    # A handful of failures would choose shares that suit themselves alone.
    enough = failures.used >= 16
    proposal = jax.tree.map(lambda a, b: jnp.where(enough, a, b), proposal, state.proposal)
    variance = jnp.where(enough, moment - 1, CHUNK / jnp.maximum(failures.effective, 1.0))
    poor = variance / target_cov**2 > _WORTH_A_FIT * (1 + state.fits / 2)
    # Only a fit can fill the gaps between half-spaces that are too few.
    more = (poor | (~complete & (state.fits < 2))) & (state.fits < _MAX_FITS)
    more &= calls + ROWS + CHUNK <= max_calls
    return state._replace(proposal=proposal, variance=variance, more=more)


@jit
def _pooled(state: Adapted, pilot: Sample) -> tuple[Adapted, Float[Array, "rows dim"]]:
    """With the pilot sample in the two halves; and some of their points, to take gradients at."""
    margins: Any = pilot.margins
    limit = level_of(margins, _KEPT)
    weights = shares_of(pilot.below(limit).log_weights.reshape(2, -1), 0.4)
    halves, worth = pooled(state.halves, state.worth, pilot.u.reshape(2, CHUNK // 2, -1), weights)
    # Points that have not yet failed serve this fit, and hardly the next.
    state = state._replace(halves=halves, worth=worth * jnp.where(limit > 0, 0.2, 1.0))
    return state, halves.reshape(2 * CHUNK, -1)[:: 2 * CHUNK // ROWS]


@jit
def _fitted(state: Adapted, gradients: Float[Array, "rows dim"], noise: Array) -> Adapted:
    normals, old = jax.vmap(direction)(gradients)[0], state.proposal
    # The design points' directions keep in view a region that the pilot sample has missed.
    rows = jnp.vstack([normals / ROWS**0.5, 0.5 * jnp.sqrt(old.shares)[:, None] * old.alphas])
    basis = old.basis if old.basis.shape[0] == old.basis.shape[1] else _leading(rows, noise, old)
    held = jnp.sum((normals @ basis) ** 2) / jnp.maximum(jnp.sum(normals**2), 1.0)
    fitted = fit_mixture(state.halves @ basis, state.worth > 0)[0]
    outside = jnp.where(normals.any(), 1 - held, float(basis.shape[0] > basis.shape[1]))
    return state._replace(
        proposal=old.with_fit(basis, fitted), outside=outside, fits=state.fits + 1
    )


def _leading(rows: Float[Array, "n dim"], noise: Array, old: Tails) -> Float[Array, "dim rank"]:
    """Their leading right singular vectors, by subspace iteration, with no square matrix."""

    def iterate(_: int, basis: Array) -> Array:
        return jnp.linalg.qr(rows.T @ (rows @ basis) + 1e-6 * basis)[0]

    return jax.lax.fori_loop(0, 6, iterate, noise[: old.basis.shape[1]].T)
