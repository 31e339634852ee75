"""Polynomials orthonormal for any one-variable distribution, and bounded beyond the data."""

import dataclasses
import math
from types import ModuleType
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

# Beyond its limits a polynomial goes on along its secant over this share of the range. A tangent
# would follow the wiggle at the very end of a high-degree fit.
_SECANT_SHARE = 0.2
# Fewer runs than this cannot show a scatter, if they lie this share of the range beyond the rest.
_STRAY_RUNS, _STRAY_GAP = 10, 0.02


def recurrence(
    nodes: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"], degree: int
) -> tuple[Float[np.ndarray, " degree"], Float[np.ndarray, " degree"], int]:
    """Three-term recurrence of a discrete distribution's orthonormal polynomials, by Stieltjes.

    With them, b[k] p[k+1](t) = (t - a[k]) p[k](t) - b[k-1] p[k-1](t). Returns a, b and the
    highest degree that exists: a distribution on m points has only m polynomials.
    """
    a, b = np.zeros(degree), np.ones(degree)
    found = [np.sqrt(weights / weights.sum())]
    for k in range(degree):
        product = nodes * found[k]
        a[k] = product @ found[k]
        size = np.linalg.norm(product)
        for earlier in found[::-1]:
            product = product - (product @ earlier) * earlier
        if np.linalg.norm(product) <= 1e-9 * size:
            return a, b, k
        b[k] = np.linalg.norm(product)
        found.append(product / b[k])
    return a, b, degree


def evaluate(t: Any, a: Any, b: Any, xp: ModuleType) -> Any:
    """The polynomials of `recurrence` at t[..., n], for a and b[..., degree], degree first."""
    values = [xp.ones_like(t)]
    for k in range(a.shape[-1]):
        following = (t - a[..., k, None]) * values[k]
        if k:
            following = following - b[..., k - 1, None] * values[k - 1]
        values.append(following / b[..., k, None])
    return xp.stack(values)


def logged(x: Any, log_from: Any, xp: ModuleType) -> Any:
    """x, or its logarithm where `log_from` is positive, going on linearly below `log_from`."""
    taken = log_from > 0
    floor = xp.where(taken, log_from, 1.0)
    held = xp.where(x < floor, floor, x)
    return xp.where(taken, xp.log(held) + (x - held) / floor, x)


@final
class Polynomials(eqx.Module):
    """One orthonormal family for each input column, in the column or in its logarithm.

    Further families may follow, one for each row of `directions`, in that weighted sum of the
    standardised columns.
    """

    log_from: Any
    centre: Any
    scale: Any
    directions: Any
    a: Any
    b: Any
    limits: Any
    slopes: Any
    core: Any

    def tables(self, x: Float[ArrayLike, "n dim"], xp: ModuleType = jnp) -> Any:
        """Every polynomial of every family, twice, as [2, degree + 1, families, n].

        The first table is for the mean. The second is for the scatter, of which a few stray runs
        say nothing: beyond `core` only its straight lines go on, and the rest stay level.
        """
        t = logged(xp.asarray(x).T, self.log_from[:, None], xp)
        t = (t - self.centre[:, None]) / self.scale[:, None]
        t = xp.concatenate([t, xp.sum(self.directions[..., None] * t, axis=1)])
        low, high = self.limits[:, :1], self.limits[:, 1:]
        held = xp.where(t < low, low, xp.where(t > high, high, t))
        slope = xp.where(t < low, self.slopes[:, 0].T[..., None], self.slopes[:, 1].T[..., None])
        free = evaluate(held, self.a, self.b, xp) + slope * (t - held)
        level = evaluate(xp.clip(t, self.core[:, :1], self.core[:, 1:]), self.a, self.b, xp)
        return xp.stack([free, xp.concatenate([free[:2], level[2:]])])

    def widened(self, share: float) -> "Polynomials":
        """The same families, true polynomials for a further share of the range on each side."""
        limits = self.limits + share * np.diff(self.limits) * np.array([-1.0, 1.0])
        slopes = _secants(limits, self.a, self.b) if np.isfinite(share) else 0 * self.slopes
        return dataclasses.replace(self, limits=limits, slopes=slopes)

    def with_idle_family(self) -> "Polynomials":
        """With the shapes that `along` would give it."""
        rows = (self.a, self.b, self.limits, self.slopes, self.core)
        columns = (self.log_from, self.centre, self.scale, np.zeros((1, len(self.scale))))
        return Polynomials(*columns, *(np.concatenate([a, a[:1]]) for a in rows))

    def along(
        self, direction: Float[np.ndarray, " dim"], x: Float[np.ndarray, "n dim"]
    ) -> tuple["Polynomials", int]:
        """With one more family, orthonormal at the rows of `x`; and its highest degree."""
        t = ((logged(x, self.log_from, np) - self.centre) / self.scale) @ direction
        direction, t = direction / t.std(), t / t.std()
        a, b, highest = recurrence(t, np.ones(len(t)), self.a.shape[-1])
        a, b = np.vstack([self.a, a]), np.vstack([self.b, b])
        limits = np.vstack([self.limits, [t.min(), t.max()]])
        columns = (self.log_from, self.centre, self.scale, np.vstack([self.directions, direction]))
        core = np.vstack([self.core, _core(t)])
        return Polynomials(*columns, a, b, limits, _secants(limits, a, b), core), highest


