"""The copula of a Gaussian mixture, with its Rosenblatt (1952) map in both directions."""

import math
from collections.abc import Callable, Mapping
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel._compile import filter_jit
from jaxrel._devices import chunk_size
from jaxrel._roots import solve, tolerance_at
from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.copulas.base import (
    AbstractCopula,
    AbstractDependence,
    component_labels,
    conditional_refusal,
)
from jaxrel.distributions.special import log_ndtr, log_normal_density, ndtri_exp

# Points in a chunk iterate until the slowest has converged, so small chunks waste less.
_CHUNK = 256


@final
class GaussianMixture(eqx.Module):
    """A Gaussian mixture over some coordinates, each regressed on those before it."""

    log_weights: Float[Array, " k"]
    means: Float[Array, "d k"]
    stds: Float[Array, "d k"]
    slopes: Float[Array, "d k d"]
    residual_stds: Float[Array, "d k"]
    coordinates: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, weights: np.ndarray, means: np.ndarray, covs: np.ndarray, coordinates: tuple[int, ...]
    ) -> None:
        factors = np.linalg.cholesky(covs)
        residual_stds = np.einsum("kii->ki", factors)
        slopes = np.tril(-residual_stds[..., None] * np.linalg.inv(factors), -1)
        self.log_weights = as_float(np.log(weights))
        self.means = as_float(means.T)
        self.stds = as_float(np.sqrt(np.einsum("kii->ik", covs)))
        self.slopes = as_float(slopes.transpose(1, 0, 2))
        self.residual_stds = as_float(residual_stds.T)
        self.coordinates = coordinates

    def correlate(self, u: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Draw from the mixture, then make each margin exactly standard normal."""
        return self._margins(_score, self._sweep(u, draw=True))

    def decorrelate(self, z: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """The inverse of `correlate`."""
        return self._sweep(self._margins(_quantile, z), draw=False)

    def _margins(self, function: Callable[..., Array], values: Array) -> Array:
        mapped = jax.vmap(function, (0, None, 0, 0))
        return mapped(
            values, self.log_weights[:, None], self.means[..., None], self.stds[..., None]
        )

    def _sweep(self, values: Array, *, draw: bool) -> Array:
        """Take the coordinates in turn, each under its mixture given the earlier ones."""

        def step(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
            y, log_weights = carry
            intercept = self.means[j] - (self.slopes[j] * self.means.T).sum(axis=1)
            means = intercept[:, None] + jnp.matmul(self.slopes[j], y, precision="highest")
            stds = self.residual_stds[j][:, None]
            result = (_quantile if draw else _score)(values[j], log_weights, means, stds)
            point = result if draw else values[j]
            log_weights += log_normal_density((point - means) / stds) - jnp.log(stds)
            return (y.at[j].set(point), log_softmax(log_weights, axis=0)), result

        prior = jnp.repeat(self.log_weights[:, None], values.shape[1], axis=1)
        return jax.lax.scan(step, (jnp.zeros_like(values), prior), jnp.arange(len(values)))[1]


@final
class MixtureCopula(AbstractCopula, AbstractDependence):
    """Dependence learnt from data: independent groups of coordinates, each a `GaussianMixture`.

    A coordinate in no group is independent, unless it is in `copies`: (coordinate, source, sign)
    says that it ranks the rows exactly as its source does, or exactly in reverse.
    """

    mixtures: tuple[GaussianMixture, ...]
    copies: tuple[tuple[int, int, int], ...] = eqx.field(static=True)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def bind(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        marginals: Mapping[str, AbstractDistribution],
    ) -> "MixtureCopula":
        if tuple(shapes.items()) != self.shapes:
            raise ValueError(
                f"The dependence was learnt for inputs of shapes {dict(self.shapes)}, in that "
                f"order, and does not fit {dict(shapes)}."
            )
        components = component_labels(shapes)
        for i in self.coordinates:
            if components[i][0] not in marginals:
                raise ValueError(conditional_refusal(components[i][0]))
        return self

    @property
    def coordinates(self) -> tuple[int, ...]:
        involved = {i for mixture in self.mixtures for i in mixture.coordinates}
        return tuple(sorted(involved | {i for copy in self.copies for i in copy[:2]}))

    @property
    def singular(self) -> bool:
        return bool(self.copies)

    @filter_jit
    def correlate(self, u: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        z = self._by_group(GaussianMixture.correlate, u)
        for i, source, sign in self.copies:
            z = z.at[..., i].set(sign * z[..., source])
        return z

    @filter_jit
    def decorrelate(self, z: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        u = self._by_group(GaussianMixture.decorrelate, z)
        for i, _, _ in self.copies:
            u = u.at[..., i].set(0.0)
        return u

    def _by_group(self, method: Callable[[GaussianMixture, Array], Array], values: Array) -> Array:
        n, dim = math.prod(values.shape[:-1]), values.shape[-1]
        if n == 0 or not self.mixtures:
            return values

        def transform(chunk: Array) -> Array:
            rows = chunk.T
            for mixture in self.mixtures:
                index = np.array(mixture.coordinates)
                rows = rows.at[index].set(method(mixture, rows[index]))
            return rows.T

        size = min(n, chunk_size(_CHUNK))
        padded = jnp.pad(values.reshape(n, dim), ((0, -n % size), (0, 0)))
        result = jax.lax.map(transform, padded.reshape(-1, size, dim))
        return result.reshape(-1, dim)[:n].reshape(values.shape)

    def __repr__(self) -> str:
        labels = [label for _, label in component_labels(dict(self.shapes))]
        parts = [
            f"{len(m.log_weights)} Gaussian{'s' * (len(m.log_weights) > 1)} on "
            f"{[labels[i] for i in m.coordinates]}"
            for m in self.mixtures
        ]
        parts += [f"{labels[i]!r} follows {labels[source]!r}" for i, source, _ in self.copies]
        return f"<learnt from data: {'; '.join(parts) or 'independent'}>"


def _score(y: Array, log_weights: Array, means: Array, stds: Array) -> Array:
    """The normal score of `y` under a mixture on the line, with components on the first axis."""
    e = (y - means) / stds
    # Any rule serves that never picks a tail whose probability is near one.
    sign = jnp.where((jnp.exp(log_weights) * jnp.clip(e, -1, 1)).sum(axis=0) > 0, -1.0, 1.0)
    return sign * ndtri_exp(logsumexp(log_weights + log_ndtr(sign * e), axis=0))


def _quantile(u: Array, log_weights: Array, means: Array, stds: Array) -> Array:
    """The inverse of `_score`, continued linearly from where the probabilities would underflow."""
    reach = 35.0 if u.dtype == jnp.float64 else 12.0
    inner = jnp.clip(u, -reach, reach)
    return _solve(inner, log_weights, means, stds) + (u - inner) * stds.max(axis=0)


@jax.custom_jvp
def _solve(u: Array, log_weights: Array, means: Array, stds: Array) -> Array:
    # Reflect, so that the root is always in the lower half.
    sign = jnp.where(u > 0, -1.0, 1.0)
    u, means, weights = sign * u, sign * means, jnp.exp(log_weights)
    target = log_ndtr(u)

    def gap(y: Array) -> tuple[Array, Array]:
        e = (y - means) / stds
        cdf = (weights * 0.5 * jax.lax.erfc(-e * math.sqrt(0.5))).sum(axis=0)
        density = (weights / stds * jnp.exp(log_normal_density(e))).sum(axis=0)
        return jnp.log(cdf) - target, density / cdf

    # The components' own quantiles bracket the mixture's.
    each = means + stds * u
    guess, low, high = (weights * each).sum(axis=0), each.min(axis=0), each.max(axis=0)
    return sign * solve(gap, low, high, guess, tolerance_at(target))


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    y = _solve(*primals)
    slope = jax.jvp(lambda v: _score(v, *primals[1:]), (y,), (jnp.ones_like(y),))[1]
    shift = jax.jvp(lambda *mixture: _score(y, *mixture), primals[1:], tangents[1:])[1]
    return y, (tangents[0] - shift) / slope
