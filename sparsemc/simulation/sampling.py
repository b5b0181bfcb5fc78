"""Sample paths of a stored chain by the alias method.

The tables cost one pass over the rates, and each jump then costs O(1). The lengths of paths are
not known beforehand, so they are walked in rounds, and the pieces joined at the end.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sparsemc.core import memory
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.kernels import sampling
from sparsemc.kernels.runtime import thread_pool
from sparsemc.numerics.arrays import Indices, Vector

#: Jumps in one round: a few tenths of a second where every jump misses the cache.
_ROUND_JUMPS = 2**21
#: Jumps a path is given in its first round. Odd, so that rows do not share cache sets.
_FIRST_WIDTH = 15
#: A jump, or a slot of the table, costs the interpreter this many steps of other kernels.
_STEPS_PER_JUMP = 100
#: Bytes for each path besides its jumps: its generator, its clock and its first round.
_PATH_BYTES = 300
#: Bytes for each jump in continuous time: its state and time, in a piece and again when joined.
_JUMP_BYTES = 24
#: The paths of a pilot run, and the standard errors by which its mean is taken to be too high.
_PILOT_PATHS, _PILOT_ERRORS = 32, 4.0
_FEWER = "Simulate fewer paths, or a shorter time."


class Walks(NamedTuple):
    """Paths laid end to end. Path ``k`` is ``states[offsets[k]:offsets[k + 1]]``."""

    offsets: Indices
    states: Indices
    #: When each state was entered, or ``None`` in discrete time.
    times: Vector | None


class _Aliases(NamedTuple):
    slots: Indices
    cuts: Vector
    levels: Indices
    targets: Indices
    totals: Vector


class _Piece(NamedTuple):
    paths: Indices
    counts: Indices
    states: Indices
    times: Vector


def sample(
    rates: SparseRates,
    loops: Vector,
    start: Vector,
    horizon: float,
    paths: int,
    rng: np.random.Generator,
    request: Request,
    *,
    timed: bool,
) -> Walks:
    """``paths`` walks from the law ``start``, up to time or (not ``timed``) step ``horizon``."""
    least = min(paths, 1e300) * (_PATH_BYTES + (0 if timed else 8 * horizon))
    memory.require(least, "The simulation", _FEWER)
    # Five words a path, so that a path's course does not depend on how many others there are.
    words = rng.integers(0, 2**64, (paths, 5), dtype=np.uint64)
    cumulative = np.cumsum(start)
    draws = (words[:, 4] >> np.uint64(11)) * 2.0**-53 * cumulative[-1]
    first = np.searchsorted(cumulative, draws, side="right").astype(np.uint32)
    table, generators = _aliases(rates, loops), words[:, :4].copy()
    if timed and not memory.fits(_JUMP_BYTES * paths * horizon * float(table.totals.max())):
        _require_room(rates, table, generators, first, horizon)
    pieces = _rounds(table, generators, first, horizon, request, timed)
    return _join(first, pieces, timed)


def _aliases(rates: SparseRates, loops: Vector) -> _Aliases:
    slots = rates.rows.indptr.copy()
    slots[1:] += np.cumsum(loops > 0, dtype=np.uint32)
    size, totals = int(slots[-1]), rates.exit + loops
    memory.require(17 * size, "The alias table", "Ask for a numerical answer instead.")
    entries = np.empty(size), np.empty(size, np.uint8), np.empty((size, 2), np.uint32)
    arrays = (*rates.rows, loops, totals, slots, *entries)
    thread_pool.run(
        sampling.build_aliases, thread_pool.row_tasks(rates.n), *arrays, work=_STEPS_PER_JUMP * size
    )
    return _Aliases(slots, *entries, totals)


def _require_room(
    rates: SparseRates, table: _Aliases, words: Indices, first: Indices, horizon: float
) -> None:
    """Refuse paths that cannot fit, as a pilot run of the first few shows without keeping them.

    The fastest rate says little, since paths may rest in slow states or be absorbed. But a path
    that is under way will jump at least at the slowest rate that it can still reach. The pilot
    goes on to the horizon only where it is a small share of the work.
    """
    paths = first.size
    words, current = words[:_PILOT_PATHS].copy(), first[:_PILOT_PATHS].copy()
    clocks, made, width = np.zeros(current.size), np.zeros(current.size), _FIRST_WIDTH
    slowest, widest = 0.0, _ROUND_JUMPS // _PILOT_PATHS
    while True:
        made += _walk(table, horizon, words, current, clocks, width, timed=True)[0]
        going = clocks <= horizon
        if going.any() and not slowest and width <= widest:
            sources = np.zeros(rates.n, bool)
            sources[current[going]] = True
            slowest = float(table.totals[rates.reachable(sources, forward=True)].min())
        with np.errstate(over="ignore"):  # The cap keeps the squares of the variance finite.
            least = np.minimum(made + slowest * (horizon - clocks.clip(max=horizon)), 1e150)
        mean = max(least.mean() - _PILOT_ERRORS * least.std() / math.sqrt(least.size), 0.0)
        jumps = float(least.sum() + (paths - least.size) * mean)
        memory.require(_JUMP_BYTES * jumps, f"A simulation of {jumps:.2g} jumps or more", _FEWER)
        if not going.any() or (width >= widest and paths < 8 * _PILOT_PATHS):
            return
        width = min(16 * width, widest + 1)


def _walk(
    table: _Aliases,
    horizon: float,
    words: Indices,
    current: Indices,
    clocks: Vector,
    width: int,
    *,
    timed: bool,
) -> tuple[Indices, Indices, Vector]:
    """Move each path on by up to ``width`` jumps, and return their number, states and times."""
    shape = (current.size, width)
    states, times = np.empty(shape, np.uint32), np.empty(shape if timed else (0, 0))
    counts = np.zeros(current.size, np.int64)
    arrays = (*table, float(horizon), words, current, clocks, counts, states, times)
    tasks = -(-current.size // sampling.SIMD_WIDTH)
    thread_pool.run(sampling.walk, tasks, *arrays, work=_STEPS_PER_JUMP * states.size)
    return counts, states, times


def _rounds(
    table: _Aliases, words: Indices, first: Indices, horizon: float, request: Request, timed: bool
) -> list[_Piece]:
    """Walk the paths that are still under way, for ever more jumps a round, until none is."""
    paths, current, clocks = np.arange(first.size), first.copy(), np.zeros(first.size)
    pieces: list[_Piece] = []
    made = held = 0
    while paths.size and (timed or made < horizon):
        wanted = made + _FIRST_WIDTH if timed else int(horizon) - made
        width = min(wanted, _ROUND_JUMPS // paths.size | 1)
        counts, states, times = _walk(table, horizon, words, current, clocks, width, timed=timed)
        held += states.nbytes + times.nbytes
        memory.require(held, "Joining the paths", _FEWER)
        pieces.append(_Piece(paths, counts, states, times))
        made += width
        going = counts == width
        if not going.all():
            paths, words, current, clocks = (x[going] for x in (paths, words, current, clocks))
        if paths.size and horizon:
            request.report((clocks.mean() if timed else made) / horizon)
    return pieces


def _join(first: Indices, pieces: list[_Piece], timed: bool) -> Walks:
    lengths = np.ones(first.size, np.int64)
    for piece in pieces:
        lengths[piece.paths] += piece.counts
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    states, times = np.empty(offsets[-1], np.uint32), np.zeros(offsets[-1]) if timed else None
    states[offsets[:-1]] = first
    ends = offsets[1:].copy()
    while pieces:  # Last first, so that each piece is freed as the paths fill.
        piece = pieces.pop()
        ends[piece.paths] -= piece.counts
        sampling.append_rows(piece.states, piece.counts, ends[piece.paths], states)
        if times is not None:
            sampling.append_rows(piece.times, piece.counts, ends[piece.paths], times)
    return Walks(offsets, states, times)
