"""Fit an ensemble to a table of runs, and print the probability that the response passes a
threshold in one row, or the level of a return period. The inputs are taken to vary in service as
they do in the table."""

import argparse
import dataclasses
import functools
import warnings
from collections.abc import Sized
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrel._checks import as_float
from jaxrel.cli import period, report
from jaxrel.cli.columns import input_columns
from jaxrel.cli.options import add_reading, check_outputs, finite, reading, say, tell
from jaxrel.cli.sheets import read_runs
from jaxrel.distributions.times import as_times
from jaxrel.errors import ReliabilityWarning
from jaxrel.estimators import estimate
from jaxrel.io import save
from jaxrel.io.table import matching, parsed
from jaxrel.problems.arguments import as_generator
from jaxrel.surrogates import Ensemble, estimate_return_level
from jaxrel.surrogates.dependence import Arrangement, Blocks, arranged
from jaxrel.surrogates.fitting import warn_of_faults
from jaxrel.surrogates.runs import MIN_RUNS, Runs, gather, require_scatter
from jaxrel.surrogates.uncertainty.calibration import Calibration, HeldOut

# A second fit, to four fifths of the rows or as many as a check needs, predicts the others.
_LEAST_ROWS, _MOST_FITTED, _MOST_SCORED = 25, 10_000, 20_000
# Rows that depend on each other are held out in stretches, so many in all.
_STRETCHES = 50
# A file of so many bytes takes some seconds to read.
_LARGE_FILE = 2**22


class _Table(NamedTuple):
    x: Any
    y: Any
    left_out: dict[str, str]
    arrangement: Arrangement
    row_seconds: float | None
    joined: str | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="CSV, TSV or xlsx, with one run a row")
    parser.add_argument("--response", required=True, metavar="NAME", help="the response's column")
    parser.add_argument(
        "--inputs",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the inputs' columns (default: all others, but for ids and constants)",
    )
    sides = parser.add_mutually_exclusive_group()
    for side in ("above", "below"):
        meaning = f"failure is a response at or {side} X"
        sides.add_argument(f"--{side}", type=finite, metavar="X", help=meaning)
    parser.add_argument(
        "--return-period", type=finite, metavar="YEARS", help="find the level of this period"
    )
    parser.add_argument(
        "--row-duration",
        type=period.duration,
        metavar="TIME",
        help="what one row stands for, such as 10min (default: the usual step of the dates)",
    )
    rows = parser.add_mutually_exclusive_group()
    rows.add_argument("--times", metavar="NAME", help="the column of a time series' dates or times")
    rows.add_argument("--groups", metavar="NAME", help="the column that labels dependent rows")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the band and the curve")
    parser.add_argument("--report", type=Path, metavar="FILE", help="write an HTML page to check")
    parser.add_argument("--save", type=Path, metavar="FILE", help="save the model for jaxrel.load")
    add_reading(parser).add_argument(
        "--sheet", action="append", default=[], help="a workbook's sheet; twice to join two"
    )
    parser.set_defaults(refuse=parser.error)


def run(arguments: argparse.Namespace) -> None:
    side = "above" if arguments.below is None else "below"
    threshold, years = (getattr(arguments, name) for name in (side, "return_period"))
    if threshold is None and years is None:
        arguments.refuse("one of the arguments --return-period --above --below is required")
    check_outputs(arguments)
    x, y, left_out, arrangement, seconds, joined = _read(arguments)
    probability = None if seconds is None else period.probability(arguments.return_period, seconds)
    if joined:
        say(f"joined {joined}")
    say(f"fitting an ensemble to {len(y):,} rows of {y.name}")
    split_key, fit_key, key = jax.random.split(jax.random.key(arguments.seed), 3)
    runs, result, found = gather(x, y, None)._replace(arrangement=arrangement), None, {}
    sections: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        model = Ensemble()._fit(runs, fit_key)
        say("checking a second fit on rows that it has not seen")
        model, score, calibration = _validated(model, runs, split_key)
        warn_of_faults(model, runs)
        if threshold is not None:
            say("estimating Pf")
            result = estimate(model.problem(**{side: threshold}), key=key)
            sections["Failure probability of one row"] = result
            fields = ("beta", "cov", "fit_cov", "sampling_cov", "extrapolated")
            found = {"pf": result.pf, "interval": result.interval(), "status": str(result.status)}
            found |= {field: getattr(result, field) for field in fields} | {side: threshold}
            found["observed"] = int(np.sum(y >= threshold if side == "above" else y <= threshold))
        if probability is not None:
            say(f"estimating the {years:g}-year level")
            level = estimate_return_level(model, probability, key=key, below=side == "below")
            sections[f"{years:g}-year level"] = level
            threshold = float(level.value) if threshold is None else threshold
            found["return_level"] = {
                "years": years,
                "value": level.value,
                "interval": level.interval(),
                "status": str(level.exceedance.status),
                "probability": probability,
                "row_seconds": seconds,
            }
    checks = ("levels", "coverage", "distance", "p_value")
    messages = (str(w.message) for w in caught if w.category is ReliabilityWarning)
    found |= {
        "response": y.name,
        "rows": len(y),
        "effective_rows": model.dependence.effective_rows if model.dependence else len(y),
        "inputs": list(x.columns),
        "left_out": left_out,
        "model": "Ensemble",
        "scores": {"Ensemble": score},
        "calibration": {field: getattr(calibration, field) for field in checks},
        "warnings": list(dict.fromkeys(messages)),
    }
    text = (
        report.as_json(found)
        if arguments.json
        else report.as_text(found, side, result, calibration)
    )
    print(text, flush=True)
    for message in found["warnings"]:
        say(f"warning: {message}")
    if arguments.save:
        save(arguments.save, model)
    assert threshold is not None
    figure = functools.cache(functools.partial(report.drawn, model, x, y, side, threshold, key))
    if arguments.plot:
        say(f"drawing {arguments.plot}")
        report.draw(arguments.plot, figure())
    if arguments.report:
        say(f"writing {arguments.report}")
        notes = ["\n".join(report.heading(found, side)), str(calibration)]
        title = f"{y.name} in {arguments.file.name}"
        report.write_page(arguments, title, sections, notes, figure, found["warnings"])


