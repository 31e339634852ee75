"""The library's own error and warning."""

__all__ = ["ReliabilityError", "ReliabilityWarning"]


class ReliabilityError(RuntimeError):
    """An analysis has no valid result. The message names the cause and the way out."""


class ReliabilityWarning(UserWarning):
    """A result exists, but falls short of what was asked or rests on little evidence."""
