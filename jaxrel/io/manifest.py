"""Between objects and their description in JSON, whose arrays are kept apart."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from jaxrel.distributions import Inputs
from jaxrel.distributions.inputs import _Function
from jaxrel.estimators.updating.posterior import Posterior
from jaxrel.io import classes
from jaxrel.learning import Learner


@dataclasses.dataclass(frozen=True)
class _Missing:
    """Stands for the function of a conditional input that `load` was not given."""

    name: str

    def __call__(self, x: Any) -> NoReturn:
        raise ValueError(
            f"The input {self.name!r} is a Python function, which a file cannot hold. Pass it to "
            f"load as functions={{{self.name!r}: ...}}."
        )


class Writer:
    """Collects the arrays, and the names of the conditional inputs, that it describes.

    Attributes:
        version: The oldest version of the format that can hold them.
    """

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.functions: set[str] = set()
        self.version = 1

    def describe(self, value: Any, where: str) -> Any:
        if isinstance(value, jax.core.Tracer):
            raise TypeError(f"Cannot save {where}, which JAX is tracing. Save outside jit or grad.")
        if isinstance(value, np.ma.MaskedArray):
            self.version = max(self.version, 3)
            parts = (value.data, np.ma.getmaskarray(value), np.asarray(value.fill_value))
            return {"masked": [self._array(part, where) for part in parts]}
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return self._array(value, where)
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": str(value)}
        if type(value) in (list, tuple):
            items = [self.describe(item, f"{where}[{i}]") for i, item in enumerate(value)]
            return {type(value).__name__: items}
        if type(value) is dict:
            pairs = ((k, v, f"{where}[{k!r}]") for k, v in value.items())
            return {"dict": [[self.describe(k, at), self.describe(v, at)] for k, v, at in pairs]}
        if isinstance(value, Learner):
            return {"learner": self.describe(value._state, where)}
        if type(value) not in classes.by_class():
            raise TypeError(
                f"Cannot save {where}, a {type(value).__name__}. A file holds no code: only the "
                "library's models, inputs, results and learners, and dicts and lists of them, of "
                "arrays and of text."
            )
        if isinstance(value, Posterior) and value._terms:
            value = value._stored()
        stored, fields = classes.by_class()[type(value)], {}
        self.version = max(self.version, stored.name.since)
        for name in stored.fields:
            content = getattr(value, name.attribute)
            if isinstance(value, Inputs) and name.stored == "entries":
                continue
            if name.written and (content is not None or name.since <= stored.name.since):
                fields[name.stored] = self.describe(content, f"{where}.{name.attribute}")
                self.version = max(self.version, name.since)
        if isinstance(value, Inputs):
            pairs = zip(value.names, value.entries, strict=True)
            fields["entries"] = {"tuple": [self._entry(*pair, where) for pair in pairs]}
        return {"class": stored.name.stored, "fields": fields}

    def _entry(self, name: str, entry: Any, where: str) -> Any:
        if isinstance(entry, _Function) or callable(entry):
            self.functions.add(name)
            return {"function": name}
        return self.describe(entry, f"{where}[{name!r}]")

    def _array(self, value: Any, where: str) -> Any:
        if not isinstance(value.dtype, np.dtype) or value.dtype.kind not in "biufcU":
            raise TypeError(f"Cannot save {where}, an array of {value.dtype}.")
        kind = "jax" if isinstance(value, jax.Array) else "numpy"
        self.arrays.append(np.asarray(value))
        return {"scalar" if isinstance(value, np.generic) else kind: len(self.arrays) - 1}


class Reader:
    """Notes which `functions` it `used`, and whether it `rounded` an array to float32."""

    def __init__(self, array: Callable[[int], np.ndarray], functions: Mapping[str, Any]) -> None:
        self.array, self.functions = array, functions
        self.used: set[str] = set()
        self.rounded = False

    def build(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "class" in node:
            return self._object(classes.by_name()[node["class"]], node["fields"])
        ((tag, content),) = node.items()
        match tag:
            case "float":
                return float(content)
            case "list" | "tuple":
                return (list if tag == "list" else tuple)(map(self.build, content))
            case "dict":
                return {self.build(key): self.build(value) for key, value in content}
            case "numpy" | "scalar":
                return self.array(content)[() if tag == "scalar" else ...]
            case "masked":
                data, mask, fill = map(self.build, content)
                return np.ma.MaskedArray(data, mask, fill_value=fill)
            case "jax":
                return self._on_device(self.array(content))
            case "function":
                self.used.add(content)
                return _Function(self.functions.get(content, _Missing(content)))
            case "learner":
                learner = object.__new__(Learner)
                learner._restore(self.build(content))
                return learner
        raise KeyError(tag)

    def _on_device(self, array: np.ndarray) -> jax.Array:
        """Floats take JAX's present precision, as all that the library makes does."""
        if array.dtype.kind != "f":
            return jnp.asarray(array)
        dtype = jnp.result_type(float)
        self.rounded |= array.dtype.itemsize > dtype.itemsize
        return jnp.asarray(array.astype(dtype))

    def _object(self, stored: classes.Stored, fields: dict[str, Any]) -> Any:
        kind: Any = stored.kind
        written = [name for name in stored.fields if name.written]
        required = {name.stored for name in written if name.since <= stored.name.since}
        if not required <= fields.keys() <= {name.stored for name in written}:
            raise KeyError(f"the fields of {stored.name.stored}")
        values = {name.attribute: self.build(fields.get(name.stored)) for name in stored.fields}
        if not dataclasses.is_dataclass(kind):
            return kind(**values)
        built = object.__new__(kind)  # pyright: ignore[reportArgumentType]
        for name, value in values.items():
            object.__setattr__(built, name, value)
        return built
