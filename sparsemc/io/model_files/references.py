"""Settle how a question's text refers to states, and how its answer names them."""

from __future__ import annotations

import functools
import itertools
import re
import string
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from sparsemc.core.chain import Chain
from sparsemc.core.classes import closed_classes
from sparsemc.core.errors import ModelError, suggest
from sparsemc.core.expressions import Expression
from sparsemc.io import lines

#: No index has more digits, and Python refuses to convert very long ones.
_INDEX_DIGITS = 18
#: Values of variables that may be held to name states: at most a few hundred megabytes.
_VALUES = 2**27
#: Closed classes that are named one by one. More than these keep their numbers.
_CLASSES = 10_000


def as_set(chain: Any, given: Any) -> Any:
    """A set as the engine takes it. A text may be an index, or states with commas between them.

    A label or the name of a state wins over both readings.
    """
    if not (isinstance(chain, Chain) and isinstance(given, str)) or given in chain.labels:
        return given
    if (state := _state(chain, given)) is not None:
        return given if given in chain._numbers else state
    states = [_state(chain, part.strip()) for part in given.split(",")]
    return given if None in states else states


def _state(chain: Chain, text: str) -> int | None:
    if text in chain._numbers:
        return chain.index(text)
    if not _is_index(text):
        return None
    if chain.states and int(text) not in chain._numbers and _is_index(str(chain.states[0])):
        raise ModelError(
            f"No state is named {text!r}. The states are named by numbers, so none is taken for "
            f"an index. {suggest(text, chain.states[:10_000])}"
        )
    return chain._numbers.get(int(text), int(text))


def _is_index(text: str) -> bool:
    return text.isdecimal() and len(text) <= _INDEX_DIGITS


def started(chain: Any, initial: Any) -> Any:
    """The chain from another start, if one is given."""
    return chain if initial is None else chain.with_initial(as_start(chain, initial))


def as_start(chain: Any, initial: Any) -> Any:
    """A start as the engine takes it."""
    start = as_set(chain, initial)
    if isinstance(start, list):
        raise ModelError("These are several states. Name one, or give a law in square brackets.")
    return start


def require_known(text: str, names: Collection[str], constants: Mapping[str, Any]) -> None:
    """Refuse a set or a reward that no chain with these names could understand."""
    parts = map(str.strip, text.split(","))
    if text in names or all(part in names or _is_index(part) for part in parts):
        return
    known = dict.fromkeys([*(name.partition("[")[0] for name in names), *constants, "pi", "inf"])
    unknown = [text]
    # Words with spaces between them are a misspelt name, and anything else a faulty expression.
    try:
        unknown = sorted(Expression(text).names - known.keys())
    except ModelError:
        if not text.replace(" ", "").isalnum():
            raise
    if unknown:
        raise ModelError(
            f"The model has nothing named {unknown[0]!r}. {suggest(unknown[0], names)}"
        )


class VariableNames(Sequence[Any]):
    """Names such as "queue=3, busy=[1,0]" for the states of a chain, made on demand."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        runs = itertools.groupby(chain.variables, lambda name: re.sub(r"\[\d+\]$", "[]", name))
        parts = []
        for name, members in runs:
            stem = name.removesuffix("[]").replace("{", "{{").replace("}", "}}")
            fields = ",".join("{}" for _ in members)
            parts.append(f"{stem}=[{fields}]" if name.endswith("[]") else f"{stem}={fields}")
        self._pattern = ", ".join(parts)

    @functools.cached_property
    def _columns(self) -> list[Any]:
        return list(self.chain.variables.values())

    def __len__(self) -> int:
        return self.chain.n_states

    def __getitem__(self, at: Any) -> Any:
        values = [column[at].tolist() for column in self._columns]
        name = self._pattern.format
        return list(map(name, *values)) if isinstance(at, slice) else name(*values)

    def columns(self, part: slice) -> list[Any]:
        """Some names as texts and arrays side by side, or nothing if they need escaping."""
        if not all(re.fullmatch(r"[A-Za-z_]\w*(\[\d+\])?", name) for name in self.chain.variables):
            return []
        values = [column[part] for column in self._columns]
        values = [lines.where(v, "True", "False") if v.dtype == bool else v for v in values]
        texts = [text for text, *_ in string.Formatter().parse(self._pattern)]
        return [*itertools.chain(*zip(texts, values, strict=False)), *texts[len(values) :]]


def best_names(chain: Any) -> Sequence[Any] | None:
    """The states' names, or else some from the variables if those would not crowd memory."""
    if not isinstance(chain, Chain):
        return None
    if chain.states is None and 0 < len(chain.variables) * chain.n_states <= _VALUES:
        return VariableNames(chain)
    return chain.states


def state_namer(chain: Chain) -> Callable[[int], str]:
    names = best_names(chain)
    return "state {}".format if names is None else lambda i: str(names[i])


def class_names(chain: Any, count: int) -> list[str] | None:
    """A name for each of ``count`` closed classes, after its least state, if there are few."""
    if not isinstance(chain, Chain) or count > _CLASSES:
        return None
    number, name_of = closed_classes(chain._rates)[0], state_namer(chain)
    inside = np.flatnonzero(number >= 0)
    _, first, sizes = np.unique(number[inside], return_index=True, return_counts=True)
    return [
        name_of(i) + f" and {size - 1:,} more" * (size > 1)
        for i, size in zip(inside[first].tolist(), sizes.tolist(), strict=True)
    ]
