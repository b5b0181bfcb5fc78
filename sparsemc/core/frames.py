"""Labelled pandas objects, matched to states by name. pandas itself is never imported."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from sparsemc.core.errors import ModelError
from sparsemc.kernels.arrays import Indices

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
        twice = next(name for k, name in enumerate(given) if place[name] != k)
        raise ModelError(f"{what} has more than one {item} named {twice!r}. Rename or merge them.")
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


def labelled_matrix(matrix: Any, states: Names | None, what: str) -> tuple[Any, Names | None]:
    """A DataFrame's numbers with rows and columns in the order of its states, and their names.

    The states are ``states`` if given, and else the row labels. Other matrices pass unchanged.
    """
    if not is_labelled(matrix, 2):
        return matrix, states
    rows, columns = matrix.index.tolist(), matrix.columns.tolist()
    if _is_numbering(rows) and _is_numbering(columns) and set(states or ()) != set(rows):
        return _numbers(matrix), states
    names = rows if states is None else states
    order = places(names, rows, what, "row"), places(names, columns, what, "column")
    unnamed = states is None and _is_numbering(rows)
    return _numbers(matrix.iloc[order]), None if unnamed else tuple(names)


def aligned(matrix: Any) -> Any:
    """A DataFrame whose columns name its rows, with both in one order. Anything else as it is."""
    if is_labelled(matrix, 2) and set(matrix.index) == set(matrix.columns):
        return labelled_matrix(matrix, None, "A DataFrame")[0]
    return matrix


def _numbers(frame: Any) -> Any:
    if frame.size and all(getattr(dtype, "fill_value", None) == 0 for dtype in frame.dtypes):
        return frame.sparse.to_coo()
    return frame.to_numpy()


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
