"""What the commands that read a file share."""

import argparse
import math
import sys
from collections.abc import Collection
from typing import Any

from jaxrel._extras import imported
from jaxrel.io.table import Parsed

READING = {
    "header": (int, "the number of the row of names"),
    "delimiter": (str, "what separates the cells"),
    "decimal": (str, "the decimal mark, . or ,"),
    "encoding": (str, "the encoding of the text"),
}


def add_reading(parser: argparse.ArgumentParser) -> Any:
    """The group of options for `read_table`."""
    group = parser.add_argument_group("for a file that is ambiguous")
    for name, (kind, meaning) in READING.items():
        group.add_argument(f"--{name}", type=kind, help=meaning)
    group.add_argument(
        "--missing",
        nargs="+",
        action="extend",
        metavar="MARK",
        help="what marks a missing value, such as -9999 or NA; none takes likely marks for data",
    )
    return group


def reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those options, as arguments of `read_table`."""
    marks = arguments.missing and [mark for mark in arguments.missing if mark != "none"]
    return {name: getattr(arguments, name) for name in READING} | {"missing": marks}


def tell(found: Parsed, used: Collection[str], arguments: argparse.Namespace) -> None:
    """Say what was skipped, and ask about a likely mark in the columns that are used."""
    doubts = "; ".join(found.suspect[name] for name in used if name in found.suspect)
    if doubts and "none" not in (arguments.missing or ()):
        raise ValueError(
            f"{doubts}. To leave those rows out, name each mark with --missing. If they are runs "
            "that crashed because the design failed, give them a response that fails instead. If "
            "they are data, give --missing none."
        )
    for note in found.skipped + [found.missing[name] for name in used if name in found.missing]:
        say(note)


def say(text: str) -> None:
    print("jaxrel:", text, file=sys.stderr, flush=True)


def finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 12.5 or 3e4")


def check_outputs(arguments: argparse.Namespace) -> None:
    """Before the fit, which takes a while."""
    taken = [arguments.file.resolve()]
    for path in filter(None, (arguments.plot, arguments.save, arguments.report)):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise ValueError(f"{path} must be a file in a folder that exists.")
        if path.resolve() in taken:
            raise ValueError(f"{path} is named twice, and would be overwritten.")
        taken.append(path.resolve())
    if arguments.report and arguments.report.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report needs the ending .html: {arguments.report}.")
    if arguments.plot:
        canvas = imported("matplotlib.backend_bases", "plot").FigureCanvasBase
        if arguments.plot.suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(
                f"--plot needs an ending such as .png, .svg or .pdf: {arguments.plot}."
            )
