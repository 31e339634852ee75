"""The runs of a workbook whose inputs and responses are on separate sheets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxrel.cli.columns import is_id
from jaxrel.io import read_table
from jaxrel.io.table import matching, sheet_columns


def read_runs(
    path: Path, sheets: Sequence[str], needed: Sequence[str], inputs: Sequence[str], **options: Any
) -> tuple[Any, str | None]:
    """One table, and how its sheets were joined. The first `needed` column is the response.

    If no `inputs` are named, they are on the sheet that does not have the response.
    """
    response, wanted = needed[0], [*needed, *inputs] if inputs else []
    names = sheet_columns(path, sheets, options["header"]) if len(sheets) != 1 else {}
    homes = [sheet for sheet in names if _find(response, names[sheet])]
    if len(names) < 2 or len(homes) != 1 or (len(names) > 2 and not wanted):
        if len(names) > 1:
            _refuse(path, response, names, homes)
        sheet = sheets[0] if sheets else None
        return read_table(path, sheet=sheet, columns=wanted or None, **options), None
    (home,) = homes
    missing = [name for name in wanted if not _find(name, names[home])]
    for name in missing:
        matching(name, list(dict.fromkeys(n for each in names.values() for n in each)))
    others = [
        s for s in names if s != home and (not wanted or any(_find(n, names[s]) for n in missing))
    ]

    def read(sheet: str, whole: bool) -> Any:
        keys = [n for n in names[sheet] if _may_join(n, sheet, names, [home, *others])]
        own = [found for name in wanted or needed if (found := _find(name, names[sheet]))]
        columns = None if whole else list(dict.fromkeys(keys + own))
        return read_table(path, sheet=sheet, columns=columns, **options)

    table, ways = read(home, False), []
    for sheet in others:
        table, way = _joined(table, read(sheet, not wanted), home, sheet)
        ways.append(f"the sheets {home!r} and {sheet!r} {way}")
    return table, ", and ".join(ways) or None


def _find(name: str, known: Sequence[str]) -> str | None:
    try:
        return matching(name, known)
    except ValueError:
        return None


def _may_join(name: str, sheet: str, names: dict[str, list[str]], used: Sequence[str]) -> bool:
    shared = any(name in names[other] for other in used if other != sheet)
    return len(used) > 1 and (shared or is_id(name))


def _refuse(path: Path, response: str, names: dict[str, list[str]], homes: list[str]) -> None:
    if not homes:
        matching(response, [name for each in names.values() for name in each])
    found = f"{homes} all have {response!r}" if homes[1:] else f"{list(names)} all hold numbers"
    remedy = "Name one with --sheet" if homes[1:] else "Name two with --sheet, or give --inputs"
    raise ValueError(f"in {path}, the sheets {found}. {remedy}.")


def _joined(first: Any, second: Any, one: str, other: str) -> tuple[Any, str]:
    """On the columns that they share, or on an id of each; or else row by row."""
    keys = [name for name in first.columns if name in second.columns]
    ids = [[n for n in t.columns if is_id(n) and t[n].is_unique] for t in (first, second)]
    if not keys and all(len(found) == 1 for found in ids):
        second, keys = second.rename(columns={ids[1][0]: ids[0][0]}), ids[0]
    if len(first) == len(second) and first[keys].equals(second[keys]):
        way = f"on {', '.join(keys)}" if keys else "row by row"
        return second.join(first.drop(columns=keys)), way
    if not keys or first.duplicated(keys).any() or second.duplicated(keys).any():
        raise ValueError(
            f"the {len(first):,} rows of the sheet {one!r} cannot be paired with the "
            f"{len(second):,} of {other!r}. Give both a column of ids with one name."
        )
    table = second.merge(first, on=keys, how="outer", indicator="_paired")
    if len(alone := table[table.pop("_paired") != "both"]):
        raise ValueError(
            f"{len(alone):,} runs are on only one of the sheets {one!r} and {other!r}, such as "
            f"{alone[keys].iloc[0].to_dict()}. Remove them, or complete them."
        )
    return second.merge(first, on=keys), f"on {', '.join(keys)}"
