"""Decide whether a table is an edge list or a matrix, and where its names are.

A header that names a source and a target, or the states that the rows begin with, settles it.
Any other table is judged by its shape, once as each of the two. Where both fit, the user is told.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from dataclasses import replace

from sparsemc.core.labelled.matrices import loosely, numbering_base
from sparsemc.errors import ModelError, warn
from sparsemc.formats import edge_lists
from sparsemc.formats.edge_lists import Columns, is_number
from sparsemc.formats.tables import headers
from sparsemc.formats.tables.cells import (
    Row,
    are_among,
    are_distinct,
    are_entries,
    are_mostly_entries,
    are_natural,
    are_row_numbers,
    is_entry,
    is_numeric,
    is_text,
)
from sparsemc.formats.tables.headers import TableLayout, under_header
from sparsemc.formats.tables.table import EDGES, MATRIX, Table, trimmed

_COUNTED_HEADING = re.compile(r"(\D*)([0-9]{1,9})")


def find(table: Table, wanted: str | None, kind: str | None) -> TableLayout:
    """The layout of a table. ``wanted`` may be ``EDGES`` or ``MATRIX``, which settles that much."""
    if not table.head:
        raise ModelError(f"{table.name} is empty. Give rows of source, target and value.")
    for k in range(1 if table.headed else len(table.head)):  # What is above a header is a title.
        if wanted != EDGES and (headers.heads_matrix(table, k) or headers.rearranges(table, k)):
            return under_header(table, k, named=True)
        if wanted != MATRIX and (ends := headers.heads_edges(table, k, surely=wanted == EDGES)):
            return headers.edges_under(table, k, ends, kind)
    return _by_shape(table, wanted, kind)


def _by_shape(table: Table, wanted: str | None, kind: str | None) -> TableLayout:
    wide = (k for k, row in enumerate(table.head) if len(trimmed(row)) > 1)
    k = 0 if table.headed else next(wide, 0)
    top = trimmed(table.head[k])
    edges = None if wanted == MATRIX else _edges_by_shape(table, k, kind)
    if wanted == EDGES:
        headed = not is_numeric(top[-1])
        return edges or TableLayout(k + headed, 3, headed, columns=_in_order(top))
    matrix = _matrix_by_shape(table, k)
    if edges and matrix:
        return _either(table, edges, matrix)
    if matrix and matrix.headed and wanted is None:
        _check_three_columns(table, matrix)
    if edges and not (edges.headed or edges.named):
        return _headless_edges(table, edges)
    if edges:
        _check_last_edge(table, edges)
    if found := edges or matrix:
        return found
    below = table.head[k + 1 :]
    like_matrix = below and (len(top) != 3 or not top[0].strip()) and are_entries(below[0][1:2])
    like_header = not are_mostly_entries(top[1:]) or (wanted and table.height - k > len(top))
    if (wanted == MATRIX or like_matrix) and like_header:
        return under_header(table, k, named=_has_row_names(table, k))
    if wanted == MATRIX or (are_entries(top) and table.height - k == len(top)):
        return TableLayout(k, len(top), False, is_text([row[0] for row in table.head[k:]]))
    raise table.error(
        k,
        f"{table.quote(top)} starts neither an edge list nor a square matrix. Head an edge list "
        f"'source,target,rate' or 'source,target,probability', or {table.as_edges} for columns in "
        f"that order. For a matrix, give the rows the names of the columns, or {table.as_matrix}.",
    )


def _in_order(header: Row) -> Columns:
    return Columns(0, 1, 2, edge_lists.likely_kind(header[-1]))


def _edges_by_shape(table: Table, k: int, kind: str | None) -> TableLayout | None:
    """Source, target and value in that order, under made-up headings or none."""
    top, *below = map(trimmed, table.head[k:])
    shift = int(headers.lacks_corner(table, k))
    top = [""] * shift + top
    if len(top) not in (2, 3, 4):
        return None
    numbers = [row[0] for row in below if row]
    skip = int((len(top) == 4 or not top[0].strip()) and are_row_numbers(numbers))
    cells, ends = top[skip:], [cell for row in below for cell in row[skip : skip + 2]]
    if len(cells) not in (2, 3):
        return None
    recurs = any(cell in ends for cell in cells[:2])
    if below and _count_up(cells[:2]) and (are_natural(ends) or not are_mostly_entries(ends)):
        header = TableLayout(k + 1, len(top), True, bool(skip), short_header=bool(shift))
        if _count_up(cells) and len(cells) == 3:
            # Among numbered states, 0, 1, 2 may also be an edge.
            if (
                not is_numeric(cells[0])
                or skip
                or table.headed
                or not (recurs or are_natural(ends))
            ):
                return replace(header, columns=Columns(skip, skip + 1, skip + 2))
        elif not any(map(is_numeric, cells)) and (len(cells) == 3 or not recurs):
            if (
                len(below) == 3
                and cells[2:]
                and are_natural(ends)
                and not edge_lists.heads_values(cells, (0, 1))
            ):
                return None  # States such as S1, S2 and Failed.
            headings = [""] * skip + cells
            columns = edge_lists.find_columns(table.name, headings, (skip, skip + 1), kind)
            return replace(header, columns=columns)
    if table.headed or shift or len(cells) != 3 or not top[0].strip():
        return None
    if skip:
        named = is_text([*cells[:2], *ends]) and is_number(top[0].strip())
        return TableLayout(k, 4, False, True, Columns(1, 2, 3)) if named else None
    if not is_entry(top[2]) and not (recurs and len(below) != 2):
        return None
    return TableLayout(k, 3, False, columns=_in_order(top))


def _headless_edges(table: Table, edges: TableLayout) -> TableLayout:
    """Warn of fractions for states, and of a first row 0, 1, 2, which may be pandas' header."""
    k = edges.first
    top, *below = ([cell.strip() for cell in trimmed(row)] for row in table.head[k:])
    ends = [cell for row in (top, *below) for cell in row[:2]]
    if are_entries(ends) and any(re.fullmatch(r"0[.,]0*[1-9][0-9]*", cell) for cell in ends):
        warn(
            f"{table.name} was read as an edge list whose states are named by fractions. To "
            f"confirm that, {table.as_edges}. If it is a matrix, give it a row for each column."
        )
    if top != ["0", "1", "2"] or len(below) < 2 or not table.textual:
        _check_last_edge(table, edges)
        return edges
    headed = _are_whole_chain(below, cut=table.height > len(table.head))
    warn(
        f"{table.name}: the first row, {table.quote(top)}, was read as "
        f"{'a header' if headed else 'an edge'}. If it is an edge, {table.as_edges}. If it is a "
        "header, write 'source,target,rate' or 'source,target,probability' in its place."
    )
    return TableLayout(k + 1, 3, True, columns=edges.columns) if headed else edges


