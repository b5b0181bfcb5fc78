"""A quick lower bound on the number of states, which exposes a model that is far too large.

A rule tends to change the variables by the same step in many states. Beginning with the start,
the states found so far are swept along one such step after another, as far as its rule takes each.
The steps are linearly independent, so no state is met twice: there is nothing to look up, and a
state costs one evaluation of one rule.
"""

from __future__ import annotations

import contextlib
import itertools

import numpy as np

from sparsemc.building.search.successors import Successors
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices

#: States that are evaluated at a time, and those on which a rule is tried before a sweep.
_BATCH, _SAMPLE = 2**16, 256
#: Steps that double the states pass any limit long before there are this many.
_MOST_STEPS = 64
#: The words of packed states that may be held: a gigabyte.
_MOST_WORDS = 2**27
#: A model whose ranges allow no more states than this is searched without a count.
_HARMLESS = 2**25


def least_states(successors: Successors, start: Indices, enough: int) -> int:
    """A number of states that ``start`` surely leads to. Counting stops soon after ``enough``.

    Synchronised actions are not followed, as they may have several successors.
    """
    encoding = successors.encoding
    if encoding.combinations <= min(enough, _HARMLESS):
        return 1
    scout = _Scout(start, min(enough, _MOST_WORDS // encoding.words))
    plain = [action for action in successors.actions if list(map(len, action)) == [1]]
    rules = [Successors(encoding, [action], stop=successors.stop) for action in plain]
    before = 0
    while before < scout.count:
        before = scout.count
        # A direction is used once, so steps that can be repeated get the first turn.
        for repeats, rule in itertools.product((2, 1), rules):
            if not scout.finished:
                # A sweep looks ahead, at states that may be out of reach. Real faults are left
                # for the search to find.
                with contextlib.suppress(ModelError):
                    scout.follow(rule, repeats)
    return scout.count


class _Scout:
    """The first ``count`` rows of ``_found`` are distinct states that can be reached."""

    def __init__(self, start: Indices, enough: int) -> None:
        self._found = np.empty((enough + _BATCH + 1, start.size), np.int64)
        self._found[:1], self.count, self._enough = start, 1, enough
        self._steps: list[Indices] = []

    @property
    def finished(self) -> bool:
        return self.count > self._enough or len(self._steps) == _MOST_STEPS

    def follow(self, rule: Successors, repeats: int) -> None:
        """Sweep along the step of ``rule``, if it is new and has room for ``repeats``."""
        known = self._found[: self.count]
        sample = known[np.random.default_rng(0).integers(self.count, size=_SAMPLE)]
        jumps = rule(sample)
        if not jumps.rates.size:
            return
        pair = np.array([sample[jumps.sources[0]], jumps.targets[0]])
        step = np.diff(np.array(list(rule.encoding.columns(pair).values()), np.int64)).ravel()
        new = np.linalg.matrix_rank(np.array([*self._steps, step], float)) > len(self._steps)
        if new and _room(rule, sample, step).max() >= repeats:
            self._steps.append(step)
            for first in range(0, len(known), _BATCH):
                self._sweep(rule, known[first : first + _BATCH], step, pair[1] - pair[0])

    def _sweep(self, rule: Successors, front: Indices, step: Indices, shift: Indices) -> None:
        """Add ``front + k * shift`` for k = 1, 2, ... while each is a jump from the one before.

        Within the ranges of the variables, adding ``shift`` to a packed state adds ``step``.
        """
        room, ahead = _room(rule, front, step), 1
        front, room = front[room > 0], room[room > 0]
        while room.size and self.count <= self._enough:
            ahead = min(2 * ahead, _BATCH // room.size, int(room.min()))
            sources = front + np.arange(ahead)[:, np.newaxis, np.newaxis] * shift
            sources = sources.reshape(-1, shift.size)
            jumps = rule(sources)
            taken = np.diff(jumps.ends, prepend=0) > 0
            taken[taken] = (jumps.targets == sources[taken] + shift).all(axis=1)
            reached = np.logical_and.accumulate(taken.reshape(ahead, -1))
            new = sources[reached.ravel()] + shift
            self._found[self.count : self.count + len(new)] = new
            self.count += len(new)
            going = reached[-1] & (room > ahead)
            front, room = front[going] + ahead * shift, room[going] - ahead


def _room(rule: Successors, states: Indices, step: Indices) -> Indices:
    """How many times each state can take ``step`` within the ranges of the variables."""
    times = []
    for v in np.flatnonzero(step).tolist():
        variable = rule.encoding.variables[v]
        edge = variable.high if step[v] > 0 else variable.low
        times.append((edge - rule.encoding.column(states, v)) // step[v])
    return np.min(times, axis=0)
