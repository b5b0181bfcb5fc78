"""Write CSV edge lists and labelled matrices."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.formats.edge_lists import is_number
from sparsemc.formats.export import Export
from sparsemc.formats.io import archives, lines
from sparsemc.formats.io.atomic import Batch
from sparsemc.formats.tables.cells import protect

#: States beyond which a dense table is refused: it would have over 100 million cells.
_LARGEST_MATRIX = 10_000


def write_edges(export: Export, path: Path, batch: Batch) -> None:
    """Each state is a source at least once, which keeps the order of the states."""
    jumps, names = export.jumps, _name_cells(export)
    values = np.where(export.idle[export.sources], 0.0, jumps.data)
    header = ["source", "target", "rate" if export.chain.kind == "ctmc" else "probability"]
    columns = (names[export.sources], names[jumps.indices], values)
    rows = (zip(*(c[b].tolist() for c in columns), strict=True) for b in lines.blocks(jumps.nnz))
    _write(path, batch, header, rows)


def write_matrix(export: Export, path: Path, batch: Batch) -> None:
    if export.n > _LARGEST_MATRIX:
        raise ModelError(
            f"{path} would be a table of {export.n:,} by {export.n:,} cells. "
            'Write an edge list, with format="csv" (--to csv).'
        )
    matrix, names = export.chain.matrix(), _name_cells(export).tolist()
    rows = ([[name, *matrix[[i]].toarray()[0].tolist()]] for i, name in enumerate(names))
    _write(path, batch, ["", *names], rows)


def _name_cells(export: Export) -> Any:
    """What stands for each state: its name as text that is no formula, or else its number."""
    export.lose_all_but_matrix()
    states = export.chain.states
    if states is None:
        return np.arange(export.n)
    names = list(map(str, states))
    if len(set(names)) < export.n or "\0" in "".join(names):
        raise ModelError("As text, the state names repeat or hold a zero byte. Write an .npz file.")
    if names != list(states):
        export.lose("state names other than strings (they are written as text)")
    if all(map(is_number, names)):  # Rising numbers keep their order and their names unprotected.
        numbers = np.array(names).astype(np.float64).astype(np.int64)
        rising = (np.diff(numbers) > 0).all() and numbers[-1] >= export.n
        if rising and "".join(names).isdecimal():
            return numbers
    return np.array(list(map(protect, names)), object)


def _write(path: Path, batch: Batch, header: list[Any], blocks: Iterable[Iterable[Any]]) -> None:
    """All text is quoted, so no other delimiter can cut a formula out of a name."""
    suffix = Path(archives.split_compression(path.name)[0]).suffix.lower()
    delimiter = "\t" if suffix == ".tsv" else ","
    with archives.create(batch, path) as file:
        for rows in itertools.chain([[header]], blocks):
            text = io.StringIO()
            csv.writer(
                text, delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
            ).writerows(rows)
            file.write(text.getvalue().encode())
