"""Sobol indices from the coefficients of a polynomial chaos expansion (Sudret, 2008).

A term is a product of functions of single inputs, so each partial variance is a quadratic form in
the coefficients, made of those functions' means and inner products. For orthonormal polynomials it
is the usual sum of squares. Here they come from quadrature, so it also holds for other
distributions than those of the fit, and for the straight lines that go on beyond the runs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel.analysis.importance.margin import Indices
from jaxrel.distributions import Inputs, RandomField
from jaxrel.distributions.inputs import Given
from jaxrel.surrogates.pce import PCEModel
from jaxrel.surrogates.polynomials.expansion import Expansion

_GRID = np.linspace(-6.0, 6.0, 6001)
_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


def serves(model: object, inputs: Inputs) -> bool:
    """Whether it is an expansion, of scalar components that are all independent."""
    plain = all(isinstance(e, Given) and not isinstance(e, RandomField) for e in inputs.entries)
    return isinstance(model, PCEModel) and plain and not (inputs.dependence or inputs._updates)


def from_coefficients(model: PCEModel, inputs: Inputs, masks: Bool[Array, "groups dim"]) -> Indices:
    """The errors are those of a jackknife, whose refits choose their terms afresh."""
    nodes = inputs.from_normal(jnp.asarray(_GRID, float)[:, None] * jnp.ones(inputs.dim))
    x = model.domain.matrix(nodes)
    masks = masks[:, np.concatenate([inputs._coordinates[name] for name in model.domain.names])]
    values = _indices(model.expansion, x, masks)[..., 0]
    if model.refits is None:
        return Indices(values, jnp.zeros_like(values))
    refitted = jax.lax.stop_gradient(_indices(model.refits, x, masks))
    return Indices(values, refitted.std(axis=-1) * (refitted.shape[-1] - 1) ** 0.5)


def _indices(expansion: Expansion, x: Array, masks: Array) -> Float[Array, "2 groups outputs"]:
    tables, weights = expansion.polynomials.tables(x)[0], jnp.asarray(_WEIGHTS, float)
    families, dim = tables.shape[1], x.shape[1]
    powers, places = jnp.divmod(expansion.factors, families)
    powers = jnp.sum(powers[..., None] * (places[..., None] == jnp.arange(dim)), axis=1)
    inner = jnp.einsum("adn,bdn->dab", tables * weights, tables, precision="highest")[:dim]
    # The constant has no variance, and would cost digits.
    coefficients = expansion.coefficients * powers.any(axis=1, keepdims=True)
    coefficients /= jnp.abs(coefficients).max()

    def second_moment(mask: Array) -> Array:
        """Of the mean given the inputs in `mask`."""

        def multiply(form: Array, column: tuple[Array, ...]) -> tuple[Array, None]:
            given, inner, powers = column
            means = inner[0, powers]
            return form * jnp.where(given, inner[powers][:, powers], means[:, None] * means), None

        form = jax.lax.scan(multiply, jnp.ones((len(powers),) * 2), (mask, inner, powers.T))[0]
        return jnp.sum(coefficients * jnp.matmul(form, coefficients, precision="highest"), axis=0)

    ends = jnp.stack([jnp.zeros(dim, bool), jnp.ones(dim, bool)])
    moments = jax.lax.map(second_moment, jnp.concatenate([ends, masks, ~masks]))
    closed, others = ((moments[2:] - moments[0]) / (moments[1] - moments[0])).reshape(
        2, len(masks), -1
    )
    return jnp.stack([closed, 1 - others])
