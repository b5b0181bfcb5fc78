"""Chains from pandas DataFrames."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from sparsemc.core import frames
from sparsemc.core.chain import Chain
from sparsemc.core.errors import ModelError, suggest
from sparsemc.core.validation import real_array
from sparsemc.io import edge_lists
from sparsemc.io.contents import Contents, Options
from sparsemc.io.edge_lists import Columns
from sparsemc.io.interpret import check_kind, to_chain

_NAME = "The DataFrame"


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
    """The chain of an edge list, or of a matrix whose rows and columns are labelled by state.

    ``source``, ``target`` and ``value`` name the columns of an edge list, where headings such
    as "from", "to" and "rate" do not. Repeated edges add up. The other keywords are those of
    ``read``.

    Examples
    --------
    >>> import pandas as pd
    >>> edges = pd.DataFrame({"from": ["up", "down"], "to": ["down", "up"], "rate": [1, 4]})
    >>> from_pandas(edges).states
    ('up', 'down')
    """
    if not frames.is_labelled(frame, 2):
        raise ModelError(f"frame is a {type(frame).__name__}. Give a pandas DataFrame.")
    kind, headings = check_kind(kind), frame.columns.tolist()
    chosen = [None if name is None else _column(headings, name) for name in (source, target, value)]
    if chosen == [None] * 3 and _is_matrix(frame):
        matrix, states = frames.labelled_matrix(frame, None, _NAME)
        contents = Contents(_NAME, matrix, "matrix", states=states)
    else:
        contents = _edges(frame, _columns(headings, kind, *chosen))
    return to_chain(contents, Options(kind, None, None, initial, transpose, normalize))


def _is_matrix(frame: Any) -> bool:
    """Whether the row labels name columns, as they do not in an edge list."""
    headings = set(map(str, frame.columns))
    if frame.shape[0] == frame.shape[1] and headings == set(map(str, frame.index)):
        return True
    if edge_lists.find_ends(frame.columns):
        return False
    return frame.index.dtype.kind == "O" or frame.shape[1] > 3


def _column(headings: list[Hashable], name: Hashable) -> int:
    if headings.count(name) != 1:
        raise ModelError(f"{_NAME} must have one column {name!r}. {suggest(name, headings)}")
    return headings.index(name)


def _columns(
    headings: list[Hashable],
    kind: str | None,
    source: int | None,
    target: int | None,
    value: int | None,
) -> Columns:
    usual = edge_lists.find_ends(headings) or (None, None)
    source, target = usual[0] if source is None else source, usual[1] if target is None else target
    if source is None or target is None or source == target:
        raise ModelError(
            f"{_NAME} has the columns {headings[:8]}. For an edge list, name two of them with "
            "source= and target=. For a matrix, label the rows as the columns, with set_index."
        )
    if value is None:
        return edge_lists.find_columns(_NAME, headings, (source, target), kind)
    return Columns(source, target, value, edge_lists.likely_kind(headings[value]))


def _edges(frame: Any, columns: Columns) -> Contents:
    pairs = frame.iloc[:, [columns.source, columns.target]]
    blank = pairs.isna().to_numpy().any(axis=1)
    if blank.any():
        row = frame.index[blank.argmax()]
        raise ModelError(f"{_NAME} lacks a source or a target in row {row}. Drop or fill the row.")
    values = np.ones(len(frame))
    if columns.value is not None:
        what = f"The column {frame.columns[columns.value]!r}"
        values = real_array(frame.iloc[:, columns.value], what).astype(np.float64)
    try:
        codes, names = pairs.set_axis([0, 1], axis=1).melt()["value"].factorize()
    except TypeError as error:
        raise ModelError(f"A state name is of an {error}. Use strings or tuples.") from None
    states, ends = names.tolist(), (codes[: len(frame)], codes[len(frame) :])
    numbered = all(map(edge_lists.is_number, states)) and len(set(map(type, states))) == 1
    contents = edge_lists.from_edges(_NAME, states, ends, values, numbered=numbered)
    contents.likely_kind = columns.likely_kind
    return contents
