"""The Clayton, Gumbel and Frank copulas of two inputs (Nelsen, 2006)."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrel._checks import as_float, real, require, show
from jaxrel._roots import root
from jaxrel.distributions.base import AbstractDistribution
from jaxrel.distributions.copulas.base import AbstractCopula, observed, places_of
from jaxrel.distributions.copulas.rosenblatt import SIGNS, Edge, VineDependence


class _AbstractArchimedean(AbstractCopula):
    theta: Float[Array, ""]
    names: tuple[str, str] = eqx.field(static=True)
    rotation: int = eqx.field(static=True)
    _family: ClassVar[str]

    def __init__(
        self, names: Sequence[str], theta: Any = None, *, tau: Any = None, rotation: int = 0
    ) -> None:
        self.names, kind = _checked_names(names), type(self).__name__
        if rotation not in SIGNS:
            raise ValueError(f"rotation must be 0, 90, 180 or 270 degrees, got {rotation!r}.")
        self.rotation = int(rotation)
        if (theta is None) == (tau is None):
            raise TypeError(
                f"Write {kind}({names!r}, theta=...), or give Kendall's tau=... instead."
            )
        value = real("theta", theta) if tau is None else real("tau", tau)
        if value.ndim:
            raise ValueError(f"{kind} takes one number, got {show(value)}.")
        if tau is not None:
            require(abs(value) < 1, value, f"tau must lie between -1 and 1, got {show(value)}.")
            value = self._theta_of(self._sign * value)
        self.theta = self._checked(value)

    @classmethod
    def from_data(
        cls, table: Any, names: Sequence[str] | None = None, *, rotation: int = 0
    ) -> Self:
        """The copula with the Kendall's tau of two columns (Genest and Rivest, 1993).

        Args:
            table: A dict of columns or a DataFrame, with at least 10 rows.
            names: The two columns, if the table has more.
            rotation: As in the constructor. It is not fitted.

        Returns:
            A copula of this family that joins the two columns.
        """
        labels, matrix = observed(table, names)
        tau: Any = scipy.stats.kendalltau(*matrix.T)[0] if len(labels) == 2 else None
        return cls(labels, tau=tau, rotation=rotation)

    @property
    def tau(self) -> Float[Array, ""]:
        """Kendall's rank correlation."""
        return self._sign * self._tau_of(self.theta)

    @property
    def _sign(self) -> int:
        return -1 if self.rotation in (90, 270) else 1

    @staticmethod
    @abc.abstractmethod
    def _tau_of(theta: Array) -> Array: ...

    @abc.abstractmethod
    def _theta_of(self, tau: Any) -> Any: ...

    @abc.abstractmethod
    def _checked(self, theta: Any) -> Array: ...

    def _one_sided(self, fine: Any, tau: Any) -> Array:
        rotations = "90 or 270" if self._sign > 0 else "0 or 180"
        return require(
            fine,
            tau,
            f"With rotation={self.rotation}, {type(self).__name__} cannot have a tau of "
            f"{show(self._sign * tau)}. For the other sign, use a rotation of {rotations}.",
        )

    def bind(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        marginals: Mapping[str, AbstractDistribution],
    ) -> VineDependence:
        first, second = places_of(self.names, shapes, marginals)
        edge = Edge(first, second, (), self._family, self.rotation)
        parameters = jnp.stack([self.theta, jnp.zeros_like(self.theta)])[None]
        return VineDependence(parameters, (edge,), tuple(sorted((first, second))))

    def __repr__(self) -> str:
        rotation = f", rotation={self.rotation}" * bool(self.rotation)
        return f"{type(self).__name__}({self.names}, theta={show(self.theta)}{rotation})"


@final
class ClaytonCopula(_AbstractArchimedean):
    """Two inputs whose low values come together, as the strengths of one batch may.

    It has dependence in the lower tail only (Clayton, 1978; Nelsen, 2006). Pass it to `Inputs` as
    `copula`.

    Args:
        names: The two inputs. A component of a vector is written `"a[0]"`.
        theta: The parameter, above 0.
        tau: Instead, Kendall's rank correlation, which is theta / (theta + 2).
        rotation: In degrees: 90 reverses the first input, 270 the second, and 180 both. With 90 or
            270, `tau` is negative.

    Example:
        >>> strength = rel.LogNormal(mean=30.0, cov=0.15)
        >>> copula = rel.ClaytonCopula(("a", "b"), tau=0.5)
        >>> inputs = rel.Inputs({"a": strength, "b": strength}, copula)
        >>> print(f"{copula.theta:.2f}")
        2.00
    """

    _family = "clayton"

    @staticmethod
    def _tau_of(theta: Array) -> Array:
        return theta / (theta + 2)

    def _theta_of(self, tau: Any) -> Any:
        return 2 * self._one_sided(tau > 0, tau) / (1 - tau)

    def _checked(self, theta: Any) -> Array:
        message = f"theta must be above 0, got {show(theta)}. {_OTHER_SIGN}"
        return require((theta > 0) & (theta < np.inf), theta, message)


