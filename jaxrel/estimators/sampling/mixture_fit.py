"""Fit a Gaussian mixture to failed samples, with no knowledge of how many regions they fill.

Each half of the samples is clustered at several resolutions at once. The other half weighs all the
resulting components against each other (stacking; Smyth and Wolpert, 1999). Many inputs then get
few components, whose means are well known, and curved or thin regions get many.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import filled
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, Mixture, Shaped
from jaxrel.estimators.sampling.sample import Sample, systematic, tempered

# With more variables than the first of these, only large clusters can tell a covariance, and with
# more than the second, none.
_FEW, _MANY = 12, 64
# This share stays with the round components, whose weights have light tails, and favours their
# small clusters, which the other half may have missed.
_DEFENCE = 0.25
# This one goes to a component on the origin, as wide as the samples are far. With few variables it
# reaches any region that they lack.
_WIDE_SHARE = 0.1


def half_size(dim: int) -> int:
    """How many samples each half should hold."""
    return 512 if dim <= _FEW else 2048


def _sizes(dim: int) -> tuple[tuple[int, ...], int]:
    """The numbers of clusters at each resolution, and how many of all those get a shape."""
    return ((1, 2, 6, 23), 32) if dim <= _FEW else ((1, 3, 12, 48), 4 * (dim <= _MANY))


def blank_mixture(dim: int) -> Mixture:
    """The standard normal distribution, in the form that a fit has."""
    k, m = 2 * (2 + sum(_sizes(dim)[0])), 2 * _sizes(dim)[1]
    identity = filled((m, 1, 1)) + np.eye(dim, dtype=np.float32)
    shaped = Shaped(filled((m, dim)), identity, identity) if m else None
    return Mixture(filled(k + m) + (np.arange(k + m) == 0), filled((k, dim)), filled(k, 1), shaped)


def fit_mixture(
    halves: Float[Array, "2 n dim"], used: Bool[Array, " 2"]
) -> tuple[Mixture, tuple[Array, ...], Float[Array, "2 n"]]:
    """The mixture for two independent sets of samples; the standard normal if neither is `used`.

    Also returns the shares of each half's own mixture, and each sample's log weight under that of
    the other half. The mean weight over Pf is one more than the squared CoV of one draw.
    """
    # An empty half borrows the other's samples.
    u = jnp.where(used[:, None, None], halves, halves[::-1])
    folds, log_weights = jax.vmap(_fold)(u, u[::-1])
    k, own = folds.means.shape[1], jnp.eye(2)[..., None] * folds.shares
    own = jnp.hstack([own[..., :k].reshape(2, -1), own[..., k:].reshape(2, -1)])
    own = jnp.where(used.any(), own, jnp.eye(1, own.shape[1]))
    mixture = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), folds)
    return dataclasses.replace(mixture, shares=own.sum(axis=0)), tuple(own), log_weights


@jax.vmap
def pooled(old: Array, worth: Array, new: Array, weights: Array) -> tuple[Array, Array]:
    """Each half, which is `worth` so many independent points, with new ones worth their weights."""
    n, weights = len(old), jnp.append(jnp.full(len(old), worth / len(old)), weights)
    rows = systematic(weights, (jnp.arange(n) + 0.5) / n)
    return jnp.concatenate([old, new])[rows], weights.sum()


def shares_of(log_weights: Float[Array, "2 n"], effective: float) -> Float[Array, "2 n"]:
    """What each half's points are worth to `pooled`.

    Where a few weights would carry all, a power of them that leaves this share of the points
    `effective` moves the proposal part of the way.
    """
    used = jnp.sum(log_weights > -jnp.inf, axis=1)
    shares = jax.vmap(tempered, (None, 0, 0))(0.0, log_weights, effective * used)
    return shares * (used > 0)[:, None] / jnp.sum(shares**2, axis=1, keepdims=True)


def mixture_of(sample: Sample) -> Mixture:
    """The mixture for one weighted sample, whose rows go to the two halves in turn."""
    n, dim = sample.u.shape
    halves = jax.tree.map(lambda a: jnp.stack([a[0 : n - n % 2 : 2], a[1::2]]), sample)
    u, used = jax.vmap(lambda half: (half.resampled(half_size(dim)).u, half.used > 0))(halves)
    return fit_mixture(u, used)[0]


def _fold(u: Float[Array, "n dim"], held_out: Float[Array, "n dim"]) -> tuple[Mixture, Array]:
    dim, (sizes, m) = u.shape[1], _sizes(u.shape[1])
    members, groups = _clusters(u, sizes), np.repeat(np.arange(len(sizes)), sizes)
    counts, radii = members.sum(axis=1), jnp.sum(u**2, axis=1)
    members = members / jnp.maximum(counts, 1e-10)[:, None]
    means = jnp.matmul(members, u, precision="highest")
    variances = jnp.sum(members * radii, axis=1) - jnp.sum(means**2, axis=1)
    scales = jnp.sqrt(jnp.maximum(jnp.append(jnp.array([0, radii.mean()]), variances) / dim, 1))
    defence = jnp.sqrt(counts) / jnp.sum((groups[:, None] == groups) * jnp.sqrt(counts), axis=1)
    defence = jnp.append(jnp.array([PLAIN_SHARE, _WIDE_SHARE]), _DEFENCE / len(sizes) * defence)
    shares = jnp.append(defence, jnp.where(counts > 2 * dim, defence[2:], 0.0)[:m])
    shaped = _shaped(u, members[:m], means[:m]) if m else None
    mixture = Mixture(shares, jnp.pad(means, ((2, 0), (0, 0))), scales, shaped)
    log_ratios = jnp.where(shares[:, None] > 0, mixture.log_ratios(held_out), -jnp.inf)
    top = log_ratios.max(axis=0)
    ratios = jnp.exp(log_ratios - top)

    def expectation_maximisation(_: int, shares: Array) -> Array:
        return shares * (ratios @ (1 / len(top) / jnp.maximum(shares @ ratios, 1e-30)))

    shares = jax.lax.fori_loop(0, 15, expectation_maximisation, shares)
    shares = jnp.pad(defence, (0, m)) + (1 - _DEFENCE - PLAIN_SHARE - _WIDE_SHARE) * shares
    return dataclasses.replace(mixture, shares=shares), -top - jnp.log(shares @ ratios)


def _shaped(u: Array, members: Float[Array, "m n"], means: Float[Array, "m dim"]) -> Shaped:
    offsets, dim = u.T - means[..., None], u.shape[1]
    # Wider than the cluster, since a proposal that is too narrow has heavy weights. This much
    # costs about the same in every dimension.
    covariances = (1 + 1.5 / dim**0.5) * jnp.einsum(
        "kin,kjn->kij", offsets * members[:, None], offsets, precision="highest"
    )
    ridge = 1e-5 * jnp.trace(covariances, axis1=1, axis2=2) + 1e-10
    return Shaped(means, *jax.vmap(_factored)(covariances + ridge[:, None, None] * jnp.eye(dim)))


def _factored(covariance: Float[Array, "dim dim"]) -> tuple[Array, Array]:
    """The Cholesky factor and its inverse. Loading LAPACK would take longer than all the rest."""
    rows = jnp.arange(len(covariance))

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] / jnp.sqrt(jnp.maximum(both[k, k], 1e-30))
        multiples = jnp.where(rows > k, row[: len(rows)], 0.0)
        return jnp.where(rows[:, None] == k, row, both - multiples[:, None] * row)

    both = jax.lax.fori_loop(0, len(rows), eliminate, jnp.hstack([covariance, jnp.eye(len(rows))]))
    return jnp.triu(both[:, : len(rows)]).T, both[:, len(rows) :]


def _clusters(u: Float[Array, "n dim"], sizes: tuple[int, ...]) -> Float[Array, "k n"]:
    """K-means for each of the sizes: which samples each cluster holds."""
    # With many variables, directions tell regions apart where distances are mostly noise.
    directions = u / jnp.maximum(jnp.linalg.norm(u, axis=1, keepdims=True), 1e-20)

    def farthest(nearest: Array, _: None) -> tuple[Array, Array]:
        cosines = directions @ directions[jnp.argmin(nearest)]
        return jnp.maximum(nearest, cosines), cosines

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        groups = jnp.split(state[0], np.cumsum(sizes)[:-1])
        members = jnp.concatenate([group == group.max(axis=0) for group in groups]).astype(float)
        counts = members.sum(axis=1, keepdims=True)
        means = members @ u / jnp.maximum(counts, 1e-10)
        closeness = means @ u.T - 0.5 * jnp.sum(means**2, axis=1, keepdims=True)
        return jnp.where(counts > 0, closeness, -jnp.inf), members

    cosines = jax.lax.scan(farthest, jnp.zeros(len(u)) - 2, length=max(sizes))[1]
    closeness = jnp.concatenate([cosines[:size] for size in sizes])
    return jax.lax.fori_loop(0, 6, step, (closeness, closeness))[1]
