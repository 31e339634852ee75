"""A durable record of a black box's runs, in SQLite."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.distributions import Inputs

_APPLICATION, _VERSION = int.from_bytes(b"JREL"), 2
_TABLES = (
    "facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "studies (landmarks TEXT NOT NULL)",
    "runs (key BLOB PRIMARY KEY, point TEXT NOT NULL, seed INTEGER, value REAL, error TEXT)",
)
# The runs that `learn` did not make. Older journals lack this table, and older releases ignore it.
_SAMPLED = "sampled (key BLOB PRIMARY KEY) WITHOUT ROWID"
# A point is known by all but this many of its last bits, which another processor may round.
_LOOSE_BITS = 12
_OPTIONS: dict[str, Any] = {"timeout": 600, "isolation_level": None}
_WAY_OUT = "Give this study a journal of its own."
_OTHER_COMMANDS = "other templates, arguments or files in a Command"


class Record(NamedTuple):
    """The margin or margins of a run; or NaN, with the exception's text if it crashed."""

    value: float | list[float] | dict[str, float]
    error: str | None
    gradient: list[float] | None = None

    @property
    def lacks_gradient(self) -> bool:
        """Whether the run gave a margin, and nothing else."""
        return self.gradient is None and not (
            isinstance(self.value, float) and np.isnan(self.value)
        )


def landmarks(inputs: Inputs, latent: Inputs | None) -> Float[np.ndarray, " values"]:
    """The inputs at three fixed points of standard normal space."""
    values = []
    for group in filter(None, (inputs, latent)):
        u = 1.5 * np.sin(np.outer([1.0, 2.3, 4.1], np.arange(1, group.dim + 1)))
        values += [np.ravel(column) for column in group.from_normal(u).values()]
    return np.nan_to_num(np.concatenate(values, dtype=float))


class Journal:
    """The file of one model. It is opened for each batch, so no handle outlives a thread.

    Args:
        model: Facts that a journal which exists must agree with.
    """

    def __init__(self, path: str | os.PathLike[str], model: dict[str, str | None]) -> None:
        self.path, self.accepted = Path(path).expanduser().absolute(), False
        self.model = model
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise ValueError(f"The journal must be a file in a folder that exists: {self.path}.")
        with self.opened() as book:
            book.prepare()
            book.agree(model)

    @contextlib.contextmanager
    def opened(self) -> Iterator["Book"]:
        try:
            with contextlib.closing(sqlite3.connect(self.path, **_OPTIONS)) as file:
                file.execute("PRAGMA synchronous = FULL")
                yield Book(self, file)
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot use the journal {self.path}: {error}.") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(f"{self.path} is not a journal, or is damaged: {error}.") from error


