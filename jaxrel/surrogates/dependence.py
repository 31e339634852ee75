"""Rows that depend on each other, as the hours of a record or the specimens of a batch do.

They are put in blocks that are all but independent. The design effect of a sum over the rows is its
variance between blocks, over the variance that independent rows would give (Kish, 1965).
"""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from jaxrel._checks import as_float
from jaxrel.distributions.times import as_times

# A block is so many correlation times long (Sokal, 1997), and a variance needs so many blocks.
_WINDOW, _LEAST_BLOCKS = 5.0, 8
# Unasked, neighbours must correlate by so many standard errors, and have so large an effect.
_SURE, _MATTERS = 4.0, 1.5
_MOST_PAIRS, _STRETCHES = 4096, 6


class Blocks(NamedTuple):
    """The block of each row, and the design effect of the residuals. No labels: independent rows.

    Attributes:
        declared: Whether the caller gave `times` or `groups`.
        short: Whether there are too few blocks, or too short ones, to measure the effect.
    """

    labels: Int[np.ndarray, " n"] | None = None
    effect: float = 1.0
    declared: bool = False
    short: bool = False

    def sums(self, values: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "k blocks"]:
        """Over each block."""
        labels = self.labels
        return values if labels is None else np.array([np.bincount(labels, v) for v in values])

    def folds(self, n: int, count: int, rng: np.random.Generator) -> Int[np.ndarray, " n"]:
        """A random fold for each row, which is that of its whole block."""
        labels = np.arange(n) if self.labels is None else self.labels
        return rng.permutation(labels.max() + 1)[labels] % count

    def effect_along(
        self, residuals: Float[np.ndarray, " n"], t: Float[np.ndarray, "k n"]
    ) -> float:
        """That of the difference between one stretch of a variable and the rest, at its greatest.

        It governs the shape of a regression, and is less than `effect` if the inputs change faster
        than the residuals.
        """
        if self.labels is None:
            return 1.0
        z, effects = _scores(residuals), []
        for values in t:
            stretch = np.searchsorted(
                np.quantile(values, np.arange(1, _STRETCHES) / _STRETCHES), values
            )
            inside = (stretch == k for k in np.unique(stretch))
            effects.append(np.mean([self.effect_on(z * (a - a.mean())) for a in inside]))
        return float(max(effects))

    def effect_on(self, values: np.ndarray) -> float:
        """The design effect of the mean of these values, one a row. It is never below one."""
        centred = values - np.mean(values)
        if self.labels is None or not centred.any():
            return 1.0
        sums = np.bincount(self.labels, centred)
        # The factor stands for Student's t, as the variance rests on few blocks.
        return max(1.0, float(sums @ sums / (centred @ centred)) * (1 + 3 / len(sums)))


