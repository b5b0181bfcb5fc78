"""The menus of preventive actions and repairs, as flat arrays.

The owners of menus are the ``m`` working states and then the ``f`` failure types. A policy is an
array with an action for each owner. An action's target is a working state, or from ``m`` on a row
of ``laws``. Equal laws share a row, so a wide law costs its width once.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import selection
from sparsemc.core.arguments import FINITE, NONNEGATIVE
from sparsemc.errors import ModelError, suggest
from sparsemc.numerics.arrays import Indices, Mask, Vector
from sparsemc.reliability.repairable.names import Names, is_list, listed

_WHOLE = frozenset({int, np.int32, np.int64})
_REAL = _WHOLE | {float, np.float64}


@dataclass(frozen=True, eq=False)
class Menus:
    """Owner ``k`` has the actions ``offsets[k]:offsets[k + 1]``."""

    offsets: Indices
    targets: Indices
    costs: Vector
    laws: sp.csr_array
    #: The user's names of the actions that have one.
    labels: Mapping[int, str]

    @property
    def n_states(self) -> int:
        return self.laws.shape[1]

    @cached_property
    def sizes(self) -> Indices:
        return np.diff(self.offsets)

    @cached_property
    def owners(self) -> Indices:
        return np.repeat(np.arange(self.sizes.size), self.sizes)

    @cached_property
    def idle(self) -> Mask:
        """The actions that leave a working state alone."""
        return (self.targets == self.owners) & (self.owners < self.n_states)

    def at_targets(self, values: Vector) -> Vector:
        """The mean of a vector on the working states where each action leads."""
        return np.append(values, self.laws @ values)[self.targets]

    def greatest(self, scores: Any) -> Any:
        """The greatest score in each menu."""
        return np.maximum.reduceat(scores, self.offsets[:-1])

    def first(self, among: Mask) -> Indices:
        """The first action of each menu that is in ``among``, or else the number of actions."""
        numbered = np.where(among, np.arange(among.size), among.size)
        return np.minimum.reduceat(numbered, self.offsets[:-1])

    def best(self, scores: Vector, ties: Any = 0.0) -> Indices:
        """The first action of each menu whose score is within ``ties`` of the greatest."""
        return self.first(scores >= self.greatest(scores)[self.owners] - ties)

    def matrix(self, actions: Indices) -> sp.csr_array:
        """The restart laws of these actions, as rows."""
        rows = sp.vstack([sp.eye_array(self.n_states, format="csr"), self.laws], format="csr")
        return rows[self.targets[actions]]

    def find(self, owner: int, given: Any, what: str) -> int:
        """The action of this owner with a user's index or name."""
        first, size = int(self.offsets[owner]), int(self.sizes[owner])
        named = {self.labels[a]: a for a in range(first, first + size) if a in self.labels}
        if isinstance(given, str) and named:
            if given not in named:
                raise ModelError(f"{what} has no action {given!r}. {suggest(given, named)}")
            return named[given]
        if not (isinstance(given, numbers.Integral) and 0 <= int(given) < size):
            raise ModelError(f"{what} has no action {given!r}. Use an index from 0 to {size - 1}.")
        return first + int(given)


def per_owner(given: Any, names: Names, what: str, missing: Any = None) -> list[Any]:
    """A list with an entry for each state or type, from a list or a dict by name."""
    if isinstance(given, Mapping):
        entries = {names.index(key, what): entry for key, entry in given.items()}
        return [entries.get(i, missing) for i in range(names.size)]
    items = listed(given, what)
    if len(items) != names.size:
        raise ModelError(
            f"{what} has {len(items)} entries for {names.size} {names.kind}s. Give one each."
        )
    return items


def read_menus(preventive: Any, repairs: Any, states: Names, types: Names) -> Menus:
    """Check the user's menus. A state that has none in a dict, or at all, is left alone."""
    reader = _Reader(states)
    idle = object()
    given = per_owner({} if preventive is None else preventive, states, "preventive", idle)
    for i, menu in enumerate(given):
        reader.add([(i, 0.0)] if menu is idle else menu, states, i)
    for j, menu in enumerate(per_owner(repairs, types, "repairs", [])):
        reader.add(menu, types, j)
    return reader.menus()


