"""Representations of sums, multiples, mixtures, extremes and random sums of independent laws.

Reference: Neuts (1981), Matrix-Geometric Solutions in Stochastic Models, section 2.2.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.numerics.arrays import Vector
from sparsemc.phase_type.phases import Phases, require_room


def _kron(A: Any, B: Any) -> sp.csr_array:
    A, B = sp.csr_array(A), sp.csr_array(B)
    require_room(A.nnz * B.nnz + A.shape[0] * B.shape[0], "The law's representation")
    return sp.csr_array(sp.kron(A, B, format="csr"))


def _link(leak: Vector, start: Vector) -> sp.csr_array:
    """The rates of ending one time and starting the next."""
    return _kron(leak[:, None], start[None, :])


def convolve(a: Phases, b: Phases) -> Phases:
    moves = sp.block_array([[a.moves, _link(a.rates.leak, b.start)], [None, b.moves]])
    start = np.concatenate([a.start, a.atom * b.start])
    leak = np.concatenate([b.atom * a.rates.leak, b.rates.leak])
    return Phases.of(start, a.atom * b.atom, moves, leak, a.discrete)


def scale(a: Phases, factor: float) -> Phases:
    if not a.discrete:
        return Phases.of(a.start, a.atom, a.moves / factor, a.rates.leak / factor, False)
    steps = int(factor)
    require_room(steps * a.order, "The law's representation")
    first, last = np.eye(1, steps)[0], np.eye(1, steps, steps - 1)[0]
    return compound(a, Phases.of(first, 0.0, sp.eye_array(steps, k=1), last, True))


def mix(weights: Vector, parts: Sequence[Phases]) -> Phases:
    start = np.concatenate([w * part.start for w, part in zip(weights, parts, strict=True)])
    moves = sp.block_diag([part.moves for part in parts], format="csr")
    leak = np.concatenate([part.rates.leak for part in parts])
    atom = weights @ [part.atom for part in parts]
    return Phases.of(start, atom, moves, leak, parts[0].discrete)


def _both(a: Phases, b: Phases) -> sp.csr_array:
    """The moves while both times are running; the phase of ``a`` varies slowest."""
    if a.discrete:
        return _kron(a.moves, b.moves)
    return _kron(a.moves, sp.eye_array(b.order)) + _kron(sp.eye_array(a.order), b.moves)


def minimum(a: Phases, b: Phases) -> Phases:
    moves = _both(a, b)
    going_on = a.moves.sum(axis=1) if a.discrete else np.ones(a.order)
    leak = np.kron(a.rates.leak, np.ones(b.order)) + np.kron(going_on, b.rates.leak)
    atom = a.atom + a.start.sum() * b.atom
    return Phases.of(np.kron(a.start, b.start), atom, moves, leak, a.discrete)


def maximum(a: Phases, b: Phases) -> Phases:
    """The phases are the pairs, then those of ``a`` alone, then those of ``b`` alone."""
    a_meanwhile, b_meanwhile = (p.moves if p.discrete else sp.eye_array(p.order) for p in (a, b))
    b_ends = _kron(a_meanwhile, b.rates.leak[:, None])
    a_ends = _kron(a.rates.leak[:, None], b_meanwhile)
    moves = sp.block_array(
        [[_both(a, b), b_ends, a_ends], [None, a.moves, None], [None, None, b.moves]]
    )
    together = np.kron(a.rates.leak, b.rates.leak) * a.discrete
    leak = np.concatenate([together, a.rates.leak, b.rates.leak])
    start = np.concatenate([np.kron(a.start, b.start), b.atom * a.start, a.atom * b.start])
    return Phases.of(start, a.atom * b.atom, moves, leak, a.discrete)


def compound(count: Phases, term: Phases) -> Phases:
    """The sum of ``count`` terms, on pairs whose term phase varies slowest."""
    start, S, stop, atom = count.start, count.moves, count.rates.leak, count.atom
    if term.atom:  # Terms that are 0 take no time, so the count skips them.
        from scipy.sparse.linalg import spsolve

        identity = sp.eye_array(count.order, format="csc")
        solved = spsolve(sp.csc_array(identity - term.atom * S), identity)
        skip = abs(sp.csr_array(solved.reshape(count.order, count.order)))
        atom += term.atom * start @ (skip @ stop)
        start, S, stop = start @ skip, S @ skip, skip @ stop
    moves = _kron(term.moves, sp.eye_array(count.order))
    moves += _kron(_link(term.rates.leak, term.start), S)
    leak = np.kron(term.rates.leak, stop)
    return Phases.of(np.kron(term.start, start), atom, moves, leak, term.discrete)
