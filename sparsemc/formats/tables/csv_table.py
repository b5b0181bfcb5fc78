"""The rows of a CSV file, whatever its encoding and its delimiter."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator

from sparsemc.errors import ModelError
from sparsemc.formats.edge_lists import Columns, find_ends
from sparsemc.formats.io import tokens
from sparsemc.formats.io.text import as_utf8
from sparsemc.formats.tables import csv_scanner
from sparsemc.formats.tables.cells import Row, is_entry
from sparsemc.formats.tables.table import SAMPLE, EdgeCells, Table, has_content, trimmed

#: In order of preference: a comma may also be a decimal mark, and a space part of a name.
_DELIMITERS = "\t;|, "
_DECLARED = re.compile(rb'"?sep=([\t;|, ])"?[\t;|, ]*[\r\n]', re.IGNORECASE)
_LINE_END = re.compile(rb"\r\n?|\n")
_QUOTED_CORNER = re.compile(rb'""([\t;|,])')


class CsvTable(Table):
    def __init__(self, name: str, data: bytes) -> None:
        super().__init__(name)
        self._data = as_utf8(data, name, keep_line_ends=True)
        declared = _DECLARED.match(self._data)
        self._preamble = int(bool(declared))
        shown = declared or _QUOTED_CORNER.match(self._data)
        self.delimiter = shown[1].decode() if shown else max(_DELIMITERS, key=self._fitness)
        self.drop_margin()

    def _source(self) -> Iterator[Row]:
        return self._parted(self.delimiter)

    def _place(self) -> str:
        return f"line {self._reader.line_num}"

    def _parted(self, delimiter: str) -> Iterator[Row]:
        lines = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", newline="")
        self._reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            yield from filter(has_content, itertools.islice(self._reader, self._preamble, None))
        except csv.Error as error:
            raise self._error_here(f"{error}. Check that each quotation mark is closed.") from None

    def _fitness(self, delimiter: str) -> tuple[int, int, int]:
        """How well the first rows part at ``delimiter``: into a header, into numbers, at all."""
        if delimiter.encode() not in self._data:
            return 0, 0, 0
        try:
            head = itertools.islice(self._parted(delimiter), SAMPLE)
            rows = [cells for row in head if len(cells := trimmed(row)) > 1]
        except ModelError:
            return -1, 0, 0
        headed = delimiter != " " and any(find_ends(row[:SAMPLE]) for row in rows[:1])
        numeric = sum(is_entry(row[-1]) for row in rows)
        return numeric + headed, headed, len(rows) * (delimiter != " ")

    def edges(self, first: int, columns: Columns, width: int) -> EdgeCells:
        """A long list is taken apart by compiled code, unless it is irregular."""
        offset = self._offset(first)
        if offset is not None:
            found = csv_scanner.scan(self._data, offset, self.delimiter, columns, width)
            if found is not None:
                return found
        return super().edges(first, columns, width)

    def _offset(self, first: int) -> int | None:
        """Where the row ``first`` starts, if the text is long and has no columns moved."""
        if len(self._data) <= tokens.COMPILE_ABOVE or self._moves:
            return None
        if next(self.rows(first), None) is None:
            return None
        if first:
            next(self.rows(first - 1))
        above = self._reader.line_num if first else self._preamble
        ends = itertools.islice(_LINE_END.finditer(self._data), above)
        return max((end.end() for end in ends), default=0)
