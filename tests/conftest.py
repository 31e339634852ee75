import gc
import os
from pathlib import Path

import jax
import pytest

# The workers inherit this. BLAS threads that wait for a busy core waste the rest.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects that live on, which the collector would keep looking through.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True, scope="session")
def shared_compilations(pytestconfig):
    """A program is compiled once, for all workers, the processes they start, and later runs."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(pytestconfig.cache.mkdir("jax"))
    settings = {"compilation_cache_dir": folder, "persistent_cache_min_compile_time_secs": 0}
    for name, value in settings.items():
        jax.config.update(f"jax_{name}", value)
        os.environ[f"JAX_{name.upper()}"] = str(value)


@pytest.fixture
def float32():
    """Run one test as JAX does by default, without 64-bit types."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def chunks_of_a_cpu(monkeypatch):
    """For a test of counts or of memory, which an accelerator's larger chunks would change."""
    monkeypatch.setattr("jaxrel._devices._ACCELERATOR_SCALE", 1)
    if jax.default_backend() == "cpu":
        yield
        return
    # Programs remember their chunks.
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program holds memory maps, of which Linux allows a process some 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
