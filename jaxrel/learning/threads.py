"""Keep NumPy's idle threads from spinning on the cores that compiled steps need."""

import contextlib
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


class BlasThreads:
    """Within it, BLAS has one thread, which makes the loop's many small steps far faster."""

    def __enter__(self) -> "BlasThreads":
        self._controller = ThreadpoolController()
        self._limit = self._controller.limit(limits=1, user_api="blas")
        return self

    def __exit__(self, *_: object) -> None:
        self._limit.restore_original_limits()

    @contextlib.contextmanager
    def released(self) -> Iterator[None]:
        """Give the threads back, as a user's simulator may want them."""
        self._limit.restore_original_limits()
        try:
            yield
        finally:
            self._limit = self._controller.limit(limits=1, user_api="blas")
