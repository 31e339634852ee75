"""The last step of an emulator's fit: its uncertainty, and its check on held-out runs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import as_float
from jaxrel._compile import filter_jit
from jaxrel.surrogates.polynomials.basis import Basis
from jaxrel.surrogates.polynomials.emulator import AbstractFamily, AbstractPolynomialEmulator
from jaxrel.surrogates.polynomials.likelihood import Term
from jaxrel.surrogates.polynomials.stepwise import Rules, neighbours
from jaxrel.surrogates.runs import Runs
from jaxrel.surrogates.uncertainty import nuts
from jaxrel.surrogates.uncertainty.evidence import Evidence
from jaxrel.surrogates.uncertainty.laplace import laplace
from jaxrel.surrogates.uncertainty.record import FitUncertainty
from jaxrel.surrogates.warp import Warp

Uncertainty = Literal["laplace", "nuts"]
_Model = TypeVar("_Model", bound=AbstractPolynomialEmulator)

_CHUNK = 512
# At this bend the pole of a warp is among the runs.
_BEND_STD = 0.3


def checked_uncertainty(uncertainty: Uncertainty) -> Uncertainty:
    if uncertainty not in ("laplace", "nuts"):
        raise ValueError(f'uncertainty must be "laplace" or "nuts", got {uncertainty!r}.')
    return uncertainty


class _Local(eqx.Module):
    """Runs, and the parameters of the response at each."""

    family: AbstractFamily
    warp: Warp
    parameters: Float[Array, "k n"]
    y: Float[Array, " n"]

    def __call__(self, change: Float[Array, "k+1 n"]) -> Float[Array, ""]:
        """The log-likelihood after a change of the parameters and of the bend."""
        return self.family.response(self.warp, self.parameters, change).log_prob(self.y).sum()


@dataclasses.dataclass(frozen=True)
class Appraisal:
    """What is needed of a fit besides its model.

    Attributes:
        parameters: Those of the model's family, at the runs.
        terms: Those whose coefficients count as free. The bend of the warp joins them.
        prior_stds: Of the coefficients of each parameter.
        folded: Maps changes of the coefficients onto one side of a symmetry.
    """

    runs: Runs
    basis: Basis
    parameters: Float[np.ndarray, "k n"]
    terms: Sequence[Term]
    rules: Rules
    prior_stds: Float[np.ndarray, " k"]
    folded: Callable[[np.ndarray], np.ndarray] = lambda draws: draws

    def applied(self, model: _Model, uncertainty: Uncertainty, key: PRNGKeyArray) -> _Model:
        """The model with its fit uncertainty and its checks."""
        runs, k = self.runs, len(self.parameters)
        terms = [*self.terms, Term(k, (0,) * len(self.basis.max_degrees))]
        still, rows = np.zeros((k + 1, len(runs.y))), np.arange(len(runs.y))
        scores, curvatures, gains, _ = self._derivatives(model, still, rows)
        stds = np.append(self.prior_stds, _BEND_STD)
        block = Evidence(self.basis, scores, curvatures, gains, stds).block(terms)
        found = laplace(block, runs.blocks)

        # One Newton step away from each run stands for the fit without it.
        pit = self._derivatives(model, -block.changes(found.influence), rows)[3]
        draws = chains = None
        if uncertainty == "nuts":
            local = _Local(model._family, model.warp, as_float(self.parameters), as_float(runs.y))
            draws, chains = nuts.sample(local, block, found, self.folded, key)
        prices = neighbours(self.terms, self.rules, self.basis.max_degrees, len(runs.y))
        fit_uncertainty = FitUncertainty.of(runs.x, terms, block, found, prices, draws)
        model = model._checked(runs, pit)
        return dataclasses.replace(model, fit_uncertainty=fit_uncertainty, chains=chains)

    def _derivatives(
        self,
        model: AbstractPolynomialEmulator,
        change: Float[np.ndarray, "k+1 n"],
        rows: np.ndarray,
    ) -> list[np.ndarray]:
        """`_derivatives` at some rows, in chunks of one size so that it is compiled once."""
        parts, dtype = [], jnp.result_type(float)
        for chunk in np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK)):
            parameters, y, moved = (
                jax.device_put(a[..., chunk].astype(dtype))
                for a in (self.parameters, self.runs.y, change)
            )
            parts.append(_derivatives(_Local(model._family, model.warp, parameters, y), moved))
        joined = (np.concatenate(a, axis=-1, dtype=float) for a in zip(*parts, strict=True))
        return [np.where(np.isfinite(a), a, 0.0)[..., : len(rows)] for a in joined]


@filter_jit
def _derivatives(local: _Local, change: Float[Array, "k n"]) -> tuple[Array, Array, Array, Array]:
    """Each run's score, minus its Hessian, the gains at its point, and its predicted CDF."""
    scores, along = jax.linearize(jax.grad(local), change)
    units = jnp.broadcast_to(jnp.eye(len(change))[..., None], (len(change), *change.shape))
    cdf = local.family.response(local.warp, local.parameters, change).cdf(local.y)
    gains = gains_of(local.family, local.warp, local.parameters)
    return scores, -jax.lax.map(along, units), gains, cdf


def gains_of(family: AbstractFamily, warp: Warp, parameters: Array) -> Float[Array, "k+1 n"]:
    """The family's gains and that of the bend, which mostly moves the centre of the response."""
    gains, centre = family.gains(parameters), warp.inverse(parameters[0])

    def warped(bend: Array) -> Array:
        return dataclasses.replace(warp, bend=bend).forward(centre)[0]

    moved = jax.jvp(warped, (warp.bend,), (jnp.ones_like(warp.bend),))[1] * gains[0]
    skew = jnp.hypot(parameters[0], 1 / gains[0])
    return jnp.concatenate([gains, (jnp.where(moved > 0, 1, -1) * jnp.hypot(moved, skew))[None]])
