"""Make a square matrix of a table's cells, by matching the names of its rows and columns."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.labelled import totals
from sparsemc.errors import ModelError, warn

Names = Sequence[Hashable]

#: The labels that pandas, R and spreadsheets make up: 0, 1, V1, X1, Column1, [1,] or [,1].
_NUMBERED = re.compile(
    r"(?:v|x|var|row|col|column|field|unnamed:|\.\.\.|\[,?)?[ _]?([0-9]{1,9})(?:\.0+)?,?\]?",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"(0|[1-9][0-9]{0,14})(?:\.0+)?")
#: Names that ``difflib`` finds this alike are taken for a misspelling, such as "dwon" for "down".
_ALIKE = 0.75
#: Names that are searched for a misspelling, and names that a message shows.
_COMPARED, _SHOWN = 30, 4


@dataclass
class Grid:
    """A table's numbers, dense or sparse, with the names of its rows and columns if it has any."""

    #: How messages refer to the table.
    what: str
    matrix: Any
    rows: Names | None
    columns: Names | None
    #: The heading of the row names, such as "from/to", where there is one.
    corner: str = ""
    #: What was done to the table, for ``sparsemc info``.
    notes: list[str] = field(default_factory=list)


def numbering_base(names: Names) -> int | None:
    """0 or 1, if the names only count from there.

    >>> numbering_base(["V1", "V2"]), numbering_base([0, 1]), numbering_base([1, 3])
    (1, 0, None)
    """
    base = None
    for k, name in enumerate(names):
        if not (found := _NUMBERED.fullmatch(str(name).strip())):
            return None
        base = int(found[1]) if base is None else base
        if base > 1 or int(found[1]) != base + k:
            return None
    return base


def check_distinct(names: Names, what: str, item: str) -> None:
    """Refuse rows, columns or entries that share a name."""
    last = dict(zip(names, range(len(names)), strict=True))
    if len(last) < len(names):
        twice = next(name for k, name in enumerate(names) if last[name] != k)
        raise ModelError(f"{what} has more than one {item} named {twice!r}. Rename or merge them.")


def loosely(name: Hashable) -> str:
    """A name without its type, its letter case, or the ``.0`` that pandas gives whole numbers."""
    text = str(name).strip().casefold()
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def square(grid: Grid, *, stay: float = 0.0, transposed: bool = False) -> tuple[Any, Names | None]:
    """The matrix with a row and a column for each state, in one order, and the states' names.

    A state without a row is absorbing, and gets ``stay`` on the diagonal. A state without a column
    is never entered. ``transposed`` says that the caller is going to transpose the result.
    """
    for names, item in (grid.rows, "row"), (grid.columns, "column"):
        check_distinct(names or (), grid.what, item)
    if 0 in grid.matrix.shape:
        return grid.matrix, None
    drop_totals(grid)
    if grid.rows is None or grid.columns is None:
        return _by_position(grid, grid.rows or grid.columns)
    match = _match(grid.rows, grid.columns)
    if match.shared < max(grid.matrix.shape) and (named := _beside_numbering(grid, match)):
        return _by_position(grid, named)
    matrix, states = _by_name(grid, match, stay)
    if match.affixes:
        grid.notes.append("rows {!r} matched to columns {!r}".format(*match.affixes))
        rows_say, columns_say = (re.findall("[a-z]+", text.casefold()) for text in match.affixes)
        if "to" in rows_say and "from" in columns_say and not transposed:
            grid.notes.append("columns as the sources")
            matrix = matrix.T
    return matrix, states


def drop_totals(grid: Grid) -> None:
    """Remove a row and a column of totals, or a last row or column of them that names no state."""
    matrix, rows, columns = grid.matrix, grid.rows, grid.columns
    height, width = matrix.shape
    # The grand total is the largest entry, unless the cells are shares or a generator's.
    corners = [(height - 1, width - 1), divmod(int(matrix.argmax()), width)]
    i: int | None
    j: int | None
    with np.errstate(all="ignore"):
        margins = (at for at in corners if totals.are_margins(matrix, *at) and _pair(grid, *at))
        i, j = next(margins, (None, None))
        if i is None:
            if _last_is_spare(rows, columns, height > width):
                last = height - 1
                # A start's row can be a mean too, so only pandas' own name for it is believed.
                pooled = rows and rows[-1] == "All" and totals.is_mean_row(matrix, last)
                i = last if pooled or totals.is_total_row(matrix, last) else None
            if _last_is_spare(columns, rows, width > height):
                j = width - 1 if totals.is_total_column(matrix, width - 1) else None
    found = []
    if i is not None:
        found.append(f"the row {rows[i]!r}" if rows else f"row {i}")
        matrix, grid.rows = matrix[np.arange(height) != i], rows and [*rows[:i], *rows[i + 1 :]]
    if j is not None:
        found.append(f"the column {columns[j]!r}" if columns else f"column {j}")
        matrix = matrix[:, np.arange(width) != j]
        grid.columns = columns and [*columns[:j], *columns[j + 1 :]]
    if found:
        grid.matrix = matrix
        grid.notes.append(f"{' and '.join(found)} left out as totals")
        warn(
            f"{grid.what}: {grid.notes[-1]}, being the sums of the rest. Remove the totals to "
            "confirm that. If they are a state's entries, pass the numbers as an array to DTMC or "
            "CTMC.from_rates, or save them as an .npy file."
        )


