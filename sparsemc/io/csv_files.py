"""CSV files: edge lists, and matrices with or without the names of their states."""

from __future__ import annotations

import itertools
import re
from operator import itemgetter
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from sparsemc.core import frames
from sparsemc.core.errors import ModelError
from sparsemc.io import csv_scanner, edge_lists
from sparsemc.io.contents import Contents, Options
from sparsemc.io.csv_cells import is_numeric, parse_numbers, state_name
from sparsemc.io.csv_scanner import Edges
from sparsemc.io.csv_table import SAMPLE, Row, Table, trimmed
from sparsemc.io.edge_lists import Columns, is_number
from sparsemc.io.notices import TRANSPOSE, as_format, quoted, warn
from sparsemc.io.tokens import distinct, numbering
from sparsemc.kernels.arrays import Indices, Vector

EDGES, MATRIX = "csv-edges", "csv-matrix"
#: Natural numbers in their usual spelling, with a zero byte after each.
_PLAIN_NUMBERS = re.compile("(?:(?:0|[1-9][0-9]{0,14})\0)*+")
_TOTALS = ("total", "totals", "sum", "all", "grand total")


def read(path: Path, options: Options) -> Contents:
    """Find the header among the first rows. What is above it is a title."""
    table = Table(path)
    for k, row in enumerate(table.head):
        if options.format != EDGES and (_heads_matrix(table, k) or _rearranges(table, k)):
            _check_corner(table, k, options)
            return _read_matrix(table, k)
        if options.format != MATRIX and (ends := _heads_edges(table, k)):
            columns = edge_lists.find_columns(table.name, row, ends, options.kind)
            return _read_edges(table, k + 1, columns, len(row))
    return _read_unrecognised(table, options.format)


def _heads_matrix(table: Table, k: int) -> bool:
    """Whether row ``k`` names the states that the rows below begin with."""
    header, below = trimmed(table.head[k]), table.head[k + 1 :]
    if not below or (is_numeric(header[0]) and len(header) == len(below[0])):
        return False
    starts = [state_name(row[0]) for row in below]
    whole = len(table.head) < SAMPLE
    if len(set(starts)) < len(starts) or (whole and not 0 <= len(header) - len(starts) <= 1):
        return False
    numeric = _are_numeric(below[0][1:])
    return numeric and _are_among([row[0] for row in below], header) and len(below[0]) > 1


def _check_corner(table: Table, k: int, options: Options) -> None:
    """A corner cell such as ``to\\from`` names the rows and then the columns."""
    corner = table.head[k][0]
    if not options.transpose and edge_lists.find_ends(re.split(r"[\\/]", corner)) == (1, 0):
        warn(
            f"{table.name}: the rows were taken as the sources, though the corner cell says "
            f"{quoted(corner)}. If they are the targets, pass {TRANSPOSE}."
        )


def _are_numeric(cells: list[str]) -> bool:
    return all(is_numeric(cell) for cell in cells if cell.strip())


def _are_among(cells: list[str], header: Row) -> bool:
    names = {state_name(cell).casefold() for cell in header}
    return all(state_name(cell).casefold() in names for cell in cells)


def _rearranges(table: Table, k: int) -> bool:
    """Whether row ``k`` heads a matrix once its row names come first and remarks are dropped."""
    header, below = table.head[k], table.head[k + 1 :]
    if len(below) < 2 or any(len(row) != len(header) for row in below):
        return False
    columns = [[row[c] for row in below] for c in range(len(header))]
    text = [c for c, cells in enumerate(columns) if any(cells) and not any(map(is_numeric, cells))]
    names = [
        c
        for c in text[:SAMPLE]
        if _are_among(columns[c], header) and len({*columns[c]}) == len(below)
    ]
    if len(names) != 1 or any(_are_among([header[c]], columns[names[0]]) for c in text[:SAMPLE]):
        return False
    table.select(names + sorted(set(range(len(header))) - set(text)), len(header))
    return True


def _heads_edges(table: Table, k: int) -> tuple[int, int] | None:
    """The source and target columns, if row ``k`` is a header and no title or data."""
    above, (header, *below) = table.head[:k], map(trimmed, table.head[k:])
    ends = edge_lists.find_ends(header) if len(header) <= SAMPLE else None
    if not ends or any(map(is_numeric, header)) or _is_title(header, below):
        return None
    if below and 0 not in ends and _are_among(below[0][:1], header[1:]):
        return None  # A matrix whose states have names such as "start" and "end".
    after_data = any(len(row) > 2 and is_numeric(row[-1]) for row in map(trimmed, above))
    return None if after_data else ends


