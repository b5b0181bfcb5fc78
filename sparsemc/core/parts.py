"""The inside of a chain, and the catalogs that hold its labels, rewards and variables."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.rates import Rates
from sparsemc.core.states import States
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.pickles import Stored

T = TypeVar("T")


@dataclass(frozen=True)
class Deferred(Stored, Generic[T]):
    """An entry too large to keep. ``make`` returns it valid, each time it is asked for.

    ``make`` is pickled with the chain. Prefer a ``partial`` of a ``Stored`` object's method.
    """

    make: Callable[[], T]


class Catalog(Stored, Mapping[str, T]):
    """Labels, rewards or variables by name. Arrays are handed out as read-only views."""

    def __init__(self, entries: Mapping[str, T | Deferred[T]] | None = None) -> None:
        self.entries = dict(entries or {})

    def raw(self, name: str) -> T:
        """The entry itself, for code that will not change it."""
        entry = self.entries[name]
        return entry.make() if isinstance(entry, Deferred) else entry

    def __getitem__(self, name: str) -> T:
        return read_only(self.raw(name))

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __repr__(self) -> str:
        return f"<names: {', '.join(map(repr, self.entries)) or 'none'}>"


def read_only(value: Any) -> Any:
    """A view of an array that refuses writes, or a copy of a sparse matrix."""
    if not isinstance(value, np.ndarray):
        return value.copy()
    view = value.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False)
class ChainParts(Stored):
    """All that a chain holds. Nothing is checked here, and no array may be changed."""

    #: "ctmc" or "dtmc".
    kind: str
    rates: Rates
    #: The rate or probability of each state's jump to itself.
    loops: Vector
    #: An index, a law, or ``None`` where the user has yet to choose.
    start: int | Vector | None = None
    #: How far ``start`` may be from the law that was meant, in the 1-norm.
    start_error: float = 0.0
    #: Whether ``start_error`` is a bound, and not an estimate.
    start_proved: bool = True
    #: The names of the states, if they have any.
    states: Sequence[Hashable] | None = None
    variables: Catalog[Any] = field(default_factory=Catalog)
    labels: Catalog[Mask] = field(default_factory=Catalog)
    rewards: Catalog[Vector] = field(default_factory=Catalog)
    #: Each is a CSR matrix, or a vector of what any jump out of a state pays.
    jump_rewards: Catalog[Any] = field(default_factory=Catalog)
    #: Values for the names in expressions that are not variables.
    constants: Mapping[str, Any] = field(default_factory=dict)
    #: Where this is one rank's part of a chain: the index of its state 0, and the states of all.
    first: int = 0
    n_whole: int | None = None
    #: How the table that the chain came from was read, for ``sparsemc info``.
    reading: str = ""
    #: False where some were given as a ``Result`` with an error. Answers on them are estimates.
    exact_rates: bool = True
    exact_rewards: bool = True

    @property
    def n_states(self) -> int:
        return self.rates.n

    @property
    def n_indices(self) -> int:
        """The states that a user's index counts over: those of the whole chain."""
        return self.n_whole or self.n_states

    @property
    def state_space(self) -> States:
        return States(self.n_states, self.states, self.variables)

    @property
    def reward_names(self) -> list[str]:
        """The names of what states earn and of what jumps pay, each once."""
        return list(dict.fromkeys([*self.rewards, *self.jump_rewards]))

    @cached_property
    def numbers(self) -> dict[Hashable, int]:
        """The index of each named state."""
        return dict(zip(self.states or (), range(self.n_states), strict=False))

    def with_diagonal(self, diagonal: Vector) -> sp.csr_array:
        """The rates between different states, with this diagonal, as a new matrix."""
        return sp.csr_array(self.rates.assembled().matrix + sp.diags_array(diagonal, format="csr"))

    def matrix(self) -> sp.csr_array:
        """``Q`` or ``P``, if it fits."""
        rates = self.rates.assembled()
        memory.require(24 * rates.work, "The matrix", "Ask questions of the chain itself instead.")
        return self.with_diagonal(-rates.exit if self.kind == "ctmc" else self.loops)

    def paid(self, name: str) -> sp.csr_array:
        """A transition reward as a matrix. One that is kept per state is spread over the jumps."""
        paid = self.jump_rewards.raw(name)
        if sp.issparse(paid):
            return paid
        matrix = self.with_diagonal(self.loops)
        matrix.data = np.repeat(paid, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return matrix

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "numbers"}

    def replace(self, **changes: Any) -> ChainParts:
        """A copy with some fields changed. It shares the others, and the table of ``numbers``."""
        other = dataclasses.replace(self, **changes)
        if other.states is self.states and "numbers" in vars(self):
            vars(other)["numbers"] = self.numbers
        return other
