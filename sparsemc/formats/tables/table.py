"""Rows of cells, whatever they were saved in."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.errors import ModelError
from sparsemc.formats.edge_lists import Columns
from sparsemc.formats.io.text import quoted
from sparsemc.formats.io.tokens import numbering
from sparsemc.formats.tables.cells import Row, is_entry, parse_numbers, state_name
from sparsemc.numerics.arrays import Indices, Vector

EDGES, MATRIX = "csv-edges", "csv-matrix"
#: Rows from which the delimiter and the header are found, and cells looked at in each.
SAMPLE = 30
#: Bytes of text whose rows are held at a time.
_BATCH = 2**18


class EdgeCells(NamedTuple):
    """An edge list whose cells are found, and not yet understood."""

    #: The distinct cells that name states, and each row's source and target among them.
    names: list[Any]
    sources: Indices
    targets: Indices
    #: Each row's value, but for ``open_rows`` (all, if ``None``), which have ``numbers[codes]``.
    values: Vector
    numbers: list[str]
    codes: Indices
    open_rows: Indices | None = None


def trimmed(row: Row) -> Row:
    """A row without the empty cells that spreadsheets pad it with."""
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


def has_content(row: Row) -> bool:
    """Whether a row is neither empty nor a comment."""
    if row and row[0].startswith(("#", "```")):
        return any(map(str.strip, row[1:]))
    return any(map(str.strip, row))


def _is_lone_text(row: Row) -> bool:
    filled = list(filter(str.strip, row))
    return len(filled) == 1 and not is_entry(filled[0])


class Table:
    """Rows of text, numbered without the empty ones and the comments.

    A source gives ``_source`` and ``_place``. It may take out ``edges`` and ``entries`` faster.
    """

    #: What parts the cells in a text file. Semicolons go with decimal commas.
    delimiter = ""
    #: How a user settles which of the two a table is.
    as_edges, as_matrix = (f'pass format="{name}" (--format {name})' for name in (EDGES, MATRIX))
    #: Whether row 0 is known to be the header, and whether all names are cells of text.
    headed, textual = False, True

    def __init__(self, name: str) -> None:
        self.name = name
        #: Empty columns to the left of the table, which the rows no longer have.
        self.margin = 0
        #: Rearrangements of the columns, applied to each row in turn.
        self._moves: list[Callable[[Row], Row]] = []

    def _source(self) -> Iterator[Row]:
        """The rows as they were saved."""
        raise NotImplementedError

    def _place(self) -> str:
        """Where the row that ``_source`` gave last is, as in "line 3"."""
        raise NotImplementedError

    @cached_property
    def head(self) -> list[Row]:
        """The first rows, from which the layout is found."""
        return list(itertools.islice(self.rows(0), SAMPLE))

    @cached_property
    def height(self) -> int:
        """The number of rows, counted only as far as a square table could reach."""
        return sum(1 for _ in itertools.islice(self.rows(0), 2 * SAMPLE + self._width))

    @property
    def _width(self) -> int:
        return max(map(len, self.head), default=1)

    def drop_margin(self) -> None:
        """Remove the columns at the left that are empty in the first rows, but for titles."""
        titles = list(itertools.takewhile(_is_lone_text, self.head))
        body = self.head[len(titles) :]
        firsts = (next(k for k, cell in enumerate(row) if cell.strip()) for row in body)
        self.margin = min(firsts, default=0)
        if self.margin:
            self._move(partial(self._without_margin, self.margin, titles))

    def _without_margin(self, margin: int, titles: list[Row], row: Row) -> Row:
        if outside := "".join(row[:margin]).strip():
            if row in titles:
                return [outside, *row[margin + 1 :]]
            raise self._error_here("this row starts to the left of the table. Move it.")
        return row[margin:]

    def select(self, columns: list[int], width: int) -> None:
        """Of the first ``width`` columns, keep these, in this order."""
        self._move(lambda row: [row[k] for k in columns] + row[width:] if row[width - 1 :] else row)

    def _move(self, move: Callable[[Row], Row]) -> None:
        self.head = list(map(move, self.head))
        self._moves.append(move)

    def rows(self, first: int) -> Iterator[Row]:
        """The rows from the number ``first`` on."""
        rows = self._source()
        for move in self._moves:
            rows = map(move, rows)
        return itertools.islice(rows, first, None)

    def _batches(self, first: int) -> Iterator[tuple[int, list[Row]]]:
        """``rows`` some at a time, each lot with the number of its first row."""
        size = 1 + _BATCH // (8 * self._width)
        rows = self.rows(first)
        while batch := list(itertools.islice(rows, size)):
            yield first, batch
            first += len(batch)

    def error(self, row: int, message: str) -> ModelError:
        """An error that names the place of a row."""
        next(self.rows(row), None)
        return self._error_here(message)

    def _error_here(self, message: str) -> ModelError:
        return ModelError(f"{self.name}, {self._place()}: {message}")

    def quote(self, row: Row) -> str:
        """A row for a message."""
        return quoted((self.delimiter or ",").join(row))

    def headings(self, k: int, skip: int) -> Sequence[Hashable]:
        """The names in row ``k``, after ``skip`` other cells."""
        return list(map(state_name, trimmed(self.head[k])[skip:]))

    def corner(self, k: int) -> str:
        """What row ``k`` says above the names of the rows."""
        return self.head[k][0].strip()

    def _check_widths(self, first: int, batch: list[Row], least: int, most: int) -> None:
        """Require rows of ``least`` to ``most`` cells, not counting empty ones at the end."""
        lengths = np.fromiter(map(len, batch), np.intp, len(batch))
        for k in np.flatnonzero((lengths < least) | (lengths > most)):
            if lengths[k] < least or len(trimmed(batch[k])) > most:
                commas = self.delimiter == "," and lengths[k] > most
                raise self.error(
                    first + int(k),
                    f"expected {most} cells, and found {len(trimmed(batch[k]))} in "
                    f"{self.quote(batch[k])}. Correct or remove the row."
                    + " A number with a decimal comma needs quotation marks."
                    * bool(commas),
                )

    def edges(self, first: int, columns: Columns, width: int) -> EdgeCells:
        """The cells of an edge list that starts in row ``first``."""
        names, numbers = numbering(), numbering()
        used = [(columns.source, names), (columns.target, names)]
        used += [] if columns.value is None else [(columns.value, numbers)]
        pieces = [np.empty((len(used), 0), np.int32)]
        for start, batch in self._batches(first):
            self._check_widths(start, batch, 1 + max(column for column, _ in used), width)
            cells = (map(known.__getitem__, map(itemgetter(c), batch)) for c, known in used)
            pieces.append(np.array([np.fromiter(codes, np.int32, len(batch)) for codes in cells]))
        codes = np.hstack(pieces)
        ones = np.ones(codes[0].size)
        return EdgeCells(list(names), codes[0], codes[1], ones, list(numbers), codes[-1])

    def entries(self, first: int, n: int, skip: int) -> tuple[Any, Sequence[Hashable], list[bool]]:
        """Rows of ``n`` numbers after ``skip`` names: the matrix, the names, and the blank rows."""
        numbers = numbering()
        starts: list[str] = []
        blank: list[bool] = []
        zero = numbers[""], numbers["-"], numbers["0"]
        pieces = [np.empty((3, 0), np.intp)]
        for start, batch in self._batches(first):
            cells = (map(str.strip, row[skip : n + skip]) for row in batch)
            self._check_widths(start, batch, n + skip, n + skip)
            codes = np.array([np.fromiter(map(numbers.__getitem__, c), np.intp, n) for c in cells])
            rows, columns = np.nonzero(codes > max(zero))
            pieces.append(np.array([rows + start - first, columns, codes[rows, columns]]))
            starts += map(itemgetter(0), batch)
            blank += (codes.max(axis=1, initial=0) < max(zero)).tolist()
        rows, columns, codes = np.hstack(pieces)
        values = self.values(first, ["0", "0", *list(numbers)[2:]], codes, rows)
        matrix = sp.csr_array((values, (rows, columns)), shape=(len(starts), n))
        return matrix, list(map(state_name, starts)), blank

    def values(self, first: int, cells: list[str], codes: Indices, rows: Indices | None) -> Vector:
        """The number in each ``cells[code]``. The k-th is in row k of the data, or ``rows[k]``."""

        def error(code: int, message: str) -> ModelError:
            k = int(np.argmax(codes == code))
            return self.error(first + (k if rows is None else int(rows[k])), message)

        return parse_numbers(cells, self.delimiter, error)[codes]


def as_text(value: object) -> str:
    """The cell for a value that was not saved as text."""
    text = "" if value is None else str(value)
    # With three decimals, the point could be taken to part thousands.
    return f"{text}0" if isinstance(value, float) and text[-4:-3] == "." else text


class ListTable(Table):
    """Rows that are in memory. Each is filled with empty cells up to ``width``."""

    def __init__(self, name: str, rows: list[Row], width: int = 0) -> None:
        super().__init__(name)
        self._rows, self._filled, self._at = rows, width, 0
        self.drop_margin()

    def _source(self) -> Iterator[Row]:
        for self._at, row in enumerate(self._rows, 1):  # noqa: B020
            if has_content(row):
                yield row + [""] * (self._filled - len(row))

    def _place(self) -> str:
        return f"row {self._at}"
