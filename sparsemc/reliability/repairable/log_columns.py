"""The columns of a log of stays, as lists, NumPy, pandas and the ``csv`` module deliver them."""

from __future__ import annotations

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np

from sparsemc.core.arguments import NONNEGATIVE
from sparsemc.errors import ModelError, warn
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.reliability.repairable.names import Names, is_integer, listed

#: What spreadsheets, R and ``astype(str)`` leave of a blank cell, in lower case.
_BLANK_TEXTS = frozenset({"", "nan", "na", "<na>", "none"})


def indices(given: Any, names: Names, what: str) -> Indices:
    """The index of each entry, or -1 for a blank. Each distinct entry is looked up once."""
    entries, distinct = _entries(given, what, names)
    if "" in distinct:
        warn(
            f"Empty text in {what} is taken for a {names.kind}, since it is among their names. If "
            "it is a blank, leave it out of the names."
        )
    known: dict[Hashable, int] = {None: -1}
    integers, codes = [], []
    for one in distinct:
        name = one.strip() if isinstance(one, str) and one not in names._numbers else one
        if is_integer(one):
            integers.append(one)
        elif _code(one) is not None:
            codes.append(one)
        elif one is not None:
            known[one] = names.index(name, what)
    known |= _of_integers(integers, names, what) | _of_codes(codes, names, what)
    return np.array([known[one] for one in entries], np.int64)


def groups(given: Any, what: str) -> Indices:
    """A number for each entry, which is the same for equal entries."""
    entries, distinct = _entries(given, what)
    if None in distinct:
        raise ModelError(
            f"{what}[{entries.index(None)}] is blank, or a text such as 'NA' that stands for a "
            "blank. Give a name or a number for each stay."
        )
    number = {one: i for i, one in enumerate(distinct)}
    return np.array([number[one] for one in entries], np.int64)


def lengths(given: Any, what: str) -> Vector:
    """A column of times, which may be numbers or their text."""
    if getattr(getattr(given, "dtype", None), "kind", "") in ("m", "M"):
        raise ModelError(f"{what} holds time spans or dates. Give numbers, such as hours.")
    entries = _entries(given, what)[0]
    if None in entries:
        raise ModelError(
            f"{what}[{entries.index(None)}] is blank. Give the length of each stay; for one that "
            "has not ended, give its length so far."
        )
    return NONNEGATIVE.listed([_number(one) for one in entries], what)


def restarts(column: Any) -> Mask | bool:
    """For each row but the first, whether it repeats an earlier label of a pandas index."""
    duplicated = getattr(getattr(column, "index", None), "duplicated", None)
    return duplicated is not None and np.asarray(duplicated())[1:]


def _entries(given: Any, what: str, names: Names | None = None) -> tuple[list[Any], list[Any]]:
    """The entries with ``None`` for each blank but a text that is a name, and the distinct ones."""
    entries, named = listed(given, what), names._numbers if names else {}
    try:
        blanks = {one for one in set(entries) if _is_blank(one)}
    except TypeError:
        raise ModelError(f"{what} holds a list. Give one entry per stay.") from None
    blanks -= {name for name in named if isinstance(name, str)}
    entries = [None if one in blanks else one for one in entries]
    return entries, list(dict.fromkeys(entries))


def _is_blank(one: Any) -> bool:
    if isinstance(one, str):
        return one.strip().casefold() in _BLANK_TEXTS
    try:
        return bool(one is None or one != one)
    except TypeError:  # pd.NA is neither true nor false.
        return True


def _number(one: Any) -> Any:
    """The number that a text spells, or else the entry itself."""
    try:
        return float(one) if isinstance(one, str) else one
    except ValueError:
        return one


def _code(one: Any) -> int | None:
    """The whole number that an entry is or spells."""
    if is_integer(number := _number(one)):
        return int(number)
    real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    return int(number) if real and float(number).is_integer() else None


def _by_name(codes: list[Any], names: Names) -> dict[Hashable, int]:
    """The index of each code that is a name, or spells the same number as one."""
    spelled = {_code(name): i for name, i in names._numbers.items()} if codes else {}
    found = {one: names._numbers.get(one, spelled.get(_code(one))) for one in codes}
    return {one: i for one, i in found.items() if i is not None}


def _of_integers(integers: list[Any], names: Names, what: str) -> dict[Hashable, int]:
    """Indices if they all are, and else names."""
    named = _by_name(integers, names)
    if len(named) == len(integers):
        if not all(0 <= one < names.size for one in integers):
            return named
        if differing := [one for one in integers if named[one] != one]:
            warn(
                f"{what} holds integers, which are taken for indices: {differing[0]} means the "
                f"{names.phrase(differing[0])}. If they are names, give them as text, as with "
                f".astype(str); if they are indices, give the number of {names.kind}s."
            )
    return {one: names.index(one, what) for one in integers}


def _of_codes(codes: list[Any], names: Names, what: str) -> dict[Hashable, int]:
    """Names if any is, and else indices."""
    named = _by_name(codes, names)
    if named and (unknown := [one for one in codes if one not in named]):
        raise ModelError(
            f"{what} holds {unknown[0]!r}, which is not the name of a {names.kind}, as its other "
            "codes are. Correct it, or leave it blank if it stands for none."
        )
    return named or {one: names.index(_code(one), what) for one in codes}
