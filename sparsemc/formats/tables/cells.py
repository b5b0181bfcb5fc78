"""What a row or a column of cells looks like."""

from __future__ import annotations

from sparsemc.core.labelled.matrices import loosely
from sparsemc.formats.edge_lists import is_number
from sparsemc.formats.tables.csv_cells import is_entry, is_numeric, state_name
from sparsemc.formats.tables.table import Row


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
