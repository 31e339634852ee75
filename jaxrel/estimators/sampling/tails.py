"""A proposal that differs from the inputs only along the directions that gradients have shown."""

import dataclasses
from typing import final

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel.distributions.special import log_ndtr, ndtri_exp
from jaxrel.estimators.design_points.half_spaces import HalfSpaces
from jaxrel.estimators.design_points.span import Span
from jaxrel.estimators.sampling.mixture_fit import blank_mixture
from jaxrel.estimators.sampling.normal import Draws
from jaxrel.estimators.sampling.proposal import PLAIN_SHARE, AbstractProposal, Mixture, picked
from jaxrel.estimators.sampling.sample import systematic

# The most directions in which a mixture is fitted. With more, the fit has fewer shapes.
RANK = 12
# Normal components, from one on the origin that is as wide as a sphere at the design points'
# distance, to narrow ones just beyond them. The wide ones meet a boundary that bends towards the
# origin in many directions, whose probability lies far from any design point.
_REACH, _WIDENING, _SCALE, _LEAST_NORMAL = np.array(
    [
        (0.0, 1.0, 1.0, 0.04),
        (0.6, 0.45, 1.0, 0.03),
        (0.8, 0.2, 1.0, 0.03),
        (1.0, 0.0, 1.0, 0.08),
        (1.03, 0.0, 0.6, 0.01),
        (1.06, 0.0, 0.3, 0.005),
    ]
).T
# Where the tails begin, before or beyond a design point, in the lengths over which the density
# there falls by a factor of e. Curvature in many directions moves the typical boundary that far.
_OFFSETS = np.array([-7.0, -4.5, -3.0, -2.0, -1.2, -0.6, -0.15, 0.5, 1.2, 2.5, 5.0, 9.0])
_PLAIN, _FITTED, _NORMALS, _TAILS = 0, 1, 2, 2 + len(_REACH)
# The least share of each kind, which keeps the weights' tails light.
_LEAST = np.array([PLAIN_SHARE, 0.0, *_LEAST_NORMAL, *[0.002] * len(_OFFSETS)])
# The half-spaces share the draws by their probabilities; but a bend can make those wrong by orders
# of magnitude, so also by their square roots and by the searches that ended there.
_RULES = np.array([0.65, 0.15, 0.2])
# The most that one pilot sample can take from those shares.
_MOST_TRUST = 0.7


