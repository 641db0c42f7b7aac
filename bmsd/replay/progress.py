"""Shows on standard error how far a long log has got."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LINE_SPACING_S = 10.0


@contextmanager
def showing_progress(label: str, *, as_bar: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done. With no bar, it prints a line now and then."""
    if not as_bar:
        yield _Lines(label).show
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        bar = progress.add_task(label, total=1.0)
        yield lambda done: progress.update(bar, completed=done)


class _Lines:
    def __init__(self, label: str) -> None:
        self._label, self._shown_s, self._percent = label, time.monotonic(), 0

    def show(self, done: float) -> None:
        percent, now_s = int(100 * done), time.monotonic()
        if percent > self._percent and now_s - self._shown_s >= LINE_SPACING_S:
            self._shown_s, self._percent = now_s, percent
            print(f"{self._label}: {percent} %", file=sys.stderr, flush=True)
