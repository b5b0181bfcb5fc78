"""A progress bar on standard error, for long work in a terminal."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from sparsemc.core.display.digits import printable
from sparsemc.core.request import Progress

#: Work that is over within so many seconds shows no bar, and does not import one.
_DELAY = 0.5
_REFRESH = 0.1
_NAME_LENGTH = 32


@contextlib.contextmanager
def activity(name: str) -> Iterator[Progress | None]:
    """Show a bar during the block. It pulses until the callback is given a share of the work."""
    if not sys.stderr.isatty():
        yield None
        return
    bar = _Bar(printable(name, _NAME_LENGTH))
    bar.start()
    try:
        yield bar.report
    finally:
        bar.over.set()
        bar.join()


class _Bar(threading.Thread):
    def __init__(self, name: str) -> None:
        super().__init__(name=name, daemon=True)
        self.over = threading.Event()
        self._share = 0.0
        self._began = time.monotonic()

    def report(self, share: float) -> None:
        self._share = share

    def run(self) -> None:
        if self.over.wait(_DELAY):
            return
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True)
        if console.is_dumb_terminal:
            return
        with Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False
        ) as live:
            console.show_cursor(True)  # Ctrl-C leaves no time to bring it back.
            while not self.over.wait(_REFRESH):
                live.update(self._line(), refresh=True)

    def _line(self) -> Any:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        share = self._share
        line = Table.grid(padding=(0, 1))
        line.add_row(
            Text(self.name),
            ProgressBar(total=1.0 if share else None, completed=share, width=30),
            f"{share:4.0%}" if share else "",
            f"{time.monotonic() - self._began:.0f} s",
        )
        return line
