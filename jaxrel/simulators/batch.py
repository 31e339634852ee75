"""Run a black box on a batch of points."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel import _progress
from jaxrel._compile import is_traced
from jaxrel.distributions.table import unmasked
from jaxrel.simulators import adjoint, executors, interrupts, log
from jaxrel.simulators.journal import Book, Record
from jaxrel.simulators.structure import SEVERAL, Name, Structure, named
from jaxrel.simulators.templates import SetupError

Layout = tuple[tuple[str, tuple[int, ...]], ...]

NO_DERIVATIVE = (
    "A BlackBox has no derivative of its own, and one of zero would be wrong. Pass the parameter "
    'as an input, such as Inputs({"d": Constant(d), ...}), and read it from x.'
)
# The number of margins is not known before the first run. So many can have their parts shown.
MOST_COMPONENTS = 256
# A vectorised batch goes to an executor in so many parts, however many workers it has.
_PARTS = 64
_NOT_CRASHES = (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError, SetupError)


@dataclasses.dataclass(frozen=True)
class Batch:
    """A black box as a function of rows. A row that holds NaN is padding, and is skipped."""

    box: Any
    layouts: tuple[Layout, ...]
    seeded: bool
    structure: Structure | None
    differentiated: bool = False

    @property
    def width(self) -> int:
        """What a run gives: its margin, and then its gradient or its components' margins."""
        if self.box.gradient:
            return 1 + sum(math.prod(shape) for layout in self.layouts for _, shape in layout)
        return 1 if self.structure is None else 1 + MOST_COMPONENTS

    def __call__(self, rows: np.ndarray, seeds: np.ndarray, halts: np.ndarray) -> np.ndarray:
        """Every row after a crash in one that `halts` is NaN, in whatever order the runs end."""
        journal, flat = self.box.journal, rows.reshape(seeds.size, -1).astype(float)
        opened = journal.opened() if journal else contextlib.nullcontext()
        with interrupts.deferring(), opened as book:
            values = _Runs(self, flat, seeds.ravel().astype(np.int64), halts.ravel(), book).make()
        return values.reshape(*seeds.shape, self.width).astype(rows.dtype)


def columns_of(layouts: Sequence[Layout], seeded: bool) -> list[str]:
    """What a row holds, as a journal lists it."""
    names = [f"{name}{list(shape) or ''}" for layout in layouts for name, shape in layout]
    return names + ["<seed>"] * seeded