def _is_title(row: Row, below: list[Row]) -> bool:
    """Whether a wider row or a full header comes before the first number."""
    words = itertools.takewhile(lambda later: not any(map(is_numeric, later)), below)
    return any(
        len(later) > len(row) or (len(later) > 2 and edge_lists.find_ends(later)) for later in words
    )


def _read_unrecognised(table: Table, format: str | None) -> Contents:
    """A table without a header, or with one that is neither of the usual two."""
    first = next((k for k, row in enumerate(table.head) if len(trimmed(row)) > 1), 0)
    rows = [trimmed(row) for row in table.head[first:]]
    if not rows:
        raise ModelError(f"{table.name} is empty. Give rows of source, target and value.")
    top, width, cornered = rows[0], len(rows[0]), not rows[0][0].strip()
    recurs = any(cell in row[:2] for cell in top[:2] for row in rows[1:])
    is_edge = width == 3 and not cornered and (is_numeric(top[2]) or (recurs and len(rows) != 3))
    square = all(map(_are_numeric, rows)) and _count_rows(table, first) == len(table.head[first])
    if format == EDGES or (format != MATRIX and is_edge and not square):
        headed = not is_edge and not is_numeric(top[-1])
        columns = Columns(0, 1, 2, edge_lists.likely_kind(top[-1]))
        return _read_edges(table, first + headed, columns, 3)
    if square:
        if format != MATRIX and is_edge and all(is_number(c.strip()) for r in rows for c in r[:2]):
            options = f"{as_format(EDGES)} or {as_format(MATRIX)}"
            raise table.error(first, f"these three rows may be edges or a matrix. Pass {options}.")
        matrix = _read_cells(table, first, len(table.head[first]), 0)[0]
        return Contents(table.name, matrix, "matrix")
    like_matrix = width != 3 and len(rows) > 1 and _are_numeric(rows[1][1:2])
    if format == MATRIX or cornered or (like_matrix and not _are_numeric(top)):
        return _read_matrix(table, first)
    raise table.error(
        first,
        f"{quoted(table.delimiter.join(top))} starts neither an edge list nor a square matrix. "
        "Head an edge list 'source,target,rate' or 'source,target,probability', or pass "
        f"{as_format(EDGES)} if its columns are in that order. For a matrix, give the rows the "
        f"names of the columns, or pass {as_format(MATRIX)}.",
    )


def _count_rows(table: Table, first: int) -> int:
    return sum(len(batch) for _, batch in table.batches(first))


def _check_widths(table: Table, first: int, batch: list[Row], least: int, most: int) -> None:
    """Require rows of ``least`` to ``most`` cells, not counting empty ones at the end."""
    lengths = np.fromiter(map(len, batch), np.intp, len(batch))
    for k in np.flatnonzero((lengths < least) | (lengths > most)):
        if lengths[k] < least or len(trimmed(batch[k])) > most:
            commas = table.delimiter == "," and lengths[k] > most
            raise table.error(
                first + int(k),
                f"expected {most} cells, and found {len(trimmed(batch[k]))} in "
                f"{quoted(table.delimiter.join(batch[k]))}. Correct or remove the row."
                + " A number with a decimal comma needs quotation marks."
                * bool(commas),
            )


def _read_edges(table: Table, first: int, columns: Columns, width: int) -> Contents:
    edges = csv_scanner.scan(table, first, columns, width)
    edges = edges or _split_edges(table, first, columns, width)
    states, ends, numbered = _states(table, first, edges)
    values = edges.values
    if edges.numbers:
        rows = slice(None) if edges.open_rows is None else edges.open_rows
        values[rows] = _values(table, first, edges.numbers, edges.codes, edges.open_rows)
    if (negative := (values < 0) & (ends[0] != ends[1])).any():
        k = int(negative.argmax())
        raise table.error(first + k, f"{values[k]:g} is no rate or probability. Check its sign.")
    contents = edge_lists.from_edges(table.name, states, ends, values, numbered=numbered)
    contents.likely_kind = columns.likely_kind
    return contents


