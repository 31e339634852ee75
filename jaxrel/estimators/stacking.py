"""Fit a Gaussian mixture to failed samples, with no knowledge of how many regions they fill.

Each half of the samples is clustered at several resolutions at once. The other half weighs all the
resulting components against each other (stacking; Smyth and Wolpert, 1999). Many inputs then get
few components, whose means are well known, and curved or thin regions get many.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel.estimators.failures import Failures
from jaxrel.estimators.proposal import PLAIN_SHARE, Mixture

_SIZES = (1, 2, 6, 23)
_GROUPS = np.repeat(np.arange(len(_SIZES)), _SIZES)
_SAME_GROUP = _GROUPS[:, None] == _GROUPS
# With more variables, a few hundred samples cannot tell a covariance.
_MAX_SHAPED_DIM = 12
# This share stays with the components of unit covariance, whose weights have light tails, and
# favours their small clusters, which the other half may have missed.
_DEFENCE = 0.3


def half_size(dim: int) -> int:
    """How many samples each half should hold."""
    return 512 if dim <= _MAX_SHAPED_DIM else 1024


def stacked(halves: Failures) -> tuple[Mixture, Float[Array, " samples"]]:
    """The mixture for two independent sets of samples, along the first axis of `halves`.

    Also returns each sample's log weight under the other half's mixture. The mean weight over Pf
    is one more than the squared CoV of one draw. With no samples, the mixture is the standard
    normal law.
    """
    used = (halves.log_weights > -jnp.inf).any(axis=1)
    # An empty half borrows the other's samples.
    first = jnp.where(used, jnp.arange(2), jnp.arange(2)[::-1])
    u = halves.u[first]
    folds, log_weights = jax.vmap(_fold)(u, u[::-1])
    k = folds.means.shape[1]
    parts = (folds.shares[:, 1:k].ravel(), folds.shares[:, k:].ravel())
    shares = jnp.concatenate(parts) * used.any() / 2
    means = jnp.concatenate([folds.means[0], folds.means[1, 1:]])
    shapes = (a if a is None else jnp.concatenate(a) for a in (folds.factors, folds.whitening))
    plain = jnp.where(used.any(), folds.shares[:, 0].mean(), 1.0)
    mixture = Mixture(jnp.append(plain, shares), means, *shapes)
    return mixture, log_weights.ravel()


def _fold(u: Float[Array, "n dim"], held_out: Float[Array, "n dim"]) -> tuple[Mixture, Array]:
    members, means = _clusters(u)
    dim, counts = u.shape[1], members.sum(axis=1)
    defence = jnp.sqrt(counts) / (_SAME_GROUP @ jnp.sqrt(counts)) / len(_SIZES)
    shares, shapes = jnp.append(1 / len(counts), defence), ()
    if dim <= _MAX_SHAPED_DIM:
        offsets = u.T - means[..., None]
        squares = jnp.einsum(
            "kin,kjn->kij", offsets * members[:, None], offsets, precision="highest"
        )
        # Twice as wide as the cluster, since a proposal that is too narrow has heavy weights.
        covariances = 2 * squares / jnp.maximum(counts, 1)[:, None, None]
        ridge = 1e-5 * jnp.trace(covariances, axis1=1, axis2=2) + 1e-10
        factors = jnp.linalg.cholesky(covariances + ridge[:, None, None] * jnp.eye(dim))
        identity = jnp.broadcast_to(jnp.eye(dim), factors.shape)
        inverse = jax.lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
        shares = jnp.concatenate([shares, jnp.where(counts > 2 * dim, defence, 0.0)])
        shapes = (factors, inverse)
    means = jnp.pad(means, ((1, 0), (0, 0)))
    log_ratios = Mixture(shares, means, *shapes).log_ratios(held_out)
    log_ratios = jnp.where(shares[:, None] > 0, log_ratios, -jnp.inf)
    top = log_ratios.max(axis=0)
    ratios = jnp.exp(log_ratios - top)

    def expectation_maximisation(_: int, shares: Array) -> Array:
        shares = shares * (ratios @ (1 / jnp.maximum(shares @ ratios, 1e-30)))
        return shares / shares.sum()

    shares = (1 - _DEFENCE - PLAIN_SHARE) * jax.lax.fori_loop(
        0, 15, expectation_maximisation, shares
    )
    shares = shares.at[: len(means)].add(jnp.append(PLAIN_SHARE, _DEFENCE * defence))
    return Mixture(shares, means, *shapes), -top - jnp.log(shares @ ratios)


def _clusters(u: Float[Array, "n dim"]) -> tuple[Float[Array, "k n"], Float[Array, "k dim"]]:
    """K-means for each of the sizes: which samples each cluster holds, and its mean."""
    # With many variables, directions tell regions apart where distances are mostly noise.
    directions = u / jnp.maximum(jnp.linalg.norm(u, axis=1, keepdims=True), 1e-20)

    def farthest(nearest: Array, _: None) -> tuple[Array, Array]:
        cosines = directions @ directions[jnp.argmin(nearest)]
        return jnp.maximum(nearest, cosines), cosines

    cosines = jax.lax.scan(farthest, jnp.zeros(len(u)) - 2, length=max(_SIZES))[1]

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        groups = jnp.split(state[0], np.cumsum(_SIZES)[:-1])
        members = jnp.concatenate(
            [jax.nn.one_hot(group.argmax(axis=0), len(group), axis=0) for group in groups]
        )
        counts = members.sum(axis=1, keepdims=True)
        means = members @ u / jnp.maximum(counts, 1)
        closeness = means @ u.T - 0.5 * jnp.sum(means**2, axis=1, keepdims=True)
        return jnp.where(counts > 0, closeness, -jnp.inf), members, means

    closeness = jnp.concatenate([cosines[:size] for size in _SIZES])
    start = (closeness, jnp.zeros_like(closeness), jnp.zeros((len(closeness), u.shape[1])))
    return jax.lax.fori_loop(0, 6, step, start)[1:]
