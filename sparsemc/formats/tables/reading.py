"""The contents of a table whose layout is known."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.labelled import matrices, totals
from sparsemc.core.labelled.matrices import Grid, loosely, numbering_base
from sparsemc.errors import warn
from sparsemc.formats import edge_lists
from sparsemc.formats.contents import TRANSPOSE, Contents, Options
from sparsemc.formats.edge_lists import Columns, is_number
from sparsemc.formats.io.text import quoted
from sparsemc.formats.io.tokens import distinct
from sparsemc.formats.tables import layout as layouts
from sparsemc.formats.tables.cells import state_name
from sparsemc.formats.tables.headers import TableLayout
from sparsemc.formats.tables.table import EDGES, MATRIX, EdgeCells, Table
from sparsemc.numerics.arrays import Indices

#: Natural numbers in their usual spelling, with a zero byte after each.
_PLAIN_NUMBERS = re.compile("(?:(?:0|[1-9][0-9]{0,14})\0)*+")
#: A value this far below 0, as a share of the largest, is no rounding in any precision.
_SURELY_NEGATIVE = 1e-4
#: States up to which an edge list is searched for totals, which come of stacking a full table.
_STACKED = 1000


def contents_of(table: Table, options: Options, layout: TableLayout | None = None) -> Contents:
    """What a table holds. Its layout is found unless it is given."""
    wanted = options.format if options.format in (EDGES, MATRIX) else None
    layout = layout or layouts.find(table, wanted, options.kind)
    if layout.columns is not None:
        return _edge_list(table, layout, layout.columns)
    return _matrix(table, layout, options)


def _edge_list(table: Table, layout: TableLayout, columns: Columns) -> Contents:
    first = layout.first
    edges = table.edges(first, columns, layout.width)
    states, ends, numbered = _states(table, first, edges)
    values = edges.values
    if edges.numbers:
        rows = slice(None) if edges.open_rows is None else edges.open_rows
        values[rows] = table.values(first, edges.numbers, edges.codes, edges.open_rows)
    floor = -_SURELY_NEGATIVE * values.max(initial=0)
    if (negative := (values < floor) & (ends[0] != ends[1])).any():
        k = int(negative.argmax())
        raise table.error(first + k, f"{values[k]:g} is no rate or probability. Check its sign.")
    contents = edge_lists.from_edges(table.name, states, ends, values, numbered=numbered)
    contents.likely_kind = columns.likely_kind
    header = [""] * layout.short_header + table.head[first - 1] if layout.headed else []
    source, target, value = (
        c is not None and (quoted(header[c].strip()) if c < len(header) else f"column {c + 1}")
        for c in columns[:3]
    )
    how = f"values in {value}" if value else "one jump a row"
    contents.reading = [f"an edge list from {source} to {target}", how]
    if contents.states is not None and len(states) <= _STACKED:
        _drop_stacked_totals(contents, contents.states)
    return contents


def _drop_stacked_totals(contents: Contents, states: Sequence[Hashable]) -> None:
    matrix = sp.csr_array(contents.matrix, copy=True)
    i, j = divmod(int(matrix.argmax()), len(states))
    with np.errstate(all="ignore"):
        if i != j:
            return
        if not totals.are_margins(matrix, i, j):
            alone = matrix[[i]].nnz == matrix[:, [i]].nnz == 1 < matrix.nnz - 1
            if alone and np.isclose(2 * matrix[i, i], matrix.sum(), 1e-9, 0):
                warn(
                    f"{contents.name}: the state {states[i]!r} has only a loop, which is the sum "
                    "of all other values. If that row is a total, remove it."
                )
            return
    grid = Grid(contents.name, matrix, states, states, notes=contents.reading)
    matrices.drop_totals(grid)
    contents.matrix, contents.states = grid.matrix, grid.rows


def _states(
    table: Table, first: int, edges: EdgeCells
) -> tuple[list[Any], tuple[Indices, Indices], bool]:
    """The states, each edge's ends among them, and whether all are named by numbers."""
    ends = edges.sources, edges.targets
    if not table.textual:
        one_type = len(set(map(type, edges.names))) == 1
        return edges.names, ends, one_type and all(map(is_number, edges.names))
    if _PLAIN_NUMBERS.fullmatch("\0".join([*edges.names, ""])):
        return edges.names, ends, True
    spelled = list(map(str.strip, edges.names))
    if "" in spelled:
        blank = spelled.index("")
        row = first + int(np.argmax((edges.sources == blank) | (edges.targets == blank)))
        raise table.error(
            row, "the source or the target is empty. Name a state, or remove the row."
        )
    numbered = all(map(is_number, spelled))
    names = list(map(_number_name if numbered else state_name, edges.names))
    if names == edges.names:
        return names, ends, numbered
    states, place = distinct(names)
    return states, (place[edges.sources], place[edges.targets]), numbered


def _number_name(cell: str) -> str:
    return str(int(float(cell)))


def _matrix(table: Table, layout: TableLayout, options: Options) -> Contents:
    k, skip = layout.first - 1, int(layout.named)
    matrix, rows, blank = table.entries(layout.first, layout.width - skip, skip)
    cornered = layout.headed and layout.named and not layout.short_header
    columns = table.headings(k, int(cornered)) if layout.headed else None
    if layout.named and columns and any(blank) and numbering_base(columns) is None:
        # A footnote or a row of units has no numbers, and no column of its name.
        known = set(map(loosely, columns))
        keep = [i for i, name in enumerate(rows) if not blank[i] or loosely(name) in known]
        matrix, rows = matrix[keep], [rows[i] for i in keep]
    corner = table.corner(k) if cornered else ""
    _check_corner(table, corner, options)
    if table.margin and not (layout.headed or layout.named):
        _check_margin(table)
    sides = ["rows"] * layout.named + ["columns"] * layout.headed
    reading = [f"a matrix with labelled {' and '.join(sides)}" if sides else "a matrix of numbers"]
    grid = Grid(table.name, matrix, rows if layout.named else None, columns, corner, reading)
    matrix, states = matrices.square(grid, transposed=options.transpose)
    if states is not None and _only_count(table, layout, states):
        states = None
    return Contents(table.name, matrix, "matrix", states=states, reading=reading)


def _only_count(table: Table, layout: TableLayout, states: Sequence[Hashable]) -> bool:
    """Whether the names are 0, 1, 2, ..., and not marked as text."""
    if not table.textual:
        return list(states) == list(range(len(states)))
    cells = table.head[layout.first][:1] if layout.named else table.head[layout.first - 1][:1]
    marked = cells[0].lstrip().startswith("'")
    return not marked and list(map(loosely, states)) == list(map(str, range(len(states))))


def _check_corner(table: Table, corner: str, options: Options) -> None:
    """A corner cell such as ``to\\from`` names the rows and then the columns."""
    if not options.transpose and edge_lists.find_ends(re.split(r"[\\/]", corner)) == (1, 0):
        warn(
            f"{table.name}: the rows were taken as the sources, though the corner cell says "
            f"{quoted(corner)}. If they are the targets, pass {TRANSPOSE}."
        )


def _check_margin(table: Table) -> None:
    """Where empty cells are zeros, an empty first column and an empty row may be a state's."""
    if any("" in map(str.strip, row[: len(table.head)]) for row in table.head):
        warn(
            f"{table.name}: the empty column at the left, and any empty row, were not taken for "
            "part of the matrix. If they are, write a 0 in each."
        )
