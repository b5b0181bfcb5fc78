"""The names and numbers in a spreadsheet's cells, and what a row or column of them looks like."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from sparsemc.core.labelled.matrices import loosely
from sparsemc.errors import ModelError
from sparsemc.formats.edge_lists import is_number
from sparsemc.formats.io.text import quoted
from sparsemc.formats.io.tokens import parse_number
from sparsemc.numerics.arrays import Vector

Row = list[str]

#: A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = tuple("=+-@＝＋－＠")
#: What people write for 0, after ``_plain``.
_DASHES = ("-", "--", "—", "‐", "‒", "―")
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+(?:[{point}][0-9]*)?%?"
#: Digits in groups of three, by the decimal mark that goes with the groups.
_GROUPS = {
    ".": re.compile(_GROUPED.format(group=", '’", point=".")),
    ",": re.compile(_GROUPED.format(group=". '’", point=",")),
}


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip())


def _is_fragile(name: str) -> bool:
    """Whether a name would be run as a formula, or read as something else."""
    core = name.lstrip("'")
    return not core or core != _tidy(core) or core.startswith(_FORMULA) or is_number(core)


def protect(name: str) -> str:
    """The cell for a name. A leading apostrophe marks text, as it does in a spreadsheet.

    >>> protect("=1+1"), protect("up")
    ("'=1+1", 'up')
    """
    return f"'{name}" if _is_fragile(name) else name


def state_name(cell: str) -> str:
    """The name in a cell, which undoes ``protect``."""
    marked = cell.lstrip()
    return marked[1:] if marked.startswith("'") and _is_fragile(marked[1:]) else _tidy(cell)


def _plain(cell: str) -> str:
    """A cell with the ASCII forms of its digits, signs and spaces."""
    if not cell.isascii():
        cell = re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell))
    return cell.strip().removeprefix("'").replace(" %", "%")


def _value(text: str, point: str) -> float:
    """The number that ``text`` spells with this decimal mark, or NaN."""
    if _GROUPS[point].fullmatch(text):
        text = re.sub(f"[^-+0-9%{point}]", "", text)
    if ("," if point == "." else ".") in text:
        return math.nan
    text = text.replace(",", ".")
    return parse_number(text[:-1] + "e-2" if text.endswith("%") else text)


@functools.lru_cache(1024)  # The layout asks about a cell many times, and most cells repeat.
def is_numeric(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return any(math.isfinite(_value(_plain(cell), point)) for point in ".,")


def is_entry(cell: str) -> bool:
    """Whether a cell can be an entry of a matrix: a number, or a dash or nothing for 0."""
    return not (text := _plain(cell)) or text in _DASHES or is_numeric(cell)


def parse_numbers(
    cells: Sequence[str], delimiter: str, error: Callable[[int, str], ModelError]
) -> Vector:
    """The values of all of a file's distinct cells. ``error`` places a message at one of them.

    One file has one decimal mark, so any cell that can be read in only one way settles all.
    """
    if delimiter != ";" and "_" not in "".join(cells):
        try:
            if np.isfinite(values := np.fromiter(map(float, cells), float, len(cells))).all():
                return values
        except ValueError:
            pass
    texts = ["0" if text in _DASHES else text for text in map(_plain, cells)]
    by_point, by_comma = (np.array([_value(text, point) for text in texts]) for point in ".,")
    point_fits, comma_fits = np.isfinite(by_point), np.isfinite(by_comma)
    if not (fits := point_fits | comma_fits).all():
        k = int(fits.argmin())
        raise error(k, f"{quoted(cells[k])} is not a finite number. Write it as 0.25 or 1/4.")
    if point_fits.all() != comma_fits.all():
        return by_point if point_fits.all() else by_comma
    if not point_fits.all():
        first, k = sorted([int(point_fits.argmin()), int(comma_fits.argmin())])
        marks = f"{quoted(cells[k])} and {quoted(cells[first])} have different decimal marks"
        raise error(k, f"{marks}. Use either points or commas throughout.")
    # What is left is like 1.234. Semicolons go with decimal commas, and all else with points.
    values, unusual = (by_comma, ".") if delimiter == ";" else (by_point, ",")
    for k in np.flatnonzero(by_point != by_comma).tolist():
        if unusual in texts[k]:
            readings = sorted([by_point[k], by_comma[k]])
            raise error(
                k,
                f"{quoted(cells[k])} may mean {readings[0]:g} or {readings[1]:g}. Remove the "
                "separator of thousands, or give the number a fourth decimal.",
            )
    return values


def are_entries(cells: Row) -> bool:
    return all(map(is_entry, cells))


def are_mostly_entries(cells: Row) -> bool:
    return 2 * sum(map(is_entry, cells)) > len(cells) or not cells


def is_text(cells: Row) -> bool:
    """Whether there are words among these cells, and no numbers."""
    return not are_entries(cells) and not any(map(is_numeric, cells))


def are_natural(cells: Row) -> bool:
    return all(is_number(cell.strip()) for cell in cells)


def are_distinct(cells: Row) -> bool:
    return len(set(map(state_name, cells))) == len(cells)


def are_row_numbers(cells: Row) -> bool:
    return bool(cells) and are_natural(cells) and are_distinct(cells)


def are_among(cells: Row, header: Row) -> bool:
    names = {loosely(state_name(cell)) for cell in header}
    return all(loosely(state_name(cell)) in names for cell in cells)