def _are_whole_chain(rows: list[Row], *, cut: bool) -> bool:
    """Whether these edges are probabilities that leave no room for one more from state 0.

    If the list is ``cut`` short, its last source may have further edges.
    """
    values = defaultdict(list)
    for row in rows:
        values[row[0]].append(row[-1])
    if cut:
        del values[rows[-1][0]]
    settled = "0" in values or not (cut or any("0" in row[:2] for row in rows))
    branches = any(len(cells) > 1 for cells in values.values())
    return settled and branches and all(_sums_to_one(cells, 1e-9) for cells in values.values())


def _check_last_edge(table: Table, edges: TableLayout) -> None:
    """A matrix of two or three columns and a row of their totals have the shape of edges."""
    above = 3 if edges.columns is None or edges.columns.value is not None else 2
    rows = [trimmed(row)[edges.named :] for row in table.head[-above - 1 :]]
    if table.height - edges.first not in (above + 1, above + 2):
        return
    try:
        columns = [list(map(float, cells)) for cells in zip(*rows, strict=True)]
    except ValueError:
        return
    if all(math.isclose(sum(cells[:-1]), cells[-1]) for cells in columns):
        warn(
            f"{table.name} was read as an edge list, though its last row is the sum of those "
            f"above. To confirm that, {table.as_edges}. If it holds totals, remove it."
        )


def _count_up(headings: Row) -> bool:
    """Whether headings are like V1, V2, V3 or t0, t1, or are 0, 1, 2."""
    parts = [found for cell in headings if (found := _COUNTED_HEADING.fullmatch(cell.strip()))]
    if len(parts) < len(headings) or len({part[1] for part in parts}) > 1:
        return False
    numbers = [int(part[2]) for part in parts]
    return numbers == list(range(numbers[0], numbers[0] + len(parts))) and (
        numbers[0] <= bool(parts[0][1])
    )


