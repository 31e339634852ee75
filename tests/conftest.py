import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """Run one test as JAX does by default, without 64-bit types."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="module")
def quick_compilation():
    """Skip most of XLA's optimisation, in a module that compiles much and computes little."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
