"""Sums that stay accurate over any number of chunks, in float32 too."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Sum(eqx.Module):
    """A running sum that carries its own rounding error (Kahan, 1965)."""

    value: Float[Array, "*shape"]
    excess: Float[Array, "*shape"]

    @staticmethod
    def zeros_like(example: Float[Array, "*shape"]) -> "Sum":
        """An empty sum of terms like `example`."""
        return Sum(jnp.zeros_like(example), jnp.zeros_like(example))

    def add(self, term: Float[Array, "*shape"]) -> "Sum":
        """The sum with one more term."""
        term = term - self.excess
        value = self.value + term
        return Sum(value, (value - self.value) - term)

    def times(self, factor: Float[Array, ""]) -> "Sum":
        """The sum of the same terms, each times `factor`."""
        return Sum(self.value * factor, self.excess * factor)
