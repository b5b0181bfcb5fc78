"""A sheet of an Excel workbook, through openpyxl."""

from __future__ import annotations

import contextlib
import io
import zipfile
from collections.abc import Iterator
from typing import Any

from sparsemc.core import extras
from sparsemc.errors import ModelError, suggest, warn
from sparsemc.formats.io import archives
from sparsemc.formats.tables.cells import Row
from sparsemc.formats.tables.table import ListTable, as_text, has_content, trimmed


def open_sheet(name: str, data: bytes, sheet: str | None) -> tuple[ListTable, str]:
    """The table in a sheet, and the sheet's name. By default it is the first that has cells."""
    with _workbook(name, data, values=False) as book:
        page = _choose(name, book.worksheets, sheet)
        where, sheet = f"{name}, sheet {page.title!r}", page.title
        rows, formulas = [], []
        for i, cells in enumerate(_cells(page)):
            rows.append(trimmed([as_text(cell.value) for cell in cells]))
            formulas += [(i, j) for j, cell in enumerate(cells) if cell.data_type == "f"]
    if formulas:
        with _workbook(name, data, values=True) as book:
            rows = _computed(where, book[sheet], formulas)
    return ListTable(where, rows, max(map(len, rows), default=0)), sheet


@contextlib.contextmanager
def _workbook(name: str, data: bytes, *, values: bool) -> Iterator[Any]:
    """The workbook with its formulas, or with the ``values`` that they had when it was saved."""
    openpyxl = extras.require("openpyxl", "Reading a workbook")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            archives.check_zip(name, len(data), archive.infolist())
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
        with contextlib.closing(book):
            yield book
    except (ModelError, MemoryError, Warning):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ModelError(
            f"{name} is no .xlsx workbook, or is damaged or has a password ({error}). "
            "Save it again as .xlsx or as CSV."
        ) from None


def _cells(page: Any) -> Iterator[Any]:
    page.reset_dimensions()  # Some programs record a wrong size.
    return page.iter_rows()


def _choose(name: str, pages: list[Any], sheet: str | None) -> Any:
    if sheet is not None:
        for page in pages:
            if page.title.casefold() == sheet.casefold():  # As in Excel.
                return page
        titles = [page.title for page in pages]
        raise ModelError(f"{name} has no sheet {sheet!r}. {suggest(sheet, titles)}")
    filled = [
        page
        for page in pages
        if page.sheet_state == "visible"
        and any(has_content([as_text(cell.value) for cell in row]) for row in _cells(page))
    ]
    if not filled:
        raise ModelError(f"{name} has no visible sheet with cells. Give a matrix or an edge list.")
    if len(filled) > 1:
        warn(
            f"{name} has the sheets {', '.join(repr(page.title) for page in filled)}, and the "
            "first was read. Choose one with sheet= (--sheet)."
        )
    return filled[0]


def _computed(where: str, page: Any, formulas: list[tuple[int, int]]) -> list[Row]:
    """The rows with the value of each formula. One that was never computed must not pass for 0."""
    rows = [list(cells) for cells in _cells(page)]
    for i, j in formulas:
        if rows[i][j].value is None and rows[i][j].data_type == "n":
            raise ModelError(
                f"{where}, cell {rows[i][j].coordinate}: the formula has no saved value. "
                "Open the workbook in a spreadsheet program, and save it."
            )
    return [trimmed([as_text(cell.value) for cell in cells]) for cells in rows]
