"""The coordinates in which a GP measures distance."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrel._checks import as_float
from jaxrel._compile import filter_jit
from jaxrel.distributions import Inputs
from jaxrel.surrogates.runs import Domain

# Points beyond the support of the inputs are held here, in standard normal space.
_FURTHEST = 12.0


@final
class Coordinates(eqx.Module):
    """The inputs standardised, or else the standard normal variables of `reference`.

    A coordinate that does not vary in the runs has a `gain` of zero.
    """

    reference: Inputs | None
    centre: Float[Array, " dim"]
    gain: Float[Array, " dim"]

    @staticmethod
    def of(x: Float[np.ndarray, "n dim"], domain: Domain, normal: Inputs | None) -> "Coordinates":
        """The coordinates for some runs: physical ones, or the normal ones of these inputs."""
        dim = x.shape[1]
        if normal is None:
            gain = np.divide(1, x.std(axis=0), out=np.zeros(dim), where=np.ptp(x, axis=0) > 0)
            return Coordinates(None, as_float(x.mean(axis=0)), as_float(gain))
        plain = Coordinates(normal, as_float(np.zeros(normal.dim)), as_float(np.ones(normal.dim)))
        varies = np.ptp(plain.known(x, domain), axis=0) > 0
        return Coordinates(normal, plain.centre, as_float(varies))

    def __call__(self, x: Float[Array, "*batch dim"], domain: Domain) -> Float[Array, "*batch dim"]:
        if self.reference is not None:
            x = jnp.clip(self.reference.to_normal(domain.table(x)), -_FURTHEST, _FURTHEST)
        return (x - self.centre) * self.gain

    def known(self, x: Float[np.ndarray, "n dim"], domain: Domain) -> Float[np.ndarray, "n dim"]:
        """The same in NumPy."""
        if self.reference is None:
            return (x - np.asarray(self.centre)) * np.asarray(self.gain)
        return np.asarray(filter_jit(Coordinates.__call__)(self, as_float(x), domain), float)
