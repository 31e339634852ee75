"""A problem given the value of one input, in which the others are conditional on it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import concrete, require, show
from jaxrel.distributions import AbstractDistribution, Constant, Inputs, RandomField
from jaxrel.distributions.copulas.base import AbstractCopula, AbstractDependence, component_labels
from jaxrel.distributions.copulas.gaussian import GaussianDependence
from jaxrel.distributions.copulas.groups import GroupDependence, Groups
from jaxrel.distributions.copulas.mixture import GaussianMixture, MixtureCopula
from jaxrel.distributions.copulas.rosenblatt import VineDependence
from jaxrel.distributions.copulas.student import StudentDependence
from jaxrel.distributions.special import log_ndtr, ndtri_exp
from jaxrel.problems import AbstractProblem
from jaxrel.problems.posterior import prior_of, with_entries
from jaxrel.surrogates.emulator import EmulatedLimitState

Scores = Float[Array, "*batch dim"]

_WAY_OUT = (
    "Put it first, and write the inputs that depend on it as functions of it; or join them by a "
    "GaussianCopula; or give fragility a function from a level to a problem."
)


def given(problem: AbstractProblem, name: str, level: Float[Array, ""]) -> AbstractProblem:
    """The problem in which the input `name` is known to equal `level`."""
    inputs = prior_of(problem.inputs)
    if not isinstance(name, str) or name not in inputs.names:
        raise ValueError(f"intensity must name one of the inputs {list(inputs)}, got {name!r}.")
    marginal: Any = inputs[name]
    if inputs.shapes[name]:
        raise ValueError(
            f"The intensity must be one number, and {name!r} has shape {inputs.shapes[name]}. Add "
            "a scalar input that scales it in g."
        )
    if not isinstance(marginal, AbstractDistribution) and name != inputs.names[0]:
        raise ValueError(
            f"The intensity {name!r} is a function of earlier inputs, whose distribution given it "
            f"is not known. {_WAY_OUT}"
        )
    entries = {k: Constant(level) if k == name else inputs[k] for k in inputs}
    copula = _copula_given(inputs, name, level)
    # Through a copula, the level changes the other inputs too.
    changed = [name] if copula is inputs.copula else inputs.names
    conditional = with_entries(problem.inputs, Inputs(entries, copula), changed)
    if isinstance(problem.g, EmulatedLimitState):
        # The share of the runs that fail says nothing of Pf at one intensity.
        problem = eqx.tree_at(lambda p: p.g.own_inputs, problem, jnp.asarray(False))
    return eqx.tree_at(lambda p: p.inputs, problem, conditional)


@final
class _Given(AbstractCopula, AbstractDependence):
    """A dependence whose first draw is known, which leaves the later ones conditional on it.

    Attributes:
        log_tails: The probabilities beyond the level, without the level and with it. They differ at
            a tied or discrete value, whose score the intensity's `own` coordinate then draws.
        sign: 1 if the `first` score rises with those probabilities, and else -1.
    """

    dependence: AbstractDependence
    log_tails: Float[Array, " 2"]
    sign: Float[Array, ""]
    own: int = eqx.field(static=True)
    first: int = eqx.field(static=True)

    def bind(self, shapes: Mapping[str, Any], marginals: Mapping[str, Any]) -> "_Given":
        return self

    @property
    def singular(self) -> bool:
        return self.dependence.singular

    @property
    def least_pivot(self) -> Any:
        return self.dependence.least_pivot

    def correlate(self, u: Scores) -> Scores:
        return self._around(self.dependence.correlate, u)

    def decorrelate(self, z: Scores) -> Scores:
        return self._around(self.dependence.decorrelate, z)

    def _around(self, function: Any, values: Scores) -> Scores:
        own, (near, far) = values[..., self.own], self.log_tails
        score = self.sign * ndtri_exp(jnp.logaddexp(near + log_ndtr(-own), far + log_ndtr(own)))
        return function(values.at[..., self.first].set(score)).at[..., self.own].set(own)


@final
class _Reordered(AbstractDependence):
    """A dependence among coordinates of which two have changed places."""

    dependence: AbstractDependence
    pair: tuple[int, int] = eqx.field(static=True)

    @property
    def least_pivot(self) -> Any:
        return self.dependence.least_pivot

    def correlate(self, u: Scores) -> Scores:
        order = _swap(u.shape[-1], *self.pair)
        return self.dependence.correlate(u[..., order])[..., order]

    def decorrelate(self, z: Scores) -> Scores:
        order = _swap(z.shape[-1], *self.pair)
        return self.dependence.decorrelate(z[..., order])[..., order]


def _copula_given(inputs: Inputs, name: str, level: Array) -> AbstractCopula | None:
    copula, dependence, marginal = inputs.copula, inputs.dependence, inputs[name]
    if copula is None or dependence is None or not isinstance(marginal, AbstractDistribution):
        return copula
    shapes = {k: s for k, s in inputs.shapes.items() if not isinstance(inputs[k], RandomField)}
    labels = [label for _, label in component_labels(shapes)]
    own = first = labels.index(name)
    copulas = copula.copulas if isinstance(copula, Groups) else (copula,)
    parts = list(dependence.parts) if isinstance(dependence, GroupDependence) else [dependence]
    joins = [
        name in c.members(labels, part) and not _is_apart(part, own)
        for c, part in zip(copulas, parts, strict=True)
    ]
    if not any(joins):
        return copula
    part, turn = parts.pop(joins.index(True)), 1
    if isinstance(part, MixtureCopula):
        first, turn = next(((j, sign) for i, j, sign in part.copies if i == own), (own, 1))
        groups = [MixtureCopula((mixture,), (), part.shapes) for mixture in part.mixtures]
        parts += [_led_by(g, first, name) if first in g.coordinates else g for g in groups]
        parts.append(MixtureCopula((), part.copies, part.shapes))
    else:
        parts.append(_led_by(part, first, name))
    info = jnp.finfo(level.dtype)
    ends = jnp.stack([level - jnp.maximum(info.eps * jnp.abs(level), info.tiny), level])
    below, above = marginal.log_cdf(ends), marginal.log_sf(ends)[::-1]
    lower = below[1] < above[1]
    log_tails = jnp.where(lower, below, above)
    message = (
        f"{name!r} never takes the level {show(level)}, so the inputs that depend on it have no "
        "distribution there. Keep the levels within its range."
    )
    possible = require(log_tails[1] > np.log(info.tiny) / 1.1, 1.0, message)
    sign = jnp.where(lower, turn, -turn) * possible
    return _Given(GroupDependence(tuple(parts)), log_tails, sign, own, first)


def _is_apart(dependence: AbstractDependence, place: int) -> bool:
    """Whether a correlation matrix is known to have only zeros for this coordinate."""
    factor = concrete(dependence.factor) if isinstance(dependence, GaussianDependence) else None
    return factor is not None and np.count_nonzero(factor @ factor[place]) == 1


def _led_by(part: AbstractDependence, place: int, name: str) -> AbstractDependence:
    """The same copula, in a Rosenblatt order that begins with this coordinate."""
    if isinstance(part, GaussianDependence):
        order = _swap(len(part.factor), 0, place)
        return _Reordered(GaussianDependence(_triangular(part.factor[order])), (0, place))
    if isinstance(part, StudentDependence):
        order = _swap(len(part.order), 0, part.order.index(place))
        linear = GaussianDependence(_triangular(part.linear.factor[order]))
        return StudentDependence(linear, part.dof, tuple(part.order[i] for i in order))
    if isinstance(part, MixtureCopula):
        (mixture,) = part.mixtures
        swapped = _swapped(mixture, mixture.coordinates.index(place))
        return _Reordered(
            MixtureCopula((swapped,), (), part.shapes), (mixture.coordinates[0], place)
        )
    if isinstance(part, VineDependence) and (part.order[0] == place or len(part.order) == 2):
        order = (place, *(i for i in part.order if i != place))
        return dataclasses.replace(part, order=order)
    raise ValueError(
        f"The copula draws other inputs before the intensity {name!r}, so their distribution given "
        f"it is not known. {_WAY_OUT}"
    )


def _swapped(mixture: GaussianMixture, place: int) -> GaussianMixture:
    """The mixture whose coordinate at `place` has changed places with its first."""
    order, eye = _swap(len(mixture.means), 0, place), jnp.eye(len(mixture.means))[None]
    factors = jnp.linalg.inv(eye - mixture.slopes.swapaxes(0, 1)) * mixture.residual_stds.T[:, None]
    factors = _triangular(factors[:, order])
    stds = jnp.einsum("kii->ki", factors)
    slopes = jnp.tril(-stds[..., None] * jnp.linalg.inv(factors), -1).swapaxes(0, 1)
    return eqx.tree_at(
        lambda m: (m.means, m.stds, m.slopes, m.residual_stds),
        mixture,
        (mixture.means[order], mixture.stds[order], slopes, stds.T),
    )


def _triangular(root: Float[Array, "*k d d"]) -> Float[Array, "*k d d"]:
    """The Cholesky factor of `root @ root.T`. By QR it survives a nearly singular matrix."""
    lower = jnp.linalg.qr(root.mT, mode="r").mT
    return lower * jnp.sign(jnp.einsum("...ii->...i", lower))[..., None, :]


def _swap(n: int, i: int, j: int) -> np.ndarray:
    order = np.arange(n)
    order[[i, j]] = j, i
    return order
