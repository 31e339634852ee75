"""Packages that only an extra installs."""

import importlib
from typing import Any


def imported(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra {extra!r}. In a "
            f'clone of jaxrel, run: pip install ".[{extra}]"'
        ) from error
