"""Sort states into layers by their distance to some targets, and each layer for a fast sweep."""

import numpy as np

from sparsemc.kernels.arrays import Indices, signed, unsigned
from sparsemc.kernels.jit import kernel, subroutine
from sparsemc.kernels.reshape import look_ahead

#: Neighbours in a layer get different colours while these last.
_COLOURS = 8
#: Rows are sorted by shape in windows of this size, which keeps their columns close together.
_WINDOW = 512
#: Longer halves of a row are not told apart.
_LONGEST = 15


@kernel
def peel(indptr: Indices, indices: Indices, layer: Indices, order: Indices) -> int:
    """List in ``order`` what the states of layer 1 lead to, nearest first, and count them.

    ``layer`` (uint8) is 0 elsewhere on entry. Its numbers run up to 255 and start again from 1.
    ``order`` has one spare element.
    """
    count = head = unsigned(0)
    for i in range(layer.size):
        if layer[i]:
            order[count], count = i, unsigned(count + 1)
    while head < count:
        look_ahead(indptr, indices, indices, order[:count], head)
        i, head = order[head], unsigned(head + 1)
        beyond = layer[i] % 255 + 1
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            old = layer[j]  # Written whether new or not, which spares a branch on the data.
            layer[j], order[count] = old if old else beyond, j
            count = unsigned(count + (old == 0))
    return count


@subroutine
def _sort(states: Indices, key: Indices, spare: Indices, starts: Indices) -> None:
    """A stable sort of ``states`` by ``key``, which is below ``starts.size - 1``."""
    starts[:] = 0
    for k in range(states.size):
        spare[k] = states[k]
        starts[key[states[k]] + 1] += 1
    for c in range(starts.size - 1):
        starts[c + 1] += starts[c]
    for k in range(states.size):
        c = key[spare[k]]
        states[starts[c]] = spare[k]
        starts[c] += 1


@kernel
def arrange(indptr: Indices, indices: Indices, layer: Indices, order: Indices) -> None:
    """Sort each layer of ``order`` by colour, and then by the shape of its rows in a sweep.

    States of one colour have no entries between them, so threads can share them. A run of rows
    with equal numbers of entries on each side of the diagonal spares mispredicted branches.
    """
    n = layer.size
    taken, colour, shape = np.zeros(n, np.uint8), np.zeros(n, np.uint8), np.zeros(n, np.uint8)
    for i in range(n):
        own, nearer, level = layer[i], 0, 0
        for p in range(indptr[i], indptr[i + 1]):
            nearer, level = nearer + (layer[indices[p]] < own), level + (layer[indices[p]] == own)
        if level or taken[i]:
            used, c = signed(taken[i]), 0
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                used |= signed((j < i) & (layer[j] == own)) << colour[j]
            while used >> c & 1 and c < _COLOURS - 1:
                c += 1
            for p in range(indptr[i], indptr[i + 1]):
                taken[indices[p]] |= signed(layer[indices[p]] == own) << c
            colour[i], nearer = c, nearer + level * (c > 0)
        farther = signed(indptr[i + 1] - indptr[i]) - nearer
        shape[i] = min(nearer, _LONGEST) * (_LONGEST + 1) + min(farther, _LONGEST)
    spare, starts = np.empty(n, np.uint32), np.empty((_LONGEST + 1) ** 2 + 1, np.int64)
    first = colours = 0
    for last in range(1, order.size + 1):
        colours |= colour[order[last - 1]]
        if last == order.size or layer[order[last]] != layer[order[first]]:
            if colours and last - first > _WINDOW:
                _sort(order[first:last], colour, spare, starts)
            for start in range(first, last - _WINDOW // 2, _WINDOW):
                _sort(order[start : min(start + _WINDOW, last)], shape, spare, starts)
            first, colours = last, 0
