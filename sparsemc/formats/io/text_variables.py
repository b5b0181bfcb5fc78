"""State variables in text, where only the spelling tells Booleans, integers and doubles apart."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsemc.formats.io.tokens import Block
from sparsemc.numerics.arrays import Indices

#: Doubles hold every integer below this.
_EXACT = 2.0**53


def variable_values(block: Block, words: Indices) -> Any:
    """The values of one variable in the lines of a block."""
    true = block.equal(words, b"true")
    if (true | block.equal(words, b"false")).all():
        return true
    values = block.values(words)
    unread = words[np.isnan(values)]
    block.require(block.equal(unread, b"nan"), unread, "numbers, or else true and false")
    if (np.abs(values) < _EXACT).all() and (values == np.floor(values)).all():
        return values.astype(np.int64)
    return values


def joined_variables(names: list[str], blocks: list[list[Any]]) -> dict[str, Any]:
    """Each variable over all blocks, in the widest type that any block needs."""
    return {name: np.concatenate([block[k] for block in blocks]) for k, name in enumerate(names)}
