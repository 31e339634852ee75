"""Print the return levels of a time series, from its peaks over a threshold or the maxima of its
blocks. Empty cells and missing rows are gaps."""

import argparse
import functools
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel import plot
from jaxrel._extras import imported
from jaxrel.cli import options, report
from jaxrel.cli.columns import is_id
from jaxrel.cli.dates import roles_of, time_columns, times_in
from jaxrel.distributions import fit_extremes
from jaxrel.errors import ReliabilityWarning
from jaxrel.io import save
from jaxrel.io.table import matching, parsed
from jaxrel.plot.common import literal

_FAMILIES = {"gev": "GEV", "gumbel": "Gumbel", "gpd": "GeneralizedPareto"}
_FAMILIES["exponential"] = "Exponential"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="CSV, TSV or xlsx, with one time a row")
    add("--response", "--column", metavar="NAME", help="the values (default: the first numbers)")
    add("--times", nargs="+", metavar="NAME", help="the dates, in one column or in several")
    add("--unit", metavar="TIME", help="what times count if they are numbers, such as h or d")
    add(
        "--return-period",
        type=options.finite,
        nargs="+",
        action="extend",
        metavar="YEARS",
        help="the periods of the levels (default: 10 50 100)",
    )
    add("--threshold", type=options.finite, metavar="X", help="for peaks (default: chosen)")
    add("--separation", metavar="TIME", help="the pause that parts two peaks (default: 3d)")
    add("--block", metavar="TIME", help="fit the maxima of blocks of this length, such as 1y")
    add("--years", type=options.finite, help="the time observed, if the dates do not tell")
    add("--first-month", type=int, metavar="N", help="fit the maxima of years that begin in it")
    add("--perception", type=options.finite, metavar="X", help="no year without a row exceeded it")
    add("--family", type=str.lower, choices=_FAMILIES, help="gumbel and exponential have no shape")
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the record and the return levels")
    add("--report", type=Path, metavar="FILE", help="write an HTML page to check")
    add("--save", type=Path, metavar="FILE", help="save the fit for jaxrel.load")
    options.add_reading(parser).add_argument("--sheet", help="a workbook's sheet")


def run(arguments: argparse.Namespace) -> None:
    options.check_outputs(arguments)
    name, values, times = _read(arguments)
    names = ("threshold", "separation", "block", "unit", "years", "first_month", "perception")
    settings = {name: getattr(arguments, name) for name in names}
    # The marks of missing values are settled as the file is read.
    settings["missing"] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        fit = fit_extremes(values, times, family=_FAMILIES.get(arguments.family), **settings)
    levels = fit.return_level(arguments.return_period or [10, 50, 100])
    messages = [str(w.message) for w in caught if w.category is ReliabilityWarning]
    if arguments.json:
        rows = zip(levels.years, levels.value, *levels.interval(), strict=True)
        kept = ("status", "threshold", "years", "rate", "parameters", "standard_errors")
        found = {"response": name, "family": fit.marginal.family, "extremes": len(fit.rows)}
        found |= {field: getattr(fit, field) for field in kept} | {"warnings": messages}
        found["return_levels"] = [
            {"years": t, "value": x, "interval": ends} for t, x, *ends in rows
        ]
        print(report.as_json(found), flush=True)
    else:
        print(f"Extremes of {name}", *fit._heading(), "", levels, sep="\n", flush=True)
    for message in messages:
        options.say(f"warning: {message}")
    if arguments.save:
        save(arguments.save, fit)
    if arguments.plot:
        report.draw(arguments.plot, _drawn(fit, name, times))
    if arguments.report:
        title, notes = f"Extremes of {name} in {arguments.file.name}", [str(levels)]
        figure = functools.partial(_drawn, fit, name, times)
        report.write_page(arguments, title, {"Fit": fit}, notes, figure, messages)


def _read(arguments: argparse.Namespace) -> tuple[str, np.ndarray, np.ndarray]:
    reading = options.reading(arguments) | {"sheet": arguments.sheet, "gaps": True}
    named = arguments.response and arguments.times and [*arguments.times, arguments.response]
    needed = None if named else arguments.response
    found = parsed(arguments.file, named or None, needed=needed, **reading)
    table: Any = found.table
    known = list(table.columns)
    clock = [matching(name, known) for name in arguments.times or ()] or time_columns(table)
    numbers = [k for k in known if k not in clock and table[k].dtype.kind == "f" and not is_id(k)]
    numbers = [name for name in numbers if table[name].nunique() > 1 and not roles_of([name])]
    if not (arguments.response or numbers):
        raise ValueError(f"no column beside the times {clock} holds numbers that vary.")
    name = matching(arguments.response, known) if arguments.response else numbers[0]
    if not arguments.response and numbers[1:]:
        options.say(f"taking {name!r}; for one of {numbers[1:]}, give --response")
    if table[name].dtype.kind != "f":
        raise ValueError(f"the column {name!r} holds text, such as {table[name].iloc[0]!r:.40}.")
    options.tell(found._replace(missing={}), [name], arguments)
    if gaps := int(table[name].isna().sum()):
        options.say(f"{gaps:,} of the {len(table):,} rows have no value, and count as gaps")
    table = table[table[name].notna()]
    values, times = table[name].to_numpy(), times_in(table[clock])
    # Some services list the newest row first.
    backwards = len(times) > 1 and np.all(times[1:] < times[:-1])
    return (name, values[::-1], times[::-1]) if backwards else (name, values, times)


def _drawn(fit: Any, name: str, times: np.ndarray) -> Any:
    figure = imported("matplotlib.figure", "plot").Figure((11, 7), layout="constrained")
    panels = figure.subplot_mosaic("AA;BC")
    panels["A"].plot(times, fit.record.values, ".", ms=1, color="#555555", rasterized=True)
    panels["A"].plot(times[fit.rows], fit.extremes, "o", ms=4, color="#d55e00", label="extremes")
    panels["A"].set(ylabel=literal(name))
    panels["A"].legend()
    plot.return_levels(fit, ax=panels["B"])
    if fit.threshold is None:
        plot.probability(fit.marginal, ax=panels["C"])
    else:
        plot.threshold(fit, ax=panels["C"])
    return figure
