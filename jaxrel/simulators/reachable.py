"""The objects that a function can read: through closures, globals, containers and attributes."""

import contextlib
import functools
import inspect
import itertools
import logging
import types
from collections.abc import Iterable
from typing import Any

_MOST = 100_000
_PLAIN = frozenset((bool, int, float, str, bytes, type(None)))
# Their code and classes are not followed.
_LIBRARIES = ("jax", "jaxlib", "jaxrel", "equinox", "numpy", "scipy", "pandas", "builtins")


def reachable(function: object, kinds: Any) -> list[Any]:
    """Those of the given class or classes. It serves checks, and may miss some."""
    seen, names, modules, waiting = dict[int, Any](), set[str](), [], [function]
    while waiting and len(seen) < _MOST:
        value = waiting.pop()
        if type(value) not in _PLAIN and id(value) not in seen:
            seen[id(value)] = value
            if isinstance(value, types.ModuleType):
                modules += [value] * (not _is_library(value.__name__))
            elif not isinstance(value, kinds):
                waiting += itertools.islice(_parts(value, names), _MOST)
        if not waiting:
            members = (vars(module)[name] for module in modules for name in names & {*vars(module)})
            waiting = [m for m in members if type(m) not in _PLAIN and id(m) not in seen]
    return [value for value in seen.values() if isinstance(value, kinds)]


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names_in(code: types.CodeType) -> set[str]:
    nested = (_names_in(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*nested)


def _parts(value: Any, names: set[str]) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        yield from (value.__defaults__, value.__kwdefaults__)
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell may still be empty.
                yield cell.cell_contents
        if not _is_library(value.__module__):
            names |= (own := _names_in(value.__code__))
            yield from map(value.__globals__.get, own)
    elif isinstance(value, types.MethodType | types.BuiltinMethodType):
        yield from (getattr(value, "__func__", None), value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, dict | types.MappingProxyType):
        yield from list(value.values())
    elif isinstance(value, tuple | list | set | frozenset):
        yield from value
    elif isinstance(value, type):
        yield from () if _is_library(value.__module__) else (*value.__bases__, vars(value))
    elif not isinstance(value, logging.Logger):
        # An object's own `__getattr__` could do anything, so it is passed by.
        members = [*vars(type(value)).values()] * (not _is_library(type(value).__module__))
        yield type(value)
        for slot in filter(inspect.ismemberdescriptor, members):
            with contextlib.suppress(AttributeError):
                yield slot.__get__(value)
        with contextlib.suppress(AttributeError):
            yield object.__getattribute__(value, "__dict__")