def _pair(grid: Grid, i: int, j: int) -> bool:
    """Whether row ``i`` and column ``j`` can go together, and leave no state half removed."""
    match = _match(grid.rows, grid.columns) if grid.rows and grid.columns else None
    if match is None or not match.shared or match.affixes:
        return i == j and grid.matrix.shape[0] == grid.matrix.shape[1]
    row, column = match.rows[i], match.columns[j]
    return row == column or (row not in match.columns and column not in match.rows)


def _last_is_spare(names: Names | None, others: Names | None, longer: bool) -> bool:
    """Whether the last row has no column to go with, or the last column no row."""
    if names is None or others is None:
        return longer
    match = _match(names, others)
    if not match.shared or numbering_base(others) is not None:
        return longer
    return match.rows[-1] not in match.columns


@dataclass(frozen=True)
class _Match:
    """Keys that are equal where a row and a column mean one state."""

    rows: Names
    columns: Names
    #: What to call the states of the rows and of the columns.
    names: tuple[Names, Names]
    #: The patterns of the two sides, such as "From ..." and "To ...", where they differ.
    affixes: tuple[str, str] | None = None

    @property
    def shared(self) -> int:
        """How many states have a row and a column. Keys that merge two states match nothing."""
        rows, columns = set(self.rows), set(self.columns)
        distinct = len(rows) == len(self.rows) and len(columns) == len(self.columns)
        return len(rows & columns) * distinct


def _match(rows: Names, columns: Names) -> _Match:
    """The plainest of the ways to compare names that pairs the most rows with columns."""
    exact = _Match(rows, columns, (rows, columns))
    if exact.shared == min(len(rows), len(columns)):
        return exact
    loose = list(map(loosely, columns))
    spellings: tuple[Callable[[Hashable], str], ...] = (loosely, _as_r_heading)
    ways = [exact, *(_Match(list(map(key, rows)), loose, exact.names) for key in spellings)]
    if not any(way.shared for way in ways):
        for (left, a), (right, b) in itertools.product(_stems(rows), list(_stems(columns))):
            keys = list(map(loosely, left)), list(map(loosely, right))
            ways.append(_Match(*keys, (left, right), (a, b)))
    return max(ways, key=lambda way: way.shared)


def _as_r_heading(name: Hashable) -> str:
    """What R's ``make.names`` makes of a row's name when it heads a column."""
    text = re.sub(r"[^\w.]", ".", loosely(name))
    return text if text[:1].isalpha() else f"x{text}"


def _stems(names: Names) -> Iterator[tuple[Names, str]]:
    """The names, and the names without each opening or ending that all share, with its pattern."""
    yield names, "..."
    texts = list(map(str, names))
    if "" in texts:
        return
    opening = _opening([text[:-1] for text in texts])
    ending = _opening([text[:0:-1] for text in texts])
    for shared, at_end in (opening, False), (ending, True):
        words = [gap.end() for gap in re.finditer(r"(?<=[^\W_])[\W_]+", shared)][:2]
        for cut in sorted({*words, len(shared)} - {0}):
            if at_end:
                yield [text[:-cut].strip() for text in texts], f"...{texts[0][-cut:]}"
            else:
                yield [text[cut:].strip() for text in texts], f"{shared[:cut]}..."


def _opening(texts: list[str]) -> str:
    """The characters that all of these start with."""
    pairs = zip(min(texts), max(texts), strict=False)
    return "".join(a for a, _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))


def _beside_numbering(grid: Grid, match: _Match) -> Names | None:
    """The names on one side of a square table, if the labels of the other side only count."""
    assert grid.rows is not None and grid.columns is not None
    if len(grid.rows) != len(grid.columns):
        return None
    for counted, named, item in (
        (grid.rows, grid.columns, "row"),
        (grid.columns, grid.rows, "column"),
    ):
        base = numbering_base(counted)
        if base is not None and (match.affixes or not match.shared):
            return named
        if base == 0 and not grid.corner:
            warn(
                f"{grid.what}: the {item} labels 0 to {len(counted) - 1} were taken for a mere "
                f"count, and the states are {_some(named)}. Remove those labels to confirm that. "
                "If they name states, write 'from' in the corner cell, or name the index."
            )
            return named
    return None


