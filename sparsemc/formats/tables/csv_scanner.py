"""The cells of a large edge list, found by compiled code.

The ``csv`` module makes an object of every cell. Here only the distinct names become objects, and
the distinct numbers that are not plain. That module remains the judge of irregular rows.
"""

from __future__ import annotations

import numpy as np

from sparsemc.building.search.state_table import StateTable
from sparsemc.formats.edge_lists import Columns
from sparsemc.formats.io.tokens import joined
from sparsemc.formats.tables.table import EdgeCells
from sparsemc.kernels import csv_cells, decimals
from sparsemc.numerics.arrays import Indices, Vector

#: Cells at a time: their arrays stay in cache, and outweigh the cost of the calls.
_BATCH = 2**16
#: Every distinct cell is kept as wide as the widest, so one above this many bytes is irregular.
_WIDEST = 256
_WORD = 8


class _Distinct:
    """Numbers pieces of a text in their order of appearance."""

    def __init__(self, text: Indices) -> None:
        self._text, self._table = text, StateTable(1)

    def number(self, starts: Indices, ends: Indices) -> Indices:
        cells = _padded(self._text, starts, ends, self._table.states.shape[1]).view(np.int64)
        if wider := cells.shape[1] - self._table.states.shape[1]:
            known = np.pad(self._table.states[: self._table.count], ((0, 0), (0, wider)))
            self._table = StateTable(cells.shape[1])
            self._add(known)
        return self._add(cells)

    def _add(self, keys: Indices) -> Indices:
        self._table.reserve(2 ** (self._table.count + len(keys)).bit_length())
        return self._table.number(keys)

    def cells(self) -> list[str]:
        known = self._table.states[: self._table.count]
        pieces = known.view(f"S{_WORD * known.shape[1]}").ravel().tolist()
        return b"\0".join(pieces).decode().replace('""', '"').split("\0") if pieces else []


def scan(
    data: bytes, offset: int, delimiter: str, columns: Columns, width: int
) -> EdgeCells | None:
    """The edges from ``offset`` on, or ``None`` if they are irregular."""
    text = np.frombuffer(data, np.uint8)
    used = [c for c in (columns.source, columns.target, columns.value) if c is not None]
    width = max(width, 1 + max(used))
    starts, ends = np.empty((2, width, 1 + _BATCH // width), np.int64)
    names, numbers = _Distinct(text), _Distinct(text)
    pieces, done = [], 0
    while offset < text.size:
        count, offset = csv_cells.split.compiled(
            text, offset, ord(delimiter), 1 + max(used), starts, ends
        )
        spans = [(starts[c, :count], ends[c, :count]) for c in used]
        widest = max((end - start).max(initial=0) for start, end in spans)
        if offset == csv_cells.IRREGULAR or widest > _WIDEST:
            return None
        values = np.ones(count) if columns.value is None else _plain_values(text, *spans[2])
        rows = np.flatnonzero(np.isnan(values))
        codes = numbers.number(spans[-1][0][rows], spans[-1][1][rows])
        pieces.append(
            (names.number(*spans[0]), names.number(*spans[1]), values, codes, done + rows)
        )
        done += count
    sources, targets, values, codes, rows = joined(pieces)
    return EdgeCells(names.cells(), sources, targets, values, numbers.cells(), codes, rows)


def _padded(text: Indices, starts: Indices, ends: Indices, words: int = 1) -> Indices:
    """A row of bytes for each piece of text, filled with zeros to at least so many whole words."""
    words = max(words, -(-int((ends - starts).max(initial=0)) // _WORD))
    cells = np.zeros((starts.size, _WORD * words), np.uint8)
    csv_cells.gather.compiled(text, starts, ends, cells)
    return cells


def _plain_values(text: Indices, starts: Indices, ends: Indices) -> Vector:
    """The numbers that have one reading, and NaN for the others.

    The first with a point and the first with a comma are left open too. They stand for the rest
    when the file's decimal mark is settled.
    """
    cells, lengths = _padded(text, starts, ends), ends - starts
    marks, values = np.empty(starts.size, np.uint8), np.empty(starts.size)
    csv_cells.to_points.compiled(cells, lengths, marks)
    firsts = cells.shape[1] * np.arange(starts.size)
    flat = cells.ravel()
    flat.flags.writeable = False  # As a file's bytes are, so that one compiled version serves.
    decimals.parse.compiled(flat, firsts, firsts + lengths, decimals.powers_of_ten(), values)
    values[marks == csv_cells.UNCLEAR] = np.nan
    for mark in csv_cells.POINT, csv_cells.COMMA:
        values[np.flatnonzero((marks == mark) & ~np.isnan(values))[:1]] = np.nan
    return values
