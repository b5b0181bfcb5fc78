"""Chains from pandas DataFrames."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import Chain
from sparsemc.core.labelled import frames
from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError, suggest, warn
from sparsemc.formats import edge_lists
from sparsemc.formats.contents import Options
from sparsemc.formats.edge_lists import Columns
from sparsemc.formats.interpret import check_kind, to_chain
from sparsemc.formats.io.tokens import distinct
from sparsemc.formats.tables.cells import Row, is_entry
from sparsemc.formats.tables.headers import TableLayout
from sparsemc.formats.tables.reading import contents_of
from sparsemc.formats.tables.table import SAMPLE, EdgeCells, Table, as_text

_NAME = "The DataFrame"
#: What ``read_csv`` calls a column without a heading.
_UNNAMED = re.compile(r"Unnamed: \d+")
#: In place of a column's position.
_INDEX = -1


def from_pandas(
    frame: Any,
    *,
    kind: str | None = None,
    source: Hashable | None = None,
    target: Hashable | None = None,
    value: Hashable | None = None,
    initial: Any = None,
    transpose: bool = False,
    normalize: bool = False,
) -> Chain:
    """The chain of an edge list or of a matrix, in any layout of docs/tables.md.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table. Repeated edges add up, and NaN in a matrix is 0, with a warning.
    kind : {"ctmc", "dtmc"}, optional
        The kind of chain, where the table does not say.
    source, target, value : hashable, optional
        The columns of an edge list, where headings such as "from", "to" and "rate" do not say.
    initial, transpose, normalize : optional
        As for ``read``.

    Returns
    -------
    CTMC or DTMC
        The chain.

    Examples
    --------
    >>> import pandas as pd
    >>> edges = pd.DataFrame({"from": ["up", "down"], "to": ["down", "up"], "rate": [1, 4]})
    >>> from_pandas(edges).states
    ('up', 'down')
    """
    if not frames.is_labelled(frame, 2):
        raise ModelError(f"frame is a {type(frame).__name__}. Give a pandas DataFrame.")
    if not frame.shape[1]:
        raise ModelError(f"{_NAME} is empty. Give rows of source, target and value.")
    options = Options(check_kind(kind), None, None, initial, transpose, normalize)
    if (source, target, value) == (None, None, None):
        table, layout = _as_table(frame)
    else:
        table = FrameTable(frame, None, frame.columns.tolist())
        columns = _chosen(frame, options, source, target, value)
        layout = TableLayout(1, frame.shape[1], True, columns=columns)
    return to_chain(contents_of(table, options, layout), options)


def _as_table(frame: Any) -> tuple[FrameTable, TableLayout | None]:
    """The frame's table, and its layout if its labels leave no doubt."""
    if _has_ends_in_index(frame):
        frame = frame.reset_index(allow_duplicates=True)
    headings, n = frame.columns.tolist(), len(frame)
    if n > len(headings) + SAMPLE and edge_lists.find_ends(headings):
        return FrameTable(frame, None, headings), None  # A long index is not worth a look.
    rows, columns = frames.labels(frame)
    if not rows or n != len(headings) or (columns and not frames.are_same(rows, columns)):
        return FrameTable(frame, rows, columns), None
    if any(map(_is_word, frame.iloc[:, 0])) and (not columns or rows == list(range(n))):
        return FrameTable(frame, None, None), None  # The names are among the cells.
    return FrameTable(frame, rows, columns), TableLayout(
        int(bool(columns)), n + 1, bool(columns), True
    )


def _has_ends_in_index(frame: Any) -> bool:
    """Whether this is an edge list as ``groupby`` or ``set_index`` leaves it."""
    levels = list(frame.index.names)
    if None in levels or len(levels) + frame.shape[1] != 3:
        return False
    headings = [*levels, *frame.columns]
    ends = edge_lists.find_ends(headings)
    return len(levels) == 2 or (ends is not None and edge_lists.heads_values(headings, ends))


def _chosen(frame: Any, options: Options, *names: Hashable | None) -> Columns:
    """The columns that the caller names, and the usual ones for the rest."""
    headings = frame.columns.tolist()
    for name in names:
        if name is not None and headings.count(name) != 1:
            raise ModelError(f"{_NAME} must have one column {name!r}. {suggest(name, headings)}")
    source, target, value = (None if name is None else headings.index(name) for name in names)
    usual = edge_lists.find_ends(headings) or (None, None)
    source, target = usual[0] if source is None else source, usual[1] if target is None else target
    if source is None or target is None or source == target:
        raise ModelError(
            f"{_NAME} has the columns {headings[:8]}. Name two of them with source= and target=."
        )
    if value is None:
        return edge_lists.find_columns(_NAME, headings, (source, target), options.kind)
    return Columns(source, target, value, edge_lists.likely_kind(headings[value]))


