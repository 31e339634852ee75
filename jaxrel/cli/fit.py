"""Fit GLaM and SPCE to a table of runs, keep the one that predicts held-out rows better, and
print the probability that the response passes a threshold. The inputs are taken to vary in service
as they do in the table."""

import argparse
import json
import math
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrel import plot
from jaxrel._extras import imported
from jaxrel.cli.columns import input_columns
from jaxrel.distributions import Inputs
from jaxrel.errors import ReliabilityWarning
from jaxrel.estimators import estimate
from jaxrel.io import read_table, save
from jaxrel.io.archive import replacing
from jaxrel.io.table import matching
from jaxrel.plot.common import FAILURE, literal
from jaxrel.problems.arguments import as_generator
from jaxrel.surrogates import SPCE, GLaM
from jaxrel.surrogates.base import fitted
from jaxrel.surrogates.runs import gather
from jaxrel.surrogates.uncertainty.calibration import Calibration

_EMULATORS = {"GLaM": GLaM, "SPCE": SPCE}
# The emulators are compared on four fifths of the rows, or on as many as will tell them apart.
_LEAST_ROWS, _MOST_FITTED, _MOST_SCORED = 25, 2_000, 20_000
_READING = {
    "sheet": (str, "the sheet of a workbook"),
    "header": (int, "the number of the row of names"),
    "delimiter": (str, "what separates the cells"),
    "decimal": (str, "the decimal mark, . or ,"),
    "encoding": (str, "the encoding of the text"),
}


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
    sides = parser.add_mutually_exclusive_group(required=True)
    for side in ("above", "below"):
        meaning = f"failure is a response at or {side} X"
        sides.add_argument(f"--{side}", type=_finite, metavar="X", help=meaning)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the band and the curve")
    parser.add_argument("--save", type=Path, metavar="FILE", help="save the model for jaxrel.load")
    reading = parser.add_argument_group("for a file that is ambiguous")
    for name, (kind, meaning) in _READING.items():
        reading.add_argument(f"--{name}", type=kind, help=meaning)


def run(arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    side = "below" if arguments.above is None else "above"
    threshold, (x, y, left_out) = getattr(arguments, side), _runs(arguments)
    split_key, fit_key, key = jax.random.split(jax.random.key(arguments.seed), 3)
    runs = gather(x, y, None)
    scores, calibration = _compare(x, y, runs.inputs, split_key)
    name = max(scores, key=lambda name: scores[name])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReliabilityWarning)
        model = fitted(_EMULATORS[name](), runs, fit_key)
        result = estimate(model.problem(**{side: threshold}), key=key)
    report = {
        "pf": result.pf,
        "interval": result.interval(),
        **{field: getattr(result, field) for field in ("beta", "cov", "fit_cov", "sampling_cov")},
        "status": str(result.status),
        "extrapolated": result.extrapolated,
        "response": y.name,
        side: threshold,
        "rows": len(y),
        "observed": int(np.sum(y >= threshold if side == "above" else y <= threshold)),
        "inputs": list(x.columns),
        "left_out": left_out,
        "model": name,
        "scores": scores,
        "calibration": {
            field: getattr(calibration, field)
            for field in ("levels", "coverage", "distance", "p_value")
        },
        "warnings": [str(w.message) for w in caught if w.category is ReliabilityWarning],
    }
    if arguments.json:
        print(json.dumps(_plain(report), indent=2, allow_nan=False), flush=True)
    else:
        print(_text(report, side), result, f"\n{calibration}", sep="\n", flush=True)
    for message in report["warnings"]:
        print("jaxrel: warning:", message, file=sys.stderr)
    if arguments.save:
        save(arguments.save, model)
    if arguments.plot:
        _draw(arguments.plot, model, x, y, side, threshold, key)


def _finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 12.5 or 3e4")


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Before the fit, which takes a while."""
    taken = [arguments.file.resolve()]
    for path in filter(None, (arguments.plot, arguments.save)):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{path} must be a file in a folder that exists.")
        if path.resolve() in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten.")
        taken.append(path.resolve())
    if arguments.plot:
        canvas = imported("matplotlib.backend_bases", "plot").FigureCanvasBase
        if arguments.plot.suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(
                f"--plot needs an ending such as .png, .svg or .pdf: {arguments.plot}."
            )


def _runs(arguments: argparse.Namespace) -> tuple[Any, Any, dict[str, str]]:
    wanted = arguments.inputs and [arguments.response, *arguments.inputs]
    options = {name: getattr(arguments, name) for name in _READING}
    table = read_table(arguments.file, columns=wanted, **options)
    known = list(table.columns)
    response = matching(arguments.response, known)
    named = arguments.inputs and list(dict.fromkeys(matching(n, known) for n in arguments.inputs))
    if len(table) < _LEAST_ROWS:
        raise ValueError(f"a fit needs {_LEAST_ROWS} rows, and {arguments.file} has {len(table)}.")
    inputs, left_out = input_columns(table, response, named)
    return table[inputs], table[response], left_out


def _compare(
    x: Any, y: Any, inputs: Inputs, key: PRNGKeyArray
) -> tuple[dict[str, float], Calibration]:
    """The scores on random held-out rows, and the winner's calibration there."""
    rows, size = as_generator(key).permutation(len(y)), min(len(y) * 4 // 5, _MOST_FITTED)
    train, test = (
        (x.iloc[part], y.iloc[part]) for part in (rows[:size], rows[size:][:_MOST_SCORED])
    )
    runs = gather(*train, inputs)._replace(declared=False)
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        models = {name: fitted(kind(), runs, key) for name, kind in _EMULATORS.items()}
    scores = {name: model.score(*test) for name, model in models.items()}
    scores = {name: score if score > -math.inf else -math.inf for name, score in scores.items()}
    return scores, models[max(scores, key=lambda name: scores[name])].calibration(*test)


def _plain(value: Any) -> Any:
    """JSON has no infinity, so that is null."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(report: dict[str, Any], side: str) -> str:
    left_out = ", ".join(f"{name} ({why})" for name, why in report["left_out"].items())
    scores = ", ".join(f"{name} {score:.3f}" for name, score in report["scores"].items())
    lines = [
        f"Failure: {report['response']} at or {side} {report[side]:g}, as in "
        f"{report['observed']:,} of the {report['rows']:,} rows",
        f"Inputs: {', '.join(report['inputs'])}",
        *[f"Left out: {left_out}"] * bool(left_out),
        f"Model: {report['model']}, by the score on held-out rows ({scores})",
    ]
    return "\n".join(lines) + "\n"


def _draw(path: Path, model: Any, x: Any, y: Any, side: str, at: float, key: PRNGKeyArray) -> None:
    figure = imported("matplotlib.figure", "plot").Figure((11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    ends = np.array([y.median(), y.min() if side == "below" else y.max(), at])
    thresholds = np.linspace(ends.min(), ends.max(), 32)
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        plot.band(model, x, y, ax=left).axhline(at, color=FAILURE, lw=1)
        plot.exceedance(model, thresholds, key=key, y=y, below=side == "below", ax=right)
    right.axvline(at, color=FAILURE, lw=1)
    right.set_xlabel(literal(y.name))
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
