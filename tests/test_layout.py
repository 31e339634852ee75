"""The package's layers, and what importing it may not do."""

import ast
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxrel"
# A module may import from its own layer and those before it.
LAYERS = [
    (
        "errors",
        "_checks",
        "_compile",
        "_devices",
        "_threads",
        "_extras",
        "_html",
        "_minimise",
        "_progress",
        "_result",
        "_roots",
        "_signatures",
        "_tangents",
    ),
    ("distributions",),
    ("simulators",),
    ("problems",),
    ("estimators",),
    ("surrogates",),
    ("learning",),
    ("analysis",),
    ("catalog",),
    ("io", "plot", "reporting", "cli", "__init__", "__main__"),
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}


def imported_parts(source, package):
    """The parts of jaxrel that some source imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        for name in names:
            root, part, *_ = *name.split("."), "__init__"
            if root == "jaxrel":
                yield part if part in RANK else "__init__"


def test_imports_go_only_to_earlier_layers():
    paths, faults = sorted(PACKAGE.rglob("*.py")), []
    for path in paths:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        assert parts[0] in RANK, f"Give {parts[0]} a place in LAYERS."
        imported = imported_parts(path.read_text("utf-8"), ".".join(("jaxrel", *parts[:-1])))
        faults += [(parts, part) for part in imported if RANK[part] > RANK[parts[0]]]
    assert paths and not faults


@pytest.mark.parametrize(
    "source, part",
    [
        ("import jaxrel.catalog.entry", "catalog"),
        ("import jaxrel", "__init__"),
        ("from jaxrel import catalog", "catalog"),
        ("from jaxrel import fit", "__init__"),
        ("def f():\n    from ..surrogates import fit", "surrogates"),
    ],
)
def test_every_form_of_import_is_seen(source, part):
    assert list(imported_parts(source, "jaxrel.problems")) == [part]


def test_import_starts_no_backend_and_leaves_x64_alone():
    # The number of devices can be set only before a backend starts.
    script = (
        "import jax, jaxrel\n"
        "jax.config.update('jax_num_cpu_devices', 3)\n"
        "print(jax.config.jax_enable_x64, len(jax.devices('cpu')))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"}
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=environment
    )
    assert run.stdout.split() == ["False", "3"], run.stderr
