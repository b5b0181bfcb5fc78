"""Uniformization of a sum of times, each the least of two, without the product of their phases.

Stage ``n`` ends when its own clock or a common clock, restarted for it, runs out. In a uniformized
step exactly one clock moves, the own with a fixed probability ``share``. If ``own[j]`` and
``common[j]`` are the probabilities that each outlasts ``j`` of its moves, the stage outlasts ``m``
steps with probability

    sum_j Binomial(j; m, share) own[j] common[m - j].

The steps of successive stages add, so their laws convolve. The terms are those that products with
the whole chain would give, at a cost that does not depend on the product of the orders.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.reliability.shocks.run_shocks.inversion import Stages
from sparsemc.solvers.lifetimes.series import Walk

#: The steps whose binomial weights are applied together.
_CHUNK = 128
#: The multiplications above which a convolution is left to the FFT, whose error is an estimate.
_MOST_DIRECT = 3e9
#: What the FFT gives below this share of its greatest entry is noise.
_FFT_NOISE = 16 * UNIT_ROUNDOFF
#: The side of the matrices through which long sequences are convolved.
_BLOCK = 128


class RenewalWalk(Walk):
    """The mass in each stage, and then the rate at which each stage ends.

    ``own`` reads the same of the stages' own clocks, and ``common`` of the common one.
    """

    method = "uniformization factor by factor"

    def __init__(self, own: Walk, common: Walk, floor: float) -> None:
        super().__init__(own.rate + common.rate, own.terms.shape[1], floor)
        self._own, self._common = own, common
        self._stages = own.terms.shape[1] // 2
        self._alone: list[Vector] = []
        # The binomial law after the steps in ``_alone``, from ``_first`` own moves on.
        self._binomial, self._first, self._trimmed = np.ones(1), 0, 0.0

    def _next_chunk(self) -> None:
        """Add steps to the terms that each stage would have if it began at time 0."""
        done, first = _CHUNK * len(self._alone), self._first
        width = self._binomial.size + _CHUNK
        weights = np.zeros((_CHUNK + 1, width))
        weights[0, :-_CHUNK] = self._binomial
        share, rest = self._own.rate / self.rate, self._common.rate / self.rate
        for row, following in pairwise(weights):
            np.multiply(row, rest, out=following)
            following[1:] += share * row[:-1]
        own = _rows(self._own, first, first + width)
        common = _rows(self._common, done - first - width + 1, done - first + _CHUNK)
        lasting, ending = (sliding_window_view(column, width)[:, ::-1] for column in common.T)
        terms = (weights[:-1] * lasting) @ own
        terms[:, self._stages :] += (weights[:-1] * ending) @ own[:, : self._stages]
        skipped, kept, lost = _trimmed(weights[-1], self.floor)
        self._alone.append(terms)
        self._binomial, self._first, self._trimmed = kept, first + skipped, self._trimmed + lost

    def _faded(self) -> bool:
        return bool(self._alone) and self._alone[-1][-1, : self._stages].max() <= self.floor

    def _walk_alone(self, steps: float) -> tuple[Vector, float]:
        """The terms of each stage from time 0, and the mass that each has lost."""
        while _CHUNK * len(self._alone) < steps and not self._faded():
            self._next_chunk()
        lost = self._trimmed + self._common.lost[-1] + self._own.lost[-1]
        return np.concatenate(self._alone), float(lost)

    def apart(self, steps: float) -> Stages | None:
        """Each stage by itself, if all are over within so many steps."""
        terms, lost = self._walk_alone(steps)
        if not self._faded():
            return None
        # Rounding grows with the steps, and the bulk of a stage is over after a few means.
        usual = np.array([4 * terms[:, : self._stages].sum(axis=0).max()])
        rounding = self.rounding(np.append(usual, len(terms))) + UNIT_ROUNDOFF * len(terms)
        means = terms[:, : self._stages].sum(axis=0) / self.rate
        bounded = Bounded(means, np.expm1(rounding[1]) * means)
        return Stages(self.rate, terms, bounded, rounding[0] / self._stages, lost + self.floor)

    def extend(self, steps: int) -> None:
        (alone, lost), stages = self._walk_alone(steps), self._stages
        lost *= stages
        pieces, begin, entering = [], 0, np.ones(1)
        for n in range(stages):
            length = int(np.count_nonzero(alone[:, n] > self.floor))
            mass = self._convolved(entering, alone[:length, n], steps - begin)
            flow = self._convolved(entering, alone[:length, stages + n], steps - begin)
            pieces.append((begin, mass, flow))
            skipped, entering, dropped = _trimmed(flow / self.rate, self.floor)
            begin, lost = begin + skipped + 1, lost + dropped + self.floor
        end = max(begin + mass.size for begin, mass, _ in pieces if mass.size)
        terms = np.zeros((min(end + 1, steps), 2 * stages))
        for n, (begin, mass, flow) in enumerate(pieces):
            terms[begin : begin + mass.size, [n, stages + n]] = np.column_stack([mass, flow])
        if not self.proved:
            lost += stages * _FFT_NOISE * math.log2(end)
        self.terms, self.lost, self.over = terms, np.full(len(terms), lost), end < steps

    def _convolved(self, a: Vector, b: Vector, most: int) -> Vector:
        a, b = a[: max(most, 0)], b[: max(most, 0)]
        if not a.size:
            return a
        if a.size * b.size <= _MOST_DIRECT:
            return _convolve(a, b)[:most]
        from scipy import fft

        self.proved, length = False, a.size + b.size - 1
        size = fft.next_fast_len(length, real=True)
        product = fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)
        product[product < _FFT_NOISE * product.max()] = 0.0
        return product[: min(most, length)]

    def rounding(self, steps: Vector) -> Vector:
        # A path's steps are shared out between the clocks; each stage adds its readings and sums.
        def clocks(count: Vector) -> Vector:
            return np.maximum(self._own.rounding(count), self._common.rounding(count))

        terms = np.minimum(steps, _CHUNK * len(self._alone)) + self._binomial.size + _CHUNK
        each = 2 * clocks(np.zeros(1)) + UNIT_ROUNDOFF * terms
        return clocks(steps) + 8 * UNIT_ROUNDOFF * steps + self._stages * each


def _convolve(a: Vector, b: Vector) -> Vector:
    """``np.convolve``, as products with Toeplitz blocks of ``b``, which are much faster."""
    if min(a.size, b.size) < 4 * _BLOCK:
        return np.convolve(a, b)
    a, b = (a, b) if a.size >= b.size else (b, a)
    rows = np.pad(a, (0, -a.size % _BLOCK)).reshape(-1, _BLOCK)
    lags = b.size // _BLOCK + 2
    shifted = sliding_window_view(np.pad(b, (_BLOCK - 1, 2 * _BLOCK)), _BLOCK)
    sums = np.zeros((len(rows) + lags, _BLOCK))
    for lag in range(lags):
        block = shifted[lag * _BLOCK : (lag + 1) * _BLOCK][::-1].copy()
        sums[lag : lag + len(rows)] += rows @ block
    return sums.ravel()[: a.size + b.size - 1]


def _rows(walk: Walk, first: int, last: int) -> Vector:
    """A walk's terms from ``first`` up to ``last``, with 0 before its start and after its end."""
    if last > len(walk.terms):
        walk.extend(last + last // 8)
    rows = np.zeros((last - first, walk.terms.shape[1]))
    known = walk.terms[max(first, 0) : last]
    rows[max(-first, 0) :][: len(known)] = known
    return rows


def _trimmed(law: Vector, floor: float) -> tuple[int, Vector, float]:
    """How many entries are cut from the front, what is left, and the mass cut from both ends."""
    front = int(np.searchsorted(np.cumsum(law), floor, side="right"))
    back = law.size - int(np.searchsorted(np.cumsum(law[::-1]), floor, side="right"))
    return front, law[front:back], 2 * floor
