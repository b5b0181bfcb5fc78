"""The ways to write a vector or a matrix in a model file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.validation import MAX_ENTRIES
from sparsemc.model_files.table import Key, Table
from sparsemc.numerics.arrays import Vector

#: Bytes for each entry that a formula fills in: its value, its indices and their temporaries.
_ENTRY_BYTES = 64

#: The rows, columns and values of some entries.
_Entries = tuple[Any, Any, Vector]


def vector(table: Table, key: Key, size: int | None = None) -> Vector:
    """``[1, "2 * a"]``, ``{size = n, entry = "a * i"}`` or ``{from = 0, to = 1, points = 11}``."""
    values = _vector(table, key)
    if size is not None and values.size != size:
        raise table.error(key, f"This has {values.size} entries. Give {size}.")
    return values


def points(table: Table, key: Key, *, infinite: bool = False) -> Any:
    """A time, a list of times or a grid of them."""
    if table.is_table(key):
        return vector(table, key)
    if not table.is_list(key):
        return table.number(key, least=0, infinite=infinite)
    items = table.items(key)
    return np.array([items.number(i, least=0, infinite=infinite) for i in items])


def _vector(table: Table, key: Key) -> Vector:
    if not table.is_table(key):
        items = table.items(key)
        return np.array([items.number(i) for i in items], np.float64)
    form = table.table(key)
    if "size" in form or "entry" in form:
        return _filled(form, "entry", np.arange(count(form, "size")))
    size = count(form, "points")
    if not form.flag("log", False):
        with np.errstate(over="ignore", invalid="ignore"):
            grid = np.linspace(form.number("from"), form.number("to"), size)
        if not np.isfinite(grid).all():
            raise form.error(None, "The ends are too far apart for a double. Use another unit.")
        return grid
    for end in ("from", "to"):
        if form.number(end) <= 0:
            raise form.error(end, "A logarithmic grid needs ends above 0.")
    return np.geomspace(form.number("from"), form.number("to"), size)


def matrix(table: Table, key: Key) -> sp.csr_array:
    """A list of rows, or a sparse matrix from its ``entries`` and ``diagonals``, which add."""
    if not table.is_table(key):
        return _from_rows(table.items(key))
    form = table.table(key)
    shape = _shape(form)
    diagonals = form.table("diagonals", {})
    parts = [_listed(form.items("entries", []), shape)]
    parts += [_diagonal(diagonals, offset, shape) for offset in diagonals]
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    result = sp.csr_array((values, (rows, columns)), shape=shape)
    result.eliminate_zeros()
    return result


def _from_rows(rows: Table) -> sp.csr_array:
    width = vector(rows, 0).size
    if not width:
        raise rows.error(0, "This row is empty. Give a number for each column.")
    return sp.csr_array(np.array([vector(rows, i, width) for i in rows]))


def _shape(form: Table) -> tuple[int, int]:
    if "shape" not in form:
        return (count(form, "size"),) * 2
    shape = form.items("shape")
    if len(shape) != 2:
        raise form.error("shape", "Give [rows, columns].")
    return count(shape, 0), count(shape, 1)


def triples(entries: Table, parts: str) -> Iterator[Table]:
    """The items of a list of lists, each of which has the three ``parts``."""
    for i in entries:
        if len(entry := entries.items(i)) != 3:
            raise entries.error(i, f"Give [{parts}].")
        yield entry


def _listed(entries: Table, shape: tuple[int, int]) -> _Entries:
    rows, columns, values = [], [], []
    for entry in triples(entries, "row, column, value"):
        rows.append(entry.integer(0, least=0, most=shape[0] - 1))
        columns.append(entry.integer(1, least=0, most=shape[1] - 1))
        values.append(entry.number(2))
    return np.array(rows, np.int32), np.array(columns, np.int32), np.array(values, np.float64)


def _diagonal(diagonals: Table, key: str, shape: tuple[int, int]) -> _Entries:
    try:
        offset = int(key)
    except ValueError:
        raise diagonals.error(key, "Name a diagonal by its offset, such as 1 or -1.") from None
    offset = min(max(offset, -shape[0]), shape[1])
    rows = np.arange(max(0, -offset), min(shape[0], shape[1] - offset))
    values = _filled(diagonals, key, rows)
    return rows.astype(np.int32), (rows + offset).astype(np.int32), values


def count(form: Table, key: Key) -> int:
    """A positive number of entries, for which there is room."""
    size = form.integer(key, least=1, most=MAX_ENTRIES)
    with form.blame(key):
        memory.require(_ENTRY_BYTES * size, "This", "Make it smaller.")
    return size


def _filled(form: Table, key: Key, indices: Any) -> Vector:
    """The values of an expression of the index ``i``."""
    values = form.function(key, ["i"])(indices)
    if not np.isfinite(values).all():
        at = int(np.argmax(~np.isfinite(values)))
        raise form.error(key, f"This is {values[at]} at i = {indices[at]}. Give a finite number.")
    return values
