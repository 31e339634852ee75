"""The runs of a workbook whose inputs and responses are on separate sheets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxrel.cli.columns import is_id
from jaxrel.io.table import Parsed, matching, parsed, sheet_columns


def read_runs(
    path: Path, sheets: Sequence[str], needed: Sequence[str], inputs: Sequence[str], **options: Any
) -> tuple[Any, str | None, list[Parsed]]:
    """One table, how its sheets were joined, and what was read from each.

    The first `needed` column is the response. If no `inputs` are named, they are on the sheet that
    does not have it.
    """
    response, wanted = needed[0], [*needed, *inputs] if inputs else []
    names = sheet_columns(path, sheets, options["header"]) if len(sheets) != 1 else {}
    homes = [sheet for sheet in names if _find(response, names[sheet])]
    if len(names) < 2 or len(homes) != 1 or (len(names) > 2 and not wanted):
        if len(names) > 1:
            _refuse(path, response, names, homes)
        sheet = sheets[0] if sheets else None
        found = parsed(path, sheet=sheet, columns=wanted or None, **options)
        return found.table, None, [found]
    (home,) = homes
    missing = [name for name in wanted if not _find(name, names[home])]
    for name in missing:
        matching(name, list(dict.fromkeys(n for each in names.values() for n in each)))
    others = [
        s for s in names if s != home and (not wanted or any(_find(n, names[s]) for n in missing))
    ]

    parts: list[Parsed] = []

    def read(sheet: str, whole: bool) -> Any:
        keys = [n for n in names[sheet] if _may_join(n, sheet, names, [home, *others])]
        own = [found for name in wanted or needed if (found := _find(name, names[sheet]))]
        columns = None if whole else list(dict.fromkeys(keys + own))
        parts.append(parsed(path, sheet=sheet, columns=columns, **options))
        return parts[-1].table

    table, ways = read(home, False), []
    for sheet in others:
        table, way = _joined(table, read(sheet, not wanted), home, sheet)
        ways.append(f"the sheets {home!r} and {sheet!r} {way}")
    if others and not wanted:
        ways.append(f"took the inputs from {others[0]!r}")
    return table, ", and ".join(ways) or None, parts


def _find(name: str, known: Sequence[str]) -> str | None:
    try:
        return matching(name, known)
    except ValueError:
        return None


def _may_join(name: str, sheet: str, names: dict[str, list[str]], used: Sequence[str]) -> bool:
    shared = any(_find(name, names[other]) for other in used if other != sheet)
    return len(used) > 1 and (shared or is_id(name))


def _refuse(path: Path, response: str, names: dict[str, list[str]], homes: list[str]) -> None:
    if not homes:
        matching(response, [name for each in names.values() for name in each])
    found = f"{homes} all have {response!r}" if homes[1:] else f"{list(names)} all hold numbers"
    remedy = (
        "Name one with --sheet, or put all the runs on one"
        if homes[1:]
        else "Name two with --sheet, or give --inputs"
    )
    raise ValueError(f"in {path}, the sheets {found}. {remedy}.")


def _joined(first: Any, second: Any, one: str, other: str) -> tuple[Any, str]:
    """On an id of each, or on the columns that they share; or else row by row."""
    second = second.rename(columns={n: _find(n, first.columns) or n for n in second.columns})
    shared = [name for name in first.columns if name in second.columns]
    ids = [[n for n in t.columns if _names_runs(n) and t[n].nunique() > 1] for t in (first, second)]
    keys = [name for name in shared if name in ids[0]]
    if not keys and all(len(found) == 1 for found in ids):
        second, keys = second.rename(columns={ids[1][0]: ids[0][0]}), ids[0]
    keys = keys or [name for name in shared if first[name].nunique() > 1]
    first = first.drop(columns=[name for name in shared if name not in keys])
    labels = [_labels(table, keys) for table in (first, second)]
    if labels[0] == labels[1] and (keys or not all(ids)):
        return second.join(
            first.drop(columns=keys)
        ), f"on {', '.join(keys)}" if keys else "row by row"
    # Several runs may share one row of inputs, as replications do.
    places = {label: row for row, label in enumerate(labels[1])}
    if not keys or len(places) < len(second):
        raise ValueError(
            f"the {len(first):,} rows of the sheet {one!r} cannot be paired with the "
            f"{len(second):,} of {other!r}. Give both a column named id, with no repeats on "
            f"{other!r}."
        )
    if alone := sorted(places.keys() ^ set(labels[0])):
        raise ValueError(
            f"{len(alone):,} values of {', '.join(keys)} are on only one of the sheets {one!r} and "
            f"{other!r}, such as {', '.join(alone[0])}. Remove those runs, or complete them."
        )
    paired = second.iloc[[places[label] for label in labels[0]]].reset_index(drop=True)
    return paired.join(first.drop(columns=keys)), f"on {', '.join(keys)}"


def _names_runs(name: str) -> bool:
    return is_id(name) and "seed" not in name.casefold()


def _labels(table: Any, keys: Sequence[str]) -> list[tuple[str, ...]]:
    """Each row's values in these columns, as text."""
    return [
        tuple(str(cell).strip().removesuffix(".0") for cell in row)
        for row in table[keys].to_numpy()
    ]
