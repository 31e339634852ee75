"""Fit a Gaussian mixture to failed samples, with no knowledge of how many regions they fill.

Each half of the samples is clustered at several resolutions at once. The other half weighs all the
resulting components against each other (stacking; Smyth and Wolpert, 1999). Many inputs then get
few components, whose means are well known, and curved or thin regions get many.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import filled
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, Mixture

# With more variables, a few hundred samples cannot tell a covariance.
_MAX_SHAPED_DIM = 12
# This share stays with the round components, whose weights have light tails, and favours their
# small clusters, which the other half may have missed.
_DEFENCE = 0.25
# This one goes to a component on the origin, as wide as the samples are far. With few variables it
# reaches any region that they lack.
_WIDE_SHARE = 0.1


def half_size(dim: int) -> int:
    """How many samples each half should hold."""
    return 512 if dim <= _MAX_SHAPED_DIM else 1024


def _sizes(dim: int) -> tuple[int, ...]:
    return (1, 2, 6, 23) if dim <= _MAX_SHAPED_DIM else (1, 3, 12, 48)


def blank_mixture(dim: int) -> Mixture:
    """The standard normal distribution, in the form that a fit has."""
    k = 2 * sum(_sizes(dim))
    shaped = k * (dim <= _MAX_SHAPED_DIM)
    shares, identity = filled(4 + k + shaped), filled((k, 1, 1)) + np.eye(dim, dtype=np.float32)
    shares[0] = 1
    return Mixture(shares, filled((4 + k, dim)), filled(4 + k, 1), *[identity] * (2 * bool(shaped)))


def fit_mixture(
    halves: Float[Array, "2 n dim"], used: Bool[Array, " 2"]
) -> tuple[Mixture, Float[Array, "2 n"]]:
    """The mixture for two independent sets of samples, or if neither is `used`, the standard normal.

    Also returns each sample's log weight under the other half's mixture. The mean weight over Pf
    is one more than the squared CoV of one draw.
    """
    # An empty half borrows the other's samples.
    u = jnp.where(used[:, None, None], halves, halves[::-1])
    folds, log_weights = jax.vmap(_fold)(u, u[::-1])
    k = folds.means.shape[1]

    def joined(a: Array) -> Array:
        """The two fixed components of both folds come first."""
        return jnp.concatenate([a[0, :2], a[1, :2], a[0, 2:k], a[1, 2:k], a[0, k:], a[1, k:]])

    shares = jnp.where(used.any(), joined(folds.shares), jnp.eye(1, 2 * folds.shares.shape[1])[0])
    shapes = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (folds.factors, folds.whitening))
    return Mixture(shares, joined(folds.means), joined(folds.scales), *shapes), log_weights


def _fold(u: Float[Array, "n dim"], held_out: Float[Array, "n dim"]) -> tuple[Mixture, Array]:
    dim, sizes = u.shape[1], _sizes(u.shape[1])
    members, groups = _clusters(u, sizes), np.repeat(np.arange(len(sizes)), sizes)
    counts, radii = members.sum(axis=1), jnp.sum(u**2, axis=1)
    members = members / jnp.maximum(counts, 1)[:, None]
    means = jnp.matmul(members, u, precision="highest")
    variances = jnp.sum(members * radii, axis=1) - jnp.sum(means**2, axis=1)
    scales = jnp.sqrt(jnp.maximum(jnp.append(jnp.array([0, radii.mean()]), variances) / dim, 1))
    defence = jnp.sqrt(counts) / jnp.sum((groups[:, None] == groups) * jnp.sqrt(counts), axis=1)
    defence = jnp.append(jnp.array([PLAIN_SHARE, _WIDE_SHARE]), _DEFENCE / len(sizes) * defence)
    shares, shapes = defence, ()
    if dim <= _MAX_SHAPED_DIM:
        offsets = u.T - means[..., None]
        # Twice as wide as the cluster, since a proposal that is too narrow has heavy weights.
        covariances = 2 * jnp.einsum(
            "kin,kjn->kij", offsets * members[:, None], offsets, precision="highest"
        )
        ridge = 1e-5 * jnp.trace(covariances, axis1=1, axis2=2) + 1e-10
        factors = jnp.linalg.cholesky(covariances + ridge[:, None, None] * jnp.eye(dim))
        identity = jnp.broadcast_to(jnp.eye(dim), factors.shape)
        inverse = jax.lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
        shares = jnp.append(shares, jnp.where(counts > 2 * dim, defence[2:], 0.0))
        shapes, defence = (factors, inverse), jnp.pad(defence, (0, len(counts)))
    means = jnp.pad(means, ((2, 0), (0, 0)))
    log_ratios = Mixture(shares, means, scales, *shapes).log_ratios(held_out)
    log_ratios = jnp.where(shares[:, None] > 0, log_ratios, -jnp.inf)
    top = log_ratios.max(axis=0)
    ratios = jnp.exp(log_ratios - top)

    def expectation_maximisation(_: int, shares: Array) -> Array:
        return shares * (ratios @ (1 / len(top) / jnp.maximum(shares @ ratios, 1e-30)))

    shares = jax.lax.fori_loop(0, 15, expectation_maximisation, shares)
    shares = defence + (1 - _DEFENCE - PLAIN_SHARE - _WIDE_SHARE) * shares
    return Mixture(shares, means, scales, *shapes), -top - jnp.log(shares @ ratios)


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
        means = members @ u / jnp.maximum(counts, 1)
        closeness = means @ u.T - 0.5 * jnp.sum(means**2, axis=1, keepdims=True)
        return jnp.where(counts > 0, closeness, -jnp.inf), members

    cosines = jax.lax.scan(farthest, jnp.zeros(len(u)) - 2, length=max(sizes))[1]
    closeness = jnp.concatenate([cosines[:size] for size in sizes])
    return jax.lax.fori_loop(0, 6, step, (closeness, closeness))[1]