def _core(t: Float[np.ndarray, " n"]) -> Float[np.ndarray, " 2"]:
    """The range of a column without the stray runs at its ends."""
    t, strays = np.sort(t), min(_STRAY_RUNS, len(t) // 10)
    low, high, slack = t[strays], t[-1 - strays], _STRAY_GAP * np.ptp(t)
    # A rare value of a discrete input is no stray: it may be all the variation there is.
    return np.clip([low - slack, high + slack], t[0], t[-1]) if low < high else t[[0, -1]]


def _secants(limits: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    step = _SECANT_SHARE * np.diff(limits) * np.array([1.0, -1.0])
    rise = evaluate(limits + step, a, b, np) - evaluate(limits, a, b, np)
    return np.moveaxis(rise / step, 0, -1)


def orthonormal_polynomials(
    x: Float[np.ndarray, "n dim"],
    marginals: list[tuple[np.ndarray, np.ndarray]],
    in_logs: Bool[np.ndarray, " dim"],
    degree: int,
) -> tuple[Polynomials, Int[np.ndarray, " dim"]]:
    """Families for the marginals (nodes, weights) of the columns, limited to the range of `x`.

    Also returns the highest degree that each column's distribution and values can carry.
    """
    log_from = np.where(in_logs, 0.5 * x.min(axis=0), 0.0)
    rows = []
    for column, (nodes, weights), floor in zip(x.T, marginals, log_from, strict=True):
        # The distribution reaches below the data, where the linear continuation would distort it.
        nodes = np.log(nodes) if floor > 0 else nodes
        t = logged(column, floor, np)
        centre = np.average(nodes, weights=weights)
        scale = np.sqrt(np.average((nodes - centre) ** 2, weights=weights)) or 1.0
        a, b, highest = recurrence((nodes - centre) / scale, weights, degree)
        highest = min(highest, len(np.unique(column)) - 1)
        limits = (np.array([t.min(), t.max()]) - centre) / scale if highest else [-1.0, 1.0]
        rows.append((centre, scale, a, b, limits, _core((t - centre) / scale), highest))
    centre, scale, a, b, limits, core, highest = map(np.array, zip(*rows, strict=True))
    columns = (log_from, centre, scale, np.zeros((0, len(centre))))
    return Polynomials(*columns, a, b, limits, _secants(limits, a, b), core), highest


def products(
    table: Float[np.ndarray, "degrees dim n"],
    indices: Int[np.ndarray, "terms dim"],
    factor: Float[np.ndarray, " n"] | float = 1.0,
) -> Float[np.ndarray, "terms n"]:
    """The basis functions with these multi-indices, from one of `Polynomials.tables`."""
    result = np.empty((len(indices), table.shape[-1]))
    for row, index in zip(result, indices.tolist(), strict=True):
        so_far = factor
        for axis, power in enumerate(index):
            if power:
                so_far = np.multiply(so_far, table[power, axis], out=row)
        if so_far is not row:
            row[:] = so_far
    return result


@final
class Expansion(eqx.Module):
    """Several polynomial chaos expansions on one basis.

    A term lists its factors as rows of the flattened tables of polynomials, so its cost does not
    grow with the number of inputs that it leaves out.
    """

    polynomials: Polynomials
    factors: Int[Array, "terms order"]
    coefficients: Float[Array, "terms outputs"]

    def __call__(self, x: Float[Array, "*batch dim"]) -> Float[Array, "outputs *batch"]:
        basis = self.basis(x.reshape(-1, x.shape[-1]))
        values = jnp.matmul(self.coefficients.T, basis, precision="highest")
        return values.reshape(len(values), *x.shape[:-1])

    def basis(self, x: Float[Array, "n dim"]) -> Float[Array, "terms n"]:
        """Each term's function at each row."""
        table = self.polynomials.tables(x)
        table = table.reshape(math.prod(table.shape[:3]), table.shape[3])
        basis = table[self.factors[:, 0]]
        for order in range(1, self.factors.shape[1]):
            basis = basis * table[self.factors[:, order]]
        return basis


def expansion(
    polynomials: Polynomials,
    indices: Int[np.ndarray, "terms dim"],
    coefficients: Float[np.ndarray, "terms outputs"],
    tables: Int[np.ndarray, " terms"],
) -> Expansion:
    """Pack a fit for prediction, padded so that similar fits share their compiled code.

    `tables` says from which of `Polynomials.tables` each term comes.
    """
    if len(polynomials.scale) > 1 and not len(polynomials.directions):
        polynomials, indices = polynomials.with_idle_family(), np.pad(indices, ((0, 0), (0, 1)))
    terms, dim = indices.shape
    order = max(min(dim, 3), np.count_nonzero(indices, axis=1).max())
    size = max(32, 1 << (terms - 1).bit_length())
    factors = np.zeros((size, order), dtype=np.int32)
    degree = min(4 * max(3, -(-indices.max() // 4)), polynomials.a.shape[-1])
    for row, index, table in zip(factors, indices, tables, strict=False):
        axes = np.flatnonzero(index)
        row[: len(axes)] = (table * (degree + 1) + index[axes]) * dim + axes
    p = polynomials
    p = dataclasses.replace(
        p, a=p.a[:, :degree], b=p.b[:, :degree], slopes=p.slopes[..., : degree + 1]
    )
    return Expansion(
        jax.tree.map(jnp.asarray, p),
        jnp.asarray(factors),
        jnp.asarray(np.pad(coefficients, ((0, size - terms), (0, 0)))),
    )
