"""Progress on a terminal, once work has taken a while. Anywhere else it is silent."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

_DELAY = 2.0
_bars: list[tuple[str, Any]] = []


@contextlib.contextmanager
def showing(label: str, unit: str, total: int | None = None) -> Iterator[None]:
    """A bar that `advance` moves. Of nested bars with one unit, only the outermost shows."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not terminal or any(unit == shown for shown, _ in _bars):
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, unit=f" {unit}", delay=_DELAY, leave=False) as bar:
        _bars.append((unit, bar))
        try:
            yield
        finally:
            _bars.pop()


def advance(unit: str, n: int = 1, note: str | None = None) -> None:
    """Count `n` more on the bar with this unit, if there is one."""
    for shown, bar in _bars:
        if shown == unit:
            if note is not None:
                bar.set_postfix_str(note, refresh=False)
            bar.update(n)