@final
class Tails(AbstractProposal):
    """A mixture over half-spaces and over kinds of component.

    The kinds are the inputs themselves, a mixture that was fitted in a subspace, normals on the way
    to a design point, and the inputs' own tail beyond each of several planes parallel to its own.

    Attributes:
        kinds: The share of each kind, and `shares` that of each half-space.
        span: Where the normals have a scale of their own.
        basis: Orthonormal columns, in whose span `fitted` lies.
    """

    kinds: Float[Array, " kinds"]
    shares: Float[Array, " k"]
    alphas: Float[Array, "k dim"]
    betas: Float[Array, " k"]
    span: Span
    basis: Float[Array, "dim rank"]
    fitted: Mixture

    @staticmethod
    def beyond(found: HalfSpaces, span: Span) -> "Tails":
        """With even shares of the kinds, and no fit. It is the inputs if nothing was found."""
        log_masses, used, dim = found.log_masses, found.hits > 0, found.alphas.shape[1]
        roots = log_masses - log_ndtr(-found.betas) / 2
        rules = jax.nn.softmax(jnp.stack([log_masses, roots, jnp.log(found.hits)]), axis=1)
        shares = jnp.where(used.any(), as_float(_RULES) @ rules, jnp.eye(1, len(used))[0])
        kinds = _floored(jnp.ones(len(_LEAST)).at[:_NORMALS].set(0))
        kinds = jnp.where(used.any(), kinds, jnp.eye(1, len(kinds), _PLAIN)[0])
        betas, rank = jnp.where(used, found.betas, 0.0), min(dim, RANK)
        fitted = jax.tree.map(jnp.asarray, blank_mixture(rank))
        return Tails(kinds, shares, found.alphas, betas, span, jnp.eye(dim, rank), fitted)

    def with_fit(self, basis: Float[Array, "dim rank"], fitted: Mixture) -> "Tails":
        """With half of the draws that are free, or more, from this mixture."""
        kinds = _floored(self.kinds.at[_FITTED].add(1.0))
        return dataclasses.replace(self, kinds=kinds, basis=basis, fitted=fitted)

    def reweighted(self, u: Float[Array, "n dim"], log_weights: Array) -> tuple["Tails", Array]:
        """With the shares that suit these weighted failures of its own best.

        Also returns the second moment that a weight would then have, over its squared mean.
        """
        weights, means = jax.nn.softmax(log_weights), self._means[2]
        gains = jnp.log(self.shares) + means * (_dot(u, self.alphas.T) - means / 2)
        # The sample is heeded as far as it has several points for each half-space.
        trust = _MOST_TRUST / (1 + 4 * jnp.sum(weights**2) / jnp.sum(self.shares**2))
        shares = (1 - trust) * self.shares + trust * weights @ jax.nn.softmax(gains, axis=1)
        moved, squares = dataclasses.replace(self, shares=shares), weights**2
        ratios = jnp.where(weights > 0, jnp.exp(moved._log_ratios(u) + log_weights), 1.0)

        def improve(_: int, free: Array) -> Array:
            gains = ratios @ (squares / (_floored(free) @ ratios) ** 2)
            return (moved := free * jnp.sqrt(gains)) / moved.sum()

        free = jax.lax.fori_loop(0, 40, improve, self.kinds)
        # The sample's outermost failure is not the outermost there is, so each tail helps the next.
        tails = jnp.pad(free[_TAILS:], (0, 2))
        kinds = _floored(free.at[_TAILS:].add(0.3 * tails[1:-1] + 0.08 * tails[2:]))
        moment = len(u) * jnp.sum(squares / (kinds @ ratios))
        return dataclasses.replace(moved, kinds=kinds), moment

    def points(self, drawn: Draws) -> Float[Array, "n dim"]:
        kind = picked(self.kinds, jnp.maximum(ndtr(drawn.normal), 1e-12))
        k, u = systematic(self.shares, drawn.uniform), drawn.u
        alpha, edge = self.alphas[k], self._edges[jnp.maximum(kind - _TAILS, 0), k]
        along = jnp.sum(alpha * u, axis=1)
        tail = (-ndtri_exp(log_ndtr(-edge) + log_ndtr(-along)) - along)[:, None] * alpha
        j = jnp.clip(kind - _NORMALS, 0, len(_REACH) - 1)
        normal = self._means[j, k, None] * alpha + (
            self._scales[j, None] - 1
        ) * self.span.projected(u)
        z = _dot(u, self.basis)
        fitted = _dot(self.fitted.points(drawn._replace(u=z)) - z, self.basis.T)
        kind = kind[:, None]
        return u + jnp.select(
            [kind >= _TAILS, kind >= _NORMALS, kind == _FITTED], [tail, normal, fitted]
        )

    def log_weight(self, u: Float[Array, "n dim"]) -> Float[Array, " n"]:
        return -logsumexp(self._log_ratios(u) + jnp.log(self.kinds)[:, None], axis=0)

    @property
    def _nearest(self) -> Float[Array, ""]:
        return jnp.where(self.shares > 0, self.betas, jnp.inf).min()

    @property
    def _edges(self) -> Float[Array, "offsets k"]:
        return self.betas + as_float(_OFFSETS)[:, None] / jnp.maximum(self.betas, 2.0)

    @property
    def _means(self) -> Float[Array, "normals k"]:
        return as_float(_REACH)[:, None] * jnp.maximum(self.betas, 0.0)

    @property
    def _scales(self) -> Float[Array, " normals"]:
        beta, rank = jnp.maximum(self._nearest, 1.0), self.span.rank + 1
        # From the quantile of a chi-squared variable at that reliability index.
        excess = beta * jnp.sqrt(2 / rank) + 2 / 3 * beta**2 / rank
        return as_float(_SCALE) * jnp.sqrt(1 + as_float(_WIDENING) * excess)

    def _log_ratios(self, u: Float[Array, "n dim"]) -> Float[Array, "kinds n"]:
        """The log of each kind's density over the standard normal one."""
        along, log_shares, whole = _dot(u, self.alphas.T), jnp.log(self.shares), self.span.whole
        z, axes = self.span.along(u), self.span.along(self.alphas)
        along_within = jnp.where(whole, along, _dot(z, axes.T))
        held = jnp.where(whole, 1.0, jnp.sum(axes**2, axis=1))
        squares = jnp.where(whole, jnp.sum(u**2, axis=1), jnp.sum(z**2, axis=1))

        def normal(row: tuple[Array, Array]) -> Array:
            means, scale = row
            slack = 1 - scale**-2
            gains = means * (along - slack * along_within - means * (1 - slack * held) / 2)
            volume = self.span.rank * jnp.log(scale)
            return logsumexp(log_shares + gains, axis=1) + slack * squares / 2 - volume

        def tail(edges: Array) -> Array:
            # Against the nearest, since a far plane's would leave nothing of the others in floats.
            heights = log_shares - log_ndtr(-edges)
            unit = -log_ndtr(-self._nearest)
            heights = jnp.exp(jnp.minimum(heights - unit, 70.0))
            return unit + jnp.log(jnp.where(along >= edges, heights, 0.0).sum(axis=1))

        fitted = -self.fitted.log_weight(_dot(u, self.basis))
        normals = jax.lax.map(normal, (self._means, self._scales))
        return jnp.vstack([jnp.zeros(len(u)), fitted, normals, jax.lax.map(tail, self._edges)])


def _floored(free: Float[Array, " kinds"]) -> Float[Array, " kinds"]:
    return as_float(_LEAST) + (1 - _LEAST.sum().item()) * free / free.sum()


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")
