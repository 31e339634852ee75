"""The distributions of SciPy and NumPyro, as this library's own."""

import importlib
from typing import Any

from jaxrel.distributions.base import AbstractDistribution

_LIBRARIES = {"scipy": "from_scipy", "numpyro": "from_numpyro"}


def as_distribution(value: Any) -> Any:
    """Its counterpart here, if it is another library's distribution, and otherwise itself."""
    for kind in type(value).__mro__:
        if name := _LIBRARIES.get(kind.__module__.partition(".")[0]):
            return importlib.import_module(f"{__name__}.{name}").converted(value)
    return value


def checked_distribution(name: str, value: Any) -> AbstractDistribution:
    if not isinstance(found := as_distribution(value), AbstractDistribution):
        raise TypeError(f"{name} must be a distribution, got {value!r}.")
    return found
