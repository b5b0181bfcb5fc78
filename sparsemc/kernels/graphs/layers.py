"""Sort states into layers by their distance to some targets, and each layer for a fast sweep."""

import numpy as np

from sparsemc.kernels.arrays import signed, unsigned
from sparsemc.kernels.reshape import look_ahead
from sparsemc.kernels.runtime.jit import kernel, subroutine
from sparsemc.numerics.arrays import Indices

#: A layer with more waves than this is left as it is.
_MOST_WAVES = 100
#: Added to the wave of a state once that is final.
_FINAL = 128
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
def _run(states: Indices, key: Indices, most: int) -> Indices:
    """The first of ``states`` that have one ``key``, up to ``most`` of them."""
    size, most = 1, min(most, states.size)
    while size < most and key[states[size]] == key[states[0]]:
        size += 1
    return states[:size]


@subroutine
def _sort(states: Indices, key: Indices, spare: Indices, starts: Indices) -> None:
    """A stable sort of ``states`` by ``key``, which is below ``starts.size - 1``."""
    starts[:] = 0
    for k in range(states.size):
        spare[k] = states[k]
        starts[signed(key[states[k]]) + 1] += 1
    for c in range(starts.size - 1):
        starts[c + 1] += starts[c]
    for k in range(states.size):
        c = key[spare[k]]
        states[starts[c]] = spare[k]
        starts[c] += 1


@subroutine
def _number_waves(
    indptr: Indices,
    indices: Indices,
    layer: Indices,
    states: Indices,
    level: Indices,
    wave: Indices,
    shape: Indices,
) -> int:
    """Put each state of a layer in a later wave than its earlier neighbours, and count the waves.

    ``level`` is set for the states with entries inside their layer. Their ``shape`` is corrected.
    """
    last = 0
    for k in range(states.size):
        i = states[k]
        own = signed(wave[i])
        if level[i]:
            look_ahead(indptr, indices, indices, states, k)
            earlier = 0
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                after = (signed(wave[j]) + 1 - _FINAL) * (layer[j] == layer[i])
                own, earlier = max(own, after), earlier + (after > 0)
            # From the farther to the nearer. A long row may wrap around, which does no harm.
            shape[i] = (signed(shape[i]) + earlier * _LONGEST) % (_LONGEST + 1) ** 2
            for p in range(indptr[i], indptr[i + 1]):
                j = indices[p]
                wave[j] = max(wave[j], (own + 1) * (layer[j] == layer[i]))
        wave[i], last = own + _FINAL, max(last, own)
        if last >= _MOST_WAVES:
            break
    return last + 1


@kernel
def arrange(indptr: Indices, indices: Indices, layer: Indices, order: Indices) -> None:
    """Sort each layer of ``order`` into waves, and each wave by the shape of its rows in a sweep.

    No two neighbours change places, so a sweep does the same as before. But the states of a wave
    have no entries between them, so threads can share it. And a run of rows with equal numbers of
    entries on each side of the diagonal spares mispredicted branches.
    """
    n = layer.size
    level, wave, shape = np.empty(n, np.uint8), np.zeros(n, np.uint8), np.empty(n, np.uint8)
    for i in range(n):
        nearer = alike = 0
        for p in range(indptr[i], indptr[i + 1]):
            other = layer[indices[p]]
            nearer, alike = nearer + (other < layer[i]), alike + (other == layer[i])
        farther = signed(indptr[i + 1] - indptr[i]) - nearer
        shape[i] = min(nearer, _LONGEST) * (_LONGEST + 1) + min(farther, _LONGEST)
        level[i] = alike > 0
    spare, starts = np.empty(n, np.uint32), np.empty((_LONGEST + 1) ** 2 + 1, np.int64)
    first = 0
    while first < order.size:
        states = _run(order[first:], layer, order.size)
        first += states.size
        if states.size < _WINDOW:
            continue
        waves = _number_waves(indptr, indices, layer, states, level, wave, shape)
        if 1 < waves <= _MOST_WAVES:
            _sort(states, wave, spare, starts)
        while waves <= _MOST_WAVES and states.size:
            window = _run(states, wave, _WINDOW)
            _sort(window, shape, spare, starts)
            states = states[window.size :]