@final
class GumbelCopula(_AbstractArchimedean):
    """Two inputs whose high values come together, as the wind and the waves of a storm do.

    It has dependence in the upper tail only (Gumbel, 1960; Nelsen, 2006). Pass it to `Inputs` as
    `copula`.

    Args:
        names: The two inputs. A component of a vector is written `"a[0]"`.
        theta: The parameter, from 1, which is independence.
        tau: Instead, Kendall's rank correlation, which is 1 - 1 / theta.
        rotation: In degrees: 90 reverses the first input, 270 the second, and 180 both. With 90 or
            270, `tau` is negative.

    Example:
        >>> storm = {"wind": rel.Gumbel(mean=25.0, std=4.0), "wave": rel.Gumbel(mean=8.0, std=1.0)}
        >>> copula = rel.GumbelCopula(("wind", "wave"), theta=2.5)
        >>> inputs = rel.Inputs(storm, copula)
        >>> print(f"{copula.tau:.2f}")
        0.60
    """

    _family = "gumbel"

    @staticmethod
    def _tau_of(theta: Array) -> Array:
        return 1 - 1 / theta

    def _theta_of(self, tau: Any) -> Any:
        return 1 / (1 - self._one_sided(tau >= 0, tau))

    def _checked(self, theta: Any) -> Array:
        message = f"theta must be at least 1, got {show(theta)}. {_OTHER_SIGN}"
        return require((theta >= 1) & (theta < np.inf), theta, message)


@final
class FrankCopula(_AbstractArchimedean):
    """Two inputs that depend on each other in the bulk, and hardly in their tails.

    Choose it where extremes do not come together (Frank, 1979; Nelsen, 2006). Pass it to `Inputs`
    as `copula`.

    Args:
        names: The two inputs. A component of a vector is written `"a[0]"`.
        theta: The parameter, of either sign. Zero is independence.
        tau: Instead, Kendall's rank correlation.
        rotation: 90 or 270 changes the sign of the dependence.

    Example:
        >>> soil = {"c": rel.LogNormal(mean=10.0, cov=0.3), "phi": rel.Normal(mean=30.0, std=3.0)}
        >>> copula = rel.FrankCopula(("c", "phi"), tau=-0.5)
        >>> inputs = rel.Inputs(soil, copula)
        >>> print(f"{copula.theta:.2f}")
        -5.74
    """

    _family = "frank"

    @staticmethod
    def _tau_of(theta: Array) -> Array:
        return _frank_tau(theta)

    def _theta_of(self, tau: Any) -> Any:
        return _frank_theta(as_float(tau))

    def _checked(self, theta: Any) -> Array:
        return require(abs(theta) < np.inf, theta, f"theta must be finite, got {show(theta)}.")


_OTHER_SIGN = "For negative dependence, use a rotation of 90 or 270."
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


@jax.jit
def _frank_tau(theta: Array) -> Array:
    """By Debye's function, whose integrand is nothing beyond 50."""
    weak = jnp.abs(theta) < 0.1
    size = jnp.where(weak, 1.0, jnp.abs(theta))
    half = jnp.minimum(size, 50.0) / 2
    t = half * as_float(_NODES + 1)
    debye = half * jnp.sum(as_float(_WEIGHTS) * t / jnp.expm1(t)) / size
    series = theta / 9 - theta**3 / 900 + theta**5 / 52920
    return jnp.where(weak, series, jnp.sign(theta) * (1 - 4 * (1 - debye) / size))


@jax.jit
def _frank_theta(tau: Array) -> Array:
    bound = 5 / (1 - jnp.abs(tau))
    return root(_frank_tau, tau, -bound, bound)


def _checked_names(names: Any) -> tuple[str, str]:
    listed = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
    if not listed or len(names) != 2 or names[0] == names[1]:
        raise ValueError(
            f'names must be two inputs, as in ("a", "b"), got {names!r}. For more, give a list of '
            "copulas, a StudentCopula or a VineCopula."
        )
    return names[0], names[1]
