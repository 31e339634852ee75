"""The polynomial bases worth trying on a table of runs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxrel._compile import filter_jit
from jaxrel.distributions import AbstractDistribution
from jaxrel.surrogates.polynomials.expansion import Polynomials, orthonormal_polynomials
from jaxrel.surrogates.runs import Runs

# The trapezoidal rule in standard normal space converges faster than any power of its step.
_GRID = np.linspace(-12.0, 12.0, 961)


class Basis(NamedTuple):
    """Orthonormal polynomials with their values at the runs."""

    polynomials: Polynomials
    tables: Float[np.ndarray, "2 degrees dim n"]
    max_degrees: Int[np.ndarray, " dim"]

    def rows(self, rows: Int[np.ndarray, " m"]) -> "Basis":
        """The same basis at some of the runs."""
        return self._replace(tables=self.tables[..., rows])

    def for_scatter(self) -> "Basis":
        """The basis whose first table, which least squares reads, is that of the scatter."""
        return self._replace(tables=self.tables[1:])

    def along(self, direction: Float[np.ndarray, " dim"], x: Float[np.ndarray, "n dim"]) -> "Basis":
        """The basis with polynomials of a weighted sum of the columns as well."""
        polynomials, highest = self.polynomials.along(direction, x)
        return Basis(polynomials, polynomials.tables(x, np), np.append(self.max_degrees, highest))


def candidate_bases(runs: Runs, degree: int) -> list[Basis]:
    """Polynomials of the inputs, and of the logarithms of the positive, skewed ones, if any.

    Sums of loads are simple in the first and products of factors in the second, where a
    lognormal input gets the usual Hermite polynomials.
    """
    return _bases(runs.x, marginals_of(runs), degree)


def sample_bases(x: Float[np.ndarray, "n dim"], degree: int) -> list[Basis]:
    """The same for the distribution of the rows themselves."""
    return _bases(x, [(column, np.ones(len(x))) for column in x.T], degree)


def _bases(
    x: np.ndarray, marginals: list[tuple[np.ndarray, np.ndarray]], degree: int
) -> list[Basis]:
    skewed = np.array([_log_helps(*marginal) for marginal in marginals]) & (x.min(axis=0) > 0)
    bases = []
    for logged in [np.zeros_like(skewed)] + [skewed] * bool(skewed.any()):
        polynomials, highest = orthonormal_polynomials(x, marginals, logged, max(degree, 1))
        bases.append(Basis(polynomials, polynomials.tables(x, np), highest))
    return bases


@filter_jit
def _quantiles(
    distribution: AbstractDistribution, u: Float[np.ndarray, " n"]
) -> Float[Array, "n ..."]:
    return distribution.from_normal(u.reshape(-1, *[1] * len(distribution.shape)))


def marginals_of(runs: Runs) -> list[tuple[np.ndarray, np.ndarray]]:
    """Nodes and weights for each column: its declared marginal, else that of the runs."""
    nodes: list[np.ndarray | None] = []
    for name, shape in zip(runs.domain.names, runs.domain.shapes, strict=True):
        entry = runs.inputs[name] if runs.declared else None
        if isinstance(entry, AbstractDistribution):
            nodes.extend(np.asarray(_quantiles(entry, _GRID), float).reshape(len(_GRID), -1).T)
        else:
            nodes.extend([None] * int(np.prod(shape)))
    marginals = []
    for grid, column in zip(nodes, runs.x.T, strict=True):
        # A declared constant that the runs vary has no polynomials of its own.
        if grid is not None and np.isfinite(grid).all() and np.ptp(grid) > 0:
            marginals.append((grid, np.exp(-0.5 * _GRID**2)))
        else:
            marginals.append((column, np.ones(len(column))))
    return marginals


def _log_helps(nodes: np.ndarray, weights: np.ndarray) -> bool:
    if nodes.min() <= 0 or np.ptp(nodes) == 0:
        return False

    def skewness(values: np.ndarray) -> float:
        centred = values - np.average(values, weights=weights)
        second, third = (np.average(centred**k, weights=weights) for k in (2, 3))
        return abs(third) / second**1.5

    return skewness(np.log(nodes)) < 0.8 * skewness(nodes)
