"""Large edge lists that hold nothing but plain numbers, read by the compiled scanner.

The ``csv`` module makes an object of every cell, which takes ten times as long. It remains the
judge of every file that is not plain, and the source of all messages.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from sparsemc.core.errors import ModelError
from sparsemc.io import edge_lists
from sparsemc.io.contents import MAX_UNMENTIONED, Contents
from sparsemc.io.csv_table import Table
from sparsemc.io.edge_lists import Columns
from sparsemc.io.tokens import Block
from sparsemc.kernels.arrays import Indices

_POWERS_OF_TEN = 10 ** np.arange(1, 10)


def read_edges(table: Table, first: int, columns: Columns, width: int) -> Contents | None:
    """The edges from the row ``first`` on, or ``None`` if they are few or not plain."""
    text = table.plain_text(first)
    if text is None or columns.value is None:
        return None
    delimiter = table.delimiter.encode()
    try:
        parse = partial(_parse, columns.source, columns.target, columns.value, width)
        sources, targets, values = text.columns(parse, separators=delimiter, comment=b"")
    except ModelError:
        return None
    size = 1 + int(max(sources.max(initial=0), targets.max(initial=0)))
    one_word_a_cell = text.data.count(delimiter, text.start) == (width - 1) * values.size
    if not one_word_a_cell or size > 2 * values.size + MAX_UNMENTIONED:
        return None
    used = np.zeros(size, bool)
    used[sources] = used[targets] = True
    place, states = np.cumsum(used, dtype=np.int32) - 1, np.flatnonzero(used).astype(str).tolist()
    ends = place[sources], place[targets]
    return edge_lists.from_edges(table.name, states, ends, values, numbered=True)


def _parse(source: int, target: int, value: int, width: int, block: Block) -> tuple[Any, ...]:
    block.require(block.lengths == width, block.first, f"{width} cells")
    values = block.numbers(block.first + value, signed=False)
    return _states(block, source), _states(block, target), values


def _states(block: Block, column: int) -> Indices:
    """Numbers in their usual spelling. Anything longer, such as ``01``, is a name."""
    words = block.first + column
    states = block.indices(words)
    digits = 1 + np.searchsorted(_POWERS_OF_TEN, states, side="right")
    block.require(block.ends[words] - block.starts[words] == digits, words, "a plain number")
    return states
