"""Fill the inputs of a point into the text of a program's input file."""

import codecs
import re
from typing import Any

import numpy as np

_FIELD = re.compile(r"\{\{\s*([^{}]+?)\s*\}\}")
_STYLE = re.compile(
    r"(?P<layout>(?:.?[<>=^])?[-+ ]?z?#?0?)(?P<width>\d*)(?P<gap>[,_]?)"
    r"(?:\.(?P<precision>\d+))?(?P<kind>[a-zA-Z%]?)",
    re.DOTALL,
)
# No input file has a wider field, and a number keeps at least so many digits to fit one.
_WIDEST, _LEAST_DIGITS = 400, 4
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


class SetupError(ValueError):
    """A run could not be set up. That says nothing of the design, so it is no crashed run."""


def decoded(data: bytes) -> tuple[str, str]:
    """A file's text, and the encoding in which that gives the same bytes."""
    for encoding in _WIDE_ENCODINGS:
        try:
            text = codecs.decode(data, encoding)
        except UnicodeError:
            continue
        plain = sum(" " <= letter <= "~" for letter in text)
        if text.startswith("\ufeff") or ("\0" not in text and 2 * plain > len(text)):
            return text, encoding
    # Any other encoding keeps the letters of ASCII as they are.
    return data.decode(errors="surrogateescape"), "utf-8"


def filled(text: str, point: dict[str, Any]) -> str:
    def field(match: re.Match[str]) -> str:
        whole = match[1]
        name, style = (whole, "") if whole in point or ":" not in whole else whole.rsplit(":", 1)
        name, index = name.strip(), ""
        if name not in point and (parts := re.fullmatch(r"(.+)\[([\d, ]+)\]", name)):
            name, index = parts.groups()
        if name not in point:
            raise SetupError(f"A template holds {match[0]}, but the names are {list(point)}.")
        listed = text[match.end() :].lstrip(" ").startswith((",", ";", ")"))
        try:
            values = np.array(point[name])[tuple(map(int, index.split(","))) if index else ()]
            return " ".join(_written(value, style, listed) for value in np.ravel(values).tolist())
        except (ValueError, IndexError, OverflowError) as error:
            raise SetupError(f"Cannot fill in {match[0]}: {error}.") from None

    return _FIELD.sub(field, text)


def _written(value: float, style: str, listed: bool) -> str:
    """A reader of fixed columns needs the number inside its field, and with a decimal point."""
    if not (parts := _STYLE.fullmatch(style)):
        raise ValueError(f"{style!r} is no format, such as 12.5e")
    width, precision = int(parts["width"] or 0), int(parts["precision"] or 0)
    if max(width, precision) > _WIDEST:
        raise ValueError(f"a field may have at most {_WIDEST} places")
    # A width marks no columns in a list with commas, nor if not even -1 would fit it.
    width *= not listed and parts["kind"] != "%" and len(format(type(value)(-1), style)) <= width
    text = _pointed(value, style, width)
    if not width or len(text) <= width:
        return text
    if isinstance(value, float):
        kinds = "GE" if parts["kind"].isupper() else "ge"
        styles = (f"{parts['layout']}{width}.{k}{kind}" for kind in kinds for k in range(17))
        fitting = [t for t in (_pointed(value, s, width) for s in styles) if len(t) <= width]
        errors = [abs(float(t.strip(parts["layout"][:-1] + " ") or 0) - value) for t in fitting]
        if errors and min(errors) <= 5 * 10.0**-_LEAST_DIGITS * abs(value):
            return fitting[errors.index(min(errors))]
    raise ValueError(f"{text} does not fit {width} places, and would shift what follows it")


def _pointed(value: float, style: str, width: int) -> str:
    """Fortran reads 1e-05 or 5 as if its last digits were decimals. `.0f` asks for an integer."""
    text = format(value, style)
    wanted = isinstance(value, float) and np.isfinite(value) and not style.endswith(("f", "F", "%"))
    if not wanted or "." in text or not (width or "e" in text.lower()):
        return text
    text = re.sub(r"(\d)([eE]|\D*$)", r"\1.\2" if width else r"\1.0\2", text, count=1)
    if len(text) > width > 0 and text != text.strip(" "):
        return text[1:] if text.startswith(" ") else text[:-1]
    return text
