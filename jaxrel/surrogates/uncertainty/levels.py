"""Inputs of which the runs have too few values to test a fit between them."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrel._checks import as_float
from jaxrel.surrogates.polynomials.basis import marginals_of
from jaxrel.surrogates.runs import Runs
from jaxrel.surrogates.uncertainty.effect import Points

_MOST = 16
# The share of an input's probability, or of Pf, that may lie off the runs' values.
_TOLERATED = 0.1


@final
class Levels(eqx.Module):
    """The values of each `untested` input in the runs, as of a grid, or its only one."""

    values: Float[Array, "dim most"]
    untested: Bool[Array, " dim"]

    @staticmethod
    def of(x: Float[np.ndarray, "n dim"], most: np.ndarray | int) -> "Levels":
        """For a fit that `most` values of each input, or fewer, cannot test."""
        values = [np.unique(column) for column in x.T]
        untested = np.array([len(v) for v in values]) <= np.minimum(most, _MOST)
        return Levels(as_float([np.resize(v, _MOST) for v in values]), jnp.asarray(untested))

    def excludes(self, x: Float[Array, "n dim"]) -> Bool[Array, " n"]:
        """Whether each row has an untested input at another value."""
        return (self.untested & ~jnp.isclose(x[..., None], self.values, atol=0).any(-1)).any(-1)

    def matter(self, points: Points) -> Bool[Array, ""]:
        """Whether much of Pf comes from such rows."""
        return jnp.sum(jnp.where(self.excludes(points.x), points.shares, 0.0)) > _TOLERATED

    def faults(self, runs: Runs) -> list[str]:
        """Name those inputs that vary more in service than in the runs."""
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
