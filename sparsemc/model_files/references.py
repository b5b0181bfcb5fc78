"""Settle how a question's text refers to states, and how its answer names them."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

from sparsemc.core import states
from sparsemc.core.chain import Chain, parts_of
from sparsemc.core.classes import closed_classes
from sparsemc.errors import ModelError, suggest
from sparsemc.language import Expression

#: No index has more digits, and Python refuses to convert very long ones.
_INDEX_DIGITS = 18
#: The start of a state as it is printed, such as "queue=3, busy=[1,0]".
_PRINTED = re.compile(r"\s*(\w+)\s*=(?!=)")
#: Closed classes that are named one by one. More than these keep their numbers.
_CLASSES = 10_000


def as_set(chain: Any, given: Any) -> Any:
    """A set as the engine takes it. A text may be an index, or states with commas between them.

    A label or the name of a state wins over both readings.
    """
    if not (isinstance(chain, Chain) and isinstance(given, str)) or given in chain.labels:
        return given
    if (state := _state(chain, given)) is not None:
        return given if given in parts_of(chain).numbers else state
    several = [_state(chain, part.strip()) for part in given.split(",")]
    return given if None in several else several


def _state(chain: Chain, text: str) -> int | None:
    numbers = parts_of(chain).numbers
    if text in numbers:
        return chain.index(text)
    if not _is_index(text):
        return None
    if chain.states and int(text) not in numbers and _is_index(str(chain.states[0])):
        raise ModelError(
            f"No state is named {text!r}. The states are named by numbers, so none is taken for "
            f"an index. {suggest(text, chain.states[:10_000])}"
        )
    return chain.index(int(text)) if int(text) in numbers else int(text)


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
    if (printed := _PRINTED.match(text)) and printed[1] in known:
        return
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


def class_names(chain: Any, count: int) -> list[str] | None:
    """A name for each of ``count`` closed classes, after its least state, if there are few."""
    if not isinstance(chain, Chain) or count > _CLASSES:
        return None
    parts = parts_of(chain)
    return states.class_names(parts.state_space, closed_classes(parts.rates)[0])
