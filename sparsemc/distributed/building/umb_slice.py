"""Read the part of an uncompressed UMB file that belongs to a range of states."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.validation import sum_tolerance
from sparsemc.distributed import slices
from sparsemc.errors import ModelError
from sparsemc.formats.interpret import SIX_DIGITS
from sparsemc.formats.io import archives
from sparsemc.formats.io.archives import require_room
from sparsemc.formats.umb import umb_index as names
from sparsemc.formats.umb import umb_valuations
from sparsemc.formats.umb.umb import by_state, choice_bounds, read_values, rising, zeros
from sparsemc.formats.umb.umb_valuations import inconsistent
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Truth values are stored in words of so many bits.
_WORD = 64


class UmbSlices:
    """An open archive. No method sends a message, or keeps more than the states it is given."""

    def __init__(self, stream: archives.Stream) -> None:
        if stream.compressed:
            raise ModelError(
                f"{stream.path} is compressed, so a rank cannot read just its own rows. "
                "Decompress it, or convert it to a plain .umb file."
            )
        self._stream, self.index = stream, names.read_index(stream)
        if not self.index.n_states:
            raise self.fault("it has no states")
        self._members = {path: member for path, member, _ in names.find_arrays(stream, self.index)}
        #: The most by which a row of a DTMC that was read so far missed 1.
        self.miss = 0.0

    def fault(self, cause: str) -> ModelError:
        return inconsistent(self._stream.path, cause)

    def __contains__(self, member: str) -> bool:
        return member in self._members

    def values(self, member: str, items: range) -> Any:
        array = self.index.arrays[member]
        if member not in self:
            require_room(self._stream.path, len(items) * array.bits // 8)
            return zeros(replace(array, length=len(items)))
        skipped = items.start % _WORD if array.type == "bool" else 0
        if items:
            before = (items.start - skipped) * array.bits // 8
            self._stream.seek(self._members[member].offset_data + before)
        length = skipped + len(items) if items else 0
        return read_values(self._stream, replace(array, length=length))[skipped:]

    def _numbers(self, member: str, items: range, *, signed: bool = False) -> Vector:
        values = self.values(member, items).astype(np.float64, copy=False)
        if (bad := ~np.isfinite(values) | ((values < 0) & (not signed))).any():
            at = int(np.argmax(bad))
            raise self.fault(f"entry {items[at]} of {member} is {values[at]:g}")
        return values

    def _choices(self, states: range) -> tuple[Indices, range]:
        """Where the choice of each state, if any, is among those of all ``states``, and those."""
        if names.CHOICES not in self:
            return np.arange(len(states) + 1), states
        stored = self.values(names.CHOICES, range(states.start, states.stop + 1))
        ends = choice_bounds(self._stream.path, self.index, stored, states)
        return ends - ends[0], range(int(ends[0]), int(ends[-1]))

    def _branches(self, states: range) -> tuple[Indices, range]:
        """Where the branches of each state start among those of all ``states``, and those."""
        (places, choices), index = self._choices(states), self.index
        edges = range(choices.start, choices.stop + 1)
        plain = np.arange(edges.start, edges.stop)
        ends = self.values(names.INDPTR, edges) if names.INDPTR in self else plain
        path = self._stream.path
        ends = rising(path, names.INDPTR, ends, choices, index.n_choices, index.n_branches)
        return (ends - ends[0])[places], range(int(ends[0]), int(ends[-1]))

    def rows(self, states: range) -> sp.csr_array:
        """The rates or probabilities, an entry for each branch."""
        (indptr, branches), n = self._branches(states), self.index.n_states
        targets = self.values(names.TARGETS, branches)
        if targets.max(initial=0) >= n:
            entry = f"entry {branches[targets.argmax()]} of {names.TARGETS}"
            raise self.fault(f"{entry} is {targets.max()}, above {n - 1}")
        data = self._numbers(names.PROBABILITIES, branches)
        totals, counts = slices.row_totals(indptr, data), np.diff(indptr)
        timed = self.index.kind == "ctmc"
        factors = self._numbers(names.EXIT_RATES, states) if timed else np.ones(len(states))
        factors *= np.diff(self._choices(states)[0])  # A state without a choice has no rate.
        misses = np.abs(totals - 1) * ((factors if timed else totals) > 0)
        if not misses[at := int(np.argmax(misses))] <= SIX_DIGITS:
            raise self.fault(f"the probabilities of state {states[at]} sum to {totals[at]:.12g}")
        if not timed:
            self.miss = max(self.miss, float(misses[at]))
            np.divide(
                1.0, totals, out=factors, where=misses > sum_tolerance(0, 2 * UNIT_ROUNDOFF) / 2
            )
        with np.errstate(over="ignore"):  # An infinite rate is refused with the rows.
            data *= np.repeat(factors, counts)
        return sp.csr_array((data, targets.astype(np.int64), indptr), shape=(len(states), n))

    def labels(self, states: range) -> dict[str, Mask]:
        return {name: self.values(member, states) for name, member in self.index.labels.items()}

    def rewards(self, states: range) -> dict[str, Vector]:
        return {
            name: self._numbers(members["states"], states, signed=True)
            for name, members in self.index.rewards.items()
            if "states" in members
        }

    def earnings(self, states: range) -> dict[str, Vector]:
        """What each state and its jumps earn per unit time or step, for the rewards of jumps."""
        paying = {name: of for name, of in self.index.rewards.items() if of.keys() - {"states"}}
        resting = self.rewards(states) if paying else {}
        earned = {name: resting.get(name, np.zeros(len(states))) for name in paying}
        for batch in slices.batches(states) if paying else ():
            rows, (indptr, branches) = self.rows(batch), self._branches(batch)
            for name, members in paying.items():
                paid = np.zeros(len(branches))
                if "branches" in members:
                    paid += self._numbers(members["branches"], branches, signed=True)
                if "choices" in members:
                    places, choices = self._choices(batch)
                    each = self._numbers(members["choices"], choices, signed=True)
                    paid += np.repeat(by_state(each, places), np.diff(indptr))
                at = slice(batch.start - states.start, batch.stop - states.start)
                earned[name][at] = slices.row_totals(indptr, rows.data, paid, earned[name][at])
        return earned

    def variables(self, states: range) -> dict[str, Any]:
        layout = self.index.valuations
        if not layout:
            return {}
        path, n, size = self._stream.path, self.index.n_states, layout.record_bytes
        first, count = size * states.start, size * len(states)
        if names.VALUATIONS in self and self._members[names.VALUATIONS].size < size * n:
            # Records of unequal sizes are found only by adding up those before them.
            first, count = self._record_bytes(range(states.start)), self._record_bytes(states)
            needed = first + count + self._record_bytes(range(states.stop, n))
            if needed != (stored := self._members[names.VALUATIONS].size):
                raise self.fault(f"the variables take {stored:,} bytes, not {needed:,}")
        data = self.values(names.VALUATIONS, range(first, first + count))
        classes = self.values(names.CLASSES, states) if names.CLASSES in self else None
        return umb_valuations.unpack(path, layout, data, classes, len(states))

    def _record_bytes(self, states: range) -> int:
        layout, path = self.index.valuations, self._stream.path
        assert layout is not None
        classes = (self.values(names.CLASSES, batch) for batch in slices.batches(states))
        return sum(int(layout.sizes_of(path, batch).sum()) for batch in classes)
