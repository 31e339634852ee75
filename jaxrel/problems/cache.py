"""A `jit` that notices when the Python state behind a user's function has changed.

`jax.jit` bakes globals and closed-over values into compiled code, and reuses that code after they
change. For a limit state that is a wrong Pf, so here they are part of the cache key.

The key follows closure cells, defaults, the globals and module attributes that code names,
containers, NumPy data, and the attributes and methods of objects. State too deep or too large to
follow is not cached at all. The key cannot see files, the environment, the inside of extension
objects, or module attributes looked up by a computed name. A helper under the user's own `jax.jit`
keeps JAX's cache, stale or not.
"""

import collections
import contextlib
import functools
import hashlib
import inspect
import io
import logging
import sys
import threading
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np

from jaxrel._compile import jit

_P = ParamSpec("_P")
_T = TypeVar("_T")

_MAX_DEPTH = 64
_MAX_NODES = 100_000
_MAX_ENTRIES = 64
_LIBRARIES = sys.stdlib_module_names | {
    *("jax", "jaxlib", "jaxrel", "jaxtyping", "equinox", "optax", "tinygp"),
    *("numpy", "scipy", "pandas"),
}


class Live:
    """An object that compiled code calls back into, so that its state is never baked in."""


def reads_tracer(function: object) -> bool:
    """Whether a function can read a traced value, as far as its state can be followed."""
    try:
        _Walk().visit(function, 0)
    except _UncacheableError as error:
        return isinstance(error, _TracerError)
    return False


def readable(function: object, kind: type[_T]) -> list[_T]:
    """The objects of one class that a function can read, as far as its state can be followed."""
    walk = _Walk()
    with contextlib.suppress(_UncacheableError):
        walk.visit(function, 0)
        walk.visit_modules()
    return [same.value for same in walk.seen if isinstance(same.value, kind)]


def fresh_jit(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Compile `function`, and again whenever something that its arguments read has changed.

    Arrays in the arguments are traced. Everything else is static, and need not be hashable.
    """
    entries: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
    lock = threading.Lock()

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays, static = eqx.partition(leaves, eqx.is_array)
        key = _fingerprint(structure, static)
        with lock:
            compiled = entries.pop(key, None)
        if compiled is None:
            compiled = _compile(function)
        result = compiled(arrays, _Unkeyed((structure, static)))
        # Tracing may itself change the state, as when g counts its calls.
        key = None if key is None else _fingerprint(structure, static)
        if key is not None:
            with lock:
                entries[key] = compiled
                if len(entries) > _MAX_ENTRIES:
                    entries.popitem(last=False)
        return result

    return call


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    def run(arrays: list[Any], rest: "_Unkeyed") -> Any:
        structure, static = rest.value
        args, kwargs = jax.tree.unflatten(structure, eqx.combine(arrays, static))
        return function(*args, **kwargs)

    run.__name__ = function.__name__
    return jit(run, static_argnums=1)


class _Unkeyed:
    """Carries static arguments past JAX's own cache key, since the fingerprint stands for them."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unkeyed)


class _Same:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


class _UncacheableError(Exception):
    """The state holds a tracer, or is too large to follow."""


class _TracerError(_UncacheableError):
    """The state holds a tracer."""


def _fingerprint(structure: Any, static: list[Any]) -> Hashable | None:
    walk = _Walk()
    try:
        walk.visit_structure(structure)
        walk.visit(static, 0)
        walk.visit_modules()
    except _UncacheableError:
        return None
    return tuple(walk.tokens)


def _is_library(module_name: object) -> bool:
    return isinstance(module_name, str) and module_name.partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    nested = (_names_in(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*nested)))


