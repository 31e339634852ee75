"""Inputs of which the runs have too few values to test a fit between them."""

import dataclasses
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import as_float, concrete
from jaxrel.distributions import Categorical, Inputs
from jaxrel.surrogates.polynomials.basis import marginals_of
from jaxrel.surrogates.runs import Domain, Runs

_MOST = 16
# The share of an input's probability that may lie off the runs' values.
_TOLERATED = 0.1


@final
class Levels(eqx.Module):
    """The values of each `untested` input in the runs, as of a grid, or its only one.

    Attributes:
        missing: The values of each `Categorical` input that no run has, among NaNs.
    """

    values: Float[Array, "dim most"]
    untested: Bool[Array, " dim"]
    missing: Float[Array, "dim values"] | None = None

    @staticmethod
    def of(x: Float[np.ndarray, "n dim"], most: np.ndarray | int) -> "Levels":
        """For a fit that `most` values of each input, or fewer, cannot test."""
        values = [np.unique(column) for column in x.T]
        untested = np.array([len(v) for v in values]) <= np.minimum(most, _MOST)
        return Levels(as_float([np.resize(v, _MOST) for v in values]), jnp.asarray(untested))

    def excludes(self, x: Float[Array, "*batch dim"]) -> Bool[Array, "*batch"]:
        """Whether each row has an untested input at another value."""
        return (self.untested & ~_among(x, self.values)).any(-1)

    def against(self, inputs: Inputs, domain: Domain) -> "Levels":
        """With the values that these inputs can take and no run has."""
        if not (found := {k: d for k in inputs if isinstance(d := inputs[k], Categorical)}):
            return dataclasses.replace(self, missing=None)
        width = max(len(entry.values) for entry in found.values())
        table = {name: jnp.full((width, *shape), jnp.nan) for name, shape in inputs.shapes.items()}
        for name, entry in found.items():
            values = jnp.where(entry.probabilities > 0, entry.values, jnp.nan)
            table[name] = table[name].at[: len(values)].set(values)
        values = jax.lax.stop_gradient(domain.matrix(table))
        # Of an input with more values than are kept, the greatest is not among them.
        complete = self.values.max(axis=1) >= domain.high
        missing = jnp.where(complete & ~_among(values, self.values), values, jnp.nan)
        return dataclasses.replace(self, missing=missing.T)

    def lacks(self, x: Float[Array, "*batch dim"]) -> Bool[Array, "*batch"]:
        """Whether each row has one of the `missing` values."""
        if self.missing is None:
            return jnp.zeros(x.shape[:-1], bool)
        return _among(x, self.missing).any(-1)

    def named(self, domain: Domain) -> list[str]:
        """The `missing` values in words, unless JAX is tracing them."""
        if self.missing is None or (missing := concrete(self.missing)) is None:
            return []
        return [
            f"{domain.labels[k]} = {missing[k, j]:g}" for k, j in np.argwhere(missing == missing)
        ]

    def faults(self, runs: Runs) -> list[str]:
        """Name those inputs that vary more in service than in the runs."""
        if missing := self.named(runs.domain):
            return [f"No run has {' or '.join(missing)}, so Pf may be far off. Add runs there."]
        if not (runs.declared and np.any(self.untested)):
            return []
        named, marginals, table = [], marginals_of(runs), np.asarray(self.values)
        for k in np.flatnonzero(self.untested):
            (nodes, weights), values = marginals[k], np.unique(table[k])
            known = np.isclose(nodes[:, None], values, atol=0).any(axis=1)
            if np.average(~known, weights=weights) > _TOLERATED:
                has = (
                    f"is always {values[0]:g}" if len(values) == 1 else f"has {len(values)} values"
                )
                named.append(f"{runs.domain.labels[k]} {has}")
        return [
            f"In the runs, {', '.join(named)}. They cannot test the fit at other values, so Pf may "
            "be far off. Add runs at other values, as a Latin hypercube has."
        ] * bool(named)


def _among(x: Float[Array, "*batch dim"], values: Float[Array, "dim k"]) -> Array:
    return jnp.isclose(x[..., None], values, atol=0).any(-1)