class _Runs:
    def __init__(
        self,
        batch: Batch,
        rows: np.ndarray,
        seeds: np.ndarray,
        halts: np.ndarray,
        book: Book | None,
    ) -> None:
        self.batch, self.box, self.rows, self.seeds = batch, batch.box, rows, seeds
        self.halts, self.book, self.last, self.log = halts, book, len(rows), log.current()
        self.values, self.errors = np.full((len(rows), batch.width), np.nan), dict[int, Exception]()

    def make(self) -> np.ndarray:
        if self.log.seeds is not None and self.book is not None:
            self.seeds = self.log.seeds
        box, real = self.box, np.flatnonzero(~np.isnan(self.rows).any(axis=1))
        todo = real if self.book is None else self._replay(self.book, real)
        parts = list(todo[:, None]) if not box.vectorized else [todo][: len(todo)]
        if box.executor is None:
            executors.in_turn(box.fn, self, parts)
        elif parts:
            parts = np.array_split(todo, min(len(todo), _PARTS)) if box.vectorized else parts
            executors.in_parallel(box.fn, self, parts, box.executor)
        self.values[self.last :] = np.nan
        crashed = sorted(row for row in self.errors if row <= self.last)
        crashes, halted = list(map(self._crash, crashed)), self.last < len(self.rows)
        self.log.record(np.isin(real[real <= self.last], crashed), crashes, halted)
        return self.values

    def wanted(self, part: np.ndarray) -> bool:
        return part[0] < self.last

    def arguments(self, part: np.ndarray) -> list[Any]:
        arguments, start, vectorized = [], 0, self.box.vectorized
        rows, seeds = self.rows[part], self.seeds[part]
        for layout in self.batch.layouts:
            table = {}
            for name, shape in layout:
                column = rows[:, start : start + math.prod(shape)].reshape(-1, *shape).copy()
                one = column[0] if shape else column[0].item()
                table[name], start = column if vectorized else one, start + column[0].size
            arguments.append(table)
        return arguments + [seeds if vectorized else seeds.item()] * self.batch.seeded

    def settle(self, part: np.ndarray, call: Callable[[], Any]) -> list[np.ndarray]:
        names, margins, text = None, np.full((len(part), 1), np.nan), None
        try:
            result = call()
        except _NOT_CRASHES:
            raise
        except Exception as error:
            if len(part) > 1:
                # A vectorised call that crashes is halved, down to the guilty points.
                return np.array_split(part, 2)
            row, text = int(part[0]), repr(error)
            self.errors[row], self.last = (
                error,
                min(self.last, row if self.halts[row] else self.last),
            )
        else:
            names, margins = self._take(part, result, self.box.vectorized)
        if self.book is not None:
            # Ctrl-C reaches a simulator's own processes too, and what it broke has not failed.
            kept = ~np.isnan(margins[:, 0] if names is None else margins.sum(axis=1))
            kept |= not interrupts.count()
            records = [_record(names, row, text) for row in margins[kept].tolist()]
            self.book.add(self.rows[part[kept]], self.seeds[part[kept]], records, self.log.learning)
        _progress.advance("runs", len(part))
        return []

    def _take(
        self, part: np.ndarray, result: Any, vectorized: bool
    ) -> tuple[tuple[Name, ...] | None, np.ndarray]:
        """Check and note what a call returned. Gives its names, and a row of margins a point."""
        if is_traced(result):
            raise TypeError(f"fn returned a value that JAX is tracing. {NO_DERIVATIVE}")
        structure = self.batch.structure
        undefined = isinstance(result, float) and math.isnan(result)
        if self.box.gradient and not undefined:
            margin, gradient = adjoint.split(result, self.batch.layouts, len(part), vectorized)
            self.values[part] = np.c_[_one_margin(margin, len(part), vectorized), gradient]
            return None, self.values[part]
        if structure is None or undefined:
            self.values[part, 0] = _one_margin(result, len(part), vectorized)
            return None, self.values[part, :1]
        keyed = isinstance(result, Mapping)
        result = {k: unmasked(v) for k, v in result.items()} if keyed else unmasked(result)
        names, margins = named(result, (len(part),) * vectorized, np)
        first = self.log.names = self.log.names or names
        if set(names) != set(first):
            raise ValueError(f"fn returned the margins {list(first)}, and then {list(names)}.")
        margins = margins.reshape(len(part), -1)[:, list(map(names.index, first))]
        self.values[part, 0] = structure.assess(first, margins, np)[0]
        self.values[part, 1 : 1 + len(first)] = margins[:, :MOST_COMPONENTS]
        return first, margins

    def _replay(self, book: Book, rows: np.ndarray) -> np.ndarray:
        """Fill in what the journal has, and return the other rows."""
        # Another black box may have taken the file since this one was made.
        book.agree(
            {**book.journal.model, "inputs": columns_of(self.batch.layouts, self.batch.seeded)}
        )
        if self.log.landmarks is not None:
            book.admit(self.log.landmarks())
        found = book.find(self.rows[rows], self.seeds[rows], ~(self.halts[rows] | self.box.retry))
        # A run that was recorded without its gradient is made again if that is wanted.
        found = [None if self.box.gradient and k and k.lacks_gradient else k for k in found]
        for row, known in zip(rows.tolist(), found, strict=True):
            if known is not None and known.gradient is not None and self.box.gradient:
                self.values[row] = [known.value, *known.gradient]
            elif known is not None:
                self._take(np.array([row]), known.value, False)
            if known is not None and known.error is not None:
                note = "from the journal; BlackBox(..., retry=True) runs it again"
                self.errors[row] = RuntimeError(f"{known.error} ({note})")
        missing = np.array([known is None for known in found], bool)
        _progress.advance("runs", int(np.sum(~missing)))
        return rows[missing]

    def _crash(self, row: int) -> log.Crash:
        tables = self.arguments(np.array([row]))[: len(self.batch.layouts)]
        pairs = [f"{k}={np.squeeze(v).tolist()}" for table in tables for k, v in table.items()]
        seed = [f"seed {self.seeds[row]}"] * self.batch.seeded
        return log.Crash(self.errors[row], ", ".join(pairs + seed))


def _record(names: tuple[Name, ...] | None, row: list[float], error: str | None) -> Record:
    if names is None:
        return Record(row[0], error, None if math.isnan(row[0]) else row[1:] or None)
    if any(map(math.isnan, row)):
        return Record(math.nan, error)
    listed = names == tuple(range(len(names)))
    return Record(row if listed else dict(zip(map(str, names), row, strict=True)), error)


def _one_margin(result: Any, points: int, vectorized: bool) -> np.ndarray:
    values = unmasked(result)
    if values.dtype.kind not in "fiu":
        raise TypeError(
            f"A BlackBox's fn must return the margin as a real number, but returned "
            f"{result!r:.60}. Failure is a margin of 0 or less. {SEVERAL}"
        )
    if values.size != points:
        raise ValueError(
            f"A BlackBox's fn must return one number a point, but returned shape "
            f"{values.shape} for {points:,} (vectorized={vectorized}). {SEVERAL}"
        )
    return values.ravel()
