"""Run a black box on the rows of numbers that compiled code hands it."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np

from jaxrel import _progress
from jaxrel.distributions.table import unmasked
from jaxrel.problems import interrupts, schedule
from jaxrel.problems.command import SetupError
from jaxrel.problems.journal import Book, Record
from jaxrel.problems.log import Crash, logs, record

Layout = tuple[tuple[str, tuple[int, ...]], ...]

NO_DERIVATIVE = (
    "A BlackBox has no derivative of its own, and one of zero would be wrong. Pass the parameter "
    'as an input, such as Inputs({"d": Constant(d), ...}), and read it from x.'
)
# A vectorised batch goes to an executor in so many parts, however many workers it has.
_PARTS = 64
_NOT_CRASHES = (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError, SetupError)


class Batch:
    """The callback of a black box. A row that holds NaN is padding, and is skipped."""

    def __init__(self, box: Any, layouts: list[Layout], seeded: bool) -> None:
        self.box, self.layouts, self.seeded = box, layouts, seeded

    def __call__(self, rows: Any, seeds: Any, halt: Any) -> np.ndarray:
        shape, dtype, journal = np.shape(seeds), rows.dtype, self.box.journal
        rows = np.asarray(rows, float).reshape(math.prod(shape), -1)
        seeds = np.asarray(seeds, np.int64).ravel()
        try:
            opened = journal.opened() if journal else contextlib.nullcontext()
            with interrupts.deferring(), opened as book:
                values = _Runs(self, rows, seeds, bool(np.all(halt)), book).make()
        except BaseException as error:
            for log in logs:
                log.fatal = log.fatal or error
            raise
        return values.reshape(shape).astype(dtype)

    @property
    def columns(self) -> list[str]:
        """What a row holds, as a journal lists it."""
        names = [f"{name}{list(shape) or ''}" for layout in self.layouts for name, shape in layout]
        return names + ["<seed>"] * self.seeded


class _Runs:
    """One batch. With `halt`, every row after the first that crashes is NaN, in whatever order
    the runs end."""

    def __init__(
        self, batch: Batch, rows: np.ndarray, seeds: np.ndarray, halt: bool, book: Book | None
    ) -> None:
        self.batch, self.box, self.rows, self.seeds = batch, batch.box, rows, seeds
        self.halt, self.book, self.last = halt, book, len(rows)
        self.values, self.errors = np.full(len(rows), np.nan), dict[int, Exception]()

    def make(self) -> np.ndarray:
        box, real = self.box, np.flatnonzero(~np.isnan(self.rows).any(axis=1))
        todo = real if self.book is None else self._replay(self.book, real)
        parts = list(todo[:, None]) if not box.vectorized else [todo][: len(todo)]
        if box.executor is None:
            schedule.in_turn(box.fn, self, parts)
        elif parts:
            parts = np.array_split(todo, min(len(todo), _PARTS)) if box.vectorized else parts
            schedule.in_parallel(box.fn, self, parts, box.executor)
        self.values[self.last :] = np.nan
        crashed = sorted(row for row in self.errors if row <= self.last)
        record(np.isin(real[real <= self.last], crashed), [self._crash(row) for row in crashed])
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
        text = None
        try:
            result = call()
        except _NOT_CRASHES:
            raise
        except Exception as error:
            if len(part) > 1:
                # A vectorised call that crashes is halved, down to the guilty points.
                return np.array_split(part, 2)
            self.errors[int(part[0])], text = error, repr(error)
            self.last = min(self.last, int(part[0])) if self.halt else self.last
        else:
            self.values[part] = _checked(result, len(part), self.box.vectorized)
        if self.book is not None:
            # Ctrl-C reaches a simulator's own processes too, and what it broke has not failed.
            kept = part[~np.isnan(self.values[part])] if interrupts.count() else part
            records = [Record(value, text) for value in self.values[kept].tolist()]
            self.book.add(self.rows[kept], self.seeds[kept], records)
        _progress.advance("runs", len(part))
        return []

    def _replay(self, book: Book, rows: np.ndarray) -> np.ndarray:
        """Fill in what the journal has, and return the other rows."""
        # Another black box may have taken the file since this one was made.
        book.agree({**book.journal.model, "inputs": self.batch.columns})
        if logs and logs[-1].landmarks is not None:
            book.admit(logs[-1].landmarks)
        found = book.find(self.rows[rows], self.seeds[rows], not (self.halt or self.box.retry))
        for row, known in zip(rows.tolist(), found, strict=True):
            if known is not None:
                self.values[row] = known.value
            if known is not None and known.error is not None:
                note = "from the journal; BlackBox(..., retry=True) runs it again"
                self.errors[row] = RuntimeError(f"{known.error} ({note})")
        missing = np.array([known is None for known in found], bool)
        _progress.advance("runs", int(np.sum(~missing)))
        return rows[missing]

    def _crash(self, row: int) -> Crash:
        tables = self.arguments(np.array([row]))[: len(self.batch.layouts)]
        pairs = [f"{k}={np.squeeze(v).tolist()}" for table in tables for k, v in table.items()]
        seed = [f"seed {self.seeds[row]}"] * self.batch.seeded
        return Crash(self.errors[row], ", ".join(pairs + seed))


def _checked(result: Any, points: int, vectorized: bool) -> np.ndarray:
    if isinstance(result, jax.core.Tracer):
        raise TypeError(f"fn returned a value that JAX is tracing. {NO_DERIVATIVE}")
    values = unmasked(result)
    if values.dtype.kind not in "fiu":
        raise TypeError(
            f"A BlackBox's fn must return the margin as a real number, but returned "
            f"{result!r:.60}. Failure is a margin of 0 or less."
        )
    if values.size != points:
        raise ValueError(
            f"A BlackBox's fn must return one number a point, but returned shape "
            f"{values.shape} for {points:,} (vectorized={vectorized})."
        )
    return values.ravel()
