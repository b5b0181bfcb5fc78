"""Matrix Market files: https://math.nist.gov/MatrixMarket/formats.html.

``scipy.io.mmread`` is not used, since it reads ``0,5`` as 0 and reserves whatever a header claims.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.formats.contents import MAX_UNMENTIONED, Contents, Options, check_size, from_entries
from sparsemc.formats.export import Export
from sparsemc.formats.io import archives, lines
from sparsemc.formats.io.atomic import Batch
from sparsemc.formats.io.text import quoted
from sparsemc.formats.io.tokens import Block, Text

_BANNER = "%%MatrixMarket matrix coordinate real general"
_CHOICES = (
    ("%%matrixmarket",),
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric"),
)


def read(path: Path, options: Options) -> Contents:
    text = Text.of(path)
    banner = text.line(comment=None)
    words = banner.lower().split()
    if len(words) != len(_CHOICES) or not all(map(tuple.__contains__, _CHOICES, words)):
        raise text.error(
            f"expected {_BANNER!r} or another real, general or symmetric matrix, and found "
            f"{quoted(banner)}. Export it again."
        )
    dense, symmetric = words[2] == "array", words[4] == "symmetric"
    form = "rows columns" if dense else "rows columns entries"
    n, columns, *declared = text.counts(text.line("%"), form)
    if n != columns:
        raise text.error(f"the matrix is {n} by {columns}. Give a row and a column per state.")
    if dense:
        matrix = _dense(text, n, symmetric)
    else:
        matrix = _coordinates(text, n, declared[0], pattern=words[3] == "pattern")
    if symmetric:
        if sp.triu(matrix, 1).nnz and sp.tril(matrix, -1).nnz:
            raise text.error("a symmetric matrix lists one triangle only. Call it general.", 0)
        matrix = matrix + sp.tril(matrix, -1).T + sp.triu(matrix, 1).T
    return Contents(text.name, matrix, layout="matrix")


def _coordinates(text: Text, n: int, declared: int, *, pattern: bool) -> sp.csr_array:
    def parse(block: Block) -> tuple[Any, ...]:
        rows, columns, *values = block.table("row column" if pattern else "row column value")
        data = np.ones(rows.size) if pattern else block.numbers(values[0])
        return block.indices(rows, n, base=1), block.indices(columns, n, base=1), data

    check_size(text.name, n, declared)
    rows, columns, values = text.columns(parse, comment=b"%")
    text.check_count(declared, values.size, "entries", text.taken)
    return from_entries(n, rows, columns, values)


def _dense(text: Text, n: int, symmetric: bool) -> sp.csr_array:
    (values,) = text.columns(lambda block: (block.numbers(block.table("value")[0]),), comment=b"%")
    text.check_count(n * (n + 1) // 2 if symmetric else n * n, values.size, "entries", text.taken)
    check_size(text.name, n, values.size)
    if not symmetric:
        return sp.csr_array(values.reshape(n, n).T)
    columns, rows = np.triu_indices(n)  # The lower triangle, column by column.
    return sp.csr_array((values, (rows, columns)), shape=(n, n))


def write(export: Export, path: Path, batch: Batch) -> None:
    export.lose_all_but_matrix()
    export.lose_state_names()
    entries, n = export.chain.matrix().tocoo(), export.n
    empty = np.empty(0, np.int64)
    if n > 2 * entries.nnz + MAX_UNMENTIONED:  # It would look like a false header without zeros.
        empty = np.flatnonzero(export.chain.rates.exit == 0)
    with archives.create(batch, path) as file:
        file.write(f"{_BANNER}\n{n} {n} {entries.nnz + empty.size}\n".encode())
        lines.write_table(file, entries.row + 1, " ", entries.col + 1, " ", entries.data)
        lines.write_table(file, empty + 1, " ", empty + 1, " 0")
