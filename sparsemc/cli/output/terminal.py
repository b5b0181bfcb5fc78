"""Tables on standard output. Every cell is plain text, whatever it holds."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from sparsemc.core.display.digits import printable

#: Lines that go to a file or a pipe are never wrapped.
_UNWRAPPED = 100_000


def print_table(
    header: Sequence[str] | None, rows: Sequence[Sequence[str]], *, title: str = "", note: str = ""
) -> None:
    """``title`` goes above the table and ``note`` below it."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(
        box=box.SIMPLE_HEAD if header else None,
        show_header=bool(header),
        show_edge=False,
        pad_edge=False,
        padding=(0, 1),
        collapse_padding=bool(header),
    )
    for name in header or [""] * max(map(len, rows), default=0):
        table.add_column(Text(printable(name)), overflow="fold")  # A cut number would mislead.
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else _UNWRAPPED)
    with console.capture() as capture:
        if title:
            console.print(Text(printable(title), "bold"))
        console.print(table)
        if note:
            console.print(Text(printable(note), "dim"))
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))
