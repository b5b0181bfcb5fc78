"""What a reader finds in a file, before it is known to be a chain."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from sparsemc.core.selection import FIRST, Index
from sparsemc.core.validation import MAX_ENTRIES
from sparsemc.errors import ModelError
from sparsemc.formats.io.archives import require_room
from sparsemc.numerics.arrays import Indices, Mask, Vector

#: The label that holds a file's initial states.
INIT = "init"
#: How many states a file may declare beyond those that its entries could mention. Each costs
#: memory though it takes no room in the file.
MAX_UNMENTIONED = 2**20
#: The options as messages spell them, for Python and the command line.
AS_CTMC = 'kind="ctmc" (--kind ctmc)'
AS_DTMC = 'kind="dtmc" (--kind dtmc)'
TRANSPOSE = "transpose=True (--transpose)"
NORMALIZE = "normalize=True (--normalize)"


@dataclass(frozen=True)
class Options:
    """What the caller says about a file. The fields are the keywords of ``read``."""

    kind: str | None = None
    format: str | None = None
    constants: Mapping[str, Any] | None = None
    initial: Any = None
    transpose: bool = False
    normalize: bool = False
    sheet: str | None = None


@dataclass
class Contents:
    """A matrix, and whatever else its source records."""

    #: How messages refer to the source.
    name: str
    #: Entries may repeat, and come in any order.
    matrix: Any
    #: A ``model`` lists rates or probabilities by source state. So does a list of ``edges``,
    #: which may also hold counts. A bare ``matrix`` may even be transposed.
    layout: Literal["model", "edges", "matrix"] = "model"
    #: The kind that the source states, and the kind that a column's heading only suggests.
    kind: str | None = None
    likely_kind: str | None = None
    initial: Any = FIRST
    labels: dict[str, Any] = field(default_factory=dict)
    rewards: dict[str, Any] = field(default_factory=dict)
    transition_rewards: dict[str, Any] = field(default_factory=dict)
    states: Sequence[Hashable] | None = None
    variables: dict[str, Any] = field(default_factory=dict)
    #: How a table was read, in phrases for ``sparsemc info``.
    reading: list[str] = field(default_factory=list)

    def start_in(self, states: Mask | None) -> None:
        """Record the initial states. Unless there is exactly one, the user has to choose."""
        if states is None:
            states = np.zeros(self.matrix.shape[0], bool)
        self.labels[INIT] = states
        self.initial = Index(states.argmax()) if np.count_nonzero(states) == 1 else None


def check_size(name: str, n: int, entries: int) -> None:
    """Refuse a number of states that is impossible, before anything of that size is made."""
    if n < 1:
        raise ModelError(f"{name} has no states. A chain needs at least one.")
    if n > 2 * entries + MAX_UNMENTIONED:
        raise ModelError(
            f"{name} claims {n:,} states, and has only {entries:,} transitions. "
            "Correct the size, or number the states without gaps."
        )
    if max(n, entries) > MAX_ENTRIES:
        raise ModelError(
            f"{name} claims {n:,} states and {entries:,} transitions, and a stored chain can "
            f"have {MAX_ENTRIES:,} of each. Check the header."
        )


def blank_labels(name: str, n: int, labels: Iterable[str]) -> dict[str, Mask]:
    """A mask to fill for each label. A short file can declare more of them than fit."""
    distinct = dict.fromkeys(labels)
    require_room(f"the {len(distinct):,} labels of {name}", n * len(distinct))
    return {label: np.zeros(n, bool) for label in distinct}


def from_entries(n: int, sources: Indices, targets: Indices, values: Vector) -> sp.csr_array:
    """A matrix that keeps repeated entries apart, in the order given within each row."""
    if (sources[1:] < sources[:-1]).any():
        order = np.argsort(sources, kind="stable")
        sources, targets, values = sources[order], targets[order], values[order]
    indptr = np.zeros(n + 1, np.int32)
    np.cumsum(np.bincount(sources, minlength=n), out=indptr[1:])
    return sp.csr_array((values, targets, indptr), shape=(n, n))


def reward_matrix(matrix: sp.csr_array, paid: Vector) -> sp.csr_array:
    """What each jump pays, given what each stored entry of ``matrix`` pays.

    Entries with the same source and target become one jump, which pays their mean by rate.
    """

    def summed(values: Vector) -> sp.csr_array:
        result = sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        result.sum_duplicates()
        return result

    result = summed(paid)
    if result.nnz < paid.size:
        repeated = summed(np.ones(paid.size)).data > 1
        with np.errstate(all="ignore"):  # What is not finite is refused with the chain.
            rates, earned = summed(matrix.data).data, summed(matrix.data * paid).data
            np.divide(earned, rates, out=result.data, where=repeated & (rates > 0))
    return result
