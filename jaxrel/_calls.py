"""For a call with the wrong arguments, an error that shows the call that works."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jaxrel._checks import show

_P = ParamSpec("_P")
_T = TypeVar("_T")


def missing_key(name: str, arguments: str = "...") -> TypeError:
    return TypeError(
        f"{name} draws random numbers, so it needs a key, by name: "
        f"{name}({arguments}, key=jax.random.key(0)). The same key gives the same result."
    )


def needs_key(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For a function with a keyword `key`, which is then neither left out nor given by position."""
    parameters = inspect.signature(function).parameters
    places = [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    required = parameters["key"].default is inspect.Parameter.empty

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if "key" not in kwargs and (required or any(map(_is_key, args))):
            given = [place for place, a in zip(places, args, strict=False) if not _is_key(a)]
            words = [word for word in given if word != "self"] + [f"{k}=..." for k in kwargs]
            name = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]
            raise missing_key(name, ", ".join(words) or "...")
        return function(*args, **kwargs)

    return call


def _is_key(value: Any) -> bool:
    return str(getattr(value, "dtype", "")).startswith("key")


def by_name(constructor: Callable[_P, None]) -> Callable[_P, None]:
    """For a distribution's `__init__`. Libraries differ in what a number in each place means."""
    signature = inspect.signature(constructor)

    @functools.wraps(constructor)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> None:
        try:
            signature.bind(*args, **kwargs)
        except TypeError:
            raise TypeError(_advice(type(args[0]), args[1:], kwargs)) from None
        constructor(*args, **kwargs)

    return call


def _advice(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    makers = {kind.__name__: list(inspect.signature(kind.__init__).parameters)[1:]}
    for name, member in vars(kind).items():
        if isinstance(member, classmethod) and name.startswith("from_"):
            makers[f"{kind.__name__}.{name}"] = list(
                inspect.signature(getattr(kind, name)).parameters
            )

    def written(label: str, values: dict[str, str]) -> str:
        return f"{label}({', '.join(k + '=' + values.get(k, '...') for k in makers[label])})"

    given = {name: show(value) for name, value in kwargs.items()}
    for label, names in makers.items():
        if not args and set(names) == set(given):
            return f"With these parameters, write {written(label, given)}."
    given = dict(zip(makers[kind.__name__], map(show, args), strict=False)) | given
    first, *others = makers
    also = "".join(f", or {written(label, {})}" for label in others)
    return f"{first} takes its parameters by these names: write {written(first, given)}{also}."
