"""A Gaussian mixture that follows weighted particles, however narrow or many their modes.

The particles are halved again and again, across their least normal axis or by their likelihood,
and every part of that tree gives a component. Half of a part's particles give its axes and the
other half the variances along them (Lam, 2016), so that with many inputs no direction is narrow
by chance.
"""

from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from jaxrel._compile import jit
from jaxrel.estimators.aliases import Number
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.proposal import AbstractProposal, picked

# A tail may be far heavier than a normal one, but not than the prior's. So each component has
# copies with these multiples of its variances, up to the prior's, and these shares.
_WIDER, _WIDER_SHARES = np.array([1.0, 4.0, 25.0, 1e30]), np.array([0.8, 0.12, 0.04, 0.04])
_TAIL_SHARES = np.array([0.35, 0.4, 0.2, 0.05])
# The share that is spread evenly over the components, whatever the particles say.
_DEFENCE = 0.1
_LEAST_EFFECTIVE, _LEAST_SHARE = 3.0, 0.02


@final
class Gaussians(AbstractProposal):
    """Normal components, each with its principal axes as columns, and in several widths."""

    shares: Float[Array, "k widths"]
    means: Float[Array, "k dim"]
    axes: Float[Array, "k dim dim"]
    stds: Float[Array, "k widths dim"]

    def points(self, drawn: Draws) -> Float[Array, "n dim"]:
        chosen = picked(self.shares.ravel(), drawn.uniform)
        return self.placed(chosen, self.stds.reshape(-1, self.means.shape[1])[chosen] * drawn.u)

    def log_weight(self, u: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return -logsumexp(self.log_parts(u, self.local(u)), axis=0)

    def widened(self) -> "Gaussians":
        """With more of its points in the tails."""
        shares = self.shares.sum(axis=1, keepdims=True) * jnp.asarray(_TAIL_SHARES, float)
        return Gaussians(shares, self.means, self.axes, self.stds)

    def local(self, u: Float[Array, "n dim"]) -> Float[Array, "k n dim"]:
        """The points along each component's axes."""
        return jnp.matmul(u - self.means[:, None], self.axes, precision="highest")

    def placed(self, chosen: Array, local: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
        """The inverse of `local`, for one of the flattened components at each point."""
        own = chosen // len(_WIDER)
        turned = jnp.matmul(local, self.axes.swapaxes(1, 2), precision="highest")
        return self.means[own] + turned[own, jnp.arange(len(own))]

    def log_parts(self, u: Array, local: Array) -> Float[Array, "components n"]:
        """The log of each flattened component's part of the density, over the standard normal."""
        squares = jnp.einsum("kwd,knd->kwn", self.stds**-2, local**2, precision="highest")
        logs = (jnp.log(self.shares) - jnp.log(self.stds).sum(axis=2))[..., None] - squares / 2
        return logs.reshape(-1, len(u)) + jnp.sum(u**2, axis=1) / 2


@jit
def joined(first: Gaussians, second: Gaussians, share: Number) -> Gaussians:
    """The mixture of two, of which the first has this share."""
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)
    shares = jnp.concatenate([share * first.shares, (1 - share) * second.shares])
    return Gaussians(shares, both.means, both.axes, both.stds)


@jit
def fit_gaussians(
    u: Float[Array, "n dim"], weights: Float[Array, " n"], logs: Array | float = 0.0
) -> Gaussians:
    """`logs` is the log-likelihood, which parts a narrow mode from a broad one around it."""
    n, dim = u.shape
    # A component has dim^2 / 2 parameters, so with more inputs the particles bear fewer.
    size = 15 if dim <= 16 else 7 if dim <= 40 else 3
    first = _first_half(n)

    def node(tree: Array, index: Array) -> tuple[Array, tuple[Array, ...]]:
        weights = tree[index]
        mean, axes, variances, usable, upper = _component(u, weights, logs)
        children = jnp.stack([weights * upper, weights * ~upper])
        tree = jax.lax.dynamic_update_slice_in_dim(tree, children, 2 * index + 1, 0)
        return tree, (mean, axes, variances, usable)

    tree = jnp.zeros((2 * size + 1, n)).at[0].set(weights)
    means, axes, variances, usable = jax.lax.scan(node, tree, jnp.arange(size))[1]
    variances = variances[:, None]
    wider = jnp.minimum(jnp.asarray(_WIDER, float)[:, None] * variances, 1.0)
    stds, widths = jnp.sqrt(jnp.maximum(variances, wider)), jnp.asarray(_WIDER_SHARES, float)
    even = usable.at[0].set(True).astype(float)
    even /= even.sum()
    mixture = Gaussians(even[:, None] * widths, means, axes, stds)
    held_out, counts = u[~first], _shares(weights[~first])
    log_parts = mixture.log_parts(held_out, mixture.local(held_out))
    densities = jax.nn.softmax(logsumexp(log_parts.reshape(size, len(_WIDER), -1), 1), axis=0)

    def expectation_maximisation(_: int, gains: Array) -> Array:
        parts = gains[:, None] * densities
        parts = jnp.sum(counts * parts / jnp.maximum(parts.sum(axis=0), 1e-30), axis=1)
        return parts / jnp.maximum(even, 1e-30)

    fitted = even * jax.lax.fori_loop(0, 20, expectation_maximisation, jnp.ones(size))
    shares = _shares((1 - _DEFENCE) * fitted + _DEFENCE * even)
    return Gaussians(shares[:, None] * widths, means, axes, stds)


@jit
def evened(
    u: Float[Array, "n dim"], weights: Float[Array, " n"], logs: Array
) -> Float[Array, " n"]:
    """The weights, with the two sides of the first split brought most of the way to equal shares.

    A mode with few particles has a poor component, so it moves slowly and loses yet more of them.
    """
    upper = _component(u, weights, logs)[-1]
    share = jnp.sum(_shares(weights) * upper)
    return weights * jnp.maximum(jnp.where(upper, share, 1 - share), _LEAST_SHARE) ** -0.8


def _first_half(n: int) -> np.ndarray:
    """Copies of a particle are neighbours, and so mostly fall in one half."""
    return np.arange(n) // 8 % 2 == 0


def _shares(weights: Array) -> Array:
    return weights / jnp.maximum(weights.sum(), 1e-30)


def _component(u: Array, weights: Array, logs: Array | float) -> tuple[Array, ...]:
    """The mean, axes and variances; whether enough particles bear them; and one side of a split."""
    first, logs = _first_half(len(u)), jnp.where(weights > 0, jnp.nan_to_num(logs, neginf=0), 0.0)
    shares, one, other = _shares(weights), _shares(weights * first), _shares(weights * ~first)
    mean = jnp.sum(shares[:, None] * u, axis=0)
    axes = jnp.linalg.eigh(jnp.matmul((u - mean).T * one, u - mean, precision="highest"))[1]
    local = jnp.matmul(u - mean, axes, precision="highest")
    effective = jnp.where(other.any(), 1 / jnp.sum(other**2), 0.0)
    variances = jnp.sum(other[:, None] * local**2, axis=0) * (1 + 1.5 / jnp.sqrt(effective))
    usable = (effective >= _LEAST_EFFECTIVE) & (variances > 1e3 * jnp.finfo(u.dtype).eps ** 2).all()

    # Kurtosis less squared skewness is 3 for a normal variable, and 1 for one of two values.
    logs -= jnp.sum(shares * logs)
    local = jnp.column_stack([local, logs / (jnp.abs(logs).max() + 1e-30)]) * (shares > 0)[:, None]
    spread = jnp.sum(shares[:, None] * local**2, axis=0)
    scores = local / jnp.sqrt(jnp.maximum(spread, 1e-30))
    third, fourth = (jnp.sum(shares[:, None] * scores**k, axis=0) for k in (3, 4))
    # Among normal axes take the longest, along which a curved ridge bends most.
    lengths = (spread / spread[:-1].max()).at[-1].set(0)
    along = scores[
        :, jnp.nanargmin(jnp.where(fourth > 0.5, fourth - third**2 - lengths / 2, jnp.inf))
    ]

    def two_means(_: int, cut: Array) -> Array:
        sides = (_shares(shares * side) for side in (along > cut, along <= cut))
        return sum((jnp.sum(side * along) for side in sides), 0 * cut) / 2

    upper = along > jax.lax.fori_loop(0, 4, two_means, jnp.zeros(()))
    return mean, axes, jnp.where(usable, variances, 1.0), usable, upper
