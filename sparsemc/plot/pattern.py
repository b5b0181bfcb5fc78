"""The sparsity pattern of a chain, at any size."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsemc.core.chain import Chain, parts_of
from sparsemc.plot import canvas
from sparsemc.plot.canvas import Axes

#: Cells along each side. Each is a few pixels wide, so that a lone entry can be seen.
_CELLS = 200
#: States that have room for their names.
_NAMED = 20


def draw_pattern(ax: Axes, chain: Chain, title: str = "") -> None:
    """Each transition in the shade of its rate, or for a large chain their count in each cell."""
    matrix, n = parts_of(chain).rates.assembled().matrix, chain.n_states
    if n <= _CELLS:
        cells, label = matrix.toarray(), "rate" if chain.kind == "ctmc" else "probability"
    else:
        cells, label = _counts(matrix), "transitions in the cell"
    filled = cells[cells > 0]
    wide = filled.size and filled.max() > 100 * filled.min()
    image = ax.imshow(
        np.ma.masked_equal(cells, 0),
        cmap=canvas.shades(0.35),
        extent=(-0.5, n - 0.5, n - 0.5, -0.5),
        interpolation="nearest",
        **({"norm": "log"} if wide else {"vmin": 0}),
    )
    if filled.size:
        canvas.colour_bar(ax, image, label)
    title = title or f"{matrix.nnz:,} transitions between {n:,} states"
    canvas.dress(ax, title, "to state", "from state", grid=None)
    ax.spines[:].set_visible(True)
    if chain.states is not None and n <= _NAMED:
        names = [canvas.plain(name, 20) for name in chain.states]
        ax.set_xticks(range(n), names, rotation=45, ha="right", rotation_mode="anchor")
        ax.set_yticks(range(n), names)
    else:
        canvas.whole_ticks(ax.xaxis)
        canvas.whole_ticks(ax.yaxis)


def _counts(matrix: Any) -> Any:
    """The entries in each cell, one band of rows at a time so that little memory is needed."""
    n = matrix.shape[0]
    bands = matrix.indptr[-(-np.arange(_CELLS + 1) * n // _CELLS)]
    counts = np.empty((_CELLS, _CELLS))
    for k in range(_CELLS):
        columns = matrix.indices[bands[k] : bands[k + 1]].astype(np.int64)
        counts[k] = np.bincount(columns * _CELLS // n, minlength=_CELLS)
    return counts