def _matrix_by_shape(table: Table, k: int) -> TableLayout | None:
    """The matrix that starts at row ``k``, or below a title, or with rows of one cell above."""
    if table.headed:
        return _headed_matrix(table, k)
    widths = [len(trimmed(row)) for row in table.head]
    titles = itertools.takewhile(
        lambda j: widths[j] < max(widths) and not is_entry(table.head[j][0]),
        range(k, len(widths) - 1),
    )
    for j in [k, *range(k - 1, -1, -1), *(j + 1 for j in titles)]:
        plain, headed = _headless_matrix(table, j), _headed_matrix(table, j)
        if plain and headed and not plain.named:
            return _bordered(table, plain, headed)
        if found := headed or plain:
            return found
    # One row or column too many may hold totals.
    rows, longest = table.head[k:], max(widths[k:])
    if longest > 3 and abs(table.height - k - longest) == 1 and all(map(are_entries, rows)):
        return TableLayout(k, longest, False)
    return None


def _fits(rows: list[Row], width: int) -> bool:
    """Whether the rows have this many cells, of which the last may be empty."""
    return max(len(trimmed(row)) for row in rows) <= width <= len(rows[0])


def _headless_matrix(table: Table, k: int) -> TableLayout | None:
    """A square of numbers from row ``k`` on, with or without a name before each row."""
    rows, n = table.head[k:], table.height - k
    starts = [row[0] for row in rows]
    if _fits(rows, n) and are_mostly_entries(starts) and are_mostly_entries(rows[0][:n]):
        cells = [cell for row in rows for cell in row[:n]]
        # One cell that is no number does not make names of a row. Reading points it out.
        if 4 * sum(not is_entry(cell) for cell in cells) < len(cells):
            return TableLayout(k, n, False)
    # Numbers name the rows if they count them, or stand out. Two rows of three may be edges.
    fractions = not are_natural([cell for row in rows for cell in row[1 : 2 if n == 2 else n + 1]])
    counted = n != 2 and numbering_base(starts) is not None
    names = (
        is_text(starts)
        or counted
        or (fractions and are_row_numbers(starts) and all(map(is_numeric, rows[0][: n + 1])))
    )
    if names and _fits(rows, n + 1) and all(are_mostly_entries(row[1 : n + 1]) for row in rows):
        return TableLayout(k, n + 1, False, True) if are_distinct(starts) and n > 1 else None
    return None


def _headed_matrix(table: Table, k: int) -> TableLayout | None:
    """Numbers under the names or the numbers of their columns, which row ``k`` has."""
    top, below = trimmed(table.head[k]), table.head[k + 1 :]
    if len(top) < 2 or not below or not all(map(str.strip, top[1:])) or not are_distinct(top[1:]):
        return None
    named = _has_row_names(table, k)
    if not all(are_mostly_entries(row[named : len(top) + 1]) for row in below):
        return None
    starts, n = [row[0] for row in below], table.height - k - 1
    if named and not are_distinct(starts):
        return None
    if (
        table.headed
        or not are_mostly_entries(_before_totals(top)[1:])
        or not (named or is_entry(top[0]))
    ):
        with_totals = len(top) > 3 and abs(n - len(top)) == 1 and not any(map(is_entry, top))
        fits = n == len(top) or named or with_totals
    elif not (are_natural(_before_totals(top[1:])) and are_distinct(top)):
        fits = False
    elif named:  # Numbers on both sides.
        counts = numbering_base(top[1:]) is not None and n == len(top) - 1
        fits = not is_numeric(top[0]) and (counts or _pair_up(starts, top[1:]))
        short = len(trimmed(below[0])) == len(top) + 1
        fits = fits or (short and (n == len(top) or are_among(_before_totals(starts), top)))
    else:
        heights = len(top), len(_before_totals(top))
        fits = are_natural(top[:1]) and n in heights and _fits(below, len(top))
    return under_header(table, k, named=named) if fits else None


def _before_totals(labels: Row) -> Row:
    """Numbered labels without the word, such as "All", that may follow two or more of them."""
    return labels[:-1] if len(labels) > 2 and is_text(labels[-1:]) else labels


def _has_row_names(table: Table, k: int) -> bool:
    """Whether the rows under the header ``k`` start with names, or numbers that stand for them."""
    top, below = trimmed(table.head[k]), table.head[k + 1 :]
    starts = [row[0] for row in below]
    if not top[0].strip() or not are_mostly_entries(starts):
        return True
    if any(len(trimmed(row)) > len(top) for row in below):
        return all(map(str.strip, starts))
    if not are_row_numbers(_before_totals(starts)) or is_numeric(top[0]):
        return False
    counted = numbering_base(starts) is not None and table.height - k == len(top)
    stems = [re.sub(r"^\D+", "", heading) for heading in top[1:]]  # As in X1, or "to 1".
    paired = table.height - k - 1 != len(top) and are_among(starts, stems)
    return counted or paired or (are_natural(_before_totals(top[1:])) and _pair_up(starts, top[1:]))


