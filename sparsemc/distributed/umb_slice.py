"""Read the part of an uncompressed UMB file that belongs to a range of states."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.errors import ModelError
from sparsemc.core.validation import sum_tolerance
from sparsemc.distributed import slices
from sparsemc.io import archives, umb_valuations
from sparsemc.io import umb_index as names
from sparsemc.io.interpret import SIX_DIGITS
from sparsemc.io.notices import quoted
from sparsemc.io.umb import inconsistent, read_values
from sparsemc.kernels.arrays import UNIT, Indices, Mask, Vector

#: Truth values are stored in words of so many bits.
_WORD = 64


class UmbSlices:
    """An open archive. No method sends a message, or reads beyond the states that it is given."""

    def __init__(self, stream: archives.Stream) -> None:
        if stream.compressed:
            raise ModelError(
                f"{stream.path} is compressed, so a rank cannot read just its own rows. "
                "Decompress it, or convert it to a plain .umb file."
            )
        self._stream, self.index = stream, names.read_index(stream)
        if not self.index.n_states:
            raise self.fault("it has no states")
        self._offsets = {}
        for member in stream.members():
            if array := self.index.arrays.get(path := names.member_path(member)):
                names.check_member(stream, member, array)
                self._offsets[path] = member.offset_data
        for path, array in self.index.arrays.items():
            if array.required and path not in self._offsets:
                raise archives.damaged(stream.path, f"{quoted(path)} is missing")
        #: The most by which a row of a DTMC that was read so far missed 1.
        self.miss = 0.0

    def fault(self, cause: str) -> ModelError:
        return inconsistent(self._stream.path, cause)

    def __contains__(self, member: str) -> bool:
        return member in self._offsets

    def values(self, member: str, items: range) -> Any:
        array = self.index.arrays[member]
        skipped = items.start % _WORD if array.type == "bool" else 0
        if items:
            self._stream.seek(self._offsets[member] + (items.start - skipped) * array.bits // 8)
        length = skipped + len(items) if items else 0
        return read_values(self._stream, replace(array, length=length))[skipped:]

    def _numbers(self, member: str, items: range, *, signed: bool = False) -> Vector:
        values = self.values(member, items).astype(np.float64, copy=False)
        if (bad := ~np.isfinite(values) | ((values < 0) & (not signed))).any():
            at = int(np.argmax(bad))
            raise self.fault(f"entry {items[at]} of {member} is {values[at]:g}")
        return values

    def _branches(self, states: range) -> tuple[Indices, range]:
        """Where the branches of each state start among those of all ``states``, and those."""
        edges, count = range(states.start, states.stop + 1), self.index.n_branches
        plain = np.arange(edges.start, edges.stop)
        if names.CHOICES in self and not np.array_equal(self.values(names.CHOICES, edges), plain):
            raise ModelError(
                f"{self._stream.path} is no Markov chain: a state has several choices. Export one."
            )
        ends = self.values(names.INDPTR, edges) if names.INDPTR in self else plain
        low = ends[0] if states.start else 0
        high = min(ends[-1], count) if states.stop < self.index.n_states else count
        if (ends[0], ends[-1]) != (low, high) or (ends[1:] < ends[:-1]).any():
            raise self.fault(f"{names.INDPTR} does not rise from 0 to {count}")
        return (ends - ends[0]).astype(np.int64), range(int(low), int(high))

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
        misses = np.abs(totals - 1) * ((factors if timed else totals) > 0)
        if not misses[at := int(np.argmax(misses))] <= SIX_DIGITS:
            raise self.fault(f"the probabilities of state {states[at]} sum to {totals[at]:.12g}")
        if not timed:
            self.miss = max(self.miss, float(misses[at]))
            np.divide(1.0, totals, out=factors, where=misses > sum_tolerance(0, 2 * UNIT) / 2)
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
                    each = self._numbers(members["choices"], batch, signed=True)
                    paid += np.repeat(each, np.diff(indptr))
                at = slice(batch.start - states.start, batch.stop - states.start)
                earned[name][at] = slices.row_totals(indptr, rows.data, paid, earned[name][at])
        return earned

    def variables(self, states: range) -> dict[str, Any]:
        layout = self.index.valuations
        if not layout:
            return {}
        classes = self.values(names.CLASSES, states) if names.CLASSES in self else None
        if classes is not None and classes.max(initial=0) >= layout.n_classes:
            raise self.fault(f"a state is of class {classes.max()}, which is not defined")
        size = layout.record_bytes
        records = self.values(names.VALUATIONS, range(size * states.start, size * states.stop))
        return umb_valuations.unpack(layout, records, classes)
