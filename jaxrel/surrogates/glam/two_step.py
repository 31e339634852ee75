"""The two-step fit of a generalised lambda model to replications (Zhu and Sudret, 2020)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._compile import filter_jit
from jaxrel._minimise import minimise
from jaxrel.surrogates.glam.density import NORMAL_SCALE
from jaxrel.surrogates.polynomials.likelihood import AbstractDensity, Coefficients, Likelihood
from jaxrel.surrogates.polynomials.regression import sparse_fit
from jaxrel.surrogates.polynomials.start import as_terms

_MIN_REPLICATIONS = 10


@filter_jit
def _local_fits(
    density: AbstractDensity, y: Float[Array, "points r"], present: Float[Array, "points r"]
) -> Float[Array, "points 4"]:
    """Each point's predictors by maximum likelihood, for responses standardised by point."""
    start = jnp.array([0.0, np.log(NORMAL_SCALE), 0.0, 0.0])

    def fit_one(y: Array, present: Array) -> Array:
        step = present.sum() ** -0.5

        def loss(w: Array) -> tuple[Array, None]:
            predictors = start + step * w
            prior = 0.5 * jnp.sum((predictors / density.prior_stds()) ** 2)
            return prior - jnp.sum(present * density(predictors[:, None], y)), None

        return start + step * minimise(loss, jnp.zeros(4), tolerance=1e-5)[0]

    return jax.vmap(fit_one)(y, present)


def fit_in_two_steps(
    likelihood: Likelihood, x: Float[np.ndarray, "n dim"], max_degrees: Sequence[int]
) -> Coefficients:
    """Fit a distribution at each distinct row of `x`, then an expansion to each parameter."""
    _, first, point, sizes = np.unique(
        x, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if sizes.min() < _MIN_REPLICATIONS:
        raise ValueError(
            f"two_step needs at least {_MIN_REPLICATIONS} runs at each point, but the point of row "
            f"{first[sizes.argmin()]} has {sizes.min()}. The default GLaM() needs no replications."
        )
    present = np.arange(sizes.max()) < sizes[:, None]
    y = np.zeros(present.shape)
    y[present] = likelihood.y[np.argsort(point.ravel(), kind="stable")]
    mean, std = y.mean(axis=1, where=present), y.std(axis=1, where=present)
    if std.min() <= 1e-12:
        raise ValueError(
            f"The runs at the point of row {first[std.argmin()]} are all equal, so two_step has no "
            "distribution to fit there. Use the default GLaM()."
        )
    y = (y - mean[:, None]) / std[:, None] * present
    local = np.array(_local_fits(likelihood.density, y, present.astype(float)), float).T
    local[0], local[1] = mean + std * local[0], local[1] + np.log(std)
    basis, coefficients = likelihood.basis.rows(first), {}
    for k, degree in enumerate(max_degrees):
        weights = sizes / std**2 if k == 0 else sizes.astype(float)
        fit = sparse_fit(basis.for_scatter() if k else basis, local[k], weights, degree)
        coefficients |= as_terms(fit, k)
    return coefficients