class Arrangement(NamedTuple):
    """The `groups` of the rows, or their `ranks` in time. Neither: they are independent."""

    ranks: Int[np.ndarray, " n"] | None = None
    groups: Int[np.ndarray, " n"] | None = None
    declared: bool = False

    def explains(self, x: Float[np.ndarray, "n dim"], residuals: Float[np.ndarray, " n"]) -> bool:
        """Whether residuals follow the order of the rows more closely than the inputs."""
        if self.declared:
            return True
        x, steps = x[:, np.ptp(x, axis=0) > 0], np.diff(x[:, np.ptp(x, axis=0) > 0], axis=0)
        if not x.size or np.any(steps.min(axis=0) * steps.max(axis=0) >= 0):
            return False
        z = (x / x.std(axis=0))[:_MOST_PAIRS]
        pairs = residuals[scipy.spatial.KDTree(z).query(z, k=2)[1]]
        return bool(_MATTERS * np.mean(np.diff(residuals) ** 2) < np.mean(np.diff(pairs) ** 2))

    def blocks(self, residuals: Float[np.ndarray, " n"]) -> Blocks:
        """Those that the residuals of a fit call for, in their sign or in their size."""
        n, z = len(residuals), _scores(residuals)

        def measured(labels: np.ndarray) -> Blocks:
            effect = max(Blocks(labels).effect_on(values) for values in (z, np.abs(z)))
            # Blocks of unequal size count as fewer. Even ones differ by a row, hence the rounding.
            count = np.round(n**2 / np.sum(np.bincount(labels) ** 2.0))
            return Blocks(labels, effect, self.declared, bool(count < _LEAST_BLOCKS))

        if self.groups is not None:
            return measured(self.groups)
        if self.ranks is None:
            return Blocks()
        if not self.declared and np.corrcoef(z[1:], z[:-1])[0, 1] * np.sqrt(n) < _SURE:
            return Blocks()
        count = max(n // 8, _LEAST_BLOCKS)
        while (found := measured(self.ranks * count // n)).effect * _WINDOW > n / count:
            if count == _LEAST_BLOCKS:
                found = found._replace(short=found.effect > _MATTERS)
                break
            count = max(int(count / 1.5), _LEAST_BLOCKS)
        return found if self.declared or found.effect > _MATTERS else Blocks()


def _scores(values: np.ndarray) -> np.ndarray:
    return scipy.special.ndtri(scipy.stats.rankdata(values) / (len(values) + 1))


def arranged(y: Float[np.ndarray, " n"], times: Any, groups: Any) -> Arrangement:
    """Check what a user says of the rows. With nothing said, their order may be that of time."""
    if times is not None and groups is not None:
        raise ValueError(
            "Give times or groups, not both. Groups allow for any dependence within each of them."
        )
    if groups is not None:
        labels = np.unique(_column("groups", groups, len(y)).astype(str), return_inverse=True)[1]
        if labels.max() == 0:
            raise ValueError("groups has one value. Give times for the rows of a single record.")
        return Arrangement(groups=labels, declared=True)
    if times is not None:
        order = np.argsort(as_times(_column("times", times, len(y))), kind="stable")
        return Arrangement(ranks=np.argsort(order), declared=True)
    # Rows that have been sorted by their response have no order of their own left.
    rises = np.diff(y)
    return Arrangement(None if rises.min() * rises.max() >= 0 else np.arange(len(y)))


def _column(name: str, values: Any, n: int) -> np.ndarray:
    column = np.asarray(values)
    if column.shape != (n,):
        got = f"the name {values!r}" if isinstance(values, str) else f"shape {column.shape}"
        raise ValueError(f"{name} must hold one value for each of the {n:,} rows, got {got}.")
    missing = np.isin(column.astype(str), ("nan", "NaT", "None", "<NA>", ""))
    if missing.any():
        raise ValueError(f"{name} has no value in {missing.sum()} rows, first {missing.argmax()}.")
    return column


@final
class Dependence(eqx.Module):
    """What a fit found of rows that depend on each other.

    Attributes:
        effective_rows: The number of independent rows that would tell as much.
        declared: Whether `fit` was given `times` or `groups`.
        short: Whether the record is too short, or the groups too few, to measure that number.
    """

    rows: Array
    effective_rows: Float[Array, ""]
    declared: Bool[Array, ""]
    short: Bool[Array, ""]

    @staticmethod
    def of(blocks: Blocks) -> "Dependence | None":
        if blocks.labels is None:
            return None
        n, flags = len(blocks.labels), map(jnp.asarray, (blocks.declared, blocks.short))
        return Dependence(jnp.asarray(n), as_float(n / blocks.effect), *flags)

    def _faults(self) -> list[str]:
        return [
            f"Neighbouring rows depend on each other, as in a time series: {self}. Intervals allow "
            "for that by the order of the rows; give times or groups to say how they are related. "
            "Pf is per row, not per event or per year."
        ] * (not self.declared)

    def __repr__(self) -> str:
        return f"the {self.rows:,} rows tell as much as {self.effective_rows:,.0f} independent ones"
