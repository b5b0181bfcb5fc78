"""The answers as tables for a person: one line each, then the arrays and policies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc.cli.output.records import Record, decisions
from sparsemc.cli.output.terminal import print_table
from sparsemc.core.display import display
from sparsemc.core.display.curves import Curves
from sparsemc.core.display.digits import bound, supported
from sparsemc.core.request import ENTRYWISE_STATES
from sparsemc.core.result import Result

#: Decisions of a policy, and points of a curve, that are printed.
_DECISIONS, _POINTS = 60, 11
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
            note = f"{record.omitted} {detail.note}".strip()
            note = note and note + _THE_REST
            if _hides_entries(record, detail):
                note = f"{note} {_RARE_ENTRIES}".strip()
            print_table(detail.header, detail.rows, title=record.title, note=note)


def _hides_entries(record: Record, detail: display.TextTable) -> bool:
    """Whether the table of a distribution has an entry that is lost in the error of the whole."""
    law = isinstance(record.answer, Result) and display.is_law(record.answer)
    return law and record.atol > 0 and any("~0" in row[1:] for row in detail.rows)


def _line(record: Record) -> list[str]:
    if isinstance(record.answer, Curves):
        value = f"{len(record.answer.x):,} points"
        error = "" if record.error is None else bound(record.error)
    else:
        value, error = display.summary(record.value, record.error)
    status = "" if record.error is None else "proved" if record.proved else "estimated"
    status = "MISSED" if record.missed else status
    return [record.title, value, error, status, record.method or "", f"{record.seconds:.2f}"]


def _detail(record: Record) -> display.TextTable | None:
    if record.policy is not None:
        rows = [[name, _decision(value)] for name, value in decisions(record.policy)]
        note = f"The first {_DECISIONS} of {len(rows):,} decisions." * (len(rows) > _DECISIONS)
        return display.TextTable(["policy", "decision"], rows[:_DECISIONS], note)
    if isinstance(record.answer, Curves):
        curves = record.answer
        return _columns({curves.x_label: curves.x, **curves.lines})
    if np.ndim(record.value) == 0:
        return None
    if isinstance(record.answer, Result):
        return display.layout(record.answer)
    values = np.ravel(record.value)
    return _columns({"index": np.arange(values.size), "value": values})


def _columns(columns: dict[str, Any]) -> display.TextTable:
    size = np.size(next(iter(columns.values())))
    shown = display.spread(size, size if size <= display.ROWS else _POINTS)
    rows = [[_entry(column, i) for column in columns.values()] for i in shown]
    note = f"Evenly spaced: {len(shown)} of {size:,} points." * (len(shown) < size)
    return display.TextTable(list(columns), rows, note)


def _entry(column: Any, i: int) -> str:
    return (display.cell(column, i) if isinstance(column, Result) else supported(column[i], None))[
        0
    ]


def _decision(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(_decision, value))
    if isinstance(value, float):
        return "inf (never)" if value == math.inf else supported(value, None)[0]
    return str(value)
