import gc
import os
import re
import subprocess
import sys

import jax
import pytest

# The suite's time is nearly all compilation, which XLA's older code generator does in 60% of the
# time, and a little sooner at level 1, in one piece and without two of LLVM's passes.
# A flag that XLA does not know is fatal, so it is tried in another process first.
_FLAGS = (
    f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false "
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_slp_vectorizer,xla_cpu_disable_loop_unrolling"
).strip()
_TRIAL = [sys.executable, "-c", "import jax; jax.devices()"]
if not subprocess.run(
    _TRIAL, env=os.environ | {"XLA_FLAGS": _FLAGS}, capture_output=True
).returncode:
    os.environ["XLA_FLAGS"] = _FLAGS
# These compute so little that they end sooner with no optimisation. The hard cases must have it:
# without, the older generator miscompiles their design-point search.
_LIGHT = re.compile(
    r"tests/(distributions|problems|design)/|test_(rare_events|conditional|pce)\.py"
    r"|\[(README|design|methods|problems|inputs)\.md|02_design"
)
# The workers inherit this. BLAS threads that wait for a busy core waste the rest.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects that live on, which the collector would keep looking through.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True, scope="session")
def shared_compilations(tmp_path_factory, worker_id):
    """A program is compiled once, for all workers and the processes that they start."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder if worker_id == "master" else folder.parent) / "compiled"
    settings = {"compilation_cache_dir": str(folder), "persistent_cache_min_compile_time_secs": 0}
    for name, value in settings.items():
        jax.config.update(f"jax_{name}", value)
        os.environ[f"JAX_{name.upper()}"] = str(value)


@pytest.fixture(autouse=True)
def optimisation(request):
    jax.config.update("jax_disable_most_optimizations", bool(_LIGHT.search(request.node.nodeid)))


@pytest.fixture
def float32():
    """Run one test as JAX does by default, without 64-bit types."""
    with jax.enable_x64(False):
        yield


def pytest_collection_modifyitems(items):
    """Start the two slowest files first, so that neither worker is left alone with one."""
    items.sort(key=lambda item: item.path.name not in ("test_docs.py", "test_hard_cases.py"))