def _read(arguments: argparse.Namespace) -> _Table:
    path, label = arguments.file, arguments.times or arguments.groups
    if path.is_file() and path.stat().st_size > _LARGE_FILE:
        say(f"reading {path}")
    options, named = reading(arguments), arguments.inputs
    needed = [arguments.response, *filter(None, [label])]
    table, joined, parts = read_runs(path, arguments.sheet, needed, named or [], **options)
    _require_rows(table, path)
    known, apart = list(table.columns), {}
    response = matching(arguments.response, known)
    named = named and list(dict.fromkeys(matching(name, known) for name in named))
    label = label and matching(label, known)
    if label and label not in (named or ()):
        apart[label] = "the times" if arguments.times else "the groups"
    inputs, left_out = input_columns(table, response, named, apart)
    used = list(dict.fromkeys([response, *inputs, *filter(None, [label])]))
    for part in parts:
        tell(part, used, arguments)
    whole = table[used].notna().all(axis=1).to_numpy()
    if not whole.all():
        say(f"leaving out {np.sum(~whole):,} of the {len(whole):,} rows, which lack a value")
        _require_rows(table := table[whole].reset_index(drop=True), path)
    column: Any = label and table[label].to_numpy()
    require_scatter(y := table[response].to_numpy())
    times, seconds = as_times(column) if arguments.times else None, None
    if arguments.return_period is not None:
        if times is None and not arguments.row_duration:
            sheet = next(iter(arguments.sheet), None)
            again = named and not joined
            others = parsed(path, sheet=sheet, needed=response, **options).table if again else table
            times = period.dates_in(others)
        seconds = arguments.row_duration or period.usual_step(times)
    arrangement = arranged(
        y, times if arguments.times else None, column if arguments.groups else None
    )
    return _Table(table[inputs], table[response], left_out, arrangement, seconds, joined)


def _require_rows(table: Sized, path: Path) -> None:
    if len(table) < _LEAST_ROWS:
        raise ValueError(f"a fit needs {_LEAST_ROWS} rows, and {path} has {len(table)}.")


def _validated(model: Any, runs: Runs, key: PRNGKeyArray) -> tuple[Any, float, Calibration]:
    """The score and the calibration of a second fit, whose faults count as the model's own."""
    n, (ranks, groups, _), rng = len(runs.y), runs.arrangement, as_generator(key)
    units = np.arange(n)
    if model.dependence is not None:
        units = ranks * _STRETCHES // n if groups is None and ranks is not None else groups
    assert units is not None
    order = rng.permutation(units.max() + 1)[units]
    unseen = order >= np.sort(order)[n * 4 // 5]
    train, test = (
        runs.rows(np.sort(rng.permutation(np.flatnonzero(part))[:most]))
        for part, most in ((~unseen, _MOST_FITTED), (unseen, _MOST_SCORED))
    )
    # One group may hold most rows, or all that differ. Its model is then not `ok` in any case.
    if len(train.y) < MIN_RUNS or not np.ptp(train.y):
        train = runs
    response = Ensemble()._fit(train, key)(runs.domain.table(as_float(test.x)))
    pit = np.asarray(response.cdf(test.y), float)
    blocks = Blocks() if model.dependence is None else test.arrangement.blocks(pit)
    if (held_out := HeldOut.of(pit, test.x.T, blocks)).poor:
        model = dataclasses.replace(model, held_out=held_out)
    calibration = Calibration.of(pit, np.array([0.5, 0.9, 0.99]), blocks.effect)
    return model, float(np.mean(response.log_prob(test.y))), calibration
