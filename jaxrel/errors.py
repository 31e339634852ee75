"""The library's own error and warning."""

import inspect
import warnings

__all__ = ["ReliabilityError", "ReliabilityWarning"]


class ReliabilityError(RuntimeError):
    """An analysis has no valid result. The message names the cause and the way out."""


class ReliabilityWarning(UserWarning):
    """A result exists, but falls short of what was asked or rests on little evidence."""


def warn(message: str) -> None:
    """A `ReliabilityWarning` at the caller's own line, however deep in the library it arose."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxrel", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
