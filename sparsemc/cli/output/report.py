"""Tables for a person. The answers have one line each, and then their arrays and policies."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc.core.answers.axes import axes_of
from sparsemc.core.display import display
from sparsemc.core.display.digits import printable, supported
from sparsemc.core.request import ENTRYWISE_STATES
from sparsemc.model_files.records import Record, decisions

#: Decisions of a policy, and points of a curve, that are printed.
_DECISIONS, _POINTS = 60, 11
#: Lines that go to a file or a pipe are never wrapped.
_UNWRAPPED = 100_000
_THE_REST = " --output writes them all."
_RARE_ENTRIES = (
    f"~0 is below the error. --atol 0 gives its digits, on up to {ENTRYWISE_STATES:,} states."
)


def print_records(title: str, records: Sequence[Record]) -> None:
    header = ["question", "value", "error", "bound", "method", "seconds"]
    print_table(header, [_line(record) for record in records], title=title)
    for record in records:
        if (detail := _detail(record)) is not None:
            print()
            note = f"{record.abridged[0] if record.abridged else ''} {detail.note}".strip()
            note = note and note + _THE_REST
            if _hides_entries(record, detail):
                note = f"{note} {_RARE_ENTRIES}".strip()
            print_table(detail.header, detail.rows, title=record.title, note=note)


def _hides_entries(record: Record, detail: display.TextTable) -> bool:
    """Whether the table of a distribution has an entry that is lost in the error of the whole."""
    law = axes_of(record.result).law
    return law and record.atol > 0 and any("~0" in row[1:] for row in detail.rows)


def _line(record: Record) -> list[str]:
    result = record.result
    whole = record.abridged[1:] if record.abridged else (result.value, result.error)
    value, error = display.summary(whole[0], whole[1] if record.bounded else None)
    if not record.bounded and result.times is not None:
        value = f"{len(result.times):,} points"
    status = "" if not record.bounded else "proved" if result.proved else "estimated"
    status = "MISSED" if record.missed else status
    return [record.title, value, error, status, result.method, f"{record.seconds:.2f}"]


def _detail(record: Record) -> display.TextTable | None:
    result = record.result
    if record.policy is not None:
        rows = [[name, _decision(value)] for name, value in decisions(record.policy)]
        note = f"The first {_DECISIONS} of {len(rows):,} decisions." * (len(rows) > _DECISIONS)
        return display.TextTable(["policy", "decision"], rows[:_DECISIONS], note)
    if np.ndim(result.value) == 0 or not (record.bounded or result.value.size):
        return None
    if record.bounded:
        return display.layout(result)
    size, by_time = result.value.size, result.times is not None
    places: Any = result.times if by_time else result.states or range(size)
    shown = display.spread(size, size if size <= display.ROWS else _POINTS)
    rows = [[supported(column[i], None)[0] for column in (places, result.value)] for i in shown]
    note = f"Evenly spaced: {len(shown)} of {size:,} points." * (len(shown) < size)
    return display.TextTable(["t" if by_time else "index", "value"], rows, note)


def _decision(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(_decision, value))
    if isinstance(value, float):
        return "inf (never)" if value == math.inf else supported(value, None)[0]
    return str(value)


def print_table(
    header: Sequence[str] | None, rows: Sequence[Sequence[str]], *, title: str = "", note: str = ""
) -> None:
    """Every cell is plain text, whatever it holds. ``title`` goes above, and ``note`` below."""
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
