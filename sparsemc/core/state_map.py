"""A map from the states of one chain to those of another."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from sparsemc.numerics.arrays import Indices, Mask


class StateMap:
    """Each old state in ``keep`` has one image among ``n`` new states. The others have none.

    As a matrix ``M`` of zeros and ones, it takes a law ``p`` forwards to ``p M``, and puts values
    ``v`` backwards as ``M v``. So ``take(p) @ v == p @ put(v, zeros)``, and ``take`` makes no
    error larger in the 1-norm, nor ``put`` in the maximum norm. Only where old states share an
    image does ``take`` add, and so round. States run along the last axis of an array.

    A restriction keeps some states, a lumping gives several the same image, and a match between
    two chains may leave states over on both sides.

    Examples
    --------
    >>> lumping = StateMap.of_images(np.array([0, 1, 1, -1]), 2)
    >>> lumping.take(np.array([0.5, 0.25, 0.25, 0.0])).tolist()
    [0.5, 0.5]
    >>> lumping.put(np.array([3.0, 7.0]), np.zeros(4)).tolist()
    [3.0, 7.0, 7.0, 0.0]
    """

    #: The image of each of ``states``, or ``None`` where those are 0, 1, 2 and so on.
    _images: Indices | None = None

    def __init__(self, keep: Mask, states: Indices | None) -> None:
        """The map that numbers ``states`` anew. With ``None``, all states keep their numbers."""
        self.keep, self.states = keep, states

    @cached_property
    def n(self) -> int:
        return self.keep.size if self.states is None else self.states.size

    @staticmethod
    def of_images(images: Indices, n: int) -> StateMap:
        """The map that sends the old state ``i`` to ``images[i]``, or nowhere if that is -1."""
        keep = images >= 0
        found = StateMap(keep, np.flatnonzero(keep))
        found._images, found.n = images[keep], n
        return found

    def take(self, whole: Any) -> Any:
        """Carry a law forwards: the sum over each new state's old ones. A mask gives its image."""
        if self.states is None:
            return np.where(self.keep, whole, whole.dtype.type(0))
        kept = whole.take(self.states, axis=-1)
        if self._images is None:
            return kept
        sums = np.zeros((*whole.shape[:-1], self.n), whole.dtype)
        np.add.at(sums.T, self._images, kept.T)
        return sums

    def put(self, values: Any, whole: Any) -> Any:
        """Carry values backwards into ``whole``, and return it. It stays as it is off ``keep``."""
        if self.states is None:
            np.copyto(whole, values, where=self.keep)
        else:
            spread = values if self._images is None else values.take(self._images, axis=-1)
            whole.T[self.states] = np.transpose(spread)
        return whole
