"""Open a file that holds a table: CSV, a workbook, or JSON."""

from __future__ import annotations

import json
import re
from pathlib import Path

from sparsemc.core.labelled.matrices import Grid, square
from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError
from sparsemc.formats.contents import Contents, Options
from sparsemc.formats.io.archives import read_bytes, split_compression
from sparsemc.formats.io.text import decode, quoted
from sparsemc.formats.tables import workbooks
from sparsemc.formats.tables.csv_table import CsvTable
from sparsemc.formats.tables.reading import contents_of
from sparsemc.formats.tables.table import EDGES, MATRIX, ListTable, as_text

_ZIP = b"PK\x03\x04"
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


def read(path: Path, options: Options) -> Contents:
    """``csv-edges`` and ``csv-matrix`` settle the layout of a workbook or of JSON too."""
    data, name = read_bytes(path), str(path)
    suffix = Path(split_compression(path.name)[0]).suffix.lower()
    if options.format == "xlsx" or data.startswith(_ZIP):
        table, sheet = workbooks.open_sheet(name, data, options.sheet)
        contents = contents_of(table, options)
        contents.reading.insert(0, f"the sheet {sheet!r}")
        return contents
    if options.sheet is not None:
        raise ModelError(f"{path} is no workbook. Leave out sheet= (--sheet).")
    if options.format == "json" or (suffix == ".json" and options.format in (EDGES, MATRIX)):
        return _from_json(name, data, options)
    return contents_of(CsvTable(name, data), options)


def _from_json(name: str, data: bytes, options: Options) -> Contents:
    """A list of rows. If they are a square of numbers, they are a matrix."""
    form = "Give a list of rows, such as [[0.9, 0.1], [0.5, 0.5]]."
    try:
        rows = json.loads(_FENCE.sub("", decode(data, name)))
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{name} is not JSON ({error}). {form}") from None
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise ModelError(f"{name} holds {quoted(str(rows))}, which is no list of lists. {form}")
    numeric = all(set(map(type, row)) <= {int, float} for row in rows)
    if numeric and set(map(len, rows)) == {len(rows)} and options.format != EDGES:
        grid = Grid(name, real_array(rows, name), None, None, notes=["a matrix of numbers"])
        return Contents(name, square(grid)[0], "matrix", reading=grid.notes)
    cells = [["null" if value is None else as_text(value) for value in row] for row in rows]
    if cells and rows[0] and rows[0][0] is None and all(isinstance(v, str) for v in rows[0][1:]):
        cells[0][0] = ""  # The corner of a header.
    return contents_of(ListTable(name, cells), options)