class Book(NamedTuple):
    """An open journal."""

    journal: Journal
    file: sqlite3.Connection

    def prepare(self) -> None:
        """Make the tables of a new file, or check whose an old one is."""
        path, version = self.journal.path, self._one("PRAGMA user_version")
        if not self._one("SELECT count(*) FROM sqlite_master"):
            tables = "".join(f"CREATE TABLE IF NOT EXISTS {table};" for table in _TABLES)
            marks = f"PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = 1;"
            self.file.executescript(f"BEGIN IMMEDIATE; {tables} {marks} COMMIT;")
        elif self._one("PRAGMA application_id") != _APPLICATION:
            raise ValueError(f"{path} is another program's database, not a journal.")
        elif version > _VERSION:
            raise ValueError(f"The journal {path} has the newer format {version}. Upgrade jaxrel.")

    def agree(self, facts: Mapping[str, Any]) -> None:
        """Refuse a journal whose runs were made under other facts."""
        for name, value in facts.items():
            known = self._one("SELECT value FROM facts WHERE name = ?", name)
            if known is not None and json.loads(known) == value:
                continue
            if known is not None and self._holds_values():
                change = f"the {name} {json.loads(known)!r}, not {value!r}"
                raise ValueError(
                    f"The journal {self.journal.path} holds runs with "
                    f"{_OTHER_COMMANDS if name == 'commands' else change}. {_WAY_OUT}"
                )
            self.file.execute("REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))

    def admit(self, points: Float[np.ndarray, " values"]) -> None:
        """A black box must start on inputs that the journal knows. It may then go on to others."""
        known = [json.loads(row[0]) for row in self.file.execute("SELECT landmarks FROM studies")]
        if not any(len(k) == len(points) and np.allclose(k, points, 1e-6, 0) for k in known):
            if known and not self.journal.accepted and self._holds_values():
                raise ValueError(
                    f"The journal {self.journal.path} is from inputs with other distributions. "
                    + _WAY_OUT
                )
            self.file.execute("INSERT INTO studies VALUES (?)", (json.dumps(points.tolist()),))
        self.journal.accepted = True

    def find(
        self,
        rows: Float[np.ndarray, "n dim"],
        seeds: Int[np.ndarray, " n"],
        failed: Bool[np.ndarray, " n"],
    ) -> list[Record | None]:
        """The record of each run, if there is one. A run that failed counts only if `failed`."""
        # A model that has never run is broken, and is tried again once it has been mended.
        wanted = zip(keys_of(rows, seeds), (failed & self._holds_values()).tolist(), strict=True)
        query = "SELECT value, error FROM runs WHERE key = ? AND (? OR value IS NOT NULL)"
        with self._transaction("DEFERRED"):
            found = [self.file.execute(query, pair).fetchone() for pair in wanted]
        return [row and _decoded(*row) for row in found]

    def add(
        self,
        rows: Float[np.ndarray, "n dim"],
        seeds: Int[np.ndarray, " n"],
        records: Sequence[Record],
        learning: bool,
    ) -> None:
        """They are on the disk when this returns. SQLite stores NaN as NULL."""
        parts = zip(keys_of(rows, seeds), rows.tolist(), seeds.tolist(), records, strict=True)
        lines = [(k, json.dumps(row), s, _encoded(r), r.error) for k, row, s, r in parts]
        with self._transaction("IMMEDIATE"):
            if any(isinstance(line[3], str) for line in lines):
                # Version 2 added several margins, and gradients. Other journals stay at 1.
                self.file.execute(f"PRAGMA user_version = {_VERSION}")
            self.file.executemany("REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", lines)
            if not learning:
                self.file.execute(f"CREATE TABLE IF NOT EXISTS {_SAMPLED}")
                self.file.executemany("REPLACE INTO sampled VALUES (?)", [a[:1] for a in lines])

    def learned(self, columns: list[str], most: int) -> tuple[np.ndarray, np.ndarray]:
        """The points and seeds of the runs that `learn` may have made, if at most `most`."""
        query = "SELECT point, seed FROM runs WHERE value IS NOT NULL"
        if self._one("SELECT 1 FROM sqlite_master WHERE name = 'sampled'"):
            query += " AND key NOT IN (SELECT key FROM sampled)"
        found = self.file.execute(f"{query} ORDER BY rowid LIMIT ?", (most + 1,)).fetchall()
        known = self._one("SELECT value FROM facts WHERE name = 'inputs'")
        found = found if known and json.loads(known) == columns and len(found) <= most else []
        return np.array([json.loads(row[0]) for row in found]), np.array([row[1] for row in found])

    @contextlib.contextmanager
    def _transaction(self, kind: str) -> Iterator[None]:
        with self.file:
            self.file.execute(f"BEGIN {kind}")
            yield

    def _holds_values(self) -> bool:
        return bool(self._one("SELECT 1 FROM runs WHERE value IS NOT NULL LIMIT 1"))

    def _one(self, query: str, *values: Any) -> Any:
        row = self.file.execute(query, values).fetchone()
        return row and row[0]


def _encoded(record: Record) -> float | str:
    value = record.value if record.gradient is None else [record.value, record.gradient]
    return value if isinstance(value, float) else json.dumps(value)


def _decoded(stored: float | str | None, error: str | None) -> Record:
    value = json.loads(stored) if isinstance(stored, str) else np.nan if stored is None else stored
    if isinstance(value, list) and isinstance(value[-1], list):
        return Record(value[0], error, value[1])
    return Record(value, error)


def keys_of(rows: Float[np.ndarray, "n dim"], seeds: Int[np.ndarray, " n"]) -> list[bytes]:
    bits = (np.ascontiguousarray(rows, float) + 0.0).view(np.uint64)
    rounded = (bits + np.uint64(1 << _LOOSE_BITS - 1)) >> np.uint64(_LOOSE_BITS)
    words = np.column_stack([rounded, seeds.astype(np.uint64)]).astype(">u8")
    return [row.tobytes() for row in words]