def _pair_up(rows: Row, columns: Row) -> bool:
    """Whether half or more of the names on the shorter side are on the other side too."""
    return 2 * len({*map(loosely, rows)} & {*map(loosely, columns)}) >= min(len(rows), len(columns))


def _bordered(table: Table, plain: TableLayout, headed: TableLayout) -> TableLayout:
    """Choose for a square of numbers whose first row, with an empty cell, may number the states."""
    rows = table.head[plain.first :]
    if not are_entries(rows[0]):
        return headed
    if rows[0][0].strip():
        if numbering_base(trimmed(rows[0])) is None:
            return plain
    elif len(rows) < 3 or not any(row[k].strip() for k, row in enumerate(rows) if row[k:]):
        return plain  # Rates with an empty diagonal.
    warn(
        f"{table.name}: the first row was taken for the numbers of the states. To confirm that, "
        "number the rows too, under the heading 'from'. If it holds entries, write 0 in its "
        "empty cell."
    )
    return headed


def _either(table: Table, edges: TableLayout, matrix: TableLayout) -> TableLayout:
    """Choose for a table that has the shape of both."""
    top = trimmed(table.head[matrix.first - matrix.headed])
    if matrix.short_header and matrix.width > edges.width:
        return matrix
    if not edges.headed and not are_entries(top[1:3]):
        return edges if is_entry(top[2]) else matrix
    rows = [row[edges.named :] for row in table.head[edges.first :]]
    if not all(is_number(cell.strip()) or not is_entry(cell) for row in rows for cell in row[:2]):
        return matrix
    if edges.columns is not None and edges.columns.value is None:
        return matrix if len(rows) == 2 else edges
    if not edges.headed and not all(are_entries(row[:2]) for row in rows) and not matrix.named:
        return edges
    near_square = len(rows) == 3 or (is_numeric(top[-1]) and len(rows) <= 4)
    if edges.headed and not (_count_up(top[-3:]) and near_square):
        return edges
    plausible = _are_plausible_edges(rows)
    bare = not (matrix.headed or matrix.named)
    if (bare and len(table.head[matrix.first]) == 3) or (edges.headed and plausible):
        raise _two_readings(table, matrix.first)
    # Any three numbers could name columns, so only a count is believed before an edge.
    unlike_header = matrix.headed and are_natural(top) and numbering_base(top) is None
    if unlike_header and (plausible or top != sorted(top, key=float)):
        return edges
    # A word below numbered sources may be a state's name, unless it is pandas' name for totals.
    worded = not edges.headed and matrix.headed and is_text(rows[-1][:1]) and rows[-1][0] != "All"
    chosen = edges if plausible or unlike_header or bare or worded else matrix
    names = ["a matrix", "an edge list"][:: 1 if chosen is matrix else -1]
    warn(
        f"{table.name} was read as {names[0]}, and may also be {names[1]}. To settle that, "
        f"{table.as_edges} or {table.as_matrix}."
    )
    return chosen


def _check_three_columns(table: Table, matrix: TableLayout) -> None:
    """Refuse three columns of numbers that may be edges under unknown headings."""
    headings, skip = trimmed(table.head[matrix.first - 1])[-3:], matrix.width - 3
    if skip not in (0, matrix.named) or any(map(is_entry, headings)):
        return
    rows = table.head[matrix.first :]
    if are_natural([cell for row in rows for cell in row[: skip + 2]]) and (
        _are_plausible_edges([row[skip:] for row in rows])
        or edge_lists.heads_values(headings, (0, 1))
    ):
        raise _two_readings(table, matrix.first)


def _two_readings(table: Table, first: int) -> ModelError:
    return table.error(
        first,
        f"these rows may be edges or a matrix. For source, target and value in that order, "
        f"{table.as_edges}; for a matrix, {table.as_matrix}.",
    )


def _are_plausible_edges(rows: list[Row]) -> bool:
    """Whether pairs do not repeat, and their states are numbered without gaps or are entered."""
    pairs = [(loosely(row[0]), loosely(row[1])) for row in rows if len(row) > 1]
    if len(set(pairs)) < len(rows) or all(_sums_to_one(row) for row in rows):
        return False
    sources, targets = zip(*pairs, strict=True)
    states = {*sources, *targets}
    counted = any(states == {str(k + base) for k in range(len(states))} for base in (0, 1))
    return counted or set(sources) - {sources[0]} <= set(targets)


def _sums_to_one(row: Row, within: float = 0.0) -> bool:
    try:
        return abs(math.fsum(map(float, filter(str.strip, row))) - 1) <= within
    except (ValueError, OverflowError):
        return False