class _Walk:
    """Writes down, as a flat list of hashable tokens, all that some objects can read."""

    def __init__(self) -> None:
        self.tokens: list[Hashable] = []
        self.seen: dict[_Same, int] = {}
        self.names: set[str] = set()
        self.modules: list[types.ModuleType] = []

    def visit_structure(self, structure: Any) -> None:
        """A pytree's node classes and static fields."""
        self.tokens.append(len(structure.children()))
        for part in structure.node_data() or (None,):
            self.visit(part, 0)
        for child in structure.children():
            self.visit_structure(child)

    def visit_modules(self) -> None:
        """The attributes of users' modules that any visited code names."""
        done: set[tuple[int, str]] = set()
        while todo := [
            (module, name)
            for module in self.modules
            for name in sorted(self.names & vars(module).keys())
            if (id(module), name) not in done
        ]:
            for module, name in todo:
                done.add((id(module), name))
                self.visit((name, vars(module)[name]), 0)

    def visit(self, value: Any, depth: int) -> None:
        if depth > _MAX_DEPTH or len(self.tokens) > _MAX_NODES:
            raise _UncacheableError
        if isinstance(value, jax.core.Tracer):
            raise _TracerError
        kind = type(value)
        if value is None or kind in (bool, int, str, bytes, range):
            self.tokens.append((kind, value))
        elif kind in (float, complex):
            self.tokens.append((kind, repr(value)))  # Tells -0.0 from 0.0, and NaN equals NaN.
        elif isinstance(value, np.generic):
            self.tokens.append((value.dtype, value.tobytes()))
        elif kind is not tuple and _Same(value) in self.seen:
            self.tokens.append(self.seen[_Same(value)])
        else:
            if kind is not tuple:
                self.seen[_Same(value)] = len(self.seen)
            parts = self._parts(value)
            self.tokens.append((_Same(kind), len(parts)))
            for part in parts:
                self.visit(part, depth + 1)

    def _parts(self, value: Any) -> list[Any]:
        """What `value` holds. All but functions and plain values also count by identity."""
        if type(value) in (tuple, list, set, frozenset):
            return list(value)
        if type(value) is dict:
            return [part for item in value.items() for part in item]
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords, type(value), vars(value)]
        if not isinstance(value, eqx.Module | tuple):
            self.tokens.append(_Same(value))
        if isinstance(value, jax.Array | Live | logging.Logger | io.IOBase):
            return []
        if isinstance(value, types.ModuleType):
            if not _is_library(value.__name__):
                self.modules.append(value)
            return []
        if isinstance(value, type):
            if _is_library(value.__module__):
                return []
            members = vars(value).items()
            return [*value.__bases__, *(item for item in members if _is_user_member(*item))]
        return self._object_parts(value)

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        self.tokens.append(_Same(function.__code__))
        parts = [function.__defaults__, function.__kwdefaults__, vars(function)]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # The cell may still be empty.
                parts.append(cell.cell_contents)
        scope = function.__globals__
        if not _is_library(scope.get("__name__")):
            names = _names_in(function.__code__)
            self.names.update(names)
            parts += [(name, scope[name]) for name in names if name in scope]
            parts += [sys.modules[name] for name in names if name in sys.modules]
        return parts

    def _object_parts(self, value: Any) -> list[Any]:
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return [value.shape, value.tolist()]
            return [value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).digest()]
        if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
            labels = [list(axis) for axis in getattr(value, "axes", ())]
            return [labels, self._object_parts(value.to_numpy())]
        parts: list[Any] = [type(value), getattr(value, "__dict__", None)]
        if isinstance(value, Mapping):
            parts += value.items()
        elif isinstance(value, tuple | list | set | frozenset | bytearray | collections.deque):
            parts += value
        elif isinstance(value, property):
            parts.append(value.fget)
        elif isinstance(value, staticmethod | classmethod):
            parts.append(value.__func__)
        elif isinstance(value, types.BuiltinMethodType):
            parts.append(value.__self__)
        for base in type(value).__mro__:
            if "__slots__" in vars(base):
                slots = filter(inspect.ismemberdescriptor, vars(base).values())
                parts += [getattr(value, slot.__name__, None) for slot in slots]
        return parts


def _is_user_member(name: str, member: object) -> bool:
    """Leave out the bookkeeping that dataclasses, ABCs and Equinox put on a class."""
    return callable(member) or not name.startswith(("__", "_abc_"))