def _split_edges(table: Table, first: int, columns: Columns, width: int) -> Edges:
    """The cells as the ``csv`` module finds them."""
    names, numbers = numbering(), numbering()
    used = [(columns.source, names), (columns.target, names)]
    used += [] if columns.value is None else [(columns.value, numbers)]
    pieces = [np.empty((len(used), 0), np.int32)]
    for start, batch in table.batches(first):
        _check_widths(table, start, batch, 1 + max(column for column, _ in used), width)
        cells = (map(known.__getitem__, map(itemgetter(column), batch)) for column, known in used)
        pieces.append(np.array([np.fromiter(codes, np.int32, len(batch)) for codes in cells]))
    codes = np.hstack(pieces)
    return Edges(list(names), codes[0], codes[1], np.ones(codes[0].size), list(numbers), codes[-1])


def _states(
    table: Table, first: int, edges: Edges
) -> tuple[list[str], tuple[Indices, Indices], bool]:
    """The states, each edge's ends among them, and whether all are named by numbers."""
    if _PLAIN_NUMBERS.fullmatch("\0".join([*edges.names, ""])):
        return edges.names, (edges.sources, edges.targets), True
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
        return names, (edges.sources, edges.targets), numbered
    states, place = distinct(names)
    return states, (place[edges.sources], place[edges.targets]), numbered


def _number_name(cell: str) -> str:
    return str(int(float(cell)))


def _values(
    table: Table, first: int, cells: list[str], codes: Indices, rows: Indices | None = None
) -> Vector:
    """The number in each ``cells[code]``. The k-th is in row k of the data, or in ``rows[k]``."""

    def error(code: int, message: str) -> ModelError:
        k = int(np.argmax(codes == code))
        return table.error(first + (k if rows is None else int(rows[k])), message)

    return parse_numbers(cells, table.delimiter, error)[codes]


def _read_cells(table: Table, first: int, n: int, skip: int) -> tuple[sp.csr_array, list[str]]:
    """Rows of ``n`` numbers after ``skip`` other cells, and each row's first cell."""
    numbers = numbering()
    starts: list[str] = []
    blank = numbers["0"], numbers[""]
    pieces = [np.empty((3, 0), np.intp)]
    for start, batch in table.batches(first):
        _check_widths(table, start, batch, n + skip, n + skip)
        cells = (map(numbers.__getitem__, map(str.strip, row[skip : n + skip])) for row in batch)
        codes = np.array([np.fromiter(row, np.intp, n) for row in cells])
        rows, columns = np.nonzero(codes > max(blank))
        pieces.append(np.array([rows + start - first, columns, codes[rows, columns]]))
        starts += map(itemgetter(0), batch)
    rows, columns, codes = np.hstack(pieces)
    values = _values(table, first, [cell or "0" for cell in numbers], codes, rows)
    return sp.csr_array((values, (rows, columns)), shape=(len(starts), n)), starts


def _read_matrix(table: Table, k: int) -> Contents:
    """Row ``k`` names the columns. The corner cell, or the column of names, may be missing."""
    header, below = trimmed(table.head[k]), table.head[k + 1 :]
    if not below:
        raise table.error(k, "no rows follow this one. Give a matrix, or source, target and value.")
    count = _count_rows(table, k + 1)
    longest = max(len(trimmed(row)) for row in below)
    corner = not header[0].strip() or (longest <= len(header) and count != len(header))
    named = corner or longest > len(header) or not is_numeric(below[0][0].strip() or "0")
    columns = list(map(state_name, header[corner:]))
    matrix, starts = _read_cells(table, k + 1, len(columns), int(named))
    states = list(map(state_name, starts)) if named else columns
    if count != len(states):
        raise table.error(k, f"{len(states)} columns have {count} rows. Give one row for each.")
    frames.places(states, states, table.name, "row")
    matrix = matrix[:, frames.places(states, columns, table.name, "column")]
    _refuse_totals(table, k + len(states), states[-1], matrix)
    cells = list(map(str.strip, starts if named else header))
    unnamed = cells == list(map(str, range(len(cells))))
    return Contents(table.name, matrix, "matrix", states=None if unnamed else states)


def _refuse_totals(table: Table, row: int, last: str, matrix: sp.csr_array) -> None:
    if last.casefold() in _TOTALS and len(sums := matrix.sum(axis=1)) > 1:
        with np.errstate(all="ignore"):
            if np.allclose(sums, 2 * matrix[:, [-1]].toarray().ravel(), rtol=0.01):
                raise table.error(row, f"{last!r} holds sums. Remove its row and its column.")
