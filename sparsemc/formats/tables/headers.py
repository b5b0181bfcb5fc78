"""Recognise a header that names a source and a target, or the states of a matrix."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from sparsemc.formats import edge_lists
from sparsemc.formats.edge_lists import Columns
from sparsemc.formats.tables.cells import (
    Row,
    are_among,
    are_distinct,
    are_entries,
    are_natural,
    are_row_numbers,
    is_numeric,
    is_text,
)
from sparsemc.formats.tables.table import SAMPLE, Table, trimmed


@dataclass(frozen=True)
class TableLayout:
    """Where a table's parts are."""

    #: The first row of data, and the cells in each.
    first: int
    width: int
    #: Whether the row above the data is a header.
    headed: bool
    #: Whether each row starts with its name or its number.
    named: bool = False
    #: The columns of an edge list. A matrix has none.
    columns: Columns | None = None
    #: Whether the header lacks a cell above the names of the rows, as R's does.
    short_header: bool = False


def heads_matrix(table: Table, k: int) -> bool:
    """Whether row ``k`` names the states that the rows below begin with."""
    header, below = trimmed(table.head[k]), table.head[k + 1 :]
    if not header or not below or (is_numeric(header[0]) and len(header) == len(below[0])):
        return False
    starts = [row[0] for row in below]
    whole, corner = len(table.head) < SAMPLE, not is_numeric(header[0])
    if not are_distinct(starts) or (whole and not 0 <= len(header) - len(starts) <= corner):
        return False
    return are_entries(below[0][1:]) and are_among(starts, header) and len(below[0]) > 1


def rearranges(table: Table, k: int) -> bool:
    """Whether row ``k`` heads a matrix once its row names come first and other text is dropped."""
    header, below = table.head[k], table.head[k + 1 :]
    if len(below) < 2 or any(len(row) != len(header) for row in below):
        return False
    columns = [[row[c] for row in below] for c in range(len(header))]
    text = [c for c, cells in enumerate(columns) if is_text(cells)]
    names = [c for c in text[:SAMPLE] if are_distinct(columns[c]) and are_among(columns[c], header)]
    if len(names) != 1 or any(are_among([header[c]], columns[names[0]]) for c in text[:SAMPLE]):
        return False
    counts = [0] if not header[0].strip() and are_row_numbers(columns[0]) else []
    table.select(names + sorted(set(range(len(header))) - {*text, *counts}), len(header))
    return True


def heads_edges(table: Table, k: int, *, surely: bool) -> tuple[int, int] | None:
    """The source and target columns, if row ``k`` is a header and no title or data."""
    above, (header, *below) = table.head[:k], map(trimmed, table.head[k:])
    ends = edge_lists.find_ends(header) if table.headed or len(header) <= SAMPLE else None
    if not ends or (
        not table.headed and (any(map(is_numeric, header)) or _is_title(header, below))
    ):
        return None
    if not surely and not edge_lists.heads_values(header, ends):  # States named "start" and "end"?
        if any(are_among(row[:1], header[1:]) and are_entries(row[1:]) for row in below):
            return None
        square = len(below) == len(header) > 2 and all(map(are_entries, below))
        if square and not are_natural(
            [row[c] for row in table.head[k + 1 :] for c in ends if row[c:]]
        ):
            return None
    if below and 0 not in ends and header[1:] and are_among(below[0][:1], header[1:]):
        return None
    after_data = any(len(row) > 2 and is_numeric(row[-1]) for row in map(trimmed, above))
    return None if after_data else ends


def _is_title(row: Row, below: list[Row]) -> bool:
    """Whether a wider row or a full header comes before the first number."""
    words = itertools.takewhile(lambda later: not any(map(is_numeric, later)), below)
    return any(
        len(later) > len(row) or (len(later) > 2 and edge_lists.find_ends(later)) for later in words
    )


def lacks_corner(table: Table, k: int) -> bool:
    """Whether the rows below start with a number that row ``k`` has no heading for."""
    header, below = table.head[k], table.head[k + 1 :]
    if not below or any(len(trimmed(row)) != len(header) + 1 for row in below):
        return False
    # Among commas, the cell too many may come from a decimal comma.
    clear = table.delimiter != "," or not any(is_numeric(row[-2]) for row in below)
    return clear and are_row_numbers([row[0] for row in below])


def edges_under(table: Table, k: int, ends: tuple[int, int], kind: str | None) -> TableLayout:
    shift = int(lacks_corner(table, k))
    header = [""] * shift + table.head[k]
    columns = edge_lists.find_columns(table.name, header, (ends[0] + shift, ends[1] + shift), kind)
    return TableLayout(k + 1, len(header), True, columns=columns, short_header=bool(shift))


def under_header(table: Table, k: int, *, named: bool) -> TableLayout:
    """The matrix below row ``k``, which may lack the cell above the names of the rows."""
    header, below = trimmed(table.head[k]), table.head[k + 1 :]
    if not below:
        raise table.error(k, "no rows follow this one. Give a matrix, or source, target and value.")
    longer = max(len(trimmed(row)) for row in below) > len(header)
    as_many = table.height - k - 1 == len(header) and are_among(header[:1], [r[0] for r in below])
    short = named and bool(header[0].strip()) and (longer or as_many)
    return TableLayout(k + 1, len(header) + short, True, named, short_header=short)
