"""Labelled pandas objects, matched to states by name. pandas itself is never imported."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.labelled.matrices import Grid, check_distinct, loosely, square
from sparsemc.core.validation import real_array
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices

Names = Sequence[Hashable]


def is_labelled(value: object, ndim: int) -> bool:
    """Whether this is a Series (``ndim`` 1) or a DataFrame (``ndim`` 2)."""
    return hasattr(value, "iloc") and getattr(value, "ndim", None) == ndim


def places(wanted: Names, given: Names, what: str, item: str) -> Indices:
    """Where each of the states ``wanted`` is among the names ``given`` to ``what``'s items.

    Names that differ only in type or letter case match too: pandas reads headings as text.
    """
    if set(wanted) != set(given):
        loose = [[str(name).casefold() for name in names] for names in (wanted, given)]
        if set(loose[0]) == set(loose[1]) and len(set(loose[0])) == len(wanted):
            wanted, given = loose
    place = dict(zip(given, range(len(given)), strict=True))
    if len(place) < len(given):
        check_distinct(given, what, item)
    known = set(wanted)
    spare = [name for name in given if name not in known]
    if missing := [name for name in wanted if name not in place]:
        other = f", and its {item} {spare[0]!r} is no state" if spare else ""
        raise ModelError(
            f"{what} has no {item} for the state {missing[0]!r}{other}. "
            f"Names are matched, so give one {item} for each state."
        )
    if spare:
        raise ModelError(
            f"{what} has the {item} {spare[0]!r}, which is no state. "
            "Remove it, or give that state a row of its own."
        )
    return np.fromiter(map(place.__getitem__, wanted), np.intp)


def _is_numbering(names: Names) -> bool:
    """Whether these are pandas' default labels, which name nothing."""
    return list(names) == list(range(len(names)))


def are_same(rows: Names, columns: Names) -> bool:
    """Whether rows and columns have the same names, in any order."""
    return len(rows) == len(columns) and set(map(loosely, rows)) == set(map(loosely, columns))


def labels(frame: Any) -> tuple[Names | None, Names | None]:
    """A DataFrame's row and column labels, or ``None`` for those that pandas made up."""
    rows, columns = frame.index.tolist(), frame.columns.tolist()
    if frame.columns.nlevels == 2 > frame.index.nlevels and len({top for top, _ in columns}) == 1:
        columns = [name for _, name in columns]  # A pivot table repeats the name of its values.
    if are_same(rows, columns):
        return rows, columns
    made_up = [axis.name is None for axis in (frame.index, frame.columns)]
    return (
        None if made_up[0] and _is_numbering(rows) else rows,
        None if made_up[1] and _is_numbering(columns) else columns,
    )


def labelled_matrix(matrix: Any, states: Names | None, what: str) -> tuple[Any, Names | None]:
    """A DataFrame's numbers with rows and columns in the order of its states, and their names.

    The states are ``states`` if given, and else found from the labels, as in any table. Other
    matrices pass unchanged.
    """
    if not is_labelled(matrix, 2):
        return matrix, states
    rows, columns = matrix.index.tolist(), matrix.columns.tolist()
    plain = states is not None or matrix.index.name is None
    if plain and _is_numbering(rows) and _is_numbering(columns) and set(states or ()) != set(rows):
        return numbers(matrix, what), states
    if states is not None:
        order = places(states, rows, what, "row"), places(states, columns, what, "column")
        return numbers(matrix.iloc[order], what), tuple(states)
    grid = Grid(what, numbers(matrix, what), *labels(matrix), str(matrix.index.name or ""))
    cells, names = square(grid, stay=float(what == "P"))  # Only P has loops for absorption.
    return cells, None if names is None or _is_numbering(names) else tuple(names)


def aligned(matrix: Any) -> Any:
    """A DataFrame whose columns name its rows, with both in one order. Anything else as it is."""
    if is_labelled(matrix, 2) and set(matrix.index) == set(matrix.columns):
        return labelled_matrix(matrix, matrix.index.tolist(), "A DataFrame")[0]
    return matrix


def numbers(frame: Any, what: str) -> Any:
    """A DataFrame's cells, which stay sparse if they are. A missing one is NaN."""
    if frame.size and all(getattr(dtype, "fill_value", None) == 0 for dtype in frame.dtypes):
        return sp.csr_array(frame.sparse.to_coo())
    cells = frame.to_numpy()
    if cells.dtype.kind == "O":
        cells = np.where(frame.isna().to_numpy(bool), np.nan, cells)
    return real_array(cells, what)


def by_name(value: Any, states: Names | None, n: int, what: str) -> Any:
    """A Series or DataFrame in the order of the states. Anything else passes unchanged."""
    if is_labelled(value, 2):
        return labelled_matrix(value, states or range(n), what)[0]
    if not is_labelled(value, 1):
        return value
    given = value.index.tolist()
    if _is_numbering(given) and set(states or ()) != set(given):
        return value
    return value.to_numpy()[places(states or range(n), given, what, "entry")]
