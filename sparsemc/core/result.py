"""The answer to a question."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Result:
    """A value, and how far it can be from the truth.

    Attributes
    ----------
    value
        A float or an array. ``float(result)`` and ``np.asarray(result)`` give it too.
    error
        A bound on the distance to the true value; for a distribution, on its 1-norm. There is
        one per time where ``t`` is a sequence, and one per state under ``all_states``.
    proved
        Whether ``error`` follows from a theorem, rounding included, or is an estimate.
    method, stats
        What ran, and its ``iterations``, ``products`` and ``seconds``.
    states
        The chain's state names, where the last axis of ``value`` runs over named states.
    times
        The times, where the first axis of ``value`` runs over a sequence of them.
    """

    value: Any
    error: Any
    proved: bool
    method: str
    stats: Mapping[str, Any] = field(default_factory=dict)
    states: Sequence[Hashable] | None = field(default=None, repr=False, kw_only=True)
    times: Any = field(default=None, repr=False, kw_only=True)

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.value, dtype=dtype, copy=copy)