def _by_position(grid: Grid, states: Names | None) -> tuple[Any, Names | None]:
    height, width = grid.matrix.shape
    if height != width:
        raise ModelError(
            f"{grid.what} has {height} rows and {width} columns of numbers. Give a row and a "
            "column for each state, or name both the rows and the columns."
        )
    if grid.rows and grid.columns:
        grid.notes.append("rows and columns matched by position")
    return grid.matrix, states


def _by_name(grid: Grid, match: _Match, stay: float) -> tuple[Any, Names]:
    row_of, column_of = ({key: k for k, key in enumerate(s)} for s in (match.rows, match.columns))
    starts = [k for key, k in row_of.items() if key not in column_of]
    ends = [k for key, k in column_of.items() if key not in row_of]
    if not starts and not ends:
        return grid.matrix[:, [column_of[key] for key in match.rows]], match.names[0]
    _check_spare(grid, match, starts, ends)
    keys = [*match.rows, *(match.columns[k] for k in ends)]
    states = [*match.names[0], *(match.names[1][k] for k in ends)]
    if all(_WHOLE.fullmatch(str(state)) for state in states):  # In order, as in an edge list.
        like_rows: Any = type(states[0])
        states[len(row_of) :] = (like_rows(loosely(s)) for s in states[len(row_of) :])
        order = sorted(range(len(keys)), key=lambda k: float(str(states[k])))
        keys, states = [keys[k] for k in order], [states[k] for k in order]
    rows, columns = (np.array([at.get(key, -1) for key in keys]) for at in (row_of, column_of))
    matrix = grid.matrix
    if sp.issparse(matrix):  # The index -1 is to find zeros.
        matrix = sp.block_diag([matrix, sp.csr_array((1, 1), dtype=matrix.dtype)], "csr")
    else:
        matrix = np.pad(matrix, (0, 1))
    matrix = matrix[rows][:, columns]
    if stay:
        matrix = matrix + sp.diags_array((stay * (rows < 0)).astype(matrix.dtype), dtype=None)
    return matrix, states


def _check_spare(grid: Grid, match: _Match, starts: list[int], ends: list[int]) -> None:
    """Refuse rows and columns without a partner that look like a slip, and announce the others."""
    assert grid.rows is not None and grid.columns is not None
    rows, columns = [grid.rows[k] for k in starts], [grid.columns[k] for k in ends]
    if not all(str(name).strip() for name in (*rows, *columns)):
        raise ModelError(f"{grid.what} has a row or a column without a name. Name or remove it.")
    pairs = itertools.product(starts[:_COMPARED], ends[:_COMPARED])
    alike = next((p for p in pairs if _are_alike(match.rows[p[0]], match.columns[p[1]])), None)
    in_line = starts == ends and not grid.corner
    if alike or in_line or not match.shared:
        i, j = alike or (starts[0], ends[0])
        fix = "give each a row and a column"
        if match.shared and not alike:
            fix = "write 'from' in the corner cell, or name the index"
        raise ModelError(
            f"{grid.what} has no column for the state {grid.rows[i]!r}, and no row for the state "
            f"{grid.columns[j]!r}. Names are matched, so spell them alike. If these are two "
            f"states, {fix}."
        )
    if ends:
        grid.notes.append(f"no row for {_some(columns)}")
        warn(
            f"{grid.what} has a column and no row for {_some(columns)}, which was read as "
            "absorbing. Add the row to confirm that, or remove the column if it is no state."
        )
    if starts:
        grid.notes.append(f"no column for {_some(rows)}")
        for i in sorted({starts[0], starts[-1]}):
            mean = i == len(grid.rows) - 1 and totals.is_mean_row(grid.matrix, i)
            if mean or totals.is_largest_row(grid.matrix, i):
                warn(
                    f"{grid.what}: the row {grid.rows[i]!r} has no column, and was read as a state "
                    "that is never entered. Add its column to confirm that, or remove it if it "
                    "holds totals."
                )


def _are_alike(one: Hashable, other: Hashable) -> bool:
    """Whether one name may be the other misspelled. Names with different numbers are not."""
    a, b = loosely(one), loosely(other)
    same_numbers = re.findall("[0-9]+", a) == re.findall("[0-9]+", b)
    return same_numbers and difflib.SequenceMatcher(None, a[:99], b[:99]).ratio() >= _ALIKE


def _some(names: Names) -> str:
    return ", ".join([*map(repr, names[:_SHOWN]), *["..."] * (len(names) > _SHOWN)])
