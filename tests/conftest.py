import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """Run one test as JAX does by default, without 64-bit types."""
    with jax.enable_x64(False):
        yield