class FrameTable(Table):
    """A DataFrame as it would be saved, without the labels that pandas made up.

    Only the layout is found from text. Names keep their types, and numbers their arrays.
    """

    as_edges = "name the columns with source= and target="
    as_matrix = "set frame.index = frame.columns"
    textual = False

    def __init__(
        self, frame: Any, rows: Sequence[Hashable] | None, columns: Sequence[Hashable] | None
    ) -> None:
        super().__init__(_NAME)
        self._frame, self._row_labels, self._column_labels = frame, rows, columns
        self.headed = columns is not None
        #: The frame's column behind each of the table's.
        self._used = [_INDEX] * (rows is not None) + list(range(frame.shape[1]))
        self._at = 0
        self.height = len(frame) + self.headed

    def _source(self) -> Iterator[Row]:
        self._at = -1
        if self.headed:
            yield ["" if _UNNAMED.fullmatch(str(h)) else _text(h) for h in self._header()]
        for start in range(0, len(self._frame), SAMPLE):
            block = self._frame.iloc[start : start + SAMPLE]
            cells = block.to_numpy(object, copy=True)
            cells[block.isna().to_numpy(bool)] = None
            for self._at, row in enumerate(cells.tolist(), start):
                row.append(self._row_labels and self._row_labels[self._at])
                yield [_text(row[c]) for c in self._used]

    def _header(self) -> list[Hashable]:
        labels = [*(self._column_labels or ()), ""]
        return [labels[c] for c in self._used]

    def _place(self) -> str:
        return "header" if self._at < 0 else f"row {self._frame.index[self._at]}"

    def select(self, columns: list[int], width: int) -> None:
        self._used = [self._used[c] for c in columns]
        self.head = [[row[c] for c in columns] for row in self.head]

    def _column(self, c: int, first: int) -> Any:
        """The table's column ``c`` from its row ``first`` on, as a Series."""
        frame = self._frame.iloc[first - self.headed :]
        return frame.index.to_series() if self._used[c] == _INDEX else frame.iloc[:, self._used[c]]

    def headings(self, k: int, skip: int) -> Sequence[Hashable]:
        return self._header()[skip:] if self.headed else super().headings(k, skip)

    def corner(self, k: int) -> str:
        if self._used[0] != _INDEX:
            return super().corner(k)
        names = self._frame.index.name, self._frame.columns.name
        return "/".join(str(name) for name in names if name is not None)

    def entries(self, first: int, n: int, skip: int) -> tuple[Any, Sequence[Hashable], list[bool]]:
        names, used = self._column(0, first).tolist(), self._used[skip : skip + n]
        block = self._frame.iloc[first - self.headed :, used]
        try:
            matrix = frames.numbers(block, _NAME)
        except ModelError:  # Text, such as dashes or percentages.
            matrix, _, blank = super().entries(first, n, skip)
            return matrix, names, blank
        if not sp.issparse(matrix) and (missing := np.isnan(matrix)).any():
            i, j = np.argwhere(missing)[0]
            warn(
                f"{_NAME} has NaN in row {block.index[i]}, column {block.columns[j]}. Each NaN was "
                "read as an empty cell, which is 0. Confirm that with frame.fillna(0)."
            )
            return np.where(missing, 0, matrix), names, missing.all(axis=1).tolist()
        return matrix, names, [False] * len(names)

    def edges(self, first: int, columns: Columns, width: int) -> EdgeCells:
        ends = [self._column(c, first) for c in (columns.source, columns.target)]
        if (blank := ends[0].isna().to_numpy() | ends[1].isna().to_numpy()).any():
            row = ends[0].index[blank.argmax()]
            raise ModelError(f"{_NAME} lacks a source or a target in row {row}. Drop or fill it.")
        pairs = ends[0].reset_index(drop=True).to_frame(0)
        pairs[1] = ends[1].reset_index(drop=True)
        try:
            codes, names = pairs.melt()["value"].factorize()
        except TypeError as error:
            raise ModelError(f"A state name is of an {error}. Use strings or tuples.") from None
        m = len(pairs)
        edges = EdgeCells(names.tolist(), codes[:m], codes[m:], np.ones(m), [], codes[:0])
        if columns.value is None:
            return edges
        values = self._column(columns.value, first)
        try:
            return edges._replace(values=real_array(values, _NAME).astype(np.float64))
        except ModelError:  # Text, such as dashes or percentages.
            numbers, codes = distinct(map(as_text, values.tolist()))
            return edges._replace(numbers=numbers, codes=codes)


def _is_word(value: object) -> bool:
    return isinstance(value, str) and not is_entry(value)


def _text(value: object) -> str:
    return as_text(int(value) if isinstance(value, bool | np.bool_) else value)
