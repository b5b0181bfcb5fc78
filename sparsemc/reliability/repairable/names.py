"""The user's names for working states and failure types."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from sparsemc.core.answers.matching import carried_over
from sparsemc.core.labelled import frames
from sparsemc.core.result import Result
from sparsemc.core.states import States
from sparsemc.errors import ModelError, suggest, warn
from sparsemc.numerics.arrays import Mask


class Names:
    """``size`` things of one ``kind``. An integer is always an index, and anything else a name."""

    def __init__(self, given: Any, size: int, kind: str) -> None:
        self.size, self.kind = size, kind
        if given is not None and not is_list(given):
            raise ModelError(f"The names of the {kind}s are {given!r}. Give a list.")
        self.given: tuple[Hashable, ...] | None = (
            None if given is None else tuple(listed(given, ""))
        )
        try:
            self._numbers = {name: i for i, name in enumerate(self.given or ())}
        except TypeError as error:
            raise ModelError(f"A {kind}'s name is of an {error}. Use strings or tuples.") from None
        if self.given is not None and not len(self.given) == len(self._numbers) == size:
            raise ModelError(
                f"There are {len(self.given)} names, {len(self._numbers)} of them distinct, for "
                f"{size} {kind}s. Give each its own."
            )

    def __getitem__(self, i: Any) -> Hashable:
        return int(i) if self.given is None else self.given[i]

    def phrase(self, i: Any) -> str:
        """How a message refers to one."""
        return f"{self.kind} {self[i]!r}"

    def warn_of_integers(self, what: str) -> None:
        """Warn if a name is the index of another one, which is what it will be taken for."""
        for name, i in self._numbers.items():
            if is_integer(name) and name != i and 0 <= name < self.size:  # type: ignore[operator]
                warn(
                    f"{what} has the name {name}, but integers are always indices: in other "
                    f"arguments, {name} means the {self.phrase(name)}. Name the {self.kind}s by "
                    "text, or number them from 0."
                )
                return

    def in_order(self, given: Any, what: str, *, law: bool = False) -> Any:
        """The values of a ``Result`` or a Series, matched by name. Others pass unchanged."""
        if frames.is_labelled(given, 1):
            return frames.by_name(given, self.given, self.size, what)
        if not isinstance(given, Result) or np.ndim(given.value) == 0:
            return given
        return carried_over(given, States(self.size, self.given, {}), what, law=law)

    def is_one(self, given: Any) -> bool:
        """Whether ``given`` stands for one of them, and not for a collection or a law."""
        try:
            return not is_list(given) or given in self._numbers
        except TypeError:
            return False

    def index(self, given: Any, what: str) -> int:
        if is_integer(given):
            if 0 <= int(given) < self.size:
                return int(given)
        elif isinstance(given, Hashable) and self.is_one(given) and given in self._numbers:
            return self._numbers[given]
        named = isinstance(given, str) and self.given is not None
        fix = suggest(given, self._numbers) if named else f"Use an index from 0 to {self.size - 1}."
        shown = given.item() if isinstance(given, np.generic) else given
        raise ModelError(f"{what} names the {self.kind} {shown!r}, which does not exist. {fix}")

    def mask(self, given: Any, what: str) -> Mask:
        """The mask of one, of a list or a mask of them, or with ``None`` of all."""
        if isinstance(given, np.ndarray) and given.dtype == bool and given.shape == (self.size,):
            return given.copy()
        mask = np.full(self.size, given is None)
        if given is not None:
            members = [given] if self.is_one(given) else given
            mask[[self.index(member, what) for member in members]] = True
        return mask

    def partition(self, groups: Any, what: str) -> list[list[int]]:
        """The members of each of a user's disjoint groups."""
        found, seen = [], np.zeros(self.size, bool)
        for k, group in enumerate(listed(groups, what)):
            members = [self.index(one, f"{what}[{k}]") for one in listed(group, f"{what}[{k}]")]
            if not members:
                raise ModelError(f"{what}[{k}] is empty. Give it a {self.kind}, or remove it.")
            for i in members:
                if seen[i]:
                    raise ModelError(f"{what} lists {self.phrase(i)} twice. Put it in one group.")
                seen[i] = True
            found.append(members)
        return found


def is_integer(given: Any) -> bool:
    return isinstance(given, numbers.Integral) and not isinstance(given, bool)


def is_list(given: Any) -> bool:
    return (
        isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    )


def listed(given: Any, what: str) -> list[Any]:
    """The items of anything but a text or a single value."""
    if not is_list(given):
        raise ModelError(f"{what} is {given!r}. Give a list.")
    return given.tolist() if isinstance(given, np.ndarray) else list(given)
