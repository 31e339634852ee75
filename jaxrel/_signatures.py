"""Checks of how a public function is called, whose errors show the call that works."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jaxrel._checks import show
from jaxrel._result import recorded

_P = ParamSpec("_P")
_T = TypeVar("_T")


def missing_key(name: str, arguments: str = "...") -> TypeError:
    return TypeError(
        f"{name} draws random numbers, so it needs a key, by name: "
        f"{name}({arguments}, key=jax.random.key(0)). The same key gives the same result."
    )


def needs_key(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For a function with a keyword `key`, which is then neither left out nor given by position.

    Its result keeps the call, and with it the seed.
    """
    parameters = inspect.signature(function).parameters
    places = [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    required = parameters["key"].default is inspect.Parameter.empty
    run = recorded(function)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if "key" not in kwargs and (required or any(map(_is_key, args))):
            given = [place for place, a in zip(places, args, strict=False) if not _is_key(a)]
            words = [word for word in given if word != "self"] + [f"{k}=..." for k in kwargs]
            name = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]
            raise missing_key(name, ", ".join(words) or "...")
        return run(*args, **kwargs)

    return call


def _is_key(value: Any) -> bool:
    return str(getattr(value, "dtype", "")).startswith("key")


def by_name(constructor: Callable[_P, _T]) -> Callable[_P, _T]:
    """For what makes a distribution. Libraries differ in what a number in each place means."""
    signature = inspect.signature(constructor)
    # Of std and cov, one is needed, unless there is a way that needs no mean.
    spread = "cov" in signature.parameters

    @functools.wraps(constructor)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        spreads = sum(kwargs.get(name) is not None for name in ("std", "cov"))
        try:
            signature.bind(*args, **kwargs)
            wrong = spread and "mean" in kwargs and not spreads
        except TypeError:
            wrong = True
        if wrong:
            kind = args[0] if isinstance(args[0], type) else type(args[0])
            raise TypeError(_advice(kind, args[1:], kwargs))
        if spreads > 1:
            raise TypeError("Give std or cov, the coefficient of variation, but not both.")
        return constructor(*args, **kwargs)

    return call


def _advice(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
    def names_of(maker: Any) -> list[str]:
        names = inspect.signature(maker).parameters
        unused = ["self", "std" if "cov" in kwargs else "cov"]
        if "loc" in names and "loc" not in kwargs and names["loc"].default in (None, 0.0):
            unused.append("loc")
        return [name for name in names if name not in unused]

    makers = {kind.__name__: names_of(kind.__init__)}
    for name, member in vars(kind).items():
        if isinstance(member, classmethod) and name.startswith("from_"):
            makers[f"{kind.__name__}.{name}"] = names_of(getattr(kind, name))

    def written(label: str, names: list[str], values: dict[str, str]) -> str:
        return f"{label}({', '.join(k + '=' + values.get(k, '...') for k in names)})"

    given = {name: show(value) for name, value in kwargs.items()}
    for label, names in makers.items():
        if not args and set(given) == set(names):
            return f"With these parameters, write {written(label, list(given), given)}."
    given = dict(zip(makers[kind.__name__], map(show, args), strict=False)) | given
    (first, names), *others = makers.items()
    also = "".join(f", or {written(*other, {})}" for other in others)
    return (
        f"{first} takes its parameters by these names: write {written(first, names, given)}{also}."
    )
