"""Write a table of text a block of lines at a time, with no Python loop over the lines.

A *cell* array has a row of bytes for each line, padded with zeros that are dropped at the end.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from sparsemc.numerics.arrays import Indices, Mask

#: Lines made at a time.
BLOCK = 2**15
_ZERO = ord("0")


def blocks(count: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK, count)) for start in range(0, count, BLOCK))


def cells(*columns: Any) -> Indices:
    """Columns side by side. Each is a string for every line, an array of values, or cells."""
    parts = [_cells(column) for column in columns]
    count = next(len(part) for part in parts if part.ndim == 2)
    return np.hstack([np.broadcast_to(part, (count, part.shape[-1])) for part in parts])


def where(mask: Mask, text: str, otherwise: str = "") -> Indices:
    """Cells with ``text`` in the lines of ``mask``."""
    return from_strings([otherwise, text])[mask.astype(np.intp)]


def interleave(rows: Indices, extra: Indices, places: Indices) -> Indices:
    """``rows`` with each row of ``extra`` put before the row of its place, in rows as wide."""
    width = rows.shape[1]
    folded = np.pad(extra, ((0, 0), (0, -extra.shape[1] % width))).reshape(-1, width)
    return np.insert(rows, np.repeat(places, len(folded) // len(extra)), folded, axis=0)


def to_bytes(rows: Indices) -> bytes:
    return rows[rows != 0].tobytes()


def write_table(file: BinaryIO, *columns: Any) -> None:
    """Write a line for each entry of the arrays among ``columns``."""
    count = next(len(column) for column in columns if not isinstance(column, str))
    for block in blocks(count):
        pieces = (column if isinstance(column, str) else column[block] for column in columns)
        file.write(to_bytes(cells(*pieces, "\n")))


def between(separator: str, columns: list[Any]) -> list[Any]:
    """``columns`` with ``separator`` between each two."""
    return [piece for column in columns for piece in (separator, column)][1:]


def _cells(column: Any) -> Indices:
    if isinstance(column, str):
        return np.frombuffer(column.encode(), np.uint8)
    if column.ndim == 2:
        return column
    if column.dtype == bool:
        return where(column, "true", "false")
    if column.dtype.kind in "iu" and column.min(initial=0) >= 0:
        return _digits(column)
    values, codes = np.unique(column, return_inverse=True)
    return from_strings(list(map(repr, values.tolist())))[codes]  # The shortest exact spelling.


def _digits(values: Indices) -> Indices:
    width = len(str(values.max(initial=0)))
    digits = np.empty((values.size, width), np.uint8)
    for place in range(width):
        shown = (values > 0) | (place == 0)
        values, digit = np.divmod(values, 10)
        digits[:, -1 - place] = (digit + _ZERO) * shown
    return digits


def from_strings(strings: list[str]) -> Indices:
    """Cells with a string in each line."""
    array = np.array([string.encode() for string in strings], "S")
    return array.view(np.uint8).reshape(len(strings), array.itemsize)
