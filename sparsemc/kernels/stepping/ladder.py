"""Steps of a chain that climbs through levels, on the window of levels that hold its mass."""

import numpy as np

from sparsemc.kernels.runtime.jit import reordering_kernel
from sparsemc.numerics.arrays import Indices, Vector

#: Rows of ``pointers``. Each cuts ``places`` and ``values`` into the entries of each level.
PHASES, MOVES, EXITS, STARTS, OBSERVABLES = range(5)


@reordering_kernel
def climb(
    bands: Vector,
    shifts: Indices,
    pointers: Indices,
    places: Indices,
    values: Vector,
    survive: Vector,
    floor: float,
    iterates: Vector,
    window: Indices,
    terms: Vector,
    dropped: Vector,
) -> None:
    """Take ``x = x P`` once for each row of ``terms``, which gets the readings before the step.

    Within levels, ``P[i - shifts[b], i] = bands[b, i]``, with ``shifts[0] = 0`` and at least two
    bands; the other ``MOVES`` lead from ``places[0]`` to ``places[1]``. The share ``survive[k]``
    of what leaves level ``k`` by its ``EXITS`` enters the next by its ``STARTS``, or the last level
    again; each is a stretch of adjacent states.

    An observable adds the level's mass (``places[0]`` is 0) or outflow (1) to column
    ``places[1]``. ``x`` is row ``window[2]`` of ``iterates``, on the levels ``window[0]`` up to
    ``window[1]``. Levels at either end are dropped while their mass is at most ``floor``.
    """
    low, high, now = window[0], window[1], window[2]
    phases, top = pointers[PHASES], survive.size - 1
    sources, targets = places[0], places[1]
    for step in range(dropped.size):
        x, y = iterates[now], iterates[1 - now]
        a, b = np.int64(phases[low]), np.int64(phases[high])
        new, stay, old = y[a:b], bands[0, a:b], x[a:b]
        band, shifted = bands[1, a:b], x[a - shifts[1] : b - shifts[1]]
        for i in range(b - a):
            new[i] = stay[i] * old[i] + band[i] * shifted[i]
        for d in range(2, shifts.size):
            band, shifted = bands[d, a:b], x[a - shifts[d] : b - shifts[d]]
            for i in range(b - a):
                new[i] += band[i] * shifted[i]
        for p in range(pointers[MOVES, low], pointers[MOVES, high]):
            y[targets[p]] += values[p] * x[sources[p]]
        wider = min(high, top) + 1
        y[b : phases[wider]] = 0.0
        for k in range(low, high):
            mass, outflow = 0.0, 0.0
            for j in range(phases[k], phases[k + 1]):
                mass += x[j]
            p = pointers[EXITS, k]
            first = sources[p]
            for j in range(np.uint32(pointers[EXITS, k + 1] - p)):
                outflow += values[p + j] * x[first + j]
            onward, following = survive[k] * outflow, min(k + 1, top)
            p = pointers[STARTS, following]
            first = targets[p]
            for j in range(np.uint32(pointers[STARTS, following + 1] - p)):
                y[first + j] += values[p + j] * onward
            for p in range(pointers[OBSERVABLES, k], pointers[OBSERVABLES, k + 1]):
                terms[step, targets[p]] += values[p] * (outflow if sources[p] else mass)
        high, now = wider, 1 - now
        for upper in range(2):
            while low < high:
                edge, mass = high - 1 if upper else low, 0.0
                for j in range(phases[edge], phases[edge + 1]):
                    mass += y[j]
                if mass > floor:
                    break
                dropped[step] += mass
                low, high = low + 1 - upper, high - upper
        if low == high:
            break
    window[0], window[1], window[2] = low, high, now
