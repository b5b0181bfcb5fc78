"""Find the cells of CSV text, as Python's ``csv`` module does with ``skipinitialspace``."""

import numpy as np

from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.numerics.arrays import Indices

#: In place of an offset: the text needs the ``csv`` module.
IRREGULAR = -1
#: What a number shows of its file's decimal mark. ``1,234`` may have a separator of thousands.
NO_MARK, POINT, COMMA, UNCLEAR = range(4)

_QUOTE, _SPACE, _TAB, _FEED, _RETURN, _POINT, _COMMA, _ZERO = b'" \t\n\r.,0'
_HASH, _BACKTICK = b"#`"


@subroutine
def _ends_cell(byte: int, delimiter: int) -> bool:
    return (byte == delimiter) | (byte == _FEED) | (byte == _RETURN)


@subroutine
def _cell(text: Indices, p: int, delimiter: int) -> tuple[int, int, int]:
    """The start and end of the cell at ``p``, within any quotes, and the offset after it."""
    size = text.size
    while p < size and text[p] == _SPACE:
        p += 1
    start = p
    if p == size or text[p] != _QUOTE:
        while p < size and not _ends_cell(text[np.uint64(p)], delimiter):
            if text[np.uint64(p)] == _QUOTE:
                return start, p, IRREGULAR
            p += 1
        return start, p, p
    p += 1
    while p < size:
        if text[np.uint64(p)] == _QUOTE:
            p += 1
            if p == size or _ends_cell(text[p], delimiter):
                return start + 1, p - 1, p
            if text[p] != _QUOTE:
                break
        p += 1
    return start, p, IRREGULAR


@subroutine
def _is_blank(text: Indices, start: int, end: int) -> bool:
    while start < end and (text[start] == _SPACE or text[start] == _TAB):
        start += 1
    return start == end


@kernel
def split(
    text: Indices, p: int, delimiter: int, least: int, starts: Indices, ends: Indices
) -> tuple[int, int]:
    """Put cell ``c`` of the k-th row from the offset ``p`` on in ``starts[c, k]:ends[c, k]``.

    Empty rows and comments are skipped. Returns the number of rows and the offset after them,
    which is ``IRREGULAR`` for stray quotes, fewer than ``least`` cells, or more than fit.
    """
    width, room = starts.shape
    row = 0
    while p < text.size and row < room:
        column, filled, remark = 0, False, False
        while True:
            start, end, p = _cell(text, p, delimiter)
            if p == IRREGULAR:
                return row, IRREGULAR
            if column == 0 and start < end:
                remark = text[start] == _HASH or text[start] == _BACKTICK
            if column < width:
                starts[column, row], ends[column, row] = start, end
            if not _is_blank(text, start, end) and not (remark and column == 0):
                if column >= width:
                    return row, IRREGULAR
                filled = True
            column += 1
            p += 1
            if p > text.size or text[p - 1] != delimiter:
                break
        if (filled and column < least) or (remark and not filled and text[starts[0, row]] != _HASH):
            return row, IRREGULAR
        row += filled
    return row, p


@kernel
def gather(text: Indices, starts: Indices, ends: Indices, cells: Indices) -> None:
    """Copy each ``text[start:end]`` to the front of a row of ``cells``."""
    for k in range(starts.size):
        for j in range(ends[k] - starts[k]):
            cells[k, j] = text[np.uint64(starts[k] + j)]


@kernel
def to_points(cells: Indices, lengths: Indices, marks: Indices) -> None:
    """Turn the commas of each row of ``cells`` into points, and record the mark that it had."""
    for k in range(lengths.size):
        marks[k] = NO_MARK
        signed = cells[k, 0] < _ZERO
        for j in range(lengths[k]):
            if cells[k, j] == _POINT or cells[k, j] == _COMMA:
                marks[k] = POINT if cells[k, j] == _POINT else COMMA
                if j <= 3 + signed and lengths[k] == j + 4 and cells[k, int(signed)] != _ZERO:
                    marks[k] = UNCLEAR
                cells[k, j] = _POINT
