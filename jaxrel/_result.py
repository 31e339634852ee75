"""What all results share: `ok`, their warnings and errors, their summary and their provenance."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np

from jaxrel import _html, errors
from jaxrel._compile import is_outermost

_P = ParamSpec("_P")
_T = TypeVar("_T")
# An array for a status that passes through `jit`, and a bool for one that is text.
_Ok = TypeVar("_Ok", covariant=True)
# For each status under which a result exists but falls short, why, and what to do.
Reasons = Mapping[Any, str]


class Call(NamedTuple):
    """The name of a public function, and its arguments by name."""

    name: str
    arguments: dict[str, Any]


class Recorded:
    """What knows the call that returned it, so that a report can show the call.

    The call is no field, so a copy lacks it, as does what was saved or passed through `jit`.
    """

    # Equinox would give a module with one more entry in its `__dict__` another tree structure.
    __slots__ = ("_call",)
    _call: Call

    def __getstate__(self) -> dict[str, object]:
        """Without the call, whose functions may not pickle."""
        return vars(self)


def recorded(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Let the result of a function keep the call."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        result = function(*args, **kwargs)
        # Under a transformation even a closure among the arguments may hold tracers.
        if isinstance(result, Recorded) and is_outermost():
            given = signature.bind(*args, **kwargs)
            given.apply_defaults()
            object.__setattr__(result, "_call", Call(function.__name__, given.arguments))
        return result

    return call


def call_of(result: object) -> Call | None:
    """The call that returned this very object, if it is known."""
    call = getattr(result, "_call", None) if isinstance(result, Recorded) else None
    return call and Call(call.name, dict(call.arguments))


class AbstractResult(Recorded, Generic[_Ok]):
    """A result with a `status`, which is a `Status` or text. List it before `equinox.Module`."""

    # What a warning says before the reason.
    _lead: ClassVar[str] = ""

    @property
    def ok(self) -> _Ok:
        """Whether `status` is "ok": all that was asked was done, and nothing speaks against it."""
        return cast(_Ok, self._status() == "ok")

    def _status(self) -> object:
        return self.status  # pyright: ignore[reportAttributeAccessIssue]

    def _reasons(self) -> Reasons:
        return {}

    def _cautions(self, reasons: Reasons) -> list[str]:
        """A sentence for each of these statuses that holds."""
        names = self._names()
        return [
            f"{count:,} of {names.size:,} estimates fall short: {reason}"
            if names.ndim
            else f"{self._lead}{reason}"
            for name, reason in reasons.items()
            if (count := np.count_nonzero(names == name))
        ]

    def _names(self) -> np.ndarray:
        """The status as an array of text, which is empty while it is traced."""
        status = self._status()
        return np.asarray(getattr(status, "_names", status))

    def _announce(
        self, invalid: Callable[[str], str] | None = None, reasons: Reasons | None = None
    ) -> None:
        """The one place where a status becomes an error or a warning. A traced one is neither.

        Args:
            invalid: Gives the error for a status under which there is no result. Without it, such
                a status passes.
            reasons: Those to warn of, in place of the result's own.
        """
        reasons = self._reasons() if reasons is None else reasons
        if invalid and (names := {*self._names().ravel().tolist()} - {"ok", *reasons}):
            raise errors.ReliabilityError(invalid(min(names)))
        for caution in self._cautions(reasons):
            errors.warn(caution)

    def _printed(self) -> _html.Printed:
        """The summary, unless the result is traced, is one of many, or has a text of its own."""
        return None

    def _notes(self) -> list[str]:
        """Sentences that follow the summary."""
        return []

    def __repr__(self) -> str:
        printed = self._printed()
        notes = self._notes() if printed else []
        return "\n".join([_html.as_text(printed, type(self).__name__), *notes])

    def _repr_html_(self) -> str | None:
        if (printed := self._printed()) is None:
            return None
        title, (header, *rows) = printed
        return _html.table(header, rows, [*title.splitlines(), *self._notes()])