class _Reader:
    def __init__(self, states: Names) -> None:
        self._states = states
        self._offsets, self._targets = [0], list[int]()
        self._costs: list[float] = []
        self._labels: dict[int, str] = {}
        self._laws: list[tuple[Indices, Vector]] = []
        self._by_content: dict[Hashable, int] = {}
        #: The object is kept, so that no other can take its id.
        self._by_identity: dict[int, tuple[Any, int]] = {}

    def add(self, menu: Any, owners: Names, owner: int) -> None:
        preventive, m = owners is self._states, self._states.size
        least = 0.0 if preventive else -math.inf
        if type(menu) is not list:
            menu = listed(menu, f"The menu of {owners.phrase(owner)}")
        if not menu:
            fix = f"({owner}, 0) does nothing" if preventive else "(0, 1) restarts in 0 at cost 1"
            raise ModelError(f"The menu of {owners.phrase(owner)} is empty. Add an action: {fix}.")
        for k, action in enumerate(menu):
            plain = type(action) in (tuple, list) and len(action) == 2
            target, cost = action if plain else (-1, 0.0)
            # Most actions of a large model are a state and a number, and need no message built.
            plain = type(target) in _WHOLE and type(cost) in _REAL
            if not (plain and 0 <= target < m and least <= cost and abs(cost) < 1e308):
                what = f"Action {k} of {owners.phrase(owner)}"
                target, cost = self._checked(action, what, preventive)
            self._targets.append(target)
            # A state that stays where it is is not critical, so nothing is done or paid there.
            self._costs.append(0.0 if preventive and target == owner else cost)
        self._offsets.append(len(self._targets))

    def _checked(self, action: Any, what: str, preventive: bool) -> tuple[int, float]:
        parts = list(action) if is_list(action) and not isinstance(action, Mapping) else []
        if len(parts) not in (2, 3) or not all(isinstance(name, str) for name in parts[2:]):
            raise ModelError(
                f"{what} is {action!r:.80}. Give (target, cost) or (target, cost, name)."
            )
        if len(parts) == 3:
            earlier = range(self._offsets[-1], len(self._targets))
            if any(self._labels.get(other) == parts[2] for other in earlier):
                raise ModelError(f"{what} is the second one named {parts[2]!r}. Rename one.")
            self._labels[len(self._targets)] = parts[2]
        cost = (NONNEGATIVE if preventive else FINITE).one(parts[1], f"{what} has a cost that")
        return self._target(parts[0], what), cost

    def _target(self, given: Any, what: str) -> int:
        if id(given) in self._by_identity:
            return self._by_identity[id(given)][1]
        if self._states.is_one(given):
            return self._states.index(given, what)
        support, weights = read_law(given, self._states, f"{what} has a restart law that")
        key = (support.tobytes(), weights.tobytes())
        if key not in self._by_content and support.size > 1:
            self._by_content[key] = self._states.size + len(self._laws)
            self._laws.append((support, weights))
        target = self._by_content.get(key, int(support[0]))
        self._by_identity[id(given)] = given, target
        return target

    def menus(self) -> Menus:
        supports, weights = zip((np.empty(0, np.int64), np.empty(0)), *self._laws, strict=True)
        indptr = np.cumsum([support.size for support in supports])
        laws = sp.csr_array(
            (np.concatenate(weights), np.concatenate(supports), indptr),
            shape=(len(self._laws), self._states.size),
        )
        offsets, targets = np.array(self._offsets), np.array(self._targets)
        return Menus(offsets, targets, np.array(self._costs, float), laws, self._labels)


def read_law(given: Any, states: Names, what: str) -> tuple[Indices, Vector]:
    """The sorted states and their positive probabilities, from a vector or a dict by state."""
    given = states.in_order(given, what, law=True)
    if sp.issparse(given) and given.shape in ((states.size,), (1, states.size)):
        entries = given.tocoo(copy=True)
        entries.sum_duplicates()
        support = entries.coords[-1].astype(np.int64)
        weights = selection.law(entries.data, support.size, what)
    elif isinstance(given, Mapping):
        support = np.array([states.index(state, what) for state in given], np.int64)
        weights = selection.law(list(given.values()), support.size, what)
    else:
        weights = selection.law(given, states.size, what)
        support = np.flatnonzero(weights)
        weights = weights[support]
    support, position = np.unique(support[weights > 0], return_inverse=True)
    weights = np.bincount(position, weights[weights > 0]).astype(float)
    return support, weights / math.fsum(weights)
