"""The `jaxrel` command."""

import argparse
import re
import shlex
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

import jax

from jaxrel.cli import demo, extremes, fit
from jaxrel.errors import ReliabilityError

_TAKE_NUMBERS = ("--above", "--below", "--threshold")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxrel: error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxrel", description="Failure probabilities in JAX.")
    parser.add_argument("--version", action="version", version=f"jaxrel {version('jaxrel')}")
    commands = parser.add_subparsers(required=True, metavar="{demo,fit,extremes}")
    for name, module, summary in (
        ("demo", demo, "estimate a known Pf and its derivative from runs"),
        ("fit", fit, "find Pf from a table of runs"),
        ("extremes", extremes, "find the return levels of a time series"),
    ):
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        module.add_arguments(command)
        if module is not extremes:
            command.add_argument("--seed", type=_seed, default=0, help="seeds all that is random")
        command.set_defaults(run=module.run)
    return parser


def _seed(text: str) -> int:
    if not re.fullmatch(r"-?\d{1,18}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of up to 18 digits")
    return int(text)


def _joined(argv: Sequence[str]) -> list[str]:
    """argparse would take a threshold such as -1e3, or a mark such as ---, for an option."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in _TAKE_NUMBERS and re.match(r"-[\d.]", word):
            word = f"{words.pop()}={word}"
        elif words and words[-1].startswith("--missing") and not re.match(r"--?[a-z]|--$", word):
            words, word = words[: -1 if words[-1] == "--missing" else None], f"--missing={word}"
        words.append(word)
    return words


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command, in 64-bit precision. An error is one line, and the exit status 1 or 2."""
    words = sys.argv[1:] if argv is None else argv
    arguments = _parser().parse_args(_joined(words))
    arguments.command = shlex.join(["jaxrel", *words])
    jax.config.update("jax_enable_x64", True)
    try:
        arguments.run(arguments)
    except (ValueError, TypeError, LookupError, OSError, ImportError, ReliabilityError) as error:
        print("jaxrel: error:", *str(error).split(), file=sys.stderr)
        raise SystemExit(1) from None
    except KeyboardInterrupt:
        raise SystemExit(130) from None
