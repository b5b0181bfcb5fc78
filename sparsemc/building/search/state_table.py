"""Give packed states their numbers, in the order in which they are met."""

from __future__ import annotations

import numpy as np

from sparsemc.kernels import state_search
from sparsemc.numerics.arrays import Indices

#: Keys in one call of the kernel: a fraction of a second, even if each misses the cache.
_KEYS_PER_CALL = 2**21
#: The inner-loop steps of finding one word of a key.
_STEPS_PER_WORD = 8


class StateTable:
    """A hash table, at most half full, over the first ``count`` rows of ``states``."""

    def __init__(self, words: int) -> None:
        self.states = np.empty((0, words), np.int64)
        self.slots = np.empty(0, np.int32)
        self.count = 0

    def reserve(self, capacity: int) -> None:
        """Make room for so many states in all. No view of ``states`` may be in use."""
        if capacity <= len(self.states):
            return
        self.states.resize((capacity, self.states.shape[1]), refcheck=False)
        if self.slots.size < 2 * capacity:
            self.slots = np.full(2 ** (2 * capacity - 1).bit_length(), state_search.EMPTY, np.int32)
            known, self.count = self.states[: self.count], 0
            self.number(known)

    def number(self, keys: Indices) -> Indices:
        """The number of each key. Those that are new get the next ones, and must have room."""
        numbers = np.empty(len(keys), np.int32)
        number = state_search.number_batch.sized(_STEPS_PER_WORD * keys.size)
        for first in range(0, len(keys), _KEYS_PER_CALL):
            part = slice(first, first + _KEYS_PER_CALL)
            self.count = int(number(self.slots, self.states, self.count, keys[part], numbers[part]))
        return numbers
