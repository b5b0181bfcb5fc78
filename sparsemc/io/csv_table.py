"""The rows of a CSV file, whatever its encoding and its delimiter."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from sparsemc.core.errors import ModelError
from sparsemc.io import tokens
from sparsemc.io.archives import read_bytes
from sparsemc.io.csv_cells import is_numeric
from sparsemc.io.edge_lists import find_ends
from sparsemc.io.text import as_utf8

Row = list[str]

#: In order of preference: a comma may also be a decimal mark, and a space part of a name.
_DELIMITERS = "\t;|, "
#: Rows from which the delimiter and the header are found, and cells looked at in each.
SAMPLE = 30
#: Bytes of text whose rows are held at a time.
_BATCH = 2**18
_DECLARED = re.compile(rb'"?sep=([\t;|, ])"?[\t;|, ]*[\r\n]', re.IGNORECASE)
_LINE_END = re.compile(rb"\r\n?|\n")
_QUOTED_CORNER = re.compile(rb'""([\t;|,])')


def trimmed(row: Row) -> Row:
    """A row without the empty cells that spreadsheets pad it with."""
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]


class Table:
    """A file's rows, of which empty ones and ``#`` comments are skipped and not counted."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._data = as_utf8(read_bytes(path), self.name, keep_line_ends=True)
        declared = _DECLARED.match(self._data)
        self._preamble = int(bool(declared))
        #: Rearrangements of the columns, applied to each row in turn.
        self._moves: list[Callable[[Row], Row]] = []
        shown = declared or _QUOTED_CORNER.match(self._data)
        self.delimiter = shown[1].decode() if shown else max(_DELIMITERS, key=self._fitness)
        self.head = self._head(self.delimiter)
        firsts = (next(k for k, cell in enumerate(row) if cell.strip()) for row in self.head)
        if margin := min(firsts, default=0):
            self._move(partial(self._without_margin, margin))

    def select(self, columns: list[int], width: int) -> None:
        """Of the first ``width`` columns, keep these, in this order."""
        self._move(lambda row: [row[k] for k in columns] + row[width:] if row[width - 1 :] else row)

    def _move(self, move: Callable[[Row], Row]) -> None:
        self._moves.append(move)
        self.head = list(map(move, self.head))

    def _rows(self, delimiter: str) -> Iterator[Row]:
        lines = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", newline="")
        self._reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows: Iterator[Row]
        rows = filter(_has_content, itertools.islice(self._reader, self._preamble, None))
        for move in self._moves:
            rows = map(move, rows)
        try:
            yield from rows
        except csv.Error as error:
            raise self._error_here(f"{error}. Check that each quotation mark is closed.") from None

    def _without_margin(self, margin: int, row: Row) -> Row:
        if "".join(row[:margin]).strip():
            raise self._error_here("this row starts to the left of the table. Move it.")
        return row[margin:]

    def _error_here(self, message: str) -> ModelError:
        return ModelError(f"{self.name}, line {self._reader.line_num}: {message}")

    def _head(self, delimiter: str) -> list[Row]:
        return list(itertools.islice(self._rows(delimiter), SAMPLE))

    def _fitness(self, delimiter: str) -> tuple[int, int, int]:
        """How well the first rows part at ``delimiter``: into a header, into numbers, at all."""
        if delimiter.encode() not in self._data:
            return 0, 0, 0
        try:
            rows = [cells for row in self._head(delimiter) if len(cells := trimmed(row)) > 1]
        except ModelError:
            return -1, 0, 0
        headed = delimiter != " " and any(find_ends(row[:SAMPLE]) for row in rows[:1])
        numeric = sum(is_numeric(row[-1]) for row in rows)
        return numeric + headed, headed, len(rows) * (delimiter != " ")

    def rows(self, first: int) -> Iterator[Row]:
        """The rows from the number ``first`` on."""
        return itertools.islice(self._rows(self.delimiter), first, None)

    def batches(self, first: int) -> Iterator[tuple[int, list[Row]]]:
        """``rows`` some at a time, each lot with the number of its first row."""
        rows, size = self.rows(first), 1 + _BATCH // (8 * max(map(len, self.head)))
        while batch := list(itertools.islice(rows, size)):
            yield first, batch
            first += len(batch)

    def raw_text(self, first: int) -> tuple[bytes, int] | None:
        """The text and the offset of the row ``first``, if it is long and has no columns moved."""
        if len(self._data) <= tokens.COMPILE_ABOVE or self._moves:
            return None
        if next(self.rows(first), None) is None:
            return None
        if first:
            next(self.rows(first - 1))
        above = self._reader.line_num if first else self._preamble
        ends = itertools.islice(_LINE_END.finditer(self._data), above)
        return self._data, max((end.end() for end in ends), default=0)

    def error(self, row: int, message: str) -> ModelError:
        """An error that names the line of a row."""
        next(self.rows(row), None)
        return self._error_here(message)


def _has_content(row: Row) -> bool:
    if row and row[0].startswith(("#", "```")):
        return any(map(str.strip, row[1:]))
    return any(map(str.strip, row))
