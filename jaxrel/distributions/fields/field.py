"""A quantity that varies at random over space or time."""

from typing import Any, final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrel._checks import as_float, concrete, count, finite, real, require, show
from jaxrel._compile import filter_jit, is_traced
from jaxrel._signatures import needs_key
from jaxrel.distributions.base import AbstractDistribution, Values
from jaxrel.distributions.fields import expansion
from jaxrel.distributions.fields.kernels import checked_kernel, correlations, variances
from jaxrel.distributions.foreign import as_distribution
from jaxrel.distributions.marginals.constant import Constant
from jaxrel.distributions.marginals.normal import Normal

_NOT_DEFINITE = (
    "kernel is not positive definite on these points, so no field has that correlation. In two or "
    "three dimensions, a periodic kernel must be a product of one for each axis."
)
_NO_VARIANCE = (
    "kernel must give a positive, finite variance at every point. Check its parameters, and leave "
    "out any point at which the field is fixed."
)
_TRACED = (
    "The number of terms must be known before JAX traces, but the kernel or the points are traced "
    "here. Pass terms=, such as the terms of the same field built outside jit or vmap. For points "
    "that do not change, it is enough to make them with NumPy."
)


@final
class RandomField(eqx.Module):
    """An entry of `Inputs` with one correlated value at each point (Ghanem and Spanos, 1991).

    It suits a property that varies over space, or a load that varies in time. In `g` it is an array
    with one value for each point.

    The normal scores are a Karhunen-Loève expansion in a few standard normal terms. The finest
    terms also carry the variance of those left out, so every point has exactly its marginal.
    Derivatives reach the marginal's parameters and the kernel's.

    Args:
        kernel: A tinygp kernel, which gives the correlation of the normal scores.
        points: Times or places, of shape `(n,)` or `(n, dimensions)`.
        marginal: The distribution at each point, with one set of parameters or with `n`. The
            default is normal, with a mean of zero and the kernel's own variance. For the
            `predictive` distribution of a fit, all points share one draw of its parameters.
        variance: The share of its variance that the terms must hold at every point.
        terms: Instead, their number. It is needed if the kernel's parameters are arguments of a
            function under `jax.jit` or `jax.vmap`.

    Attributes:
        loadings: The normal scores are this matrix times the terms.
        variance: The least share that the terms do hold, before the finest make up the rest.

    Example:
        >>> from tinygp import kernels
        >>> load = rel.RandomField(kernels.ExpSquared(scale=7.0), np.arange(51.0))
        >>> inputs = rel.Inputs({"R": rel.Normal(mean=5.0, std=0.3), "S": load})
        >>> print(f"{load.loadings[20] @ load.loadings[27]:.1f}")  # the correlation 7 apart
        0.6
    """

    marginal: AbstractDistribution
    loadings: Float[Array, "n terms"]
    variance: Float[Array, ""]

    def __init__(
        self,
        kernel: Any,
        points: Values,
        marginal: Any = None,
        variance: float = 0.99,
        *,
        terms: int | None = None,
    ) -> None:
        kernel, places = checked_kernel(kernel), _checked_points(points)
        _check_marginal(marginal := as_distribution(marginal), len(places))
        if terms is not None and count("terms", terms) > len(places):
            raise ValueError(f"terms must be at most the {len(places)} points, got {terms}.")
        settings = (_checked_share(variance), terms)
        if is_traced((kernel, places)):
            loadings, self.variance, std = _expanded(kernel, places, *settings)
        else:
            # Even inside jit, so that the number of terms can follow from the values.
            with jax.core.eval_context():
                loadings, self.variance, std = _expanded(kernel, places, *settings)
        self.loadings = loadings
        self.marginal = Normal(mean=0.0, std=std) if marginal is None else marginal

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw, which is `(n,)` for `n` points."""
        return self.loadings.shape[:1]

    @property
    def terms(self) -> int:
        """The number of standard normal coordinates, with those of a marginal's parameters."""
        return self.loadings.shape[1] + self.marginal._shared

    def from_normal(self, u: Values) -> Float[Array, "*batch n"]:
        """The field for standard normal terms `u`, of shape `(..., terms)`."""
        u, shared = jnp.split(_ending_in("u", u, self.terms), self.loadings.shape[1:], axis=-1)
        scores = jnp.matmul(u, self.loadings.T, precision="highest")
        return self.marginal._from_normal_given(shared, scores)

    def to_normal(self, x: Values) -> Float[Array, "*batch terms"]:
        """The terms whose normal scores are nearest to those of `x`, by least squares."""
        scores = self.marginal.to_normal(_ending_in("x", x, *self.shape))
        u = jnp.matmul(scores, _inverse(self.loadings).T, precision="highest")
        return jnp.concatenate([u, jnp.zeros((*u.shape[:-1], self.marginal._shared))], axis=-1)

    @needs_key
    def sample(self, n: int, *, key: PRNGKeyArray) -> Float[Array, "n points"]:
        """Independent random draws of the field.

        Args:
            n: The number of draws.
            key: A JAX random key, such as `jax.random.key(0)`. The same key gives the same result.

        Returns:
            An array with a row for each draw and a column for each point.
        """
        return self.from_normal(jax.random.normal(key, (count("n", n), self.terms)))

    def __repr__(self) -> str:
        known = concrete(self.variance)
        kept = "" if known is None else f" that hold {known:.2%} of the variance or more"
        return f"RandomField({self.shape[0]:,} points, {self.terms} terms{kept}, {self.marginal!r})"


