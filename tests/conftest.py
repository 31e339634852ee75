import os
import subprocess
import sys

import jax
import pytest

# The suite's time is nearly all compilation, which XLA's older code generator does in 60% of the
# time. Do not also turn optimisation off: together, the two miscompile the design-point search.
# A flag that XLA does not know is fatal, so it is tried in another process first.
_FLAGS = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false".strip()
_TRIAL = [sys.executable, "-c", "import jax; jax.devices()"]
if not subprocess.run(
    _TRIAL, env=os.environ | {"XLA_FLAGS": _FLAGS}, capture_output=True
).returncode:
    os.environ["XLA_FLAGS"] = _FLAGS

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """Run one test as JAX does by default, without 64-bit types."""
    with jax.enable_x64(False):
        yield


def pytest_collection_modifyitems(items):
    """Start the two slowest files first, so that neither worker is left alone with one."""
    items.sort(key=lambda item: item.path.name not in ("test_docs.py", "test_hard_cases.py"))
