"""Keep NumPy's idle threads from spinning on the cores that compiled steps need."""

import contextlib
import functools
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


class BlasThreads:
    """Within it, BLAS has one thread, which makes a loop of many small steps far faster."""

    def __enter__(self) -> "BlasThreads":
        self._limit = _libraries().limit(limits=1, user_api="blas")
        return self

    def __exit__(self, *_: object) -> None:
        self._limit.restore_original_limits()

    @contextlib.contextmanager
    def released(self) -> Iterator[None]:
        """Give the threads back, as a user's simulator may want them."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


@functools.cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds. SciPy's own BLAS is among them only once it is loaded."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