def _expanded(kernel: Any, points: Any, share: float, terms: int | None) -> tuple[Array, ...]:
    """The loadings, the share of variance that they keep, and the kernel's standard deviations."""
    points, own = finite("points", points), filter_jit(variances)(kernel, as_float(points))
    std = jnp.sqrt(require((own > 0) & (own < jnp.inf), own, _NO_VARIANCE))
    # Under grad alone, this gives the values themselves.
    fixed: tuple[Any, Any] = jax.tree.map(
        lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, (kernel, points)
    )
    if not is_traced(fixed):
        _check_resolution(*fixed)
    if terms is not None:
        basis = expansion.basis_of_size(*fixed, terms)
    elif is_traced(fixed):
        raise TypeError(_TRACED)
    elif (basis := expansion.basis_that_keeps(*fixed, share)) is None:
        raise ValueError(
            f"This field is too rough to keep {share:.4g} of its variance with "
            f"{expansion.MOST_NODES:,} nodes. Lower variance, pass terms=, or use fewer points: a "
            "response that averages the field depends little on its finest terms."
        )
    sound = require(basis.definite, 1.0, _NOT_DEFINITE)
    loadings, kept = expansion.loadings(kernel, points, basis)
    return loadings * sound if is_traced(sound) else loadings, jax.lax.stop_gradient(kept), std


def _check_resolution(kernel: Any, points: Float[Array, "n ..."]) -> None:
    """Map coordinates and clock times lose in float32 the digits that tell neighbours apart."""
    known: Any = np.asarray(points)
    if np.all(np.spacing(np.abs(known).max(axis=0)) <= 1e-5 * np.ptp(known, axis=0)):
        return
    some, between = known[:256], filter_jit(correlations)
    moved: Any = np.nextafter(some, np.inf)
    changes = np.asarray(between(kernel, moved, some)) - np.asarray(between(kernel, some, some))
    np.fill_diagonal(changes, 0)
    if np.abs(changes).max() > 0.01:
        raise ValueError(
            f"The points lie so far from zero that {known.dtype} rounds away their correlation. "
            "Subtract an origin from them in NumPy, such as points - points.mean(axis=0)."
        )


@filter_jit
def _inverse(loadings: Float[Array, "n terms"]) -> Float[Array, "terms n"]:
    # The default cut-off grows with the number of points, and in float32 would drop real terms.
    return jnp.linalg.pinv(loadings, rtol=10 * jnp.finfo(loadings.dtype).eps)


def _ending_in(name: str, values: Values, size: int) -> Float[Array, "*batch size"]:
    array = as_float(values)
    if array.shape[-1:] != (size,):
        raise ValueError(f"{name} must have shape (..., {size}), got {array.shape}.")
    return array


def _checked_points(points: Values) -> Any:
    found = real("points", points)
    if found.ndim not in (1, 2) or not found.size or found.shape[1:] > (3,):
        raise ValueError(
            "points must have a row for each point and up to three columns, or be a vector, but "
            f"has shape {found.shape}. For a grid, stack the raveled axes as columns."
        )
    # tinygp's kernels for series take only numbers.
    return found[:, 0] if found.shape[1:] == (1,) else found


def _check_marginal(marginal: object, n: int) -> None:
    if marginal is None:
        return
    if not isinstance(marginal, AbstractDistribution) or isinstance(marginal, Constant):
        raise TypeError(
            "marginal must be a distribution that varies, such as LogNormal(mean=1.0, std=0.1), "
            f"not {marginal!r}."
        )
    if marginal.shape not in ((), (n,)):
        raise ValueError(
            f"marginal must have one set of parameters, or one for each of the {n} points, but has "
            f"shape {marginal.shape}."
        )


def _checked_share(variance: Any) -> float:
    share = concrete(real("variance", variance))
    if share is None or share.ndim or not 0 < share <= 1:
        raise ValueError(
            "variance is the share to keep, above 0 and at most 1, such as 0.99, not "
            f"{show(variance)}. The field's own scatter is that of marginal."
        )
    return float(share)
