"""A question over a finite horizon, in the form that every transient method takes.

With ``E(t) = exp(Q t)``, or ``P**t`` in discrete time, a problem asks for one of three things at
each of its times:

=========== ============================================================ ===================
laws        ``start E(t)``                                               no rewards
readings    ``start E(t) r``, or its total over ``[0, t)``, for each r   both
per state   ``E(t) r``, or its total, for one nonnegative r              no start
=========== ============================================================ ===================

``E(t)`` is nonnegative and its rows sum to at most 1. So it expands neither the 1-norm of a row
vector nor the greatest entry of a column, which is what all the bounds rest on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.kernels.arrays import pieces
from sparsemc.kernels.runtime import jit
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF

#: Dot products are summed in blocks of this length, which keeps their rounding small.
BLOCK = 4096


@dataclass(frozen=True)
class Reward:
    """One column of readings."""

    vector: Vector
    #: Whether its total over time is wanted, or its rate at the end.
    total: bool = False
    #: For a signed reward, the column that reads ``abs(vector)``.
    absolute: int | None = None


@dataclass(frozen=True)
class Evolution:
    """What a method found, with a row for each time.

    ``error`` has the shape of ``scale``, the size against which it is judged: one entry per time
    for laws (in the 1-norm), and otherwise one per entry of ``value``.
    """

    value: Any
    error: Any
    scale: Any
    method: str
    proved: bool = True
    #: For laws, a bound at each time on the relative error of every entry above underflow.
    entrywise: Any = None
    #: For laws, the mass that underflow may have misplaced and ``entrywise`` leaves out.
    underflow: float = 0.0


@dataclass(frozen=True)
class TransientProblem:
    """The question. ``start`` is nonnegative, and ``times`` are positive and increasing."""

    rates: Rates
    #: The self-loops of a DTMC, or ``None`` in continuous time.
    loops: Vector | None
    start: Vector | None
    #: Doubles, or in discrete time Python integers, which stay exact however large.
    times: Any
    rewards: tuple[Reward, ...] = ()
    #: What ``likely_share`` is, where the caller knows better.
    guess: float | None = None
    #: Whether this is cut from a problem that needed the compiler, which thus costs nothing more.
    compiled: bool = False
    #: Matrix layouts and unfinished steps, shared by the attempts on one problem.
    cache: dict[tuple[Rates, str], Any] = field(default_factory=dict, repr=False)

    @property
    def discrete(self) -> bool:
        return self.loops is not None

    @property
    def readings(self) -> bool:
        return bool(self.rewards) and self.start is not None

    @property
    def single_reading(self) -> bool:
        """Whether one reward is read from a start, so that it can be iterated backwards."""
        return len(self.rewards) == 1 and self.start is not None

    @cached_property
    def n_states(self) -> int:
        """The states on all processes."""
        return int(self.rates.total(self.rates.n))

    @cached_property
    def clock(self) -> Vector:
        """The times as doubles."""
        return np.asarray(self.times, np.float64)

    @cached_property
    def fastest(self) -> float:
        """The greatest exit rate."""
        return float(self.rates.largest(self.rates.exit.max(initial=0.0)))

    @cached_property
    def jumps(self) -> float:
        """The steps of a DTMC, or the greatest rate times the time, up to the last time."""
        return min(float(self.clock[-1]) * (1.0 if self.discrete else self.fastest), 1e300)

    @cached_property
    def leaks(self) -> bool:
        return bool(self.rates.largest(self.rates.leak.any()))

    @cached_property
    def mass(self) -> float:
        return 1.0 if self.start is None else float(self.rates.total(self.start.sum()))

    @cached_property
    def totals(self) -> Mask:
        return np.array([reward.total for reward in self.rewards], bool)

    @cached_property
    def spans(self) -> Any:
        """For each time and reward, the factor from a steady rate to the answer: the time, or 1."""
        return np.where(self.totals, self.clock[:, np.newaxis], 1.0)

    @cached_property
    def heights(self) -> Vector:
        """The greatest absolute value of each reward."""
        tops = [max(r.vector.max(initial=0.0), -r.vector.min(initial=0.0)) for r in self.rewards]
        return self.rates.largest(np.array(tops))

    @cached_property
    def ceilings(self) -> Vector:
        """The most that each reward can ever total: ``c`` where ``abs(r) <= c * leak``."""
        ceilings = np.full(len(self.rewards), np.inf)
        for column in np.flatnonzero(self.totals & self.leaks):
            size = np.abs(self.rewards[column].vector)
            with np.errstate(divide="ignore", over="ignore"):
                np.divide(size, self.rates.leak, out=size, where=size > 0)
            ceilings[column] = self.rates.largest(size.max(initial=0.0))
        return ceilings * (1 + self.rates.exit_rounding + 2 * UNIT_ROUNDOFF)

    @cached_property
    def gains(self) -> Any:
        """By how much, at most, a unit of misplaced probability moves each answer.

        The shape is that of an error, or broadcasts to it.
        """
        if not self.rewards:
            return np.ones(self.clock.size)
        with np.errstate(over="ignore"):
            totals = np.minimum(np.outer(self.clock, self.heights), self.ceilings)
        return np.where(self.totals, totals, self.heights)

    def underflow(self, share: Any, durations: Any = None) -> Any:
        """The error of each answer if underflow takes ``share`` of every number on the way to it.

        The numbers are the mass, a reward, its total over ``durations`` (by default the times),
        and the answer. Underflow is an absolute error, so each counts as at least 1. ``share``
        is a number or has one for each time, and the shape is that of ``gains``.
        """
        share = np.broadcast_to(share, self.clock.shape) * max(self.mass, 1.0)
        if not self.rewards:
            return share + self.n_states * SMALLEST
        durations = self.clock if durations is None else durations
        with np.errstate(over="ignore"):
            rate = np.outer(share, np.maximum(self.heights, 1.0))
            error = rate * np.where(self.totals, durations[:, np.newaxis], 1.0)
        return np.where(self.heights > 0, np.maximum(error, share[:, np.newaxis]), 0.0)

    @property
    def likely_share(self) -> float:
        """A first guess at the least answer, as a share of the most that it could be."""
        if self.guess is not None:
            return self.guess
        if self.start is None:
            return 0.0
        return 1e-2 if self.leaks or self.rewards else 1.0

    def norm(self, vector: Vector, *, forward: bool) -> float:
        """The norm that ``E(t)`` does not expand."""
        if forward:
            return float(self.rates.total(absolute_sum(vector)))
        return float(self.rates.largest(max(vector.max(initial=0.0), -vector.min(initial=0.0))))

    def scale_of(self, value: Any) -> Any:
        """The size against which the error of ``value`` is judged."""
        if not self.rewards:
            return self.rates.total(np.array([absolute_sum(law) for law in value]))
        if self.start is None:
            return np.abs(value)
        columns = [j if r.absolute is None else r.absolute for j, r in enumerate(self.rewards)]
        return np.abs(value[:, columns])

    def entrywise(self, request: Request) -> bool:
        """Whether each entry of each law must be within ``rtol``."""
        return not self.rewards and request.entrywise(self.n_states)

    def excess(self, found: Evolution, request: Request) -> float:
        """The greatest ratio of an error to the one allowed. At most 1 means success."""
        with np.errstate(all="ignore"):
            worst = np.max(found.error / request.allowed(found.scale), initial=0.0)
            if self.entrywise(request):
                worst = np.maximum(worst, np.max(found.entrywise) / request.rtol)
        return float(self.rates.largest(np.inf if np.isnan(worst) else worst))

    def relative_tolerance(self, request: Request, share: float = 1.0) -> float:
        """The mass that may be misplaced, over all mass, if answers are ``share`` of their most."""
        most = self.mass * float(np.max(self.gains))
        return share * request.rtol + request.atol / max(most, UNDERFLOW)

    @np.errstate(over="ignore")
    def in_each_entry(self, laws: Any, error: Any) -> Vector:
        """The relative error of any entry above underflow, if each law has ``error`` in norm."""
        least = -self.rates.largest(-laws.min(axis=1, initial=np.inf))
        return error / np.maximum(least, UNDERFLOW)

    def found(self, value: Any, error: Any, method: str) -> Evolution:
        """The outcome of a method whose only bound is one in norm."""
        scale, entrywise = self.scale_of(value), None
        if not self.rewards:
            np.maximum(value, 0.0, out=value)  # The truth is nonnegative, so this only helps.
            entrywise = self.in_each_entry(value, error)
        return Evolution(value, error + np.zeros_like(scale), scale, method, True, entrywise)

    def on(self, rates: Rates, take: Callable[[Vector], Vector]) -> TransientProblem:
        """The same question on some of the states, to which ``take`` cuts a vector."""
        loops, start = (v if v is None else take(v) for v in (self.loops, self.start))
        rewards = tuple(replace(reward, vector=take(reward.vector)) for reward in self.rewards)
        compiled = self.compiled or self.rates.work > jit.SMALL_ARRAY
        return TransientProblem(rates, loops, start, self.times, rewards, self.guess, compiled)

    def at(self, time: Any) -> TransientProblem:
        """The same question at one other time."""
        return replace(self, times=np.array([time], object if self.discrete else float))

    def until(self, time: Any) -> tuple[int, TransientProblem]:
        """How many times come before ``time``, and the same question at those and at ``time``."""
        early = int(np.count_nonzero(self.times < time))
        return early, replace(self, times=np.append(self.times[:early], time))

    def joined(self, head: Evolution, value: Any, error: Any, method: str) -> Evolution:
        """The whole answer, from one that ends at some time and the rows for the later times.

        The totals in ``value`` count from that time on, so those of ``head`` are added to them.
        """
        if self.rewards:
            with np.errstate(over="ignore", invalid="ignore"):  # A total may exceed any double.
                value = value + np.where(self.totals, head.value[-1], 0.0)
                error = error + np.where(self.totals, head.error[-1], 0.0)
                error += 2 * UNIT_ROUNDOFF * self.scale_of(value)
        early = self.clock.size - len(value)
        value = np.concatenate([head.value[:early], value])
        return self.found(value, np.concatenate([head.error[:early], error]), method)

    def widened(self, found: Evolution, states: Indices) -> Evolution:
        """An answer that was found on ``states``, with 0 in the other entries of a law."""
        if self.rewards:
            return found
        value = np.zeros((self.clock.size, self.rates.n))
        value[:, states] = found.value
        return replace(found, value=value)

    def unmoved(self, method: str) -> Evolution:
        """The answer while the chain is still where it started.

        Only underflow is in its error. The caller allows for a few roundings.
        """
        vectors = [reward.vector for reward in self.rewards]
        if self.start is None:
            now, terms = vectors[0], vectors[0] != 0
        elif not vectors:
            return self.found(np.tile(self.start, (self.clock.size, 1)), 0.0, method)
        else:
            held = np.flatnonzero(self.start)
            sums = [math.fsum(self.start[held] * vector[held]) for vector in vectors]
            now = self.rates.total(np.array(sums))
            terms = self.rates.total(np.array([np.count_nonzero(v[held]) for v in vectors]))
        with np.errstate(over="ignore"):
            value = self.spans * now
        error = 2 * SMALLEST * terms * np.maximum(self.spans, self.spans > 0)
        return self.found(value, error, method)

    def unsolved(self, method: str) -> Evolution:
        """The answer 0, with the error that holds without any work."""
        width = len(self.rewards) if self.readings else self.rates.n
        error = self.mass * self.gains * (1 + blocked_dot_rounding(self.n_states))
        return self.found(np.zeros((self.clock.size, width)), error, method)


#: A method, or a whole plan of them.
Solver: TypeAlias = Callable[[TransientProblem, Request], Evolution]


def absolute_sum(vector: Vector) -> float:
    """The 1-norm, without a temporary of the vector's size."""
    return float(sum(np.abs(vector[piece]).sum() for piece in pieces(vector.size)))


def blocked_dot(x: Vector, y: Vector) -> float:
    """``x @ y``, within ``blocked_dot_rounding(x.size) * (abs(x) @ abs(y))``."""
    if x.size <= BLOCK:
        return float(x @ y)
    whole = x.size - x.size % BLOCK
    blocks = np.vecdot(x[:whole].reshape(-1, BLOCK), y[:whole].reshape(-1, BLOCK))
    return float(blocks.sum() + x[whole:] @ y[whole:])


def blocked_dot_rounding(n: int) -> float:
    """The relative rounding of a sum of ``n`` products in blocks of ``BLOCK / 2`` to ``BLOCK``."""
    return (min(n, BLOCK) + 2 * n // BLOCK + 12) * UNIT_ROUNDOFF
